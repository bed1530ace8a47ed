"""Recordings of delay: a line for each probe, with its delay in ms, or - if it was lost."""

import os.path
import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from pathlib import Path

from fectunnel.channels.columns import comments, read_column
from fectunnel.channels.models import MIN_TICK, ROUNDING
from fectunnel.channels.traces import read_recording
from fectunnel.units import format_duration, parse_duration

MAX_DELAY = 600.0

_KIND = re.compile(r"\b(?:(round)[-\s]trip|one[-\s]way)\b", re.IGNORECASE)
_SPACING = re.compile(r"\bevery\s+([\d.]+\s*[^\W\d]+)", re.IGNORECASE)
_OPTION = re.compile(r",\s*(?:tick\s*=([^,/]*)|(one-way|round-trip))\s*\Z", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?|\d+\.)\s*(?:ms)?", re.ASCII | re.IGNORECASE)
_LOST = ("-", "\N{EN DASH}", "\N{EM DASH}", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class DelayTrace:
    """A packet fares as the latest probe did. It plays in a loop, and `path` only names it.

    The way back always takes the least one-way delay, and the way out takes the rest.
    """

    path: str
    delays: Sequence[float] = field(repr=False, hash=False)  # seconds; inf for a lost probe
    tick: float  # the time between probes
    is_round_trip: bool = False

    def __post_init__(self) -> None:
        if min(self.delays, default=inf) == inf:
            raise ValueError("it holds no probe that arrived")
        if self.tick < MIN_TICK:
            raise ValueError(f"the probes must be at least {format_duration(MIN_TICK)} apart")

    @property
    def length(self) -> float:
        return len(self.delays) * self.tick

    @cached_property
    def least_one_way(self) -> float:
        return min(self.delays) / (2 if self.is_round_trip else 1)

    def way_out(self, time: float) -> float:
        """The delay of a packet sent at this time, or inf if it is lost."""
        delay = self.delays[int(time / self.tick + ROUNDING) % len(self.delays)]
        return delay - self.least_one_way if self.is_round_trip else delay

    def next_probe(self, time: float) -> float:
        return (int(time / self.tick + ROUNDING) + 1) * self.tick

    def __str__(self) -> str:
        kind = "round-trip" if self.is_round_trip else "one-way"
        return f"{self.path},tick={format_duration(self.tick)},{kind}"


def parse_delays(spec: str) -> DelayTrace:
    """Read "FILE[,tick=TIME][,one-way|round-trip]". The options override the file's comments."""
    tick = is_round_trip = None
    while option := _OPTION.search(spec):
        spec = spec[: option.start()]
        if option[2] and is_round_trip is None:
            is_round_trip = option[2].lower() == "round-trip"
        elif not option[2] and tick is None:
            tick = parse_duration(option[1])
        else:
            raise ValueError("give tick once, and only one of one-way and round-trip")
    if not spec.strip():
        raise ValueError("it needs the name of a file")
    return read_delays(os.path.expanduser(spec.strip()), tick, is_round_trip)


def read_delays(
    path: str | Path, tick: float | None = None, is_round_trip: bool | None = None
) -> DelayTrace:
    """What is not given comes from a comment such as "# round-trip, one probe every 10ms"."""
    try:
        text = read_recording(path)
        delays = array("d", read_column(text, _delay))
        if not delays:
            raise ValueError("it holds no probes")
        said = comments(text)
        tick = _spacing(said) if tick is None else tick
        is_round_trip = _is_round_trip(said) if is_round_trip is None else is_round_trip
        return DelayTrace(str(path), delays, tick, is_round_trip)
    except ValueError as error:
        raise ValueError(f"cannot read the delay trace {path}: {error}") from None


def write_round_trips(path: str | Path, delays: Iterable[float], tick: float) -> None:
    """Write a file that `read_delays` reads. A lost probe is inf."""
    heading = f"round-trip delay in ms, one probe every {format_duration(tick)}; - is a lost probe"
    try:
        with Path(path).open("w", encoding="utf-8") as file:
            file.write(f"# {heading}\n")
            file.writelines("-\n" if each == inf else f"{each * 1e3:.6g}\n" for each in delays)
    except OSError as error:
        raise ValueError(f"cannot write the trace {path}: {error.strerror or error}") from None


def _delay(word: str) -> float:
    if word in _LOST:
        return inf
    number = _MILLISECONDS.fullmatch(word)
    if not number or (delay := float(number[1]) / 1e3) > MAX_DELAY:
        raise ValueError(f"a delay in ms from 0 to {MAX_DELAY * 1e3:g}, or - for a lost probe")
    return delay


def _spacing(said: str) -> float:
    spacings = {parse_duration(each) for each in _SPACING.findall(said)}
    if len(spacings) != 1:
        raise ValueError(
            "its comments do not give one spacing for the probes: add ,tick=10ms to its name, "
            'or a line such as "# one probe every 10ms"'
        )
    return spacings.pop()


def _is_round_trip(said: str) -> bool:
    kinds = {bool(each) for each in _KIND.findall(said)}
    if len(kinds) != 1:
        raise ValueError(
            "its comments do not say which kind of delay it holds: "
            "add ,one-way or ,round-trip to its name"
        )
    return kinds.pop()
