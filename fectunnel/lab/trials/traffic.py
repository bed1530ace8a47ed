"""Traffic is when an application sends, and how much."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from random import Random
from typing import NamedTuple, TypeAlias

MAX_RATE = 100_000  # datagrams a second

# An encoder's frame: given the advised bits a second, it returns the sizes of its datagrams.
Frame: TypeAlias = Callable[[float], list[int]]
# Endless (seconds, UDP payload bytes or a frame), in order of time and starting at 0.
Datagrams: TypeAlias = Iterator[tuple[float, int | Frame]]


class Traffic(NamedTuple):
    name: str
    datagrams: Callable[[Random], Datagrams]


def mixed(parts: Sequence[Traffic]) -> Traffic:
    def datagrams(rng: Random) -> Datagrams:
        streams = [part.datagrams(Random(rng.random())) for part in parts]
        return iter(heapq.merge(*streams, key=_order))

    return Traffic("+".join(part.name for part in parts), datagrams)


def _order(item: tuple[float, int | Frame]) -> tuple[float, int]:
    time, size = item
    return time, 0 if callable(size) else size


def looped(name: str, times: Sequence[float], sizes: Sequence[int]) -> Traffic:
    """A recording, in order of time, that starts again one mean gap after its end."""
    if len(times) < 2 or len(times) - 1 > MAX_RATE * (times[-1] - times[0]):
        raise ValueError(
            f"cannot loop {name}: it needs 2 or more datagrams, and at most {MAX_RATE:,} a second"
        )
    period = (times[-1] - times[0]) * len(times) / (len(times) - 1)

    def datagrams(_: Random) -> Datagrams:
        for lap in count():
            for time, size in zip(times, sizes, strict=True):
                yield time - times[0] + lap * period, size

    return Traffic(name, datagrams)
