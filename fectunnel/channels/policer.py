"""A token bucket that drops what exceeds a rate, and delays nothing."""

from dataclasses import dataclass
from math import inf

from fectunnel.units import format_bit_rate, format_bytes

_ROUNDING = 1e-3  # bytes, so that traffic at exactly the rate passes


@dataclass(frozen=True)
class Policer:
    rate: float  # bits of whole IP packets per second
    depth: int  # the bytes that may pass at once

    def __str__(self) -> str:
        return f"{format_bit_rate(self.rate)},depth={format_bytes(self.depth)}"


class Bucket:
    """It starts full. A packet passes only if all its bytes are there, and a drop costs none."""

    def __init__(self, policer: Policer) -> None:
        self._bytes_per_second, self._depth = policer.rate / 8, policer.depth
        self._tokens = 0.0
        self._filled_at = -inf

    def admit(self, size: int, time: float) -> bool:
        earned = (time - self._filled_at) * self._bytes_per_second
        self._tokens, self._filled_at = min(self._tokens + earned, self._depth), time
        if size > self._tokens + _ROUNDING:
            return False
        self._tokens -= size
        return True
