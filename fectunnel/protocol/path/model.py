"""The model of one path, as its sender sees it: delay, rate, queue and loss.

It answers two questions: how long a packet that left now would `wait`, and what `room` is left
for repair. Placement, retransmission and repair ahead of need all ask it. Times are in seconds,
sizes are of whole IP packets, and no question changes anything.
"""

from collections import deque
from math import exp, inf

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import LeastDelay
from fectunnel.protocol.path.flight import Flight, Mark
from fectunnel.protocol.path.policer import LONGEST_HOLD, Policer, Spell

_GAIN = 1 / 8  # this and the next are those of RFC 6298
_VARIATION_GAIN = 1 / 4
_BUSY_MEMORY = 0.1  # the rate is measured over this much of the time that the link was busy
_MAX_RATE_SAMPLES = 64
_PEAK_MEMORY = 3.0  # outlasts the time between key frames, which show the rate best
_LEAST_BUSY = 0.02  # a shorter sample could be mostly jitter
_TICK = 1 / wire.CLOCK_HZ
LONG_QUEUE = 0.03  # more than the jitter of Wi-Fi or Starlink
_LONGEST_DROP = 4  # slots in a row that a full link may well drop
_QUEUE_MEMORY = 0.5  # the loss that a queue caused is reported for this long afterwards
_LOSS_MEMORY = 4.0  # loss comes in episodes of about this length


class PathModel:
    def __init__(self, start: Mark, deadline: float) -> None:
        self.deadline = deadline
        self.flight = Flight(start)
        self.round_trip = 0.0
        self.rate: float | None = None  # bytes a second, while the link is busy
        self._free_at = start.time  # when all that has been sent will have left the link's queue
        self._newest = start  # the totals after the newest slot that is known to have arrived
        self._loss, self._loss_at = 0.0, start.time
        self._least_transit: LeastDelay | None = None
        self._transit = 0  # in ticks, with the clocks' unknown offset
        self.forget_route()

    def forget_route(self) -> None:
        """Start again, with the round trip and rate as guesses. The least transit will follow."""
        self.policer = Policer()
        self.least_round_trip = self.round_trip
        self.variation = 0.0
        self.queue = 0.0  # that the newest slot met
        self.usual_queue = 0.0
        self._least_round_trip: LeastDelay | None = None
        self._quicker_since: float | None = None
        self._round_trips = 0
        self._left_at = self._newest.time  # when the newest slot left the link's queue
        self._slot_time = 0.0  # for which the newest slot kept the link busy
        self._delay_of_others = 0.0
        self._samples: deque[tuple[float, float]] = deque()  # bytes, and busy time
        self._busy_bytes = self._busy_time = self._peak = self._peak_at = 0.0
        self._queued_at: float | None = None
        self._standing_since: float | None = None

    # Questions

    def wait(self, now: float) -> float:
        """Return how long a packet that left now would wait in the link's queue."""
        return max(self._free_at - now, self.policer.paid_until - now, self._delay_of_others)

    def has_room(self, now: float) -> bool:
        """Whether repair that nobody has asked for could leave without holding up data."""
        wait = self.wait(now)
        return wait == 0 or wait + self._slot_time < min(LONG_QUEUE, self.deadline / 3)

    def room(self, now: float) -> float:
        """Return the bytes that may be resent now: data must still be in time behind them."""
        if self.policer.paid_until - now > LONG_QUEUE:
            return 0.0
        time = min(self.deadline / 2 - self.wait(now), _BUSY_MEMORY)
        return inf if self.rate is None else max(time * self.rate, 0.0)

    def is_full(self, now: float) -> bool:
        """Whether the link takes no more than it is given."""
        since = self._standing_since
        stands = since is not None and now - since > _QUEUE_MEMORY and self.met_a_queue(now)
        return stands or self.policer.is_proved

    def met_a_queue(self, now: float) -> bool:
        return self._queued_at is not None and now - self._queued_at < _QUEUE_MEMORY

    def loss(self, now: float) -> float:
        """Return the worst share of packets that it has lost of late. It fades with time."""
        return self._loss * exp((self._loss_at - now) / _LOSS_MEMORY)

    def due_at(self, slot: int) -> float | None:
        """Return when a slot should have left the link's queue, if it is in flight."""
        mark = self.flight.after(slot)
        if mark is None:
            return None
        if self.rate is None or mark.end <= self._newest.end:
            return mark.time
        return max(mark.time, self._left_at + (mark.size - self._newest.size) / self.rate)

    def is_lost(self, slot: int) -> bool:
        """Whether a slot that is missing left too long before the newest for jitter to explain."""
        mark = self.flight.after(slot)
        is_known = self._round_trips * _GAIN >= 1
        jitter = max(4 * (self.variation - _TICK), 0.0 if is_known else LONG_QUEUE)
        return mark is None or self._newest.time - mark.time >= jitter

    # News

    def note_sent(self, end: int, size: int, repair: int, now: float) -> None:
        """Take the path's totals: its next slot, all its bytes, and those of repair."""
        added = self.flight.add(now, end, size, repair)
        if self.rate is not None:
            self._free_at = max(self._free_at, now) + added / self.rate
        self.policer.charge(added, now)

    def note_round_trip(self, sample: float, now: float) -> bool:
        """Return whether the sample can be believed."""
        # Up to a tick of rounding at each end can make a very short one negative.
        if sample < 0 or self._may_span_a_sleep(sample, now):
            return False
        if self._least_round_trip is None:
            self._least_round_trip, self.round_trip = LeastDelay(sample, now), sample
        self._least_round_trip.note(sample, self.deadline, self.policer.rate is None, now)
        self.least_round_trip = self._least_round_trip.value
        # It falls slowly, or a few even samples would make the next one look overdue.
        change = abs(sample - self.round_trip) - self.variation
        self.variation += change * _VARIATION_GAIN * (1 if change > 0 else _GAIN)
        self._round_trips += 1
        self.round_trip += (sample - self.round_trip) * _GAIN
        return True

    def note_probe(self, sent_at: float, size: int, now: float) -> None:
        """Take the answer to a ping of that size."""
        if sent_at < self._newest.time - _TICK or not self.note_round_trip(now - sent_at, now):
            return
        delay = now - sent_at - self.least_round_trip
        if size > limits.MIN_MTU:
            if not self._samples:
                self._note_rate(size, max(delay, _TICK), delay, now)
                self._free_at = sent_at + self.flight.bytes_since(sent_at - _TICK) / size * delay
        elif self.flight.after(self._newest.end) is None and self._left_at < sent_at:
            # With nothing of ours in flight, a slow answer shows someone else's queue.
            self.queue = self._delay_of_others = delay
        else:
            self._delay_of_others = min(self._delay_of_others, delay)

    def note_arrival(
        self, slot: int, transit: int, round_trip: float | None, lost: float, now: float
    ) -> None:
        """Take the news that a slot has arrived, and the share that was lost since the last.

        `transit` is the peer's clock then, less our own as it left. `round_trip` is the slot's
        own, if the answer came back by this path.
        """
        newest = self.flight.after(slot)
        if newest is None or newest.end <= self._newest.end:
            return
        left_at = newest.time + self._note_transit(transit, round_trip, now)
        size, time = self.flight.busiest(self._newest, self._left_at, newest, left_at)
        if lost <= 1 / 2:  # or it was an outage, which says nothing of the rate
            self._note_rate(size * (1 - lost), max(time, _TICK), left_at - newest.time, now)
        self._newest, self._left_at, self._delay_of_others = newest, left_at, 0.0
        if self.rate is not None:
            self._free_at = self.flight.replay(newest, left_at, self.rate)
            # The time that its own bytes took is no queue.
            before = self.flight.after(slot - 1)
            self._slot_time = min(newest.size - before.size if before else 0, size) / self.rate
            self._note_queue(max(left_at - newest.time - self._slot_time, 0.0), now)

    def rest(self, now: float) -> None:
        """Call about once a second, or a path that carries only answers would pile them up."""
        if self.policer.rate is not None and now - self._newest.time > LONGEST_HOLD:
            self.policer = Policer()  # with no slots, nothing else would lift its limit
        if size := self.flight.forget_trailing(now - 2 * self.round_trip - _QUEUE_MEMORY):
            self._newest = self._newest._replace(size=size)

    def note_loss(self, share: float, now: float) -> None:
        self._loss, self._loss_at = min(max(self.loss(now), share), 1.0), now

    def note_fates(
        self, first: int, end: int, gaps: list[tuple[int, int]], left: float, now: float
    ) -> bool:
        """Take the slots that the link lost, and the share of datagrams that stayed lost.

        Return True if this shows that our own repair caused the loss.
        """
        start, stop = self.flight.after(first - 1), self.flight.after(end - 1)
        if start is None or stop is None or any(self._is_outage(*gap) for gap in gaps):
            return False  # an outage says nothing of the rate
        slots = end - first
        lost = min(sum(to - at for at, to in gaps), slots - 1)  # so that the rate is never 0
        size, repair = stop.size - start.size, stop.repair - start.repair
        spell = Spell(stop.time - start.time, size, repair, slots, lost, len(gaps), left * slots)
        return self.policer.note(spell, start.time, now)

    @property
    def heard_end(self) -> int:
        """The slot after the newest that is known to have arrived."""
        return self._newest.end

    def _is_outage(self, first: int, end: int) -> bool:
        """A full link drops a packet here and there, or the tail of a burst."""
        start, stop = self.flight.after(first), self.flight.after(end - 1)
        return not (start and stop) or (
            end - first > _LONGEST_DROP and stop.time - start.time > LONG_QUEUE
        )

    def _note_transit(self, ticks: int, round_trip: float | None, now: float) -> float:
        """Return by how much it exceeds the least."""
        self._transit += wire.distance(ticks, self._transit, wire.CLOCK_BITS)
        transit = self._transit * _TICK
        # A queue lengthens the round trip too. Any more delay than that is not a queue's doing.
        floor = None if round_trip is None else transit - (round_trip - self.least_round_trip)
        least = self._least_transit = self._least_transit or LeastDelay(floor or transit, now)
        if floor is not None:
            least.raise_to(floor)
        least.note(transit, self.deadline, self.policer.rate is None, now)
        return transit - least.value

    def _note_queue(self, queue: float, now: float) -> None:
        self.queue = queue
        self.usual_queue += (self.queue - self.usual_queue) * _GAIN
        if self.queue <= LONG_QUEUE:
            self._standing_since = None
        else:
            if self._standing_since is None or not self.met_a_queue(now):
                self._standing_since = now
            self._queued_at = now

    def _note_rate(self, size: float, time: float, delay: float, now: float) -> None:
        """Silence changes nothing: it does not make a slow link fast."""
        if size <= 0:
            return
        # Jitter and other people's queues count as busy time, and weigh least on large bursts. So
        # the best recent sample holds, unless the delay shows that the link cannot keep up.
        kept = exp((self._peak_at - now) / _PEAK_MEMORY) if delay < self.deadline else 0.0
        self._peak, self._peak_at = max(self._peak * kept, size / max(time, _LEAST_BUSY)), now
        samples = self._samples
        samples.append((size, time))
        self._busy_bytes += size
        self._busy_time += time
        while self._busy_time - samples[0][1] > _BUSY_MEMORY or len(samples) > _MAX_RATE_SAMPLES:
            size, time = samples.popleft()
            self._busy_bytes -= size
            self._busy_time -= time
        self.rate = max(self._busy_bytes / self._busy_time, self._peak)

    def _may_span_a_sleep(self, sample: float, now: float) -> bool:
        """Our clock stands still in a sleep, so what was in flight then seems quick. A quicker
        route also shows in packets that left later."""
        since = self._quicker_since
        if since is not None and now - sample > since:
            self._quicker_since = None
            return False
        if self._least_round_trip is None or sample >= (1 - _GAIN) * self.least_round_trip - _TICK:
            return False
        self._quicker_since = now if since is None else since
        return True
