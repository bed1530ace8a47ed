"""Who plays in a row. A subject's name is all of its settings, such as "SRT latency=50"."""

import shlex
import shutil
from dataclasses import replace

from benchmarks.speed.subjects import (
    ENTRANCE,
    FAR,
    LINK,
    TARGET,
    Subject,
    fectunnel,
    srt,
    udpspeeder,
)

NO_TUNNEL = "no tunnel"
OURS = "fectunnel"
PEERS = ("SRT", "RIST", "UDPspeeder")
ON_THE_SECOND_LINK = f"{NO_TUNNEL} on the second link"

_LINKS = (LINK, "127.0.0.1:{second_link}")


def family(name: str) -> str:
    return NO_TUNNEL if name.startswith(NO_TUNNEL) else name.partition(" ")[0]


def subject(name: str, link_count: int) -> Subject:
    if family(name) == NO_TUNNEL:
        return Subject(name, (), ())
    words = [word.replace("{", "{{").replace("}", "}}") for word in shlex.split(name)[1:]]
    if family(name) == OURS:
        return _ours(name, words, link_count)
    if family(name) == "RIST":
        return _rist(name, words, link_count)
    if family(name) == "SRT":
        peer = srt(name, **dict(word.partition("=")[::2] for word in words))
    elif family(name) == "UDPspeeder":
        peer = udpspeeder(name, *words)
    else:
        raise ValueError(f"{name!r} does not start with one of {', '.join((OURS, *PEERS))}")
    return peer if link_count == 1 else replace(peer, missing="it takes one link")


def _ours(name: str, flags: list[str], link_count: int) -> Subject:
    if link_count == 1:
        return fectunnel(name, *flags)
    paths = [word for link in _LINKS for word in ("--path", f"to={link}")]
    return fectunnel(name, *paths, *flags)


def _rist(name: str, options: list[str], link_count: int) -> Subject:
    quiet = ("-S", "0", "-v", "3")  # no statistics, and only errors
    query = "&".join(options)
    # A weight of 0 sends everything on every link.
    outputs = ",".join(f"rist://{link}?weight=0&{query}" for link in _LINKS[:link_count])
    return Subject(
        name,
        ("ristsender", *quiet, "-i", f"udp://@{ENTRANCE}", "-o", outputs),
        ("ristreceiver", *quiet, "-i", f"rist://@{FAR}?{query}", "-o", f"udp://{TARGET}"),
        missing="" if shutil.which("ristsender") else "install rist-tools",
    )
