"""What a loss model is, and the random ones."""

import itertools
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from fectunnel.units import format_duration, parse_duration, parse_share

MAX_BAD_STATES = 1000
MIN_TICK = 1e-6
ROUNDING = 1e-6  # of a tick: a packet sent exactly on a tick belongs to that tick
FOREVER = 1 << 62
# Joining stops here, so that drawing one run on a nearly dead link takes bounded time.
_LONGEST_JOINED_BURST = 4096


@dataclass(frozen=True)
class LossModel(ABC):
    """A description of a lossy link. `str()` gives a spec that `parse_loss` reads back.

    The link takes one step per packet or, if `tick` is set, one step every so many seconds.
    """

    tick: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.tick is not None and not MIN_TICK <= self.tick < math.inf:
            raise ValueError(f"tick must be at least {format_duration(MIN_TICK)}")

    @property
    @abstractmethod
    def loss_rate(self) -> float:
        """The share of steps lost in the long run."""

    @abstractmethod
    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        """An endless stream of (arrived, lost): so many steps arrive, then so many are lost.

        Either may be 0, but not both. A link that never changes gives runs of 2**62.
        """

    @abstractmethod
    def _spec(self) -> str:
        """The spec, without its tick."""

    def __str__(self) -> str:
        if self.tick is None:
            return self._spec()
        tick = format_duration(self.tick)
        is_exact = parse_duration(tick) == self.tick
        return f"{self._spec()},tick={tick if is_exact else f'{self.tick}s'}"


@dataclass(frozen=True)
class Independent(LossModel):
    """Each packet is lost with the same probability, whatever happened to the others."""

    probability: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_probability("the loss rate", self.probability)

    @property
    def loss_rate(self) -> float:
        return self.probability

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        if self.probability in (0, 1):
            return itertools.repeat((0, FOREVER) if self.probability else (FOREVER, 0))
        return self._alternating_runs(rng)

    def _alternating_runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        arrived = _steps_until(self.probability, rng) - 1
        while True:
            yield arrived, _steps_until(1 - self.probability, rng)
            arrived = _steps_until(self.probability, rng)

    def _spec(self) -> str:
        if self.probability == 0:
            return "none"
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
        super().__post_init__()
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
        return join_bursts(self._runs_by_state(rng))

    def _runs_by_state(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        while True:
            good_left = _steps_until(self.alpha, rng)
            while (next_loss := _steps_until(self.eps, rng)) <= good_left:
                yield next_loss - 1, 1
                good_left -= next_loss
            yield good_left, sum(_steps_until(self.beta, rng) for _ in range(self.m))

    def _spec(self) -> str:
        return f"fritchman:alpha={self.alpha},beta={self.beta},eps={self.eps},m={self.m}"


@dataclass(frozen=True)
class GilbertElliott(LossModel):
    """The Fritchman model with one bad state, which makes burst lengths geometric."""

    alpha: float
    beta: float
    eps: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._chain()  # Checks the parameters.

    def _chain(self) -> Fritchman:
        return Fritchman(self.alpha, self.beta, self.eps, m=1)

    @property
    def loss_rate(self) -> float:
        return self._chain().loss_rate

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        return self._chain().runs(rng)

    def _spec(self) -> str:
        return f"ge:alpha={self.alpha},beta={self.beta},eps={self.eps}"


@dataclass(frozen=True)
class NetemGilbertElliott(LossModel):
    """netem's `loss gemodel`, where `bad_loss` is its 1-h and `good_loss` its 1-k.

    As in the kernel, the link starts good, and the state that a packet finds decides its fate.
    Only the next packet sees a move: to the bad state with probability `p`, back with `r`.
    """

    p: float
    r: float
    bad_loss: float = 1.0
    good_loss: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in self._parameters().items():
            _check_probability(name, value)

    def _parameters(self) -> dict[str, float]:
        return {"p": self.p, "r": self.r, "1-h": self.bad_loss, "1-k": self.good_loss}

    @property
    def loss_rate(self) -> float:
        bad_share = self.p / (self.p + self.r) if self.p else 0
        return bad_share * self.bad_loss + (1 - bad_share) * self.good_loss

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        if self.p == 0 or self.bad_loss == self.good_loss:
            return Independent(self.good_loss).runs(rng)
        return join_bursts(self._runs_by_state(rng))

    def _runs_by_state(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        for leave, loss in itertools.cycle([(self.p, self.good_loss), (self.r, self.bad_loss)]):
            left = min(_steps_until(leave, rng), FOREVER)
            if loss == 1:
                yield 0, left
                continue
            while (next_loss := _steps_until(loss, rng)) <= left:
                yield next_loss - 1, 1
                left -= next_loss
            if left:
                yield left, 0

    def _spec(self) -> str:
        return "gemodel:" + ",".join(
            f"{name}={_percent(value)}%" for name, value in self._parameters().items()
        )


def _check_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1 (0% to 100%), not {value:g}")


def _percent(share: float) -> str:
    """In decimal, so that it reads back as the same float."""
    percent = Decimal(str(share)).scaleb(2)
    return f"{percent:f}" if percent >= 1 or not percent else f"{percent:g}"


def _steps_until(probability: float, rng: random.Random) -> int:
    """Trials up to and including the first success, from one random number."""
    if probability == 0:
        return FOREVER + 1
    if probability == 1:
        return 1
    failures = math.log(1 - rng.random()) / math.log1p(-probability)
    return 1 + int(min(failures, FOREVER - 1))


def join_bursts(runs: Iterator[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """Make one burst of losses that have no arrival between them."""
    arrived, lost = next(runs)
    for next_arrived, next_lost in runs:
        if next_arrived == 0 and lost < _LONGEST_JOINED_BURST:
            lost += next_lost
        else:
            yield arrived, lost
            arrived, lost = next_arrived, next_lost
