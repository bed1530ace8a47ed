"""Make calls in Chromium over emulated links, with and without the tunnel."""

import argparse
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import fmean
from time import sleep
from typing import NamedTuple

from benchmarks.adaptation.links import WIFI_TICK
from benchmarks.recipes.programs import TEST_LINK, machine, open_bench, require, start, start_send
from fectunnel.channels import read_trace
from tests.support import namespaces
from tests.support.browser import Browser
from tests.support.endpoints import LOOPBACK
from tests.support.processes import ANY_PORT

PAGE = Path(__file__).with_name("call.html")
FLAGS = (
    *("--allow-loopback-in-peer-connection", "--autoplay-policy=no-user-gesture-required"),
    *("--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"),
)
TURN_PORT = 3478
# The recipe's, but for loopback, which is all that there is here.
TURN_FLAGS = (
    f"-n --listening-ip {LOOPBACK} --relay-ip {LOOPBACK} --no-tcp --no-tls --no-dtls --no-cli "
    "--lt-cred-mech --realm far.example --user caller:secret --allow-loopback-peers"
)
WIFI, WIFI_SECONDS = "wifi-70", 45


def both_ways(**flags):
    return flags | {f"reverse_{name}": value for name, value in flags.items()}


LINKS = {
    "clean": {"delay": "20ms"},
    "test": {"outages": TEST_LINK, "delay": "20ms"},
    WIFI: {"delay": "20ms"},
    "iid-5@160": both_ways(loss="iid:5%", delay="80ms"),
    "iid-15": both_ways(loss="iid:15%", delay="20ms"),
    "narrow": both_ways(rate="600kbit", queue="200ms", delay="20ms"),
}


class Call(NamedTuple):
    megabits: float  # of video, a second
    frames: float  # a second
    frozen: float  # the share of the time
    concealed: float  # the share of the audio

    def __str__(self):
        return f"{self.megabits:.2f} | {self.frames:.1f} | {self.frozen:.1%} | {self.concealed:.2%}"


def link_flags(name, seed, options):
    flags = {**LINKS[name], "seed": seed}
    if name == WIFI:
        trace = options.traces / f"{WIFI}.loss"
        half = len(read_trace(trace).steps) * WIFI_TICK / 2
        start_at = half + (seed - 1) * WIFI_SECONDS % half
        flags |= {"outages": f"trace:{trace},tick={WIFI_TICK}s", "start": f"{start_at}s"}
    return flags


def call(flags, is_tunnelled, options):
    with ExitStack() as cleanup:
        cleanup.enter_context(cleanup.enter_context(closing(namespaces.Namespace())).entered())
        bench, folder = open_bench(cleanup)

        def entrance_to(port):
            to = bench.recv((LOOPBACK, port), metrics=None).address if is_tunnelled else None
            link = bench.start("emulate", listen=ANY_PORT, to=to or (LOOPBACK, port), **flags)
            if is_tunnelled:
                link = start_send(bench, listen=ANY_PORT, to=link.address, release=options.release)
            return link.address[1]

        browser = cleanup.enter_context(closing(Browser(folder / "profile", *FLAGS)))
        browser.open(PAGE.as_uri())
        browser.wait_for("typeof received === 'function'")
        if options.turn:
            files = "--pidfile", folder / "pid", "--db", folder / "db", "--log-file", "stdout"
            start(cleanup, "turnserver", *TURN_FLAGS.split(), *files, stdout=subprocess.DEVNULL)
            port = browser.evaluate(f"offer({entrance_to(TURN_PORT)})")
        else:
            port = entrance_to(browser.evaluate("offer()"))
        browser.evaluate(f"connect({port})")
        browser.wait_for("received().then(({ video }) => video?.framesDecoded)")
        before = browser.evaluate("received()")
        sleep(options.seconds)
        return _between(before, browser.evaluate("received()"))


def _between(before, after):
    def growth(kind, name):
        return after[kind].get(name, 0) - before.get(kind, {}).get(name, 0)

    seconds = growth("video", "timestamp") / 1e3
    return Call(
        growth("video", "bytesReceived") * 8e-6 / seconds,
        growth("video", "framesDecoded") / seconds,
        (growth("video", "totalFreezesDuration") + growth("video", "totalPausesDuration"))
        / seconds,
        growth("audio", "concealedSamples") / growth("audio", "totalSamplesReceived"),
    )


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS), help="to call on")
    parser.add_argument("--traces", type=Path, help=f"the folder of {WIFI}.loss")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5], help="of calls")
    parser.add_argument("--seconds", type=int, default=20, help="of each call")
    parser.add_argument("--release", choices=["ordered", "immediate"], help="the tunnel's")
    parser.add_argument("--turn", action="store_true", help="call through coturn, as in the recipe")
    options = parser.parse_args()
    require(parser, "chromium", *["turnserver"] * options.turn)
    if reason := namespaces.unavailable():
        parser.error(reason)
    if not options.traces and WIFI in options.links:
        print(f"{WIFI} is skipped without --traces\n")
        options.links.remove(WIFI)
    return options


def main():
    options = parse_options()
    print("| Link | Path | Mbit/s | Frames a second | Frozen | Audio concealed |")
    print("|---|---|---|---|---|---|", flush=True)
    for name in options.links:
        pairs = [
            [call(link_flags(name, seed, options), each, options) for each in (False, True)]
            for seed in options.seeds
        ]
        for path, calls in zip(("No tunnel", "Tunnel"), zip(*pairs, strict=True), strict=True):
            means = Call(*map(fmean, zip(*calls, strict=True)))
            print(f"| `{name}` | {path} | {means} |", flush=True)
    print(f"\n{machine()}")


if __name__ == "__main__":
    main()
