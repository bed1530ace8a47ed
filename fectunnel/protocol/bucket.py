"""Rate limits."""


class TokenBucket:
    """Allows `rate` events a second, and a second's worth at once."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._tokens = rate
        self._filled_at = 0.0  # the bucket starts full, so any time will do

    def take(self, now: float) -> bool:
        self._tokens = min(self._rate, self._tokens + max(now - self._filled_at, 0) * self._rate)
        self._filled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
