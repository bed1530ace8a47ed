"""The model of one path, as its sender sees it: delay, rate, queue and loss.

It answers two questions: how long a packet that left now would `wait`, and what `room` is left
for repair. Placement, retransmission and repair ahead of need all ask it. Times are in seconds,
sizes are of whole IP packets, and no question changes anything.
"""

from math import exp, inf

from fectunnel import limits
from fectunnel._native import Flight
from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import STEADY_SECONDS, LeastDelay
from fectunnel.protocol.path.policer import Policer, Spell
from fectunnel.protocol.path.reports import ACK_BYTES
from fectunnel.protocol.timing import GAIN, GRANULARITY, HEADROOM, LONG_QUEUE

_TICK = 1 / wire.CLOCK_HZ
_BUSY_MEMORY = 0.1  # the rate is measured over this much of the time that the link was busy
_QUEUE_MEMORY = 0.5  # the loss that a queue caused is reported for this long afterwards


class PathModel:
    def __init__(self, deadline: float, now: float) -> None:
        self.deadline = deadline
        self.flight = Flight(now, limits.MAX_BATCHES_IN_FLIGHT)
        self.policer = Policer()
        self.heard_end = 0  # the slot after the newest that is known to have arrived
        self.round_trip = self.least_round_trip = self.variation = 0.0
        self.reordering = 0.0  # for how long a slot may be overtaken, as the peer says
        self.rate: float | None = None  # bytes a second, while the link is busy
        self.queue = 0.0  # that the newest slot met
        self.usual_delay = 0.0  # beyond the least, for any reason
        self._least_round_trip: LeastDelay | None = None
        self._round_trips = 0
        self._least_transit: float | None = None  # with the clocks' unknown offset
        self._route_since: float | None = None
        self._quicker_since: float | None = None
        self._foreign_until: float | None = None
        self._newest_at = now  # when the newest slot left
        self._slot_time = 0.0  # for which the newest slot kept the link busy
        self._least_sending = 0.0  # the part of the least round trip that its own bytes took
        self._delay_of_others = 0.0
        self._busy_bytes = self._busy_time = self._peak = self._loss = 0.0
        self._prompt_rate = 0.0  # when there was last no queue
        self._peak_at = self._loss_at = now
        self._queued: tuple[float, float] | None = None  # from when to when a queue last stood

    # Questions

    def wait(self, now: float) -> float:
        """Return how long a packet that left now would wait in the link's queue."""
        debt = self.flight.debt(now) if self.policer.rate else 0.0
        return max(self.flight.wait(now), debt, self._delay_of_others)

    def limit(self, now: float) -> float | None:
        """Return the bytes a second within which repair must stay, if the link has shown any. A
        queue drains only while it is given less than its rate."""
        limit, queued = self.policer.rate, self._queued
        if queued is None or not self._busy_time or now - queued[1] > 2 * STEADY_SECONDS:
            return limit
        return min(self._busy_bytes / self._busy_time / HEADROOM, limit or inf)

    def room_for_repair(self, data_rate: float, now: float) -> float:
        """Return the bytes a second that data leaves over.

        Jitter makes the rate look low. So until it proves to be a limit, repair may try for half.
        """
        if (limit := self.limit(now)) is not None:
            return max(limit - data_rate, 0.0)
        return max((1 - GAIN) * (self.rate or inf) - data_rate, data_rate / 2)

    def has_room(self, now: float) -> bool:
        """Whether repair that nobody has asked for could leave without holding up data."""
        wait = max(self.wait(now), self.flight.debt(now))
        is_short = wait == 0 or wait + self._slot_time < min(LONG_QUEUE, self.deadline / 3)
        return is_short and not self.policer.is_on_trial(now)

    def room(self, now: float) -> float:
        """Return the bytes that may be resent now: data must still be in time behind them."""
        policer = self.policer
        if policer.is_on_trial(now) or (policer.rate and self.flight.debt(now) > LONG_QUEUE):
            return 0.0
        # The queue may hold little more than the newest slot met.
        longest, wait = min(self.deadline / 2, self.queue + 2 * LONG_QUEUE), self.wait(now)
        time = longest - wait - self._slot_time if wait else longest
        return inf if self.rate is None else max(time * self.rate, 0.0)

    def is_full(self, now: float) -> bool:
        """Whether the link takes no more than it is given."""
        stands = self._queued is not None and now - self._queued[0] > _QUEUE_MEMORY
        overflows = stands and self.met_a_queue(now) and self.loss(now) > GAIN**2
        return overflows or self.policer.is_proved

    def met_a_queue(self, now: float) -> bool:
        return self._queued is not None and now - self._queued[1] < _QUEUE_MEMORY

    def loss(self, now: float) -> float:
        """Return the worst share of packets that it has lost of late. It fades with time."""
        return self._loss * exp((self._loss_at - now) / STEADY_SECONDS)

    @property
    def timeout(self) -> float:
        """How long an answer that is sent at once may take."""
        round_trip = max(self.round_trip, self.least_round_trip + self.queue)
        return round_trip + max(4 * self.variation, GRANULARITY)

    @property
    def settled_end(self) -> int:
        """A slot before this one left too long before the newest to have been overtaken."""
        least = 0.0 if self._round_trips * GAIN >= 1 else LONG_QUEUE
        jitter = max(4 * (self.variation - _TICK), self.reordering, least)
        return min(self.flight.end_at(self._newest_at - jitter), self.heard_end)

    # News

    def forget_route(self, since: float) -> None:
        """What was measured of packets that left before then is only a guess now."""
        self.policer.forget()
        self.flight.set_limit(0.0)
        self._route_since, self._peak, self._queued = since, 0.0, None
        self._busy_bytes = self._busy_time = self._delay_of_others = 0.0
        self.queue = self.usual_delay = self._least_sending = 0.0
        if self._least_round_trip:
            self._least_round_trip.forget_route()

    def note_round_trip(self, sample: float, now: float) -> bool:
        """Return whether the sample can be believed."""
        is_outdated = self._route_since is not None and now - sample < self._route_since - _TICK
        # Up to a tick of rounding at each end can make a very short one negative.
        if sample < 0 or is_outdated or self._may_span_a_sleep(sample, now):
            return False
        if self._least_round_trip is None:
            self._least_round_trip, self.round_trip = LeastDelay(sample, now), sample
        # A delay is no slower route while the link delivers what was its rate without one.
        is_saturated = 2 * self._busy_bytes > self._prompt_rate * self._busy_time
        self._least_round_trip.note(sample, inf if is_saturated else self.deadline, now)
        if self._least_round_trip.value > self.least_round_trip + LONG_QUEUE:
            self._queued, self.round_trip = None, sample  # it was a slower route, and no queue
            self._busy_bytes = self._busy_time = 0.0
        fall = max(self.least_round_trip - self._least_round_trip.value, 0.0)
        self._least_sending = max(self._least_sending - fall, 0.0)
        self.least_round_trip = self._least_round_trip.value
        # It falls slowly, or a few even samples would make the next one look overdue.
        change = abs(sample - self.round_trip) - self.variation
        self.variation += change * 2 * GAIN * (1 if change > 0 else GAIN)
        self._round_trips += 1
        self.round_trip += (sample - self.round_trip) * GAIN
        return True

    def note_probe(self, sent_at: float, size: int, now: float) -> None:
        """Take the answer to a ping of that size."""
        if sent_at < self._newest_at - _TICK or not self.note_round_trip(now - sent_at, now):
            return
        delay = now - sent_at - self.least_round_trip
        if size > limits.MIN_MTU:
            if not self._busy_time:
                self._least_sending = 2 * ACK_BYTES * delay / size
                self._note_rate(size, size, delay, delay, now)
        elif self.flight.sent_at(self.heard_end) is None and self._newest_at + self.queue < sent_at:
            # With nothing of ours in flight, a slow answer shows someone else's queue.
            self.queue = self._delay_of_others = delay
            self.flight.hear_ping(sent_at + _TICK)
        else:
            self._delay_of_others = min(self._delay_of_others, delay)

    def note_arrival(
        self, slot: int, ticks: int, round_trip: float | None, lost: float, now: float
    ) -> None:
        """Take the news that a slot has arrived, and the share that was lost since the last.

        `ticks` is the peer's clock then, less our own as it left. `round_trip` is the slot's own,
        if the answer came back by this path.
        """
        if slot < self.heard_end or (sent_at := self.flight.sent_at(slot)) is None:
            return
        transit = wire.seconds_near(ticks, self._least_transit or 0.0)
        # A queue lengthens the round trip too. Any more delay than that is not a queue's doing.
        delay = inf if round_trip is None else round_trip - self.least_round_trip
        if self._least_transit is not None:
            delay = min(delay, max(transit - self._least_transit, 0.0))
        elif round_trip is None:
            delay = 0.0
        self._least_transit = transit - delay
        self.heard_end, self._newest_at, self._delay_of_others = slot + 1, sent_at, 0.0
        self.usual_delay += (delay - self.usual_delay) * GAIN
        size, time, in_slots, own_size = self.flight.hear(slot, sent_at + delay)
        if size > 0 and lost <= 1 / 2:  # or it was an outage, which says nothing of the rate
            if delay > LONG_QUEUE:  # what a full queue dropped has not kept the link busy
                size *= 1 - max(lost, self.policer.recent.loss)
            if time >= delay - _TICK:  # the link was idle before, so the least delay hides some
                time += self._least_sending
            self._note_rate(size, in_slots * (not lost), time, delay, now)
        if self.rate is not None:
            self.flight.set_rate(self.rate)
            self._slot_time = own_size / self.rate
            self._note_queue(max(delay - self._slot_time, 0.0), now)

    def note_spell(self, spell: Spell, sent_at: float, now: float) -> bool:
        """Return True if this proves that repair caused the loss."""
        is_proof = self.policer.note(spell, sent_at, now, self.least_round_trip > self.deadline)
        self.flight.set_limit(self.limit(now) or 0.0)
        return is_proof

    def note_loss(self, share: float, now: float) -> None:
        self._loss, self._loss_at = min(max(self.loss(now), share), 1.0), now

    def _note_queue(self, queue: float, now: float) -> None:
        before, self.queue = self.queue, queue
        is_foreign = self._foreign_until is not None and now < self._foreign_until
        if queue > LONG_QUEUE and not is_foreign:
            goes_on = before > LONG_QUEUE and self.met_a_queue(now)
            self._queued = self._queued[0] if self._queued and goes_on else now, now
        elif self._queued and before > LONG_QUEUE:
            self._queued = now, self._queued[1]

    def _note_rate(self, size: float, surely: float, time: float, delay: float, now: float) -> None:
        """Of about `size` bytes that came, `surely` did. Silence does not make a slow link fast."""
        kept, share = (
            max(1 - max(time / _BUSY_MEMORY, GAIN), 0.0),
            _BUSY_MEMORY / max(time, _BUSY_MEMORY),
        )
        self._busy_bytes = self._busy_bytes * kept + size * share
        self._busy_time = self._busy_time * kept + max(time, _TICK) * share
        busy_rate = self._busy_bytes / self._busy_time
        # Jitter and other people's queues count as busy time, and weigh least on large bursts. So
        # the best recent sample holds, unless the delay shows that the link cannot keep up.
        least = surely / (max(time, 0.0) + min(self.variation, LONG_QUEUE) + GRANULARITY)
        if delay > LONG_QUEUE and least > HEADROOM * busy_rate:
            self._foreign_until = now + _QUEUE_MEMORY  # late and yet quick, so not behind our own
        kept = exp((self._peak_at - now) / STEADY_SECONDS) if delay < self.deadline else 0.0
        self._peak, self._peak_at = max(self._peak * kept, least), now
        is_first, self.rate = self.rate is None, max(busy_rate, self._peak)
        if is_first or delay < LONG_QUEUE + self._slot_time:
            self._prompt_rate = self.rate
        if is_first:
            self.flight.set_rate(self.rate)

    def _may_span_a_sleep(self, sample: float, now: float) -> bool:
        """Our clock stands still in a sleep, so what was in flight then seems quick. A quicker
        route also shows in packets that left later."""
        since = self._quicker_since
        if since is not None and now - sample > since:
            self._quicker_since = None
            return False
        if self._least_round_trip is None or sample >= (1 - GAIN) * self.least_round_trip - _TICK:
            return False
        self._quicker_since = now if since is None else since
        return True
