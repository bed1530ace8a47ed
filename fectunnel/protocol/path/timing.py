"""How long a path takes: there and back, and in queues on the way there."""

from math import inf

from fectunnel.protocol import wire

# The least delay is that of one or two such periods: longer than a queue usually lasts, and short
# enough to follow a new route or a drifting clock.
_PERIOD = 5.0
_GAIN = 1 / 8  # this and the next are those of RFC 6298
_VARIATION_GAIN = 1 / 4
_MUCH_QUICKER = 7 / 8


class _Least:
    """The least of the recent samples."""

    __slots__ = ("_of_period", "_period_end", "value")

    def __init__(self) -> None:
        self.value = self._of_period = inf
        self._period_end = -inf

    def note(self, sample: float, now: float) -> None:
        if now > self._period_end:
            self.value = self._of_period if now < self._period_end + 2 * _PERIOD else inf
            self._of_period, self._period_end = sample, now + _PERIOD
        if sample < self._of_period:
            self._of_period = sample
        if sample < self.value:
            self.value = sample

    def raise_to(self, floor: float) -> None:
        self.value, self._of_period = max(self.value, floor), max(self._of_period, floor)


class Timing:
    def __init__(self, guess: float = 0.0) -> None:
        self.round_trip = self.least_round_trip = guess
        self.variation = 0.0
        self.queue = 0.0  # by which the newest slot heard of was slower than the quickest
        self.usual_queue = 0.0
        self._least_round_trip = _Least()
        self._least_transit = _Least()
        self._quicker_since: float | None = None
        self._transit = 0  # in ticks, with the clocks' unknown offset

    def note_round_trip(self, asked_clock: int, now: float) -> float | None:
        # Up to a tick of rounding at each end can make a very short one negative.
        sample = wire.distance(wire.clock(now), asked_clock, wire.CLOCK_BITS) / wire.CLOCK_HZ
        if sample < 0 or self._may_span_a_sleep(sample, now):
            return None
        if self._least_round_trip.value == inf:
            self.round_trip = sample
        self._least_round_trip.note(sample, now)
        self.least_round_trip = self._least_round_trip.value
        self.variation += (abs(sample - self.round_trip) - self.variation) * _VARIATION_GAIN
        self.round_trip += (sample - self.round_trip) * _GAIN
        return sample

    def note_probe(self, asked_clock: int, now: float) -> None:
        """On a path without slots, a slow answer is all that shows a queue."""
        self.note_round_trip(asked_clock, now)
        self.queue = max(now - wire.time_of(asked_clock, now) - self.least_round_trip, 0.0)

    def note_transit(
        self, sent_clock: int, arrival_clock: int, round_trip: float | None, now: float
    ) -> None:
        """`round_trip` is that of the same slot, if the answer came back by this path."""
        self._transit += wire.distance(arrival_clock - sent_clock, self._transit, wire.CLOCK_BITS)
        self._least_transit.note(self._transit, now)
        if round_trip is not None:
            # A queue lengthens the round trip too. Any more delay than that is a clock's doing.
            longest_queue = (round_trip - self.least_round_trip) * wire.CLOCK_HZ
            self._least_transit.raise_to(self._transit - longest_queue)
        self.queue = (self._transit - self._least_transit.value) / wire.CLOCK_HZ
        self.usual_queue += (self.queue - self.usual_queue) * _GAIN

    def _may_span_a_sleep(self, sample: float, now: float) -> bool:
        """Our clock stands still in a sleep, so what was in flight then seems quick. A quicker
        route also shows in packets that left later."""
        since = self._quicker_since
        left_later = since is not None and now - sample > since
        if left_later:
            self._quicker_since = None
        if left_later or not sample < _MUCH_QUICKER * self._least_round_trip.value < inf:
            return False
        self._quicker_since = now if since is None else since
        return True
