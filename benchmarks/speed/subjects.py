"""The tunnels that are compared, as command lines."""

import os
import shutil
import sys
from dataclasses import dataclass
from urllib.parse import urlencode

FECTUNNEL = (sys.executable, "-m", "fectunnel")

# Filled in with ports of 127.0.0.1. `link` is `far`, unless an emulator stands between the ends.
# Nothing reads from `nowhere`.
ENTRANCE, LINK, FAR, TARGET, NOWHERE = (
    f"127.0.0.1:{{{name}}}" for name in ("entrance", "link", "far", "target", "nowhere")
)

_SOCKET_BUFFER = 4 << 20  # what fectunnel asks for


@dataclass(frozen=True)
class Subject:
    name: str
    near: tuple[str, ...]
    far: tuple[str, ...]
    missing: str = ""  # why it cannot run
    is_release: bool = False
    variables: tuple[tuple[str, str], ...] = ()  # for its environment
    is_two_way: bool = False  # its target answers each datagram
    has_own_core: bool = False  # for its far end, which the scheduler would often move
    near_ends: int = 1  # processes, each with the entrance at a loopback address of its own

    @property
    def is_ours(self) -> bool:
        return self.far[: len(FECTUNNEL)] == FECTUNNEL


def fectunnel(name: str, *send_flags: str) -> Subject:
    near = (*FECTUNNEL, "send", "--listen", ENTRANCE, "--to", LINK, *send_flags)
    far = (*FECTUNNEL, "recv", "--listen", FAR, "--to", TARGET)
    return Subject(name, near, far)


def many_senders(name: str, count: int, *flags: str) -> Subject:
    near = (sys.executable, "-m", "benchmarks.speed.senders", "{entrance}", "{link}", str(count))
    return Subject(name, (*near, *flags), fectunnel(name).far)


def floor(name: str = "floor") -> Subject:
    relay = (sys.executable, "-m", "benchmarks.speed.floor")
    return Subject(name, (*relay, "{entrance}", "{link}"), (*relay, "{far}", "{target}"))


def udpspeeder(name: str, *flags: str) -> Subject:
    path = os.getenv("UDPSPEEDER", "")
    program = shutil.which(path)
    flags += ("--mtu", "1450", "--sock-buf", str(_SOCKET_BUFFER >> 10), "--log-level", "2")
    flags += ("--disable-obscure", "--disable-checksum")
    why_not = f"UDPSPEEDER={path} is not a program" if path else "set UDPSPEEDER=/path/to/speederv2"
    binary = os.path.abspath(program) if program else "speederv2"
    return Subject(
        name,
        (binary, "-c", "-l", ENTRANCE, "-r", LINK, *flags),
        (binary, "-s", "-l", FAR, "-r", TARGET, *flags),
        missing="" if program else why_not,
    )


def srt(name: str, **options: object) -> Subject:
    program = ("srt-live-transmit", "-quiet", "-loglevel:error", "-chunk:{size}")
    # FEC packets are always of the payload size, so it is set to the traffic's largest datagram.
    query = urlencode(options, safe=",:") + "&payloadsize={size}"
    entrance = f"udp://{ENTRANCE}?rcvbuf={_SOCKET_BUFFER}"
    return Subject(
        name,
        (*program, entrance, f"srt://{LINK}?mode=caller&adapter=127.0.0.1&port={{near}}&{query}"),
        (*program, f"srt://{FAR}?mode=listener&{query}", f"udp://{TARGET}"),
        missing="" if shutil.which(program[0]) else "install srt-tools",
    )
