"""How long a link keeps the packets that later ones overtake."""

from collections import deque

from fectunnel import limits
from fectunnel.protocol.least_delay import STEADY_SECONDS
from fectunnel.protocol.timing import GRANULARITY, HEADROOM, NEAR

# To wait for a straggler makes all the datagrams behind every gap late. So it takes this many
# that come too late, among so many slots, before the wait grows long.
_STRAGGLERS = 3
_AMONG = 300


class Reordering:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._stragglers: deque[tuple[int, float]] = deque(maxlen=_STRAGGLERS)  # slots, delay
        self._confirmed_at = 0.0

    def note(self, overtaken_by: float, slots: int, deadline: float, now: float) -> None:
        """`slots` have come in all."""
        wait, stragglers = min(HEADROOM * overtaken_by, limits.MAX_REORDERING), self._stragglers
        if wait > self.seconds / 2:
            self._confirmed_at = now
        if overtaken_by <= self.seconds:
            return
        if wait >= NEAR * deadline:
            stragglers.append((slots, wait))
            if len(stragglers) < _STRAGGLERS or slots - stragglers[0][0] > _AMONG:
                return
            wait = sorted(wait for _, wait in stragglers)[-2]
        self.seconds = max(self.seconds, wait)

    def rest(self, now: float) -> None:
        """Call about once a second."""
        if now - self._confirmed_at > STEADY_SECONDS:
            self.seconds = self.seconds / 2 if self.seconds > GRANULARITY / 2 else 0.0
