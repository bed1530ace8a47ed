"""Holds repair bytes to a share of the application's bytes, as a moving average."""

from math import exp

from fectunnel.protocol.repair.coder import Coder

AVERAGING_TIME = 60.0
ALLOWANCE = 4_096  # bytes in that time that may always be spent, so that a trickle is protected
_LUMP_MARGIN = 1.6  # the next lump may be larger than any so far


class Budget:
    """Older bytes fade exponentially. A sliding window would have to repeat every quiet spell a
    minute later, as unprotected time, to stay within the cap."""

    def __init__(self, outbound: Coder, now: float) -> None:
        self._outbound = outbound
        self._totals = outbound.progress().application_bytes, outbound.progress().repair_bytes, now
        self._application = self._repair = self._lump = 0.0

    def spare(self, overhead: float, careful: bool, now: float) -> tuple[float, float]:
        """Return the budget's unspent share, and the share that is kept back besides.

        Spending cannot stop at once: a batch may be a whole key frame, and its parity is still
        owed afterwards. If `careful`, the largest recent lump of that kind is kept back.
        """
        outbound = self._outbound
        application_before, repair_before, then = self._totals
        self._totals = outbound.progress().application_bytes, outbound.progress().repair_bytes, now
        spent = outbound.progress().repair_bytes - repair_before
        kept = exp((then - now) / AVERAGING_TIME)
        self._application += outbound.progress().application_bytes - application_before
        self._application *= kept
        self._repair = (self._repair + spent) * kept
        if careful:
            self._lump = max(self._lump * kept, _LUMP_MARGIN * (spent + outbound.tail_bytes()))
        allowed = max(overhead * self._application, ALLOWANCE)
        return 1 - (self._repair + self._lump) / allowed, self._lump / allowed
