"""The flags that describe a link, which mean the same to `emulate`, `simulate` and `plan`."""

import os.path
import re
import shlex
from argparse import Namespace, _ActionsContainer
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from fectunnel import limits
from fectunnel.channels import LossModel, parse_loss
from fectunnel.channels.bottleneck import MAX_QUEUE
from fectunnel.channels.capacity import CapacityTrace, read_capacity
from fectunnel.channels.delays import parse_delays
from fectunnel.channels.link import Link
from fectunnel.channels.policer import Policer
from fectunnel.channels.timeline import tick_of
from fectunnel.channels.way import NO_LOSS
from fectunnel.net.path_specs import SWITCHES, parse_priority
from fectunnel.protocol.wire import Priority
from fectunnel.units import (
    format_duration,
    format_share,
    parse_bit_rate,
    parse_bytes,
    parse_duration,
    parse_share,
)

_Value = TypeVar("_Value")
_USUAL_ROUND_TRIP = 0.05
_CAUSES_OF_LOSS = ("loss", "outages", "delays", "capacity", "policer")
_LIKE_A_RATE = re.compile(r"\s*-?[\d.]+\s*[a-z]*(/s)?\s*", re.IGNORECASE)
_POLICER = re.compile(r"([^,]*),\s*depth\s*=([^,]*)", re.IGNORECASE)


class Flag(NamedTuple):
    metavar: str
    parse: Callable[[str], Any]
    help: str


def _within(
    parse: Callable[[str], float], low: float, high: float, what: str
) -> Callable[[str], float]:
    def checked(text: str) -> float:
        if not low <= (value := parse(text)) <= high:
            raise ValueError(f"{text!r} is not {what}")
        return value

    return checked


def integer(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number") from None


def count(low: int, high: int) -> Callable[[str], float]:
    return _within(integer, low, high, f"from {low} to {high}")


def _up_to(seconds: float) -> Callable[[str], float]:
    return _within(parse_duration, 0, seconds, f"{format_duration(seconds)} or less")


delay = _up_to(60)
share = _within(parse_share, 0, 1, "from 0% to 100%")
bit_rate = _within(parse_bit_rate, 1e3, 1e12, "from 1kbit to 1000Gbit")
_queue_bytes = _within(parse_bytes, 1, 1e9, "from 1B to 1GB")
# A shallower bucket would never pass a packet of the usual MTU.
_depth = _within(parse_bytes, 1500, 1e9, "a depth from 1500B, which is one full packet, to 1GB")


def _outages(text: str) -> LossModel | None:
    if (model := parse_loss(text)) == NO_LOSS:
        return None
    tick_of(model)
    return model


def _capacity(text: str) -> float | CapacityTrace:
    try:
        return bit_rate(text)
    except ValueError:
        if _LIKE_A_RATE.fullmatch(text) and not os.path.exists(text):
            raise
    return read_capacity(text)


def _policer(text: str) -> Policer:
    if not (match := _POLICER.fullmatch(text)):
        raise ValueError(f"{text!r} is not a rate and a depth: write it like 2Mbit,depth=30kB")
    return Policer(bit_rate(match[1]), int(_depth(match[2])))


def _queue(text: str) -> dict[str, float]:
    last = text.strip()[-1:]
    if not last.isalpha():
        return {"queue": count(1, MAX_QUEUE)(text)}
    if last in "bB":
        return {"queue_bytes": _queue_bytes(text)}
    try:
        parse_duration(text)
    except ValueError:
        raise ValueError(
            f"{text!r} is not packets, bytes or a time: write it like 100, 30kB or 50ms"
        ) from None
    return {"queue_time": delay(text)}


def _start(text: str, link: Link) -> float:
    if not text.strip().endswith("%"):
        return _up_to(7 * 86_400)(text)
    if not link.length:
        raise ValueError(f"{format_share(share(text))} of what? No recording plays by the clock")
    return share(text) * link.length


FLAGS = {
    "loss": Flag("SPEC", parse_loss, "which packets to lose on the way out, like iid:5%% (none)"),
    "reverse_loss": Flag("SPEC", parse_loss, "the same on the way back (none)"),
    "outages": Flag("SPEC", _outages, "when both ways are down at once: a SPEC with a tick (none)"),
    "round_trip": Flag("TIME", _up_to(5), "delay there and back (50ms, or 0ms on top of --delays)"),
    "delays": Flag("FILE", parse_delays, "replay recorded delays, as `probe` saves them"),
    "capacity": Flag("RATE|FILE", _capacity, "of the way out: like 2Mbit, or a mahimahi file"),
    "queue": Flag(
        "SIZE", _queue, "what may wait for it: 100 packets, 30kB or 50ms (100; 1s for a file)"
    ),
    "policer": Flag(
        "RATE,depth=SIZE", _policer, "drop what exceeds a rate out, like 2Mbit,depth=30kB (none)"
    ),
    "jitter": Flag("TIME", delay, "vary the delay out by up to this much, which reorders (0ms)"),
    "start": Flag("TIME|SHARE", str, "begin this far into the recordings, like 90s or 50%% (0s)"),
}
# Not in FLAGS, since it is of the whole run, and not of each path.
CLEAN_START = {
    "clean_for": Flag("TIME", _up_to(3600), "keep the link clean for this long first (0s)"),
}


def add_flags(group: _ActionsContainer, flags: dict[str, Flag]) -> None:
    for name, flag in flags.items():
        group.add_argument(spelled(name), metavar=flag.metavar, help=flag.help)


def given(arguments: Namespace, names: Iterable[str] = FLAGS, prefix: str = "") -> list[str]:
    return [name for name in names if getattr(arguments, prefix + name, None) is not None]


def read_flags(arguments: Namespace, flags: dict[str, Flag], prefix: str = "") -> dict[str, Any]:
    """The flags that were given, as fields of a `Link` or of `Impairments`."""
    values = {
        name: read(arguments, prefix + name, flags[name].parse)
        for name in given(arguments, flags, prefix)
    }
    queue = values.pop("queue", {})
    return {**values, **queue}


def link_of(values: dict[str, Any]) -> Link:
    link = Link(**{name: value for name, value in values.items() if name != "start"})
    try:
        return replace(link, start=_start(values.get("start", "0s"), link))
    except ValueError as error:
        raise ValueError(f"--start: {error}") from None


def read_link(arguments: Namespace) -> Link:
    if not given(arguments):
        raise ValueError(
            "describe the link with --loss, --outages, --delays, --capacity or --policer"
        )
    if arguments.queue is not None and arguments.capacity is None:
        raise ValueError("--queue needs --capacity" + why_no_queue(arguments))
    values = read_flags(arguments, FLAGS)
    return link_of({"round_trip": 0.0 if "delays" in values else _USUAL_ROUND_TRIP, **values})


def why_no_queue(arguments: Namespace, prefix: str = "") -> str:
    return ": a policer queues nothing" if given(arguments, ["policer"], prefix) else ""


def read_paths(arguments: Namespace) -> list[tuple[Link, Priority]]:
    """Return each link and its priority: that of the flags, then those of --path."""
    texts = arguments.path or []
    flags = given(arguments)
    if texts and flags and not given(arguments, _CAUSES_OF_LOSS):
        raise ValueError(
            f"{spelled(flags[0])} would describe a path of its own, with no loss: "
            "move it into each --path, or add --loss none if you mean that"
        )
    paths = [(read_link(arguments), Priority.MAIN)] if flags or not texts else []
    for text in texts:
        try:
            paths.append(_read_path(text))
        except ValueError as error:
            raise ValueError(f"--path {text!r}: {error}") from None
    if len(paths) > limits.MAX_PATHS:
        raise ValueError(f"there can be at most {limits.MAX_PATHS} paths")
    if all(priority is not Priority.MAIN for _, priority in paths):
        raise ValueError("every path is a backup or on standby: leave that out of one")
    return sorted(paths, key=lambda path: path[1])


def _read_path(text: str) -> tuple[Link, Priority]:
    words = shlex.split(text)
    switches = {word: "yes" for word in words if word in SWITCHES}
    values: dict[str, str | None] = dict.fromkeys(FLAGS)
    for key, _, value in (word.partition("=") for word in words if word not in switches):
        name = key.replace("-", "_")
        if name not in values or not value:
            raise ValueError(
                f"{key!r} is not backup, standby, or a flag of the link with its value: "
                "write it like 'loss=iid:5% round-trip=60ms backup'"
            )
        if values[name] is not None:
            raise ValueError(f"{key} is given twice")
        values[name] = value
    return read_link(Namespace(**values)), parse_priority(switches)


def read(arguments: Namespace, name: str, parse: Callable[[str], _Value]) -> _Value:
    try:
        return parse(getattr(arguments, name))
    except ValueError as error:
        raise ValueError(f"{spelled(name)}: {error}") from None


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")
