"""Timers, and the margins that every part of the protocol keeps. Times are in seconds."""

from collections.abc import Callable
from math import inf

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

    def __init__(self, wake_by: Callable[[float, float], None]) -> None:
        self.due: dict[Timer, float] = {}  # those that are set
        self.slack = 0.0
        self._lateness = self._deviation = 0.0
        self._wake_by = wake_by
        self._wake_at = self._asked_at = inf  # when the host is to wake, and when it was told

    def ask_host(self, now: float) -> None:
        """Call after any timer may have been set."""
        if self.due and (first := min(self.due.values())) < self._wake_at:
            self._wake_at, self._asked_at = first, now
            self._wake_by(first, now)

    def any_due(self, now: float) -> bool:
        return bool(self.due) and now >= min(self.due.values())

    def note_wake_up(self, deadline: float, now: float) -> None:
        wake_at, self._wake_at = self._wake_at, inf
        if self._asked_at < wake_at <= now:
            self._note_lateness(now - wake_at, deadline)

    def put_off(self, lateness: float, deadline: float) -> float:
        """Return when the first is due, for a host that asks."""
        self._note_lateness(lateness, deadline)
        self._wake_at = self._asked_at = min(self.due.values()) if self.due else inf
        return self._wake_at

    def _note_lateness(self, seconds: float, deadline: float) -> None:
        most = NEAR * deadline / 2  # a stall cannot be allowed for
        change = (seconds if seconds < most else most) - self._lateness
        self._deviation += (abs(change) - self._deviation) * GAIN / 2
        self._lateness += change * GAIN / 2
        slack = self._lateness + 2 * self._deviation
        self.slack = slack if slack < most else most


class Timer:
    """Each time that its connection wakes, it must be asked whether it `fires`."""

    __slots__ = ("_due", "at")

    def __init__(self, timers: Timers) -> None:
        self.at: float | None = None
        self._due = timers.due

    def set(self, at: float | None) -> None:
        self.at = at
        if at is None:
            self._due.pop(self, None)
        else:
            self._due[self] = at

    def set_by(self, at: float) -> None:
        if self.at is None or at < self.at:
            self.at = self._due[self] = at

    def fires(self, now: float) -> bool:
        if (at := self.at) is None:
            return False
        self.set(None if now >= at else at)
        return now >= at
