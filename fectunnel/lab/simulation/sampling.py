"""Draws a loss model's steps in bulk, as arrays that are true where a step is lost."""

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fectunnel.channels import (
    Fritchman,
    GilbertElliott,
    Independent,
    LossModel,
    NetemGilbertElliott,
)
from fectunnel.channels.models import ROUNDING

Mask: TypeAlias = NDArray[np.bool_]

BLOCK = 1 << 18
MIN_SLOTS_PER_TICK = 1e-3


class Losses:
    """The same model and seed lose the same steps, however many are taken at a time.

    With `slots_per_tick`, what is taken are slots, and each has the fate of its tick.
    """

    def __init__(self, model: LossModel, seed: int, slots_per_tick: float = 1) -> None:
        if slots_per_tick < MIN_SLOTS_PER_TICK:
            raise ValueError(
                f"the rate is too low: send at least one packet in {1 / MIN_SLOTS_PER_TICK:g} ticks"
            )
        if slots_per_tick == 1:
            self._blocks = _steps(model, seed)
        else:
            self._blocks = _slots(Losses(model, seed), slots_per_tick)
        self._ready: Mask = np.zeros(0, bool)

    def take(self, count: int) -> Mask:
        parts = [self._ready]
        ready = len(self._ready)
        while ready < count:
            parts.append(next(self._blocks))
            ready += len(parts[-1])
        joined = np.concatenate(parts) if len(parts) > 1 else self._ready
        self._ready = joined[count:]
        return joined[:count]


def burst_histogram(model: LossModel, steps: int, seed: int, longest: int) -> NDArray[np.int64]:
    """How many runs of lost steps have each length. The last entry counts longer ones too."""
    counts = np.zeros(longest + 1, np.int64)
    losses = Losses(model, seed)
    unfinished: Mask = np.zeros(0, bool)
    for done in range(0, steps, BLOCK):
        lost = np.concatenate([unfinished, losses.take(min(BLOCK, steps - done))])
        edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
        lengths = np.minimum(edges[1::2] - edges[::2], longest)
        goes_on = lost[-1] and done + BLOCK < steps
        unfinished = np.ones(lengths[-1] if goes_on else 0, bool)
        counts += np.bincount(lengths[:-1] if goes_on else lengths, minlength=longest + 1)
    return counts


def _steps(model: LossModel, seed: int) -> Iterator[Mask]:
    # Losses far outnumber changes of state, so numpy draws them and the model only its states.
    good_loss, bad_loss = 0.0, 1.0
    if isinstance(model, Independent):
        good_loss, model = model.probability, Independent(0.0)
    elif isinstance(model, GilbertElliott | Fritchman):
        good_loss, model = model.eps, replace(model, eps=0.0)
    elif isinstance(model, NetemGilbertElliott):
        good_loss, bad_loss = model.good_loss, model.bad_loss
        model = replace(model, good_loss=0.0, bad_loss=1.0)
    rng = np.random.default_rng(seed)
    for is_bad in _blocks_of(model.runs(random.Random(seed))):
        lost = np.zeros(BLOCK, bool)
        lost[rng.choice(BLOCK, rng.binomial(BLOCK, good_loss), replace=False, shuffle=False)] = True
        lost[is_bad] = bad_loss == 1 or rng.random(np.count_nonzero(is_bad)) < bad_loss
        yield lost


def _blocks_of(runs: Iterator[tuple[int, int]]) -> Iterator[Mask]:
    block = np.zeros(BLOCK, bool)
    end = 0
    for arrived, lost in runs:
        start = end + arrived
        end = start + lost
        while end >= BLOCK:
            block[start:] = True
            yield block
            block = np.zeros(BLOCK, bool)
            start, end = max(start - BLOCK, 0), end - BLOCK
        block[start:end] = True


def _slots(ticks: Losses, slots_per_tick: float) -> Iterator[Mask]:
    size = int(BLOCK * min(slots_per_tick, 1))
    first = latest = 0
    fates = ticks.take(1)
    while True:
        tick = (np.arange(first, first + size) / slots_per_tick + ROUNDING).astype(np.int64)
        fates = np.concatenate([fates[-1:], ticks.take(int(tick[-1]) - latest)])
        yield fates[tick - latest]
        first, latest = first + size, int(tick[-1])
