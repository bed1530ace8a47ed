"""Holds repair bytes to a share of the application's bytes, as a moving average."""

from collections.abc import Callable
from math import exp
from operator import sub

from fectunnel.protocol.settings import Settings

AVERAGING_TIME = 60.0
ALLOWANCE = 4_096  # bytes in that time that may always be spent, so that a trickle is protected
ADVANCE = 5.0  # a new connection may spend what this many seconds will earn: its first outage


class Budget:
    """Older bytes fade exponentially. A sliding window would have to repeat every quiet spell a
    minute later, as unprotected time, to stay within the cap."""

    def __init__(self, totals: Callable[[], tuple[int, int, int]]) -> None:
        """`totals` gives the datagrams, application bytes and repair bytes so far."""
        self._totals = totals
        self._counted = totals()
        self.settings = Settings(overhead=0.0)
        self._application = self._repair = 0.0
        self._busy_time = 0.0  # in which those were sent; a silence counts as a second at most
        self._started_at: float | None = None  # with the first datagram
        self._faded_at = self._sent_at = 0.0

    def catch_up(self, now: float, counts_repair: bool = True) -> None:
        before, self._counted = self._counted, self._totals()
        _, application_bytes, repair_bytes = map(sub, self._counted, before)
        if self._started_at is None:
            if not application_bytes:
                return
            self._started_at = self._faded_at = self._sent_at = now
        kept = exp((self._faded_at - now) / AVERAGING_TIME)
        self._faded_at = now
        if application_bytes:
            self._busy_time += min(now - self._sent_at, 1.0)
            self._sent_at = now
        self._busy_time *= kept
        self._application = (self._application + application_bytes) * kept
        self._repair = self._repair * kept + (repair_bytes if counts_repair else 0)

    def charge(self, size: int) -> None:
        """Count repair bytes that `catch_up` is told to leave out."""
        self._repair += size

    @property
    def overhead(self) -> float:
        return self.settings.overhead_at(
            self._application / (self._busy_time + self.settings.deadline)
        )

    @property
    def savings(self) -> float:
        """The bytes that have been earned and not spent."""
        return max(self.overhead * self._application, ALLOWANCE) - self._repair

    def spare(self, deadline: float) -> float:
        """Return the bytes that may be spent now, with the advance."""
        if not self.overhead:
            return 0.0
        age = ADVANCE if self._started_at is None else self._faded_at - self._started_at
        advance = self.overhead * self._application * max(ADVANCE / (age + deadline) - 1, 0)
        return self.savings + advance
