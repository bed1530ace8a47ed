"""Keeps paced release one deadline behind the link's least delay, without a jolt."""

from collections import deque
from math import copysign

from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import MOST_DRIFT, STEADY_SECONDS
from fectunnel.protocol.timing import NEAR

_ROUTE_RATE = 0.02  # decoders take such a change of speed in their stride
_LONGEST_STEERING = 2.0  # seconds for which the core keeps to a rate, as in intake.c


class Playout:
    """`offset` is our clock less the peer's, in seconds."""

    def __init__(self) -> None:
        self.offset: float | None = None
        self.rate = 0.0  # seconds a second
        self._transits: deque[float] = deque(maxlen=STEADY_SECONDS)
        self._speed = 0.0  # at which it is catching up
        self._looked_at = 0.0

    def note(self, ticks: int | None, deadline: float, now: float) -> None:
        """Call about once a second, with the least transit since then, if any slot has come."""
        elapsed, self._looked_at = min(now - self._looked_at, _LONGEST_STEERING), now
        rate, self.rate, transits = self.rate, 0.0, self._transits
        if self.offset is not None:
            self.offset += rate * elapsed
        if ticks is None:
            return
        transits.append(wire.seconds_near(ticks, transits[-1] if transits else 0.0))
        # The first slots may have waited behind a probe, or for the handshake.
        if self.offset is None or len(transits) < STEADY_SECONDS:
            self.offset = min(transits)
        # A slower path takes time from repair, but a quicker one only adds some delay, and
        # Starlink's least delay wanders by 25 ms. So there is more patience with the second.
        error = (min(transits) - self.offset) / (NEAR * deadline)
        if not -3 / 2 < error < 1:
            self._speed = _ROUTE_RATE
        elif not -1 < error < NEAR:
            self._speed = self._speed or MOST_DRIFT
        elif abs(error) < NEAR**2:
            self._speed = 0.0
        self.rate = copysign(min(abs(error) * NEAR * deadline, self._speed), error)
