"""Holds repair bytes to a share of the application's bytes, as a moving average."""

from math import exp

AVERAGING_TIME = 60.0
ALLOWANCE = 4_096  # bytes in that time that may always be spent, so that a trickle is protected


class Budget:
    """Older bytes fade exponentially. A sliding window would have to repeat every quiet spell a
    minute later, as unprotected time, to stay within the cap."""

    def __init__(self, application_bytes: int, repair_bytes: int, now: float) -> None:
        self._totals = application_bytes, repair_bytes, now
        self._application = self._repair = 0.0

    def spare(
        self, overhead: float, application_bytes: int, repair_bytes: int, owed: int, now: float
    ) -> float:
        """Take the running totals and the bytes promised. Return the budget's unspent share."""
        application_before, repair_before, then = self._totals
        self._totals = application_bytes, repair_bytes, now
        kept = exp((then - now) / AVERAGING_TIME)
        self._application = (self._application + application_bytes - application_before) * kept
        self._repair = (self._repair + repair_bytes - repair_before) * kept
        return 1 - (self._repair + owed) / max(overhead * self._application, ALLOWANCE)
