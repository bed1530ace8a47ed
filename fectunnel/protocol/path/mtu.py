"""Finds the largest packet that the path carries, by probing: ICMP may be missing or forged."""

from math import inf

from fectunnel.limits import MIN_MTU

_STARTING_MTU = 1280
_CHECK_ROUNDS = 4  # a size fails after this many rounds in which only small probes came through
_SEARCH_ROUNDS = 2
_SILENT_ROUNDS = 5  # in a row; then wait for a new reason to probe
_LEAST_WEIGHT = 1 / 64  # of a round
_JITTER = 0.02
_SLOWEST = 0.25  # seconds for a probe on a narrow link: more of them would only queue behind it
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
        self._silent_rounds = self._largest_arrived = 0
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
        self._raised_at, self._largest_arrived = now, 0
        self._check(self.ceiling, now)

    def note_arrived(self, size: int, now: float) -> None:
        """Take the largest IP packet among the slots that have lately arrived."""
        self._largest_arrived = size
        if self._sizes == [self._limit] and self._limit <= min(size, self.mtu):
            self._end(now)

    def note_sent(self, size: int, now: float) -> None:
        """Take the largest of those that were sent, which may be a reason to probe again."""
        if self.probing or now - self._ended_at < _CHECK_INTERVAL:
            return
        if self.mtu < self.ceiling and now - self._raised_at > _RAISE_INTERVAL:
            self.check_again(now)
        elif size > self._largest_arrived:
            self._check(min(size, self.mtu), now)

    def note_answer(self, size: int, round_trip: float, now: float) -> None:
        """Take the news that a probe of `size`, as a whole IP packet, arrived."""
        self._answered = True
        # The large probes went first, so only jitter can still hold them.
        if self.probing and self._weight == 1:
            self.wake_at = min(self.wake_at, now + round_trip / 2 + _JITTER)
        if size in self._sizes:
            self._passes = max(self._passes, size)
            self.mtu = max(self.mtu, size)
            if size == self._limit:
                self._end(now)

    def next_round(self, round_trip: float, now: float) -> list[int]:
        """Return the sizes to probe with now."""
        if self._answered:
            self._rounds_left -= self._weight
            self._silent_rounds = 0
        else:
            self._silent_rounds += 1
        self._answered = False
        if self._rounds_left <= 0:
            self._narrow()
        if not self._sizes or self._silent_rounds > _SILENT_ROUNDS:
            self._end(now)
        else:
            self.wake_at = now + 1.5 * round_trip + _SLOWEST * (1 + self._silent_rounds)
        return self._sizes

    @property
    def _weight(self) -> float:
        """What a failed round counts for. A full link drops large packets sooner than small ones,
        so it is less the nearer that slots which do arrive come to the size being checked."""
        if self._sizes != [self._limit] or self._limit > self.mtu:
            return 1.0
        return min(max(2 * (1 - self._largest_arrived / self._limit), _LEAST_WEIGHT), 1.0)

    def _check(self, size: int, now: float) -> None:
        self._sizes = [size]
        self._passes = MIN_MTU
        self._limit = size
        self._rounds_left: float = _CHECK_ROUNDS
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
