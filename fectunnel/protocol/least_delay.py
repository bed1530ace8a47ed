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

    __slots__ = ("_before_move", "_ends_at", "_minima", "value")

    def __init__(self, sample: float, now: float) -> None:
        self.value = sample
        self._minima = deque([sample], maxlen=_SECONDS_KEPT)  # the last is of the present second
        self._ends_at: float | None = now + 1
        self._before_move: float | None = None  # the old route's delay, while the new is unknown

    def note(self, sample: float, deadline: float, now: float) -> None:
        """Only a steady delay beyond `deadline` may soon be believed."""
        if self._ends_at is None or now >= self._ends_at:
            if self._ends_at is not None:
                self._look_for_a_new_floor(deadline)
            self._minima.append(sample)
            self._ends_at = now + (1 if self._before_move is None else 1 / STEADY_SECONDS)
            self.value = min(self._minima)
        elif sample < self._minima[-1]:
            self._minima[-1], self.value = sample, min(self.value, sample)
        if sample < self.value + LONG_QUEUE / 2:
            self._before_move = None  # the new route is no slower

    def raise_to(self, floor: float) -> None:
        if floor > self.value:
            self.value = floor
            self._minima = deque([max(each, floor) for each in self._minima], _SECONDS_KEPT)

    def forget_route(self) -> None:
        """The old value holds until the delay is steady. No repair is added to what looks like a
        queue, so a real one drains meanwhile."""
        self._ends_at, self._before_move = None, min(list(self._minima)[-2:])

    def _look_for_a_new_floor(self, deadline: float) -> None:
        before = self._before_move
        last = list(self._minima)[-STEADY_SECONDS if before is None else -2 :]
        if max(last) - (level := min(last)) < LONG_QUEUE / 2:
            self._before_move = None
            # A delay that a move has left about as it was is the same queue on the same link.
            is_as_before = before is None or (self.value + before) / 2 < level < before + LONG_QUEUE
            if not is_as_before or level > self.value + deadline:
                self.raise_to(level)
