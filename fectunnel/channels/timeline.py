"""The clock of a link, and when the link is down."""

import random
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from math import inf

from fectunnel.channels.models import ROUNDING, LossModel
from fectunnel.channels.periodic import Periodic
from fectunnel.units import format_duration

# Each block of ticks is drawn from a seed of its own. So a long idle time costs at most one
# block, and the answers do not depend on which times were asked about before.
_BLOCK = 1 << 20
_BLOCKS_KEPT = 2


def tick_of(model: LossModel) -> float:
    if model.tick is None:
        raise ValueError(f"it must step by the clock: add a tick, as in {model},tick=10ms")
    return model.tick


class Outages:
    """When a model with a tick is down. Times may be asked about in any order."""

    def __init__(self, model: LossModel, seed: int) -> None:
        self._model, self._tick, self._seed = model, tick_of(model), seed
        self._block = lru_cache(_BLOCKS_KEPT)(self._draw_block)
        self._first = self._end = 0  # the ticks of the run that was last asked about
        self._is_down = False

    def down_until(self, time: float) -> float:
        """0 if the link is up at this time, and otherwise the next time that it may be."""
        step = int(time / self._tick + ROUNDING)
        if not self._first <= step < self._end:
            self._find_run(step)
        return self._end * self._tick if self._is_down else 0.0

    def _draw_block(self, number: int) -> "tuple[array[int], Iterator[tuple[int, int]]]":
        """The ticks at which the link has gone up and down so far, and the runs that follow."""
        model, first = self._model, number * _BLOCK
        if isinstance(model, Periodic):
            return array("q", [first]), model.runs_from(first)
        rng = random.Random(f"{self._seed} {number}" if number else self._seed)
        return array("q", [first]), model.runs(rng)

    def _find_run(self, step: int) -> None:
        number = step // _BLOCK
        edges, runs = self._block(number)
        block_end = (number + 1) * _BLOCK
        while edges[-1] <= step:
            for length in next(runs):
                edges.append(min(edges[-1] + length, block_end))
        after = bisect_right(edges, step)
        self._first, self._end, self._is_down = edges[after - 1], edges[after], after % 2 == 0


class Timeline:
    """What the two directions of a link share: one clock, and the outages that take both.

    The link is clean for `clean_for` seconds from its first packet. Then its recordings and
    its models with a tick play, from `start` seconds in.
    """

    def __init__(
        self,
        outages: LossModel | None = None,
        start: float = 0.0,
        clean_for: float = 0.0,
        seed: int | str = 0,
    ) -> None:
        outage_seed = random.Random(f"{seed} outages").getrandbits(64)
        self.outages = Outages(outages, outage_seed) if outages else None
        self.start = start
        self.clean_until = inf
        self._model, self._clean_for = outages, clean_for

    def begin(self, now: float) -> None:
        """Start the clock, unless it is running."""
        if self.clean_until == inf:
            self.clean_until = now + self._clean_for

    def position(self, now: float) -> float:
        """How many seconds into the recordings the link is, once it is no longer clean."""
        return now - self.clean_until + self.start

    def __str__(self) -> str:
        parts = (
            self._model and f"outages {self._model}",
            self.start and f"start {format_duration(self.start)}",
            self._clean_for and f"clean for {format_duration(self._clean_for)}",
        )
        return ", ".join(str(part) for part in parts if part)
