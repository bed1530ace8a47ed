"""Finds the largest packet that the path carries, by probing: ICMP may be missing or forged."""

import logging

from fectunnel.limits import MIN_MTU
from fectunnel.protocol.path.coder import STARTING_MTU, Coder
from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.timing import GAIN, LONG_QUEUE, Timer

log = logging.getLogger(__name__)

_ROUNDS = 4  # a size fails after this many in which only small probes came through
_PRECISION = 4
_CHECK_INTERVAL = 2.0
_RAISE_INTERVAL = 300.0  # at most: a fall may have been a full link's doing, so it starts short


class PathMtu:
    """Each round sends some large probes and one small one, which tells loss from size.

    A check tries one size. If that fails, a search narrows the range below it by quarters.
    """

    def __init__(self, coder: Coder, timer: Timer, ceiling: int, now: float) -> None:
        self.ceiling = self._logged = ceiling
        self.timer = timer
        self._coder = coder
        self._ended_at = self._raised_at = now
        self._raise_after = _RAISE_INTERVAL
        self._probed_after, self._is_arriving = coder.progress().application_bytes, False
        self._has_lost_large = False  # since the last round
        self._largest_arrived = self._silent_rounds = 0
        self._passes = MIN_MTU  # the largest size known to pass in this check or search
        self._limit = ceiling  # the size being checked, or the smallest that has failed
        self._check(ceiling, now)
        self._use(min(ceiling, STARTING_MTU))

    @property
    def probing(self) -> bool:
        return bool(self._sizes)

    @property
    def is_confirmed(self) -> bool:
        return not self.probing and self._silent_rounds <= _ROUNDS + 1

    def set_ceiling(self, ceiling: int, now: float) -> None:
        if ceiling != self.ceiling:
            self.ceiling = ceiling
            self._check(ceiling, now)
            self._use(min(self.mtu, ceiling))

    def check_again(self, now: float) -> None:
        # An address that flaps must not draw large probes with every packet.
        if now - self._raised_at >= _CHECK_INTERVAL:
            self._raised_at, self._largest_arrived = now, 0
            self._check(self.ceiling, now)
        self._use(self.mtu)  # the headers may have changed

    def note_arrived(self, size: int, now: float) -> None:
        """Take the largest IP packet among the slots that have lately arrived."""
        self._largest_arrived, self._is_arriving = size, size > self._coder.ip_overhead
        if self._sizes == [self._limit] and self._limit <= min(size, self.mtu):
            self._end(now)

    def note_sent(self, size: int, now: float) -> None:
        """Take the largest of those that were sent, which may be a reason to probe again."""
        if size <= MIN_MTU / 2:
            return  # no MTU would have split it
        self._is_arriving &= size <= self._largest_arrived
        self._has_lost_large |= size > self._largest_arrived
        if self.probing or now - self._ended_at < _CHECK_INTERVAL:
            return
        if self.mtu < self.ceiling and now - self._raised_at > self._raise_after:
            self._raise_after = min(2 * self._raise_after, _RAISE_INTERVAL)
            self.check_again(now)
        elif size > max(self._largest_arrived, MIN_MTU):
            self._check(min(size, self.mtu), now)

    def note_answer(self, size: int, round_trip: float, now: float) -> None:
        """Take the news that a probe of `size`, as a whole IP packet, arrived."""
        self._answered = True
        # The large probes went first, so only jitter can still hold them.
        if self.probing and self._weight == 1:
            self.timer.set_by(now + round_trip / 2 + LONG_QUEUE)
        if size in self._sizes:
            self._passes = max(self._passes, size)
            self._use(max(self.mtu, size))
            if size == self._limit:
                self._end(now)

    def next_round(self, model: PathModel, now: float) -> list[int]:
        """Return the sizes to probe with now."""
        is_behind_probes = not self._has_traffic(now) and model.wait(now) > LONG_QUEUE
        if is_behind_probes or self._is_too_soon(now):
            self.timer.set(now + REPORT_INTERVAL)
            return []
        self._silent_rounds = 0 if self._answered else self._silent_rounds + 1
        self._rounds_left -= self._weight * self._answered
        self._answered = self._has_lost_large = False
        if self._rounds_left <= 0:
            # A crowded link drops large packets first.
            self._narrow(model.may_be_full(now) and self._is_flowing(now), now)
        if not self._sizes or self._silent_rounds > _ROUNDS + 1:
            self._end(now)
        else:
            self._probed_after = self._coder.progress().application_bytes
            pause = REPORT_INTERVAL * (1 + self._silent_rounds)
            self.timer.set(now + 1.5 * model.round_trip + pause)
        return self._sizes

    def _is_too_soon(self, now: float) -> bool:
        """Probes could crowd out traffic that arrives whole. They add up to an eighth to it, and
        nothing if its packets are too small for the answer to matter."""
        earned = GAIN * (self._coder.progress().application_bytes - self._probed_after)
        matters = self._largest_arrived > self.mtu / 2
        is_whole = self._is_flowing(now) and not self._has_lost_large
        return is_whole and (earned < sum(self._sizes) or not matters)

    def _is_flowing(self, now: float) -> bool:
        return self._is_arriving and self._has_traffic(now)

    def _has_traffic(self, now: float) -> bool:
        return now - self._coder.progress().last_data_at < _CHECK_INTERVAL

    @property
    def _weight(self) -> float:
        """What a failed round counts for. A full link drops large packets sooner than small ones,
        so it is less the nearer that slots which do arrive come to the size being checked."""
        if self._sizes != [self._limit] or self._limit > self.mtu:
            return 1.0
        return min(max(2 * (1 - self._largest_arrived / self._limit), GAIN**2), 1.0)

    def _check(self, size: int, now: float) -> None:
        self._sizes, self._passes, self._limit = [size], MIN_MTU, size
        self._rounds_left: float = _ROUNDS
        self._silent_rounds, self._answered = 0, False
        self.timer.set(now)

    def _narrow(self, is_in_doubt: bool, now: float) -> None:
        """Few links carry less than STARTING_MTU, so failures that are in doubt stop there."""
        low = self._passes
        high = self._limit = min([self._limit, *(size for size in self._sizes if size > low)])
        if self.mtu >= high:
            self._raised_at, self._raise_after = now, _CHECK_INTERVAL
            if is_in_doubt and high <= STARTING_MTU:
                self._sizes = []
                return
            self._use(STARTING_MTU if low < STARTING_MTU < high else low)
        quarters = {low + (high - low) * quarter // 4 for quarter in (1, 2, 3)}
        sizes = sorted(size for size in {*quarters, self.mtu} if low < size < high)
        self._sizes = sizes if high - low > _PRECISION else []
        self._rounds_left, self._silent_rounds = _ROUNDS / 2, 0

    def _end(self, now: float) -> None:
        self._sizes, self._ended_at = [], now
        self.timer.set(None)
        if self.is_confirmed and self.mtu != self._logged:
            self._logged = self.mtu
            log.info("path MTU: using packets of up to %d bytes (limit %d)", self.mtu, self.ceiling)

    def _use(self, mtu: int) -> None:
        self.mtu = mtu
        self._coder.set_packet_size(mtu - self._coder.ip_overhead)
