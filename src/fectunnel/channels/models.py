"""Loss models that take one step per packet."""

import itertools
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from fectunnel.units import parse_share

MAX_BAD_STATES = 1000
_FOREVER = 1 << 62
# Joining stops here, so that drawing one run on a nearly dead link takes bounded time.
_LONGEST_JOINED_BURST = 4096


class LossModel(ABC):
    """A description of a lossy link. `str()` gives a spec that `parse_loss` reads back."""

    @property
    @abstractmethod
    def loss_rate(self) -> float:
        """The share of packets lost in the long run."""

    @abstractmethod
    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        """An endless stream of (arrived, lost): so many packets arrive, then so many are lost.

        Either may be 0, but not both. A link that never changes gives runs of 2**62.
        """


@dataclass(frozen=True)
class Independent(LossModel):
    """Each packet is lost with the same probability, whatever happened to the others."""

    probability: float

    def __post_init__(self) -> None:
        _check_probability("the loss rate", self.probability)

    @property
    def loss_rate(self) -> float:
        return self.probability

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        if self.probability in (0, 1):
            return itertools.repeat((0, _FOREVER) if self.probability else (_FOREVER, 0))
        return self._alternating_runs(rng)

    def _alternating_runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        arrived = _steps_until(self.probability, rng) - 1
        while True:
            yield arrived, _steps_until(1 - self.probability, rng)
            arrived = _steps_until(self.probability, rng)

    def __str__(self) -> str:
        percentage = f"{self.probability * 100:g}%"
        is_exact = parse_share(percentage) == self.probability
        return f"iid:{percentage if is_exact else self.probability}"


@dataclass(frozen=True)
class Fritchman(LossModel):
    """A good state that loses a share `eps`, and a chain of `m` bad states that lose everything.

    After each packet the link leaves the good state with probability `alpha`, or a bad state
    for the next with probability `beta`. It starts in the good state.
    """

    alpha: float
    beta: float
    eps: float
    m: int

    def __post_init__(self) -> None:
        _check_probability("alpha", self.alpha)
        _check_probability("beta", self.beta)
        _check_probability("eps", self.eps)
        if self.beta == 0:
            raise ValueError("beta must be above 0, or a burst would never end")
        if not 1 <= self.m <= MAX_BAD_STATES:
            raise ValueError(f"m must be from 1 to {MAX_BAD_STATES}, not {self.m}")

    @property
    def loss_rate(self) -> float:
        bad_weight = self.m * self.alpha
        return (self.beta * self.eps + bad_weight) / (self.beta + bad_weight)

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        if self.alpha == 0 or self.eps == 1:
            return Independent(self.eps).runs(rng)
        return _join_bursts(self._runs_by_state(rng))

    def _runs_by_state(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        while True:
            good_left = _steps_until(self.alpha, rng)
            while (next_loss := _steps_until(self.eps, rng)) <= good_left:
                yield next_loss - 1, 1
                good_left -= next_loss
            yield good_left, sum(_steps_until(self.beta, rng) for _ in range(self.m))

    def __str__(self) -> str:
        return f"fritchman:alpha={self.alpha},beta={self.beta},eps={self.eps},m={self.m}"


@dataclass(frozen=True)
class GilbertElliott(LossModel):
    """The Fritchman model with one bad state, which makes burst lengths geometric."""

    alpha: float
    beta: float
    eps: float

    def __post_init__(self) -> None:
        self._chain()  # Checks the parameters.

    def _chain(self) -> Fritchman:
        return Fritchman(self.alpha, self.beta, self.eps, m=1)

    @property
    def loss_rate(self) -> float:
        return self._chain().loss_rate

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        return self._chain().runs(rng)

    def __str__(self) -> str:
        return f"ge:alpha={self.alpha},beta={self.beta},eps={self.eps}"


def _check_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1 (0% to 100%), not {value:g}")


def _steps_until(probability: float, rng: random.Random) -> int:
    """Trials up to and including the first success, from one random number."""
    if probability == 0:
        return _FOREVER + 1
    if probability == 1:
        return 1
    failures = math.log(1 - rng.random()) / math.log1p(-probability)
    return 1 + int(min(failures, _FOREVER - 1))


def _join_bursts(runs: Iterator[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """Make one burst of losses that have no arrival between them."""
    arrived, lost = next(runs)
    for next_arrived, next_lost in runs:
        if next_arrived == 0 and lost < _LONGEST_JOINED_BURST:
            lost += next_lost
        else:
            yield arrived, lost
            arrived, lost = next_arrived, next_lost
