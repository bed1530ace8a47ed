"""What a probe learns of a path, and how that is shown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import Any

from fectunnel.channels import LossModel
from fectunnel.channels.fitting import burst_lengths, fit
from fectunnel.channels.periodic import LOST
from fectunnel.units import format_duration, format_share

_FEW_BURSTS = 30
_EXACT_LENGTHS = 8  # longer bursts are grouped by powers of two
_BAR = 30


@dataclass(frozen=True)
class Direction:
    pattern: bytes  # ARRIVED or LOST for each packet whose fate is known; never empty
    unknown: int = 0

    @property
    def lost(self) -> int:
        return self.pattern.count(LOST)

    @property
    def loss(self) -> float:
        return self.lost / len(self.pattern)

    @cached_property
    def bursts(self) -> Counter[int]:
        return burst_lengths(self.pattern)

    @cached_property
    def model(self) -> LossModel:
        return fit(self.pattern)

    def as_dict(self) -> dict[str, Any]:
        return {
            "packets": len(self.pattern),
            "lost": self.lost,
            "loss": self.loss,
            "unknown": self.unknown,
            "bursts": dict(sorted(self.bursts.items())),
            "model": str(self.model),
        }

    def as_text(self, name: str) -> str:
        lines = [f"{name}: lost {self.lost:,} of {len(self.pattern):,} ({format_share(self.loss)})"]
        if self.unknown:
            lines.append(f"  {self.unknown:,} more are left out: no report of them came back")
        groups: Counter[str] = Counter()
        for length, count in sorted(self.bursts.items()):
            groups[_group(length)] += count
        for group, count in groups.items():
            bar = "#" * max(round(_BAR * count / max(groups.values())), 1)
            lines.append(f"  bursts of {group:<9}{count:>7,}  {bar}")
        lines.append(f"  model: {self.model}")
        if 0 < self.bursts.total() < _FEW_BURSTS:
            lines.append("  so few bursts give only a rough model: try a longer --duration")
        return "\n".join(lines)


@dataclass(frozen=True)
class Findings:
    forward: Direction
    reverse: Direction
    round_trips: list[float]  # never empty
    mtu: int | None  # None if too little came back to tell
    mtu_tried: int
    delays: Sequence[float] = ()  # the round trip of each ping in turn; inf if it had no answer

    @property
    def round_trip(self) -> dict[str, float]:
        samples = self.round_trips
        return {"min": min(samples), "median": median(samples), "max": max(samples)}

    def as_dict(self) -> dict[str, Any]:
        return {
            "round_trip_seconds": self.round_trip,
            "mtu": self.mtu,
            "forward": self.forward.as_dict(),
            "reverse": self.reverse.as_dict(),
        }

    def as_text(self) -> str:
        times = (f"{name} {format_duration(time)}" for name, time in self.round_trip.items())
        mtu = f"{self.mtu} bytes" if self.mtu else "unknown, as too few answers came back"
        if self.mtu == self.mtu_tried:
            mtu += ", the largest tried"
        path = f"round trip: {', '.join(times)}\nMTU: {mtu}"
        return "\n\n".join([path, self.forward.as_text("forward"), self.reverse.as_text("reverse")])


def _group(length: int) -> str:
    top = 1 << (length - 1).bit_length()
    return str(length) if length <= _EXACT_LENGTHS else f"{top // 2 + 1}-{top}"
