"""Measure TCP inside WireGuard over an emulated link, directly and through the tunnel."""

import argparse
import json
import os
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

from benchmarks.recipes.programs import machine, open_bench, require, start, start_send
from tests.support import namespaces
from tests.support.endpoints import LOOPBACK
from tests.support.processes import ANY_PORT
from tests.support.waiting import PATIENCE, wait_for

RECIPE_MTU = 1392
USUAL_MTU = 1420  # wg-quick's, which the direct path keeps
LINK_MTU = 1500
WIREGUARD_PORT = 51820
CLIENT, SERVER = "192.0.2.1", "192.0.2.2"
INNER_CLIENT, INNER_SERVER = "10.9.0.2", "10.9.0.1"
SLOW_START = 3  # seconds that are left out


def run(*command, stdin=None, timeout=PATIENCE):
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed: {done.stderr or done.stdout}")
    return done.stdout


class Host:
    """A WireGuard interface in a network namespace."""

    def __init__(self, cleanup, namespace, name, inner_address, mtu):
        self.namespace = namespace
        self._private_key = run("wg", "genkey")
        self.public_key = run("wg", "pubkey", stdin=self._private_key).strip()
        # wireguard-go's control sockets are in one folder for all namespaces.
        self._interface = f"{name}{os.getpid()}"
        with self.namespace.entered():
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            start(cleanup, "wireguard-go", "--foreground", self._interface, **quiet)
        wait_for(Path(f"/var/run/wireguard/{self._interface}.sock").exists, "wireguard-go")
        self.namespace.ip(
            f"address add {inner_address}/24 dev {self._interface}",
            f"link set {self._interface} mtu {mtu} up",
        )

    def trust(self, peer, endpoint=None):
        settings = (
            f"[Interface]\nPrivateKey = {self._private_key}ListenPort = {WIREGUARD_PORT}\n"
            f"[Peer]\nPublicKey = {peer.public_key}\nAllowedIPs = 10.9.0.0/24\n"
        ) + ("Endpoint = {}:{}\n".format(*endpoint) if endpoint else "")
        with self.namespace.entered():
            run("wg", "setconf", self._interface, "/dev/stdin", stdin=settings)


def start_link(bench, to, loss, seed, options):
    one_way = {
        "rate": options.rate,
        "queue": options.queue,
        "loss": f"iid:{loss}",
        "delay": f"{options.round_trip_ms / 2}ms",
        "mtu": LINK_MTU,
    }
    back = {f"reverse_{name}": value for name, value in one_way.items()}
    return bench.start("emulate", listen=(SERVER, 0), to=to, seed=seed, **one_way, **back)


def measure(tunnelled, loss, seed, options):
    """Return the Mbit/s that TCP delivered."""
    mtu = options.mtu if tunnelled else USUAL_MTU
    with ExitStack() as cleanup:
        near, far = (cleanup.enter_context(closing(namespaces.Namespace())) for _ in range(2))
        server = Host(cleanup, far, "wgs", INNER_SERVER, mtu)
        client = Host(cleanup, near, "wgc", INNER_CLIENT, mtu)
        client.namespace.join(server.namespace, "cable", LINK_MTU)
        client.namespace.ip(f"address add {CLIENT}/24 dev cable")
        server.namespace.ip(f"address add {SERVER}/24 dev cable")
        server.trust(client)
        bench, _ = open_bench(cleanup)
        with server.namespace.entered():
            far_end = LOOPBACK, WIREGUARD_PORT
            if tunnelled:
                far_end = bench.recv(far_end, metrics=None).address
            entrance = start_link(bench, far_end, loss, seed, options).address
            command = "iperf3", "--server", "--forceflush", "--bind", INNER_SERVER
            iperf = start(cleanup, *command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            iperf.stdout.readline()  # now it listens
        with client.namespace.entered():
            if tunnelled:
                send = start_send(bench, listen=ANY_PORT, to=entrance, release=options.release)
                entrance = send.address
            client.trust(server, entrance)
            flags = f"--time {options.seconds} --omit {SLOW_START} --congestion {options.tcp}"
            command = "iperf3", "--client", INNER_SERVER, "--json", *flags.split()
            report = json.loads(run(*command, timeout=options.seconds + PATIENCE))
    if "error" in report:
        raise SystemExit(f"iperf3 failed: {report['error']}")
    return report["end"]["sum_received"]["bits_per_second"] / 1e6


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--losses", nargs="+", default=["0%", "2%"], help="each way")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="one for each run")
    parser.add_argument("--seconds", type=int, default=20, help="of each run")
    parser.add_argument("--rate", default="20Mbit", help="of the link, each way")
    parser.add_argument("--queue", default="100", help="of the link: packets or a time")
    parser.add_argument("--round-trip-ms", type=float, default=40, help="of the empty link")
    parser.add_argument("--mtu", type=int, default=RECIPE_MTU, help="WireGuard's, in the tunnel")
    parser.add_argument("--release", choices=["ordered", "immediate"], help="the tunnel's")
    parser.add_argument("--tcp", default="cubic", help="TCP's congestion control")
    options = parser.parse_args()
    require(parser, "wireguard-go", "wg", "iperf3")
    if reason := namespaces.unavailable():
        parser.error(reason)
    return options


def main():
    options = parse_options()
    print("| Loss each way | Direct, Mbit/s | Tunnel, Mbit/s | Tunnel over direct |")
    print("|---|---|---|---|", flush=True)
    for loss in options.losses:
        runs = [
            [measure(tunnelled, loss, seed, options) for tunnelled in (False, True)]
            for seed in options.seeds
        ]
        direct, tunnel = paths = list(zip(*runs, strict=True))
        cells = " | ".join(", ".join(f"{rate:.1f}" for rate in rates) for rates in paths)
        print(f"| {loss} | {cells} | {median(tunnel) / median(direct):.2f} |", flush=True)
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
