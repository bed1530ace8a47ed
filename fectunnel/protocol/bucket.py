"""Rate limits."""

from fectunnel import limits


class TokenBucket:
    """Allows `rate` events a second, and a second's worth at once."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._tokens = rate
        self._filled_at = float("-inf")

    def take(self, now: float) -> bool:
        self._tokens = min(self._rate, self._tokens + (now - self._filled_at) * self._rate)
        self._filled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class RepairBudget:
    """Keeps one connection's repairs from taking the CPU from the others.

    Each slot earns some effort, so fast honest streams never run short, while a slow one cannot
    make its every packet expensive. The cost is known only afterwards, so there can be debt.
    """

    __slots__ = ("_balance", "_settled_at", "in_debt", "slots")

    def __init__(self) -> None:
        self.slots = 0  # that have arrived since the last `spend`
        self.in_debt = False
        self._balance: float = limits.REPAIR_EFFORT_RESERVE
        self._settled_at = float("-inf")

    def spend(self, effort: int, now: float) -> None:
        earned = self.slots * limits.REPAIR_EFFORT_PER_SLOT
        earned_by_time = (now - self._settled_at) * limits.REPAIR_EFFORT_PER_SECOND
        balance = min(self._balance + earned + earned_by_time, limits.REPAIR_EFFORT_RESERVE)
        self._balance = balance - effort
        self._settled_at = now
        self.slots = 0
        self.in_debt = self._balance < 0
