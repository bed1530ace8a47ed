"""The least delay of a route: what is left when no packet waits in any queue."""

from collections import deque

from fectunnel.protocol.timing import LONG_QUEUE

MOST_DRIFT = 200e-6  # twice what clocks differ by
# A queue can stand for a long time. Were it taken for the route's own delay, its overflow would
# look like random loss, and ordered release would wait beyond the deadline.
_SECONDS_KEPT = 90
# But if a steady delay makes every datagram late, little is lost by taking it for a slower route.
STEADY_SECONDS = 4


class LeastDelay:
    """The least sample of the last seconds that had any. It may include an offset of clocks."""

    __slots__ = ("_ends_at", "_is_new_route", "_minima", "value")

    def __init__(self, sample: float, now: float) -> None:
        self.value = sample
        self._minima = deque([sample], maxlen=_SECONDS_KEPT)  # the last is of the present second
        self._ends_at: float | None = now + 1
        self._is_new_route = False

    def note(self, sample: float, deadline: float, now: float) -> None:
        """Only a steady delay beyond `deadline` may soon be believed."""
        minima, period = self._minima, 1 / STEADY_SECONDS if self._is_new_route else 1
        if self._ends_at is None or now >= self._ends_at:
            last = list(minima)[-2 if self._is_new_route else -STEADY_SECONDS :]
            is_steady = self._ends_at is not None and max(last) - min(last) < LONG_QUEUE / 2
            if is_steady and (self._is_new_route or min(last) > self.value + deadline):
                self.raise_to(min(last))
                self._is_new_route = False
            self._minima.append(sample)
            self.value, self._ends_at = min(self._minima), now + period
        elif sample < minima[-1]:
            minima[-1] = sample
        if self._is_new_route and sample < self.value + LONG_QUEUE / 2:
            self._is_new_route = False  # it is no slower
        if sample < self.value:
            self.value = sample

    def raise_to(self, floor: float) -> None:
        if floor > self.value:
            self.value = floor
            self._minima = deque([max(each, floor) for each in self._minima], _SECONDS_KEPT)

    def forget_route(self) -> None:
        """The old value holds until the delay is steady. No repair is added to what looks like a
        queue, so a real one drains meanwhile."""
        self._ends_at, self._is_new_route = None, True
