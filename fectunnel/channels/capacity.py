"""Recordings of capacity, as mahimahi's: each line is a time in ms when 1,500 bytes may leave."""

import os.path
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, nan
from pathlib import Path

from fectunnel.channels.columns import read_column
from fectunnel.channels.traces import read_recording

BYTES_PER_TURN = 1500
_LATEST = 7 * 86_400_000  # ms
_ROUNDING = 1e-6  # ms


@dataclass(frozen=True)
class CapacityTrace:
    """It starts again at its last time. Turns are numbered through all its laps."""

    path: str
    times: Sequence[int] = field(repr=False, hash=False)  # ms, in order

    def __post_init__(self) -> None:
        if not self.times or self.times[-1] <= 0:
            raise ValueError("it needs at least one time after 0")

    @property
    def length(self) -> float:
        return self.times[-1] / 1e3

    @property
    def mean_rate(self) -> float:
        return 8 * BYTES_PER_TURN * len(self.times) / self.length

    def first_turn(self, time: float) -> int:
        """The first turn at or after this time."""
        due = ceil(time * 1e3 - _ROUNDING)
        lap = max(due - 1, 0) // self.times[-1]  # the time between two laps belongs to the first
        return lap * len(self.times) + bisect_left(self.times, due - lap * self.times[-1])

    def time_of(self, turn: int) -> float:
        lap, index = divmod(turn, len(self.times))
        return (lap * self.times[-1] + self.times[index]) / 1e3

    def __str__(self) -> str:
        return self.path


def read_capacity(path: str | Path) -> CapacityTrace:
    latest = 0

    def in_order(word: str) -> int:
        nonlocal latest
        try:
            time = float(word)  # numpy and spreadsheets write 3 as 3.0 or 3e+00
        except ValueError:
            time = nan
        if not (time.is_integer() and 0 <= time <= _LATEST):
            raise ValueError("a time in whole ms, counted from the start and within a week")
        if time < latest:
            raise ValueError(f"a time no earlier than the {latest} before it")
        latest = int(time)
        return latest

    try:
        text = read_recording(os.path.expanduser(path))
        return CapacityTrace(str(path), array("q", read_column(text, in_order)))
    except ValueError as error:
        raise ValueError(f"cannot read the capacity trace {path}: {error}") from None
