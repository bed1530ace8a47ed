"""How fast a path delivers when it is full, so that its queue can be foreseen."""

from collections import deque
from math import inf

from fectunnel.protocol import wire
from fectunnel.protocol.path.reports import Clocks

_SHORTEST_SAMPLE = 0.008  # seconds: the clocks tick in quarters of a millisecond
_MEMORY = 3.0  # outlasts the time between key frames, which show the rate best
_MAX_SAMPLES = 64
_FULL = 1.15  # slots that take this much longer to arrive than to leave have been queueing


class Capacity:
    """As in BBR, the rate is the highest lately seen: a path may deliver less, but never more."""

    def __init__(self) -> None:
        self._start: tuple[int, Clocks] | None = None
        self._samples: deque[tuple[float, float]] = deque(maxlen=_MAX_SAMPLES)  # falling rates
        self._full_at = -inf

    def slot_rate(self, now: float) -> float:
        """Return slots a second, or inf if the path has not lately been seen full."""
        samples = self._samples
        while samples and now - samples[0][0] > _MEMORY:
            samples.popleft()
        return samples[0][1] if samples and now - self._full_at < _MEMORY else inf

    def note(self, end: int, missing_end: int, clocks: Clocks, now: float) -> None:
        if self._start is None:
            self._start = end, clocks
        first, before = self._start
        arriving = wire.distance(clocks.arrived, before.arrived, wire.CLOCK_BITS) / wire.CLOCK_HZ
        leaving = wire.distance(clocks.sent, before.sent, wire.CLOCK_BITS) / wire.CLOCK_HZ
        if 0 <= arriving < _SHORTEST_SAMPLE:
            return
        self._start = end, clocks
        # Slots that a full queue dropped would count as delivered, and so call for more.
        if arriving > 0 and end > first >= missing_end:
            rate = (end - first) / arriving
            while self._samples and self._samples[-1][1] <= rate:
                self._samples.pop()
            self._samples.append((now, rate))
            self._full_at = (
                now if arriving > _FULL * leaving + _SHORTEST_SAMPLE / 2 else self._full_at
            )

    def restart(self) -> None:
        """What follows a silence says nothing of the rate."""
        self._start = None
