"""The model of one path, as its sender sees it: what is in flight, its rate, delay, queue and loss.

It answers two questions: how long a packet that left now would `wait`, and what `room` is left
for repair. Placement, retransmission and repair ahead of need all ask it. Times are in seconds,
sizes are of whole IP packets, and no question changes anything. docs/path.md gives the outline.
"""

from collections.abc import Iterable
from math import inf

from fectunnel import limits
from fectunnel._native import Flight
from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import STEADY_SECONDS
from fectunnel.protocol.path.estimators import DeliveryRate, Depth, Detour, RoundTrip, Train
from fectunnel.protocol.path.loss_rates import LossRates
from fectunnel.protocol.path.policer import Policer, Spell
from fectunnel.protocol.path.reports import ACK_BYTES
from fectunnel.protocol.timing import GAIN, GRANULARITY, HEADROOM, LONG_QUEUE, NEAR, TICK

_QUEUE_MEMORY = 0.5  # the loss that a queue caused is reported for this long afterwards
_LONG_MEMORY = 30.0  # of what is dear to learn again: a queue's depth, and that a link stalls
_OVERFLOW = 0.015  # the least loss that makes a standing queue a full link


class PathModel:
    def __init__(self, deadline: float, now: float, first_slot: int = 0) -> None:
        self.deadline = deadline
        self.flight = Flight(now, limits.MAX_BATCHES_IN_FLIGHT)
        self.heard_end = first_slot  # the slot after the newest that is known to have arrived
        self.round_trip = self.least_round_trip = 0.0
        self.reordering = 0.0  # for how long a slot may be overtaken, as the peer says
        self.rate: float | None = None  # bytes a second
        self.is_bonded = False  # another path could take its data
        self.ack_wait: float | None = None  # for which the peer keeps acknowledgements back
        self.is_coalescing = False  # then answers come in time, but are not told here
        self.losses = LossRates(now)
        self._round_trips = RoundTrip()
        self._least_transit: float | None = None  # one way, with the clocks' unknown offset
        self._newest_at = now  # when the newest slot that has arrived left
        self._pinged_at = now  # likewise the newest ping
        self._slot_time = 0.0  # for which it kept the link busy
        self._rate_without_queue = 0.0
        self._train: Train | None = None
        self._stalled_at: float | None = None  # when a slot last took most of the deadline
        self.policer = Policer()
        self._forget_delay(now)

    def _forget_delay(self, now: float) -> None:
        self.queue = 0.0  # that the newest slot met
        self.own_queue_at: float | None = None  # when a pause last showed that it is our own
        self.usual_delay = 0.0  # beyond the least, for any reason
        self._rates, self.detour, self._depth = DeliveryRate(now), Detour(now), Depth(now)
        self._least_sending = 0.0  # the part of the least round trip that its own bytes took
        self._foreign_delay = 0.0  # of other people's queues, or of a route that is slower
        self._foreign_until = now  # until then, a delay is taken for such
        self._queued: tuple[float, float] | None = None  # from when to when our own queue stood

    # Questions

    def wait(self, now: float) -> float:
        """Return how long a packet that left now would wait behind our own."""
        wait = self.flight.wait(now)
        return max(wait, self.flight.debt(now)) if self.policer.is_proved else wait

    def delay(self, now: float) -> float:
        """Return how much longer than the least it would take, for any reason."""
        foreseen = self.flight.wait(now) + self.detour.seconds
        return max(foreseen, self._foreign_delay, self._overdue(now))

    def backlog(self, now: float) -> float:
        """Return how long it would wait behind our own, even if the link has stalled. Silence on
        a link that has not been known to stall is an outage, which holds nothing up."""
        stall = self._overdue(now) if self.is_known_to_stall(now) else 0.0
        return max(self.flight.wait(now), stall)

    def is_known_to_stall(self, now: float) -> bool:
        return self._stalled_at is not None and now - self._stalled_at < _LONG_MEMORY

    def _overdue(self, now: float) -> float:
        """Return how much longer than foreseen the oldest slot that is unheard of has taken."""
        due_at = self.flight.due_at(max(self.heard_end, self.flight.end_at(self._pinged_at)))
        if self.ack_wait is None or due_at is None or self.is_coalescing:
            return 0.0
        return max(now - due_at - self.least_round_trip - self.ack_wait - GRANULARITY, 0.0)

    def may_stall(self, now: float) -> bool:
        """Whether it is slow through no doing of ours, and has lately been nearly too slow."""
        delay = max(self._foreign_delay, self._overdue(now)) if self.is_known_to_stall(now) else 0
        return delay > self.deadline / 3

    def clearance(self, size: float, now: float) -> float:
        """Return how much longer the wait could be before a packet of that size overflows."""
        if (depth := self._depth.seconds(now - _LONG_MEMORY)) is None or not self.rate:
            return inf
        wait = self.flight.wait(now)
        return depth - wait - size / self.rate if wait else max(depth - size / self.rate, 0.0)

    def noise(self, now: float) -> float:
        """Return the share lost of late that keeping within a policer's limit would not spare."""
        policer = self.policer
        within_limit = policer.recent.loss if policer.is_on_trial(now) else policer.noise
        return min(self.losses.noise(now), within_limit if policer.rate else 1.0)

    def excess(self, now: float) -> float:
        """Return by how long a policer's limit is overdrawn. Its bucket may well hold that."""
        return self.flight.debt(now) if self.policer.rate else 0.0

    def limit(self, now: float) -> float | None:
        """Return the bytes a second within which repair must stay, if the link has shown any. A
        queue drains only while it is given less than its rate."""
        limit, queued, busy = self.policer.rate, self._queued, self._rates.busy
        if queued is None or busy is None or now - queued[1] > 2 * STEADY_SECONDS:
            return limit
        return min(busy / HEADROOM, limit or inf)

    def room_for_repair(self, data_rate: float, now: float) -> float:
        """Return the bytes a second that data leaves over. Jitter makes the rate look low, so
        until that proves to be a limit, repair may try for half of the data's."""
        if (limit := self.limit(now)) is not None:
            return max(limit - data_rate, 0.0)
        least = data_rate / 2 if 4 * self._round_trips.variation > self._slot_time else 0.0
        return max((1 - GAIN) * (self.rate or inf) - data_rate, least)

    def has_room(self, now: float) -> bool:
        """Whether repair that nobody has asked for could leave without holding up data."""
        wait = max(self.wait(now), self.flight.debt(now))
        is_short = wait == 0 or wait + self._slot_time < min(LONG_QUEUE, self.deadline / 3)
        return is_short and not self.policer.is_on_trial(now)

    def room(self, now: float) -> float:
        """Return the bytes that may be resent now: data must still be in time behind them."""
        policer = self.policer
        # If the rate accounts for the limit, that is a short queue, which a copy can find empty.
        is_policed = policer.rate and (self.rate or inf) > 3 * policer.rate
        is_overdrawn = is_policed and self.flight.debt(now) > LONG_QUEUE
        if (policer.is_on_trial(now) or is_overdrawn) and not policer.tries_data:
            return 0.0
        # The queue may hold little more than the newest slot met.
        longest = min(self.deadline / 2, self.queue + 2 * LONG_QUEUE)
        wait = self.wait(now) if is_policed else self.flight.wait(now)
        time = longest - wait - self._slot_time if wait else longest
        if self.is_bonded:
            time = min(time, self.clearance(0, now) - self._slot_time)
        rate = self.capacity if is_policed and self.is_bonded else self.rate
        return inf if rate is None else max(time * rate, 0.0)

    def met_a_queue(self, now: float) -> bool:
        """Whether slots have lately waited long behind our own."""
        return self._queued is not None and now - self._queued[1] < _QUEUE_MEMORY

    @property
    def is_plain(self) -> bool:
        """Whether it has been measured, and neither reorders nor seems to be policed."""
        is_measured = self.rate is not None and self._round_trips.samples * GAIN > 1
        return is_measured and not self.reordering and self.policer.rate is None

    def may_be_full(self, now: float) -> bool:
        return self.met_a_queue(now) or self.losses.worst(now) > _OVERFLOW

    def is_full(self, now: float) -> bool:
        """Whether the link takes no more than it is given."""
        stands = self._queued is not None and now - self._queued[0] > _QUEUE_MEMORY
        overflows = stands and self.met_a_queue(now) and self.losses.worst(now) > _OVERFLOW
        return overflows or self.policer.is_proved

    def has_overflowed(self, now: float) -> bool:
        """Whether our own queue accounts for what has lately been lost."""
        return self.met_a_queue(now) or self._depth.seconds(now - _QUEUE_MEMORY) is not None

    @property
    def capacity(self) -> float | None:
        """The bytes a second that it has shown it can carry for long."""
        return self.policer.rate or self.rate

    @property
    def sustained_rate(self) -> float | None:
        """Likewise, but without the benefit of the doubt: what it delivered while it was busy."""
        busy = self._rates.busy or self.rate
        recent = self.policer.recent  # a policer shows long before it is proved
        passed = recent.delivery_rate if recent.loss > 1 / 3 else None
        return busy and min(busy, self.policer.rate or inf, passed or inf)

    def is_troubled(self, since: float, now: float) -> bool:
        was_slow = self._stalled_at is not None and self._stalled_at >= since
        overflows = self._depth.seconds(since) and self.losses.unrepaired(now) > _OVERFLOW / 2
        return was_slow or bool(overflows or self.policer.rate)

    @property
    def is_saturated(self) -> bool:
        """Whether it delivers about what it could without a delay. Then that is no slower route."""
        return 2 * (self._rates.busy or 0.0) > self._rate_without_queue

    @property
    def timeout(self) -> float:
        """How long an answer that is sent at once may take."""
        round_trip = max(self.round_trip, self.least_round_trip + self.queue)
        return round_trip + max(4 * self._round_trips.variation, GRANULARITY)

    @property
    def settled_end(self) -> int:
        """A slot before this one left too long before the newest to have been overtaken."""
        unknown = LONG_QUEUE if self._round_trips.samples * GAIN < 1 else 0.0
        jitter = max(4 * (self._round_trips.variation - TICK), self.reordering, unknown)
        return min(self.flight.end_at(self._newest_at - jitter), self.heard_end)

    # News

    def forget_route(self, since: float, now: float) -> None:
        """What was measured of packets that left before `since` is only a guess now."""
        self.forget_policer()
        self._round_trips.forget_route(since)
        self._forget_delay(now)

    def forget_policer(self) -> None:
        self.policer = Policer()
        self.flight.set_limit(0.0)

    def note_round_trip(self, sample: float, now: float) -> bool:
        """Return whether the sample can be believed."""
        trips, before = self._round_trips, self.least_round_trip
        may_be_queue = self.is_saturated and 2 * self.detour.seconds < self.deadline
        if self._holds_own_queue(now):
            trips.keep_least(now)
        if not trips.note(sample, inf if may_be_queue else self.deadline, now):
            return False
        self.round_trip, self.least_round_trip = trips.smoothed, trips.least
        if trips.least > before + LONG_QUEUE:
            self._forget_delay(now)  # it was a slower route, and no queue
        elif trips.least < before:
            self._least_sending = max(self._least_sending - (before - trips.least), 0.0)
        return True

    def note_usual_delays(self, samples: Iterable[tuple[int, int]]) -> None:
        """Take round trips and transits, in ticks, that are news to nothing but the averages."""
        for round_trip, transit in samples:
            self._round_trips.smooth(round_trip / wire.CLOCK_HZ)
            self._take_delay(transit, round_trip / wire.CLOCK_HZ)

    def note_probe(self, sent_at: float, size: int, now: float) -> None:
        """Take the answer to a ping of that size. Large ones tell of the rate."""
        if sent_at < self._newest_at - TICK or not self.note_round_trip(now - sent_at, now):
            return
        delay, self._pinged_at = now - sent_at - self.least_round_trip, sent_at - TICK
        self.detour.seconds = min(self.detour.seconds, delay)
        if size > limits.MIN_MTU:
            self._note_large_probe(sent_at, size, delay, now)
        elif self.flight.sent_at(self.heard_end) is None and self._newest_at + self.queue < sent_at:
            self.queue = self._foreign_delay = delay  # as nothing of ours was in flight
            self.flight.hear_ping(sent_at + TICK)
        else:
            self._foreign_delay = min(self._foreign_delay, delay)

    def note_arrival(
        self,
        slot: int,
        ticks: int,
        round_trip: float | None,
        lost: float,
        now: float,
        held: float | None = None,
    ) -> None:
        """Take the news that a slot has arrived, and the share that was lost since the last.

        `ticks` is the peer's clock then, less our own as it left. `round_trip` is the slot's own,
        if the answer came back by this path. An acknowledgement was `held` so long after it came.
        """
        if slot < self.heard_end or (sent_at := self.flight.sent_at(slot)) is None:
            return
        delay = self._take_delay(ticks, round_trip)
        if delay > (1 - NEAR) * self.deadline:
            self._stalled_at = now
        if self.is_bonded:  # another path can take over long before a report comes
            self.losses.note_ack(slot + 1 - self.heard_end, lost, self.has_overflowed(now), now)
        # A queue that overflows is steady too.
        has_room = not self.is_saturated and self.policer.recent.loss < GAIN
        if self.detour.note(delay, has_room and not self._holds_own_queue(now), now):
            self._queued = None
        delay -= self.detour.seconds
        self.heard_end, self._newest_at = slot + 1, sent_at
        size, time, in_slots, own_size = self.flight.hear(slot, sent_at + delay)
        was_idle = time >= delay - TICK  # before the busy spell that ended with this slot
        is_alone = was_idle and size <= own_size
        if size > 0 and lost <= 1 / 2:  # or it was an outage, which says nothing of the rate
            if delay > LONG_QUEUE:  # what a full queue dropped has not kept the link busy
                size = max(size * (1 - max(lost, self.policer.recent.loss)), own_size)
            if was_idle:
                time += self._least_sending
            is_whole_burst = not lost and in_slots > 2 * own_size
            if self.is_bonded and is_whole_burst and held is not None and self.ack_wait:
                # The peer's wait began with the first of these slots, so that much is their spread.
                self._rates.note_burst(in_slots - own_size, max(self.ack_wait - held, 0.0), now)
            self._note_rate(size, 0.0 if lost else in_slots, own_size, time, delay, now)
        elif self.rate is not None:
            self.flight.set_rate(self.rate)
        self._slot_time = own_size / self.rate if self.rate else delay
        if self._depth.note(delay, self._slot_time + self._round_trips.variation, lost > 0, now):
            self.losses.excuse(0.0, now)
        is_foreign = delay > LONG_QUEUE and (is_alone or now < self._foreign_until)
        self._foreign_delay = delay + self.detour.seconds if is_foreign else 0.0
        self._note_queue(max(delay - self._slot_time, 0.0), now)

    def note_spell(self, spell: Spell, sent_at: float, now: float) -> bool:
        """Return True if this proves that repair caused the loss."""
        has_queued = self.has_overflowed(now) if self.is_bonded else self.met_a_queue(now)
        if has_queued and not self.policer.is_on_trial(now):
            spell = spell._replace(given_up=0.0, spaced=0, spaced_lost=0)  # the queue explains it
        self.policer.may_divert = self.is_bonded and not has_queued
        is_proof = self.policer.note(spell, sent_at, now, self.least_round_trip > self.deadline)
        self.flight.set_limit(self.limit(now) or 0.0)
        if is_proof:
            self.losses.excuse(self.policer.noise, now)
        return is_proof

    def _holds_own_queue(self, now: float) -> bool:
        """Dropping keeps a queue steady for ever, and it must not come to pass for the route."""
        return self.own_queue_at is not None and now - self.own_queue_at < _LONG_MEMORY

    def _note_large_probe(self, sent_at: float, size: int, delay: float, now: float) -> None:
        if self._train and abs(sent_at - self._train.sent_at) < 2 * TICK:
            rate, self._rates = self._train.note(size, delay, now), DeliveryRate(now)
            self._note_rate(size, 0.0, size, size / rate, 0.0, now)
            return
        self._train = Train(sent_at, size, self.rate, now) if self.is_bonded else None
        if self._rates.busy is None:
            self._least_sending = 2 * ACK_BYTES * delay / size
            self._note_rate(size, size, size, delay, 0.0, now)

    def _take_delay(self, ticks: int, round_trip: float | None) -> float:
        """A queue lengthens the round trip too. Any more delay than that is the clocks' doing."""
        least = self._least_transit
        transit = wire.seconds_near(ticks, least or 0.0)
        delay = 0.0 if least is None or transit < least else transit - least
        if round_trip is not None and (least is None or round_trip - self.least_round_trip < delay):
            delay = round_trip - self.least_round_trip
        self._least_transit = transit - delay
        self.usual_delay += (delay - self.usual_delay) * GAIN
        return delay

    def _note_rate(
        self, size: float, surely: float, own_size: float, time: float, delay: float, now: float
    ) -> None:
        """Of about `size` bytes that came in that time, `surely` did. The last had a `delay`."""
        rates = self._rates
        busy = rates.note(size, time)
        if delay >= self.deadline:
            rates.peak = 0.0  # the link cannot keep up
        is_quick = rates.note_surely(surely, time, self._round_trips.variation, now)
        is_quick |= rates.burst_rate(now) > busy
        self.rate = max(busy, rates.peak, rates.burst_rate(now))
        self.flight.set_rate(self.rate)
        if (delay - LONG_QUEUE) * self._rate_without_queue < own_size:
            self._rate_without_queue = self.rate
        if delay > LONG_QUEUE and is_quick:  # late and yet quick, so it was not behind our own
            self._foreign_until = now + _QUEUE_MEMORY

    def _note_queue(self, queue: float, now: float) -> None:
        stood, queued, self.queue = self.queue > LONG_QUEUE, self._queued, queue
        if queue > LONG_QUEUE and now >= self._foreign_until:
            self._queued = queued[0] if queued and stood and self.met_a_queue(now) else now, now
        elif queued and stood:
            self._queued = now, queued[1]  # it stands no longer
