"""Finds the largest packet that the path carries, by probing: ICMP may be missing or forged."""

from math import inf

from fectunnel.limits import MIN_MTU

_STARTING_MTU = 1280
_CHECK_ROUNDS = 4  # a size fails after this many rounds in which only small probes came through
_SEARCH_ROUNDS = 2
_SILENT_ROUNDS = 5  # then wait for a new reason to probe
_PRECISION = 4
_CHECK_INTERVAL = 2.0
_RAISE_INTERVAL = 300.0


class PathMtu:
    """Each round sends some large probes and one small one, which tells loss from size.

    A check tries one size. If that fails, a search narrows the range below it by quarters.
    """

    def __init__(self, ceiling: int, now: float) -> None:
        self.ceiling = ceiling
        self.mtu = min(ceiling, _STARTING_MTU)
        self.wake_at = inf
        self._ended_at = self._raised_at = now
        self._passes = MIN_MTU  # the largest size known to pass in this check or search
        self._limit = ceiling  # the size being checked, or the smallest that has failed
        self._silent_rounds = 0
        self._check(ceiling, now)

    @property
    def probing(self) -> bool:
        return self.wake_at < inf

    @property
    def is_confirmed(self) -> bool:
        return not self.probing and self._silent_rounds <= _SILENT_ROUNDS

    def set_ceiling(self, ceiling: int, now: float) -> None:
        if ceiling != self.ceiling:
            self.ceiling = ceiling
            self.mtu = min(self.mtu, ceiling)
            self._check(ceiling, now)

    def check_again(self, now: float) -> None:
        if now - self._raised_at < _CHECK_INTERVAL:
            return  # or an address that flaps would draw large probes with every packet
        self._raised_at = now
        self._check(self.ceiling, now)

    def note_large_packets(self, lost: bool, now: float) -> None:
        """Take a reason to probe again: large packets are in use, and perhaps being lost."""
        if self.probing or now - self._ended_at < _CHECK_INTERVAL:
            return
        if self.mtu < self.ceiling and now - self._raised_at > _RAISE_INTERVAL:
            self.check_again(now)
        elif lost:
            self._check(self.mtu, now)

    def note_answer(self, size: int, now: float) -> None:
        """Take the news that a probe of `size`, as a whole IP packet, arrived."""
        self._answered = True
        if size in self._sizes:
            self._passes = max(self._passes, size)
            self.mtu = max(self.mtu, size)
            if size == self._limit:
                self._end(now)

    def next_round(self, round_trip: float, now: float) -> list[int]:
        """Return the sizes to probe with now."""
        if self._answered:
            self._rounds_left -= 1
        else:
            self._silent_rounds += 1
        self._answered = False
        if self._rounds_left == 0:
            self._narrow()
        if not self._sizes or self._silent_rounds > _SILENT_ROUNDS:
            self._end(now)
        else:
            self.wake_at = now + 1.5 * round_trip + 0.02 * 2**self._silent_rounds
        return self._sizes

    def _check(self, size: int, now: float) -> None:
        self._sizes = [size]
        self._passes = MIN_MTU
        self._limit = size
        self._rounds_left = _CHECK_ROUNDS
        self._silent_rounds = 0
        self._answered = False
        self.wake_at = now

    def _narrow(self) -> None:
        low = self._passes
        high = self._limit = min([self._limit, *(size for size in self._sizes if size > low)])
        if self.mtu >= high:
            self.mtu = _STARTING_MTU if low < _STARTING_MTU < high else low
        quarters = {low + (high - low) * quarter // 4 for quarter in (1, 2, 3)}
        sizes = sorted(size for size in {*quarters, self.mtu} if low < size < high)
        self._sizes = sizes if high - low > _PRECISION else []
        self._rounds_left = _SEARCH_ROUNDS
        self._silent_rounds = 0

    def _end(self, now: float) -> None:
        self._sizes = []
        self._ended_at = now
        self.wake_at = inf
