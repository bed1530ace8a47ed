"""Codes that send each source as it is, and repair as extra packets: Reed-Solomon and RLC."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from hashlib import shake_128
from typing import NamedTuple

from fectunnel.codes.baselines.equations import Equations, inverse

MAX_PACKETS = 256
MAX_SPAN = 1024


@dataclass(frozen=True)
class RepairCode(ABC):
    """Sends R repair packets for every K sources. Sources and repairs each count from 0."""

    K: int
    R: int

    def __post_init__(self) -> None:
        if min(self.K, self.R) < 1:
            raise ValueError(f"code {self}: the sources K and repairs R must be at least 1")
        if self.K + self.R > MAX_PACKETS:
            raise ValueError(f"code {self}: K + R can be at most {MAX_PACKETS}")
        if self.span > MAX_SPAN:
            raise ValueError(f"code {self}: a code can span at most {MAX_SPAN} slots")

    @property
    def rate(self) -> Fraction:
        return Fraction(self.K, self.K + self.R)

    @property
    @abstractmethod
    def span(self) -> int:
        """The most slots from a source to a repair packet that covers it."""

    @abstractmethod
    def repair_slot(self, repair: int) -> int:
        """The slot whose source this repair packet follows. It grows by K for every R."""

    @abstractmethod
    def weights(self, repair: int) -> dict[int, int]:
        """The weight of each source in this repair packet."""


@dataclass(frozen=True)
class ReedSolomon(RepairCode):
    """Any K of a block's K + R packets give its sources. The repair packets follow the last
    source at once, or are spaced evenly over the next `spread` slots."""

    spread: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spread < 0:
            raise ValueError(f"code {self}: the spread cannot be negative")

    def __str__(self) -> str:
        return f"rs:{self.K},{self.R}" + (f",{self.spread}" if self.spread else "")

    @property
    def span(self) -> int:
        return self.K - 1 + self.spread

    def repair_slot(self, repair: int) -> int:
        block, column = divmod(repair, self.R)
        return (block + 1) * self.K - 1 + _divide_up((column + 1) * self.spread, self.R)

    def weights(self, repair: int) -> dict[int, int]:
        block, column = divmod(repair, self.R)
        return {block * self.K + row: inverse((self.R + row) ^ column) for row in range(self.K)}


@dataclass(frozen=True)
class SlidingWindow(RepairCode):
    """A random linear code in the style of RFC 8681, at full density. Repair packets are evenly
    spaced, and each mixes the latest `window` sources with non-zero weights."""

    window: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window < 1:
            raise ValueError(f"code {self}: the window must be at least 1")

    def __str__(self) -> str:
        return f"rlc:{self.K},{self.R},{self.window}"

    @property
    def span(self) -> int:
        return self.window - 1

    def repair_slot(self, repair: int) -> int:
        return _divide_up((repair + 1) * self.K, self.R) - 1

    def weights(self, repair: int) -> dict[int, int]:
        newest = self.repair_slot(repair)
        noise = shake_128(str(repair).encode()).digest(min(self.window, newest + 1))
        return {newest - lag: byte or 1 for lag, byte in enumerate(noise)}


class Packet(NamedTuple):
    is_repair: bool
    number: int
    payload: bytes


class RepairEncoder:
    def __init__(self, code: RepairCode, size: int) -> None:
        self._code = code
        self._sources = Equations(size)
        self._slot = 0
        # Spread repairs of neighbouring blocks overlap, so they do not leave in order.
        self._first_slots = [code.repair_slot(column) for column in range(code.R)]

    def encode(self, source: bytes) -> list[Packet]:
        """The packets of the next slot: the source, then any repairs, oldest first."""
        code, slot = self._code, self._slot
        self._sources.learn(slot, source)
        self._sources.forget(slot - code.span)
        self._slot += 1
        due = sorted(
            (slot - first) // code.K * code.R + column
            for column, first in enumerate(self._first_slots)
            if slot >= first and (slot - first) % code.K == 0
        )
        repairs = (Packet(True, at, self._sources.evaluate(code.weights(at))) for at in due)
        return [Packet(False, slot, source), *repairs]


class RepairDecoder:
    """Repairs whatever the packets so far determine, up to `deadline` slots back."""

    def __init__(self, code: RepairCode, size: int, deadline: int) -> None:
        self._code = code
        self._deadline = deadline
        self._sources = Equations(size)

    def decode(self, packet: Packet) -> list[tuple[int, bytes]]:
        """Takes packets in the order sent. Returns (slot, source) for each that is newly known."""
        code = self._code
        slot = code.repair_slot(packet.number) if packet.is_repair else packet.number
        # A source that is past its deadline may still be needed to repair a later one.
        self._sources.forget(slot - max(code.span, self._deadline))
        weights = code.weights(packet.number) if packet.is_repair else {slot: 1}
        solved = self._sources.add(weights, packet.payload)
        return [(at, self._sources.known[at]) for at in solved if slot - at <= self._deadline]


def _divide_up(number: int, divisor: int) -> int:
    return -(-number // divisor)
