"""The least delay of a route: what is left when no packet waits in any queue."""

MOST_DRIFT = 200e-6  # twice what clocks differ by
NEAR = 0.25  # of the deadline: a change of delay that does no harm
# A queue can stand for a long time. Were it taken for the route's own delay, its overflow would
# look like random loss, and ordered release would wait beyond the deadline.
_MEMORY = 60.0
# But if a steady delay makes every datagram late, nothing is lost by taking it for a slower route.
_LATE_MEMORY = 4.0


class LeastDelay:
    """The least sample of the last one or two minutes. It may include an offset between clocks."""

    __slots__ = (
        "_least_of_level",
        "_level",
        "_level_since",
        "_of_period",
        "_period_start",
        "value",
    )

    def __init__(self, sample: float, now: float) -> None:
        self.value = self._of_period = sample
        self._level = self._least_of_level = sample  # that the delay has lately stayed near
        self._period_start = self._level_since = now

    def note(self, sample: float, deadline: float, may_rise: bool, now: float) -> None:
        if sample < self._of_period:
            self._of_period = sample
        if sample < self.value:
            self.value = sample
        if abs(sample - self._level) > 2 * NEAR * deadline:
            self._level, self._least_of_level, self._level_since = sample, sample, now
        elif sample < self._least_of_level:
            self._least_of_level = sample
        if not may_rise:
            return
        if now - self._level_since > _LATE_MEMORY and self._least_of_level > self.value + deadline:
            self.raise_to(self._least_of_level)
        elif now - self._period_start > _MEMORY:
            self.value, self._of_period, self._period_start = self._of_period, sample, now

    def raise_to(self, floor: float) -> None:
        if floor > self.value:
            self.value, self._of_period = floor, max(self._of_period, floor)
