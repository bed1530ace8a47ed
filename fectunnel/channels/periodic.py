"""Loss models that repeat one pattern for ever."""

import itertools
import random
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from fectunnel.channels.models import FOREVER, LossModel, join_bursts

ARRIVED = b"0"
LOST = b"1"
MAX_WINDOW = 100_000
SHAPES = ("bursts", "scattered", "mixed")


class Periodic(LossModel):
    @property
    @abstractmethod
    def pattern(self) -> bytes:
        """One period, with ARRIVED or LOST for each step."""

    @property
    def loss_rate(self) -> float:
        return self.pattern.count(LOST) / len(self.pattern)

    def runs(self, rng: random.Random) -> Iterator[tuple[int, int]]:
        return self.runs_from(0)

    def runs_from(self, step: int) -> Iterator[tuple[int, int]]:
        """What `runs` gives once so many steps have passed."""
        if LOST not in self.pattern:
            return itertools.repeat((FOREVER, 0))
        if ARRIVED not in self.pattern:
            return itertools.repeat((0, FOREVER))
        return join_bursts(_loop(self.pattern, step % len(self.pattern)))


def _loop(pattern: bytes, position: int) -> Iterator[tuple[int, int]]:
    def find(fate: bytes, start: int) -> int:
        found = pattern.find(fate, start)
        return len(pattern) if found < 0 else found

    while True:
        burst = find(LOST, position)
        end = find(ARRIVED, burst)
        yield burst - position, end - burst
        position = end % len(pattern)


@dataclass(frozen=True)
class Trace(Periodic):
    """A recording, played from its start and in a loop. `path` only names it."""

    path: str
    steps: bytes = field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.steps or self.steps.translate(None, ARRIVED + LOST):
            raise ValueError("a trace needs at least one step, and each must be 0 or 1")

    @property
    def pattern(self) -> bytes:
        return self.steps

    def _spec(self) -> str:
        return f"trace:{self.path}"


@dataclass(frozen=True)
class WorstCase(Periodic):
    """Every window of W steps loses either one burst of at most B, or at most N anywhere.

    The shape "bursts" loses B in every W+B-N. That is one minus the capacity, so nothing is
    denser. "scattered" loses N in every W, evenly spread, and "mixed" takes turns.
    """

    W: int
    B: int
    N: int
    shape: str = "bursts"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.W > self.B >= self.N >= 1:
            raise ValueError(f"W > B >= N >= 1 must hold, but W={self.W}, B={self.B}, N={self.N}")
        if self.W > MAX_WINDOW:
            raise ValueError(f"W must be at most {MAX_WINDOW}")
        if self.shape not in SHAPES:
            raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {self.shape!r}")

    @cached_property
    def pattern(self) -> bytes:
        # A window that reaches across this gap has room for only N losses.
        gap = ARRIVED * (self.W - self.N)
        burst = LOST * self.B
        if self.shape == "bursts":
            return gap + burst
        spread = {(count * self.W) // self.N - 1 for count in range(1, self.N + 1)}
        scattered = b"".join(LOST if step in spread else ARRIVED for step in range(self.W))
        if self.shape == "scattered":
            return scattered
        return gap + burst + gap + scattered.lstrip(ARRIVED)

    def _spec(self) -> str:
        shape = "" if self.shape == "bursts" else f",shape={self.shape}"
        return f"worst:W={self.W},B={self.B},N={self.N}{shape}"
