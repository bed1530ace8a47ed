"""Places the peer's clock on ours for paced release, and keeps it there without a jolt."""

from collections import deque
from math import copysign, inf

from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import MOST_DRIFT

_LOOKS = 30  # about seconds: the link is idle at some moment in so many
_LASTING = 3  # looks in a row that show a new route
# Shares of the deadline. A slower path takes time from repair, but a quicker one only adds some
# delay, and Starlink's least delay wanders by 25 ms. So there is more patience with the second.
_NEW_ROUTE = 0.25
_SLOWER = 0.08
_QUICKER = 0.3
_ROUTE_RATE = 0.02  # decoders take such a change of speed in their stride
_LONGEST_STEERING = 2.0  # seconds for which the core keeps to a rate, as in intake.c


class Playout:
    """Times are in ticks of the peer's clock, and `offset` is ours less its own."""

    def __init__(self) -> None:
        self.offset = inf
        self.rate = 0.0  # seconds a second
        self._transits: deque[int] = deque(maxlen=_LOOKS)
        self._speed = 0.0  # at which it is catching up
        self._looked_at = 0.0

    def note(self, least_transit: int | None, deadline: float, now: float) -> None:
        """Take the least transit since the last look, if any slot has come."""
        elapsed, self._looked_at = min(now - self._looked_at, _LONGEST_STEERING), now
        self.offset += self.rate * elapsed * wire.CLOCK_HZ
        self.rate = 0.0
        if least_transit is None:
            return
        if self.offset == inf:
            self.offset = least_transit
        near = round(self.offset)
        transits, span = self._transits, deadline * wire.CLOCK_HZ
        transits.append(near + wire.distance(least_transit, near, wire.CLOCK_BITS))
        recent = list(transits)[-_LASTING:]
        if len(recent) == _LASTING and min(recent) - min(transits) > _NEW_ROUTE * span:
            transits.clear()
            transits.extend(recent)
        error = min(transits) - self.offset
        if error > _NEW_ROUTE * span or error < -(_QUICKER + _SLOWER) * span:
            self._speed = _ROUTE_RATE
        elif not -_QUICKER * span < error < _SLOWER * span:
            self._speed = self._speed or MOST_DRIFT
        elif abs(error) < _SLOWER / 4 * span:
            self._speed = 0.0
        self.rate = copysign(min(abs(error) / wire.CLOCK_HZ, self._speed), error)
