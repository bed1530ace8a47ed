"""How long a link keeps the packets that later ones overtake."""

from collections import deque

from fectunnel import limits
from fectunnel.protocol.least_delay import NEAR

_MARGIN = 1.25  # as RFC 9002 allows on a round trip, doubled
_MEMORY = 4.0
# To wait for a straggler makes all the datagrams behind every gap late. So it takes this many
# that come too late, and one slot in so many, before the wait grows long.
_STRAGGLERS = 3
_SLOTS_EACH = 100


class Reordering:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._stragglers: deque[tuple[int, float]] = deque(maxlen=_STRAGGLERS)  # slots, delay
        self._confirmed_at = 0.0

    def note(self, overtaken_by: float, slots: int, deadline: float, now: float) -> bool:
        """`slots` have come in all. Return whether the wait has grown."""
        wait = min(_MARGIN * overtaken_by, limits.MAX_REORDERING)
        if wait > self.seconds / 2:
            self._confirmed_at = now
        if overtaken_by <= self.seconds:
            return False
        if wait < NEAR * deadline:
            self.seconds = wait
            return True
        stragglers = self._stragglers
        stragglers.append((slots, wait))
        if len(stragglers) < _STRAGGLERS or slots - stragglers[0][0] > _STRAGGLERS * _SLOTS_EACH:
            return False
        self.seconds = max(self.seconds, sorted(wait for _, wait in stragglers)[-2])
        return True

    def rest(self, now: float) -> None:
        """Call about once a second."""
        if now - self._confirmed_at > _MEMORY:
            self.seconds = self.seconds / 2 if self.seconds > 1e-3 else 0.0
