"""Who bonds the links. Each starts its programs, and returns where the application sends."""

import os
import secrets
import shutil
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.bonding.network import FAR_HOST, Network
from benchmarks.recipes import wireguard
from benchmarks.speed.subjects import FECTUNNEL
from benchmarks.speed.tunnel import LOOPBACK, Process
from fectunnel.channels.capacity import CapacityTrace
from fectunnel.protocol.handshake.keys import generate_key
from tests.support.namespaces import Namespace
from tests.support.waiting import wait_for

PORT = 5004  # the application's, on the far host
STREAM, TCP = "stream", "tcp"

_ENTRANCE, _LINK_PORT, _SRT_NEAR, _SRT_FAR = 5000, 7000, 7001, 7002
_INNER_FAR, _INNER_NEAR = "10.8.0.1", "10.8.0.2"


class Stage:
    def __init__(self, cleanup: ExitStack, network: Network, load: str) -> None:
        self.cleanup, self.network, self.load = cleanup, network, load
        self.near, self.far = network.near, network.far
        self.folder = Path(cleanup.enter_context(TemporaryDirectory()))
        self.processes: list[Process] = []

    def start(self, host: Namespace, *command: object, **variables: str) -> None:
        with host.entered():
            self.processes.append(Process(self.cleanup, list(map(str, command)), **variables))

    def run(self, host: Namespace, *command: object) -> str:
        with host.entered():
            return wireguard.run(*map(str, command))


class Subject(NamedTuple):
    start: Callable[[Stage], tuple[str, int]]
    loads: tuple[str, ...] = (STREAM, TCP)
    needs: tuple[str, ...] = ()  # programs, or in capitals the variables that name them
    is_mptcp: bool = False

    @property
    def missing(self) -> str:
        absent = (each for each in self.needs if not _program(each))
        return ", ".join(
            f"set {each} to its program" if each.isupper() else f"install {each}" for each in absent
        )


def _program(name: str) -> str:
    path = shutil.which(os.getenv(name, "") if name.isupper() else name)
    return os.path.abspath(path) if path else ""


def _no_tunnel(number: int, stage: Stage) -> tuple[str, int]:
    name, address = stage.network.interfaces[number], stage.network.addresses[number]
    stage.near.ip(f"route add {FAR_HOST} dev {name} src {address} metric 0")
    return FAR_HOST, PORT


def start_fectunnel(
    keys: tuple[str | None, ...], stage: Stage, flags: tuple[str, ...] = ()
) -> tuple[str, int]:
    """`keys` has more for each path, or None to leave it out."""
    key, names = generate_key(), stage.network.interfaces
    keys += ("",) * len(names)
    paths = [
        f"--path=interface={name},{more}"
        for name, more in zip(names, keys, strict=False)
        if more is not None
    ]
    target = PORT if stage.load == STREAM else wireguard.WIREGUARD_PORT
    recv = f"recv --listen {FAR_HOST}:{_LINK_PORT} --to {LOOPBACK}:{target}"
    send = f"send --listen {LOOPBACK}:{_ENTRANCE} --to {FAR_HOST}:{_LINK_PORT}"
    stage.start(stage.far, *FECTUNNEL, *recv.split(), FECTUNNEL_KEY=key)
    stage.start(stage.near, *FECTUNNEL, *send.split(), *paths, *flags, FECTUNNEL_KEY=key)
    if stage.load == STREAM:
        return LOOPBACK, _ENTRANCE
    host = partial(wireguard.Host, stage.cleanup, mtu=wireguard.RECIPE_MTU)
    server = host(stage.far, "wgs", wireguard.INNER_SERVER)
    client = host(stage.near, "wgc", wireguard.INNER_CLIENT)
    wait_for(lambda: "connected" in stage.processes[-1].log, "the tunnel")
    server.trust(client)
    client.trust(server, (LOOPBACK, _ENTRANCE))
    return wireguard.INNER_SERVER, PORT


def _mqvpn(scheduler: str, stage: Stage) -> tuple[str, int]:
    key, certificate = stage.folder / "key", stage.folder / "certificate"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=far"
    stage.run(stage.far, "openssl", *request.split(), "-keyout", key, "-out", certificate)
    both = _program("MQVPN"), "--auth-key", secrets.token_hex(), "--scheduler", scheduler
    server = f"--mode server --listen {FAR_HOST}:{_LINK_PORT} --subnet 10.8.0.0/24"
    client = f"--mode client --server {FAR_HOST}:{_LINK_PORT} --insecure --no-manage-routes"
    paths = [f"--path={name}" for name in stage.network.interfaces]
    stage.start(stage.far, *both, *server.split(), "--cert", certificate, "--key", key)
    # A client that finds no server waits for seconds before it tries again.
    wait_for(lambda: f":{_LINK_PORT} " in stage.run(stage.far, "ss", "-uln"), "mqvpn")
    stage.start(stage.near, *both, *client.split(), *paths)
    return _INNER_FAR, PORT


def _srtla(latency: int, stage: Stage) -> tuple[str, int]:
    """`lossmaxttl` is as its README advises."""
    srt = "srt-live-transmit", "-quiet", "-loglevel:error", "-chunk:1316"
    options, addresses = f"latency={latency}&lossmaxttl=40", stage.folder / "addresses"
    addresses.write_text("".join(f"{address}\n" for address in stage.network.addresses))
    listener = f"srt://{LOOPBACK}:{_SRT_FAR}?mode=listener&{options}"
    stage.start(stage.far, *srt, listener, f"udp://{LOOPBACK}:{PORT}")
    stage.start(stage.far, _program("SRTLA_REC"), _LINK_PORT, LOOPBACK, _SRT_FAR)
    stage.start(stage.near, _program("SRTLA_SEND"), _SRT_NEAR, FAR_HOST, _LINK_PORT, addresses)
    entrance = f"udp://{LOOPBACK}:{_ENTRANCE}?rcvbuf={4 << 20}"
    stage.start(stage.near, *srt, entrance, f"srt://{LOOPBACK}:{_SRT_NEAR}?{options}")
    return LOOPBACK, _ENTRANCE


def _glorytun(stage: Stage) -> tuple[str, int]:
    """It must be told each link's rate, and gets the true one, or a recording's mean."""
    program, key = _program("GLORYTUN"), stage.folder / "key"
    key.write_text(stage.run(stage.far, program, "keygen"))
    far_end = f"addr {FAR_HOST} port {_LINK_PORT}"
    # Its control sockets are in one folder for all namespaces.
    ends = (
        (stage.far, f"gtf{os.getpid()}", f"from {far_end}", _INNER_FAR),
        (stage.near, f"gtn{os.getpid()}", f"to {far_end}", _INNER_NEAR),
    )
    for host, device, where, address in ends:
        stage.start(host, program, "bind", "dev", device, "keyfile", key, *where.split())
        wait_for(partial(_succeeds, host, program, "show", "dev", device), "glorytun")
        host.ip(f"address add {address}/24 dev {device}", f"link set {device} up")
    for link, address in zip(stage.network.links, stage.network.addresses, strict=True):
        bits = link.policer.rate if link.policer else link.capacity
        rate = round((bits.mean_rate if isinstance(bits, CapacityTrace) else bits) / 8)
        path = f"path dev {device} addr {address} set up rate fixed tx {rate} rx {rate}"
        stage.run(stage.near, program, *path.split())
    return _INNER_FAR, PORT


def _succeeds(host: Namespace, *command: str) -> bool:
    with host.entered():
        return not subprocess.run(command, capture_output=True).returncode


def _mptcp(stage: Stage) -> tuple[str, int]:
    network = stage.network
    for name, address in zip(network.interfaces[1:], network.addresses[1:], strict=True):
        stage.near.ip(f"mptcp endpoint add {address} dev {name} subflow")
    return FAR_HOST, PORT


# A name's first word is its column, which shows the best of its settings.
LEAGUE = {
    **{f"alone {number + 1}": Subject(partial(_no_tunnel, number)) for number in range(2)},
    "fectunnel": Subject(partial(start_fectunnel, ())),
    **{
        f"mqvpn {scheduler}": Subject(partial(_mqvpn, scheduler), needs=("MQVPN", "openssl"))
        for scheduler in ("wlb", "minrtt")
    },
    **{
        f"srtla {latency}": Subject(
            partial(_srtla, latency), (STREAM,), ("SRTLA_SEND", "SRTLA_REC", "srt-live-transmit")
        )
        for latency in (70, 90)
    },
    "glorytun": Subject(_glorytun, needs=("GLORYTUN",)),
    "MPTCP": Subject(_mptcp, (TCP,), is_mptcp=True),
}
SUBJECTS = LEAGUE | {
    "first-path": Subject(partial(start_fectunnel, ("", None))),
    "second-path": Subject(partial(start_fectunnel, (None, ""))),
    "backup": Subject(partial(start_fectunnel, ("", "backup"))),
    "standby": Subject(partial(start_fectunnel, ("", "standby"))),
}
