"""A path: an address, and all that is counted or measured for it alone."""

import logging
from bisect import bisect_right
from collections import Counter, deque
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Batch, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.host import Transmit
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.capacity import Capacity
from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.path.congestion import LONG_QUEUE, Congestion, Reading
from fectunnel.protocol.path.feedback import REPORT_INTERVAL, Feedback
from fectunnel.protocol.path.health import Health
from fectunnel.protocol.path.mtu import PathMtu
from fectunnel.protocol.path.reports import Ack, Report
from fectunnel.protocol.path.timing import Timing
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import U16, Datagrams, Frame, Run
from fectunnel.units import format_share

log = logging.getLogger(__name__)

_LEAST_MARGIN = 0.005
_FEW_SLOTS = 50  # one loss among fewer says little
_LONGEST_QUEUE = 0.5  # to foresee: a full link drops what it cannot hold
_LOG_INTERVAL = 60.0
# An answer comes within a report's interval. One that speaks of an older slot may span a wrap of
# the clock, or a sleep of either host.
_STALE = 4 * REPORT_INTERVAL
_MAX_STEPS = 256  # that are unacknowledged: sixteen deadlines' worth
_DEPARTURE_INTERVAL = 0.01  # at least, so that as many outlast the wait for a report


class Losses(NamedTuple):
    """The fate of the slots from `first` to before `end`, each told only once."""

    first: int
    end: int
    lost: int
    gaps: list[tuple[int, int]]
    recent_gaps: list[tuple[int, int]]  # all that the report shows
    is_news: bool  # it shows a gap that none before it did
    met_a_queue: bool
    were_ours: bool  # the link was full, so repair bytes caused them


class Path:
    def __init__(
        self,
        number: int,
        address: bytes,
        ip_overhead: int,
        writer: Writer,
        inbound: Inbound,
        transmit: Transmit,
        settings: Settings,
        now: float,
    ) -> None:
        self.number = number
        self.address = address
        self.settings = settings
        self.timing = Timing()
        self.lateness = inbound.lateness
        self.mtu = PathMtu(settings.mtu, now)
        self.congestion = Congestion()
        self.feedback = Feedback(inbound, number)
        self.coder = Coder(writer, number, self.mtu.mtu - ip_overhead, ip_overhead)
        self.reorders = False
        self.name = str(number)
        self.is_backup = False
        self.is_proved = False  # its address has answered
        self.health = Health(now)
        self.capacity = Capacity()
        self.pinged_at = -inf
        self._queue_at_ping = 0.0
        self._writer = writer
        self._transmit = transmit
        self._logged_mtu = settings.mtu
        self._logged_full_at = -inf
        self._recorded = self._reported = self.coder.next_slot()
        self._newest = self._recorded, -inf  # the slot after the newest heard of; when that left
        self._totals: Counter[str] = Counter()
        self._wire_bytes = self.coder.progress().wire_bytes
        self._reader = inbound.reader
        self._slots_in = self._reader.progress(number)[0]
        self._at_last_reading = self.coder.progress()
        self._given_up = self._peer_moves = self._gaps_end = 0
        self._queued_at = self._busy_until = -inf
        self._arrived_clock = -1
        self._slot_size = float(self.coder.packet_size)
        self._departures = deque([(self._recorded, now)], maxlen=_MAX_STEPS)  # slot, time
        self._departure_due = now
        # Each step's first slot, time, and foreseen wait in the link's queue
        self._steps: deque[tuple[int, float, float]] = deque(maxlen=_MAX_STEPS)

    @property
    def answer_overdue_at(self) -> float:
        return self.health.awaiting_since + 2 * REPORT_INTERVAL + 1.5 * self.timing.round_trip

    @property
    def patience(self) -> float:
        """How long a ping may go unanswered before the path is suspect."""
        timing = self.timing
        round_trip = max(timing.round_trip, timing.least_round_trip + self._queue_at_ping)
        return round_trip + max(4 * timing.variation, _LEAST_MARGIN)

    @property
    def is_usable(self) -> bool:
        return self.is_proved and self.health.suspect_since == inf

    def is_working(self, now: float) -> bool:
        """As users see it: a short silence makes a path unusable, but is no failure yet."""
        return self.is_proved and now <= self.answer_overdue_at

    def expected_queue(self, now: float) -> float:
        """Return how long a slot that left now would wait."""
        queue, rate = self.timing.queue, self.capacity.slot_rate(now)
        if rate == inf:
            return queue
        end, sent_at = self._newest
        backlog = (self.coder.next_slot() - end) / rate
        return max(queue + backlog - (now - sent_at), self._busy_until - now, queue / 2)

    def take_totals(self) -> Counter[str]:
        """Return what has been counted since the last call."""
        totals, self._totals = self._totals, Counter()
        wire_bytes = self.coder.progress().wire_bytes
        totals["bytes"], self._wire_bytes = wire_bytes - self._wire_bytes, wire_bytes
        slots_in = self._reader.progress(self.number)[0]
        totals["slots_in"], self._slots_in = slots_in - self._slots_in, slots_in
        return totals

    @property
    def is_queueing(self) -> bool:
        return self.timing.queue > LONG_QUEUE

    def met_a_queue(self, now: float) -> bool:
        return now - self._queued_at < 2 * REPORT_INTERVAL

    def has_room(self, now: float) -> bool:
        """Whether it has lately taken all that it was given without a queue."""
        return self.capacity.slot_rate(now) == inf and not self.met_a_queue(now)

    def sent_at(self, slot: int) -> tuple[float, float]:
        """Return about when a slot left, or inf if it has not, and the queue foreseen for it.

        Earlier slots are forgotten.
        """
        steps = self._steps
        while len(steps) > 1 and steps[1][0] <= slot:
            steps.popleft()
        if not steps or slot >= self.coder.progress().data_end:
            return inf, 0.0
        first, time, wait = steps[0]
        wait += (slot - first + 1) / self.capacity.slot_rate(time)
        return self._writer.sent_at(self.number, slot) or time, wait

    def time_between(self, first: int, last: int) -> float:
        """Return about how long after one slot another left; less if that was long ago."""
        times = self._departures
        start, end = (times[max(bisect_right(times, (n, inf)) - 1, 0)][1] for n in (first, last))
        return end - start

    def configure(self, settings: Settings, now: float) -> None:
        self.settings = settings
        self.mtu.set_ceiling(settings.mtu, now)
        self._follow_mtu()

    def move(self, address: bytes, ip_overhead: int, now: float) -> None:
        """A new address at either end may be a new route, so it is measured afresh."""
        self.address = address
        self.feedback.moves += 1
        self.coder.ip_overhead = ip_overhead
        self.start_afresh(now)

    def send_frames(self, frames: Datagrams, now: float) -> None:
        self._send(self._writer.control(self.number, frames), now)

    def send_fillers(self, count: int, now: float) -> None:
        if count:
            self._send(self._writer.fill(self.number, count, now), now)

    def send_datagrams(self, runs: list[Run], frames: list[bytes], now: float) -> None:
        """Send the first batch of a step."""
        first = self.coder.next_slot()
        self._steps.append((first, now, max(self._busy_until - now, 0.0)))
        if now >= self._departure_due:
            self._departure_due = now + max(self.settings.deadline / 16, _DEPARTURE_INTERVAL)
            self._departures.append((first, now))
        if self.health.awaiting_since > now:
            self.health.awaiting_since = now
        elif now > self.answer_overdue_at:
            self.health.note_silence(now)
            self._check_mtu(first, 0, now)
        packets = self._writer.write(self.number, runs, now, frames)
        self._slot_size += (packets.size / len(packets) - self._slot_size) / 8 if packets else 0
        self._send(packets, now)

    def ping(self, now: float, size: int = 0, frames: list[bytes] | None = None) -> None:
        self.send_frames([wire.ping(size, now), *(frames or ())], now)
        self.health.awaiting_since = min(self.health.awaiting_since, now)
        if size <= 0:
            self.pinged_at, self._queue_at_ping = now, self.expected_queue(now)

    def challenge(self, address: bytes, now: float) -> None:
        packets = self._writer.control(self.number, [wire.ping(wire.CHALLENGE_SIZE, now)])
        self._transmit(packets, address, now)

    def probe_mtu(self, now: float) -> None:
        if sizes := self.mtu.next_round(self.timing.round_trip, now):
            for size in (*sizes, 0):
                self.ping(now, size - self.coder.ip_overhead)
        self._follow_mtu()

    def handle_ping(self, body: bytes, packet_size: int, address: bytes, now: float) -> None:
        """Any address may have the answer: there is only one, and it is two bytes longer."""
        pong = wire.frame(Frame.PONG, wire.PONG.pack(wire.unpack(U16, body)[0], packet_size))
        self._transmit(self._writer.control(self.number, [pong]), address, now)

    def handle_pong(self, clock: int, size: int, now: float) -> None:
        asked_at = wire.time_of(clock, now)
        self.health.note_answer(True, now)
        if asked_at > self._newest[1]:
            self.timing.note_probe(clock, now)
        self.mtu.note_answer(size + self.coder.ip_overhead, now)
        self._follow_mtu()

    def note_clocks(self, answer: Ack | Report, came_back_here: bool, now: float) -> None:
        end, clocks = answer.end, answer.clocks
        if clocks.delay > _STALE * wire.CLOCK_HZ:
            return
        sent_at = wire.time_of(clocks.sent, now)
        tick, (newest_end, newest_at) = 1 / wire.CLOCK_HZ, self._newest
        is_news = sent_at > newest_at + tick or (end > newest_end and sent_at > newest_at - tick)
        arrived = self._arrived_clock != clocks.arrived
        round_trip = None
        if came_back_here:
            self._arrived_clock = clocks.arrived
            self.health.note_answer(arrived, now)
            round_trip = self.timing.note_round_trip(clocks.sent + clocks.delay, now)
        if is_news:
            self._newest = end, sent_at
            self.timing.note_transit(clocks.sent, clocks.arrived, round_trip, now)
            self._queued_at = now if self.is_queueing else self._queued_at
            if self.is_usable:
                self.capacity.note(end, answer.missing_end, clocks, now)
            else:
                self.capacity.restart()

    def handle_report(self, report: Report, came_back_here: bool, now: float) -> Losses | None:
        if report.moves != self._peer_moves and report.end >= self._reported:
            self._peer_moves = report.moves
            self.start_afresh(now)
        self.note_clocks(report, came_back_here, now)
        self._check_mtu(report.end, report.largest, now)
        if report.end < self._reported:
            return None
        # The newest gaps wait for the next report, as reordering may yet fill them. When gaps
        # come too fast for reports to overlap, the older half of each serves as a sample.
        first = max(self._recorded, report.start)
        end = self._reported if report.start <= self._reported else (first + report.end) // 2
        self._recorded, self._reported = end, report.end
        recent = report.gaps()
        gaps = [(start, stop) for start, stop in recent if first <= start < end]
        slots = max(end - first, 0)
        lost = min(sum(stop - start for start, stop in gaps), slots)
        if slots:
            self._totals.update(slots=slots, lost=lost)
            self.health.note_loss(lost / max(slots, _FEW_SLOTS), now)
        news = recent if not self.reorders else gaps
        is_news = bool(news) and news[-1][1] > self._gaps_end
        self._gaps_end = news[-1][1] if is_news else self._gaps_end
        met_a_queue = self.met_a_queue(now)
        were_ours = slots > 0 and self._is_full(report, first, slots, lost, now)
        return Losses(first, end, lost, gaps, recent, is_news, met_a_queue, were_ours)

    def start_afresh(self, now: float) -> None:
        self.timing = Timing(self.timing.round_trip)
        self.mtu.check_again(now)
        self._follow_mtu()

    def _send(self, packets: Batch, now: float) -> None:
        time = packets.size / self._slot_size / self.capacity.slot_rate(now)
        self._busy_until = min(max(self._busy_until, now) + time, now + _LONGEST_QUEUE)
        self._transmit(packets, self.address, now)

    def _is_full(self, report: Report, first: int, slots: int, lost: int, now: float) -> bool:
        sent, before = self.coder.progress(), self._at_last_reading
        self._at_last_reading = sent
        left = 1.0
        if report.given_up is not None:
            given_up = (report.given_up - self._given_up) & 0xFFFF
            left = given_up / max(sent.datagrams - before.datagrams, given_up, 1)
            self._given_up = report.given_up
        reading = Reading(
            first,
            slots,
            lost,
            left,
            self.timing.queue,
            sent.application_bytes - before.application_bytes,
            sent.repair_bytes - before.repair_bytes,
        )
        code = self.settings.code
        is_full = self.congestion.note(reading, sent.next_slot, code is None, now)
        if is_full and now - self._logged_full_at > _LOG_INTERVAL:
            self._logged_full_at = now
            if code is None:
                cap = format_share(self.congestion.cap)
                log.info("the link is full: holding repair bytes to %s", cap)
            else:
                log.warning(
                    "the link is full, and code %s adds about %s: choose a lighter code, or leave "
                    "out --code so that the tunnel can back off",
                    code,
                    format_share(code.B / code.k),
                )
        return is_full

    def _check_mtu(self, end: int, largest_arrived: int, now: float) -> None:
        largest = self._writer.take_largest(self.number, end)
        if largest + self.coder.ip_overhead > limits.MIN_MTU:
            self.mtu.note_large_packets(largest_arrived < largest, now)

    def _follow_mtu(self) -> None:
        mtu = self.mtu
        self.coder.set_packet_size(mtu.mtu - self.coder.ip_overhead)
        if mtu.is_confirmed and mtu.mtu != self._logged_mtu:
            self._logged_mtu = mtu.mtu
            log.info("path MTU: using packets of up to %d bytes (limit %d)", mtu.mtu, mtu.ceiling)
