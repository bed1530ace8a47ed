"""Timers, and the margins that every part of the protocol keeps. Times are in seconds."""

from fectunnel.protocol import wire

TICK = 1 / wire.CLOCK_HZ
GRANULARITY = 0.002  # timers tick in milliseconds, at both ends
GAIN = 1 / 8  # of a moving average, as in RFC 6298
HEADROOM = 1.25  # what has been measured may well turn out a quarter larger
NEAR = 0.25  # of the deadline: a delay that does no harm
LONG_QUEUE = 0.03  # more than the jitter of Wi-Fi or Starlink
STEPS_PER_DEADLINE = 16  # decisions are made this often, as in native/core/tunnel/layout.h
_MARGIN = 0.015  # of the deadline


def margin(deadline: float) -> float:
    """Return how early a receiver gives up on a gap. Repair must leave some margins before that."""
    return max(_MARGIN * deadline, GRANULARITY / 2)


def ack_spacing(deadline: float) -> float:
    """Return the least time between urgent acknowledgements: at a high rate, gaps share one."""
    return 2.5 * margin(deadline)


class Timers:
    """A connection's timers. What must happen by a deadline is set `slack` earlier."""

    def __init__(self) -> None:
        self.first: float | None = None  # none of them is due before
        self.slack = 0.0
        self._lateness = self._deviation = 0.0

    def note_lateness(self, seconds: float, deadline: float) -> None:
        most = NEAR * deadline / 2  # a stall cannot be allowed for
        change = min(seconds, most) - self._lateness
        self._deviation += (abs(change) - self._deviation) * GAIN / 2
        self._lateness += change * GAIN / 2
        self.slack = min(self._lateness + 2 * self._deviation, most)


class Timer:
    """Each time that its connection wakes, it must be asked whether it `fires`."""

    __slots__ = ("_timers", "at")

    def __init__(self, timers: Timers) -> None:
        self.at: float | None = None
        self._timers = timers

    def set(self, at: float | None) -> None:
        self.at, first = at, self._timers.first
        if at is not None and (first is None or at < first):
            self._timers.first = at

    def set_by(self, at: float) -> None:
        if self.at is None or at < self.at:
            self.set(at)

    def fires(self, now: float) -> bool:
        if (at := self.at) is None:
            return False
        self.set(None if now >= at else at)
        return now >= at
