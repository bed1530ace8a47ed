"""A path: an address, and all that is counted or measured for it alone."""

import logging
from collections import deque
from math import inf
from struct import Struct
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Writer
from fectunnel.protocol import wire
from fectunnel.protocol.host import Transmit
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.path.congestion import LONG_QUEUE, Congestion, Reading
from fectunnel.protocol.path.feedback import REPORT_INTERVAL, Feedback
from fectunnel.protocol.path.mtu import PathMtu
from fectunnel.protocol.path.reports import Clocks, Report
from fectunnel.protocol.path.timing import Timing
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import U16, Datagrams, Frame
from fectunnel.units import format_share

log = logging.getLogger(__name__)

_PONG = Struct(">HH")  # the ping's clock, and the size of its packet
_PING_SIZE = wire.SEAL_SIZE + wire.FRAME.size + U16.size
_LOG_INTERVAL = 60.0
_MAX_STEPS = 256  # that are unacknowledged: sixteen deadlines' worth


class Losses(NamedTuple):
    """The fate of the slots from `first` to before `end`, each told only once."""

    first: int
    end: int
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
        self.answered_at = now
        self.awaiting_since = inf  # when the oldest packet that should be answered left
        self._writer = writer
        self._transmit = transmit
        self._logged_mtu = settings.mtu
        self._logged_full_at = -inf
        self._recorded = self._reported = 0  # slots
        self._at_last_reading = self.coder.progress()
        self._given_up = self._peer_moves = self._gaps_end = 0
        self._queued_at = -inf
        self._steps: deque[tuple[int, float]] = deque(maxlen=_MAX_STEPS)  # first slot, time

    @property
    def answer_overdue_at(self) -> float:
        return self.awaiting_since + 2 * REPORT_INTERVAL + 1.5 * self.timing.round_trip

    @property
    def is_queueing(self) -> bool:
        return self.timing.queue > LONG_QUEUE

    def met_a_queue(self, now: float) -> bool:
        return now - self._queued_at < 2 * REPORT_INTERVAL

    def sent_at(self, slot: int) -> float:
        """Return about when a slot left, or inf if it has not. Earlier slots are forgotten."""
        steps = self._steps
        while len(steps) > 1 and steps[1][0] <= slot:
            steps.popleft()
        if not steps or slot >= self.coder.progress().data_end:
            return inf
        return self._writer.sent_at(self.number, slot) or steps[0][1]

    def configure(self, settings: Settings, now: float) -> None:
        self.settings = settings
        self.mtu.set_ceiling(settings.mtu, now)
        self._follow_mtu()

    def move(self, address: bytes, ip_overhead: int, now: float) -> None:
        """A new address at either end may be a new route, so it is measured afresh."""
        self.address = address
        self.feedback.moves += 1
        self.coder.ip_overhead = ip_overhead
        self._start_afresh(now)

    def send_frames(self, frames: Datagrams, now: float) -> None:
        self._transmit(self._writer.control(self.number, frames), self.address, now)

    def send_fillers(self, count: int, now: float) -> None:
        if count:
            self._transmit(self._writer.fill(self.number, count, now), self.address, now)

    def ping(self, now: float, size: int = 0) -> None:
        padding = bytes(max(size - _PING_SIZE, 0))
        self.send_frames([wire.frame(Frame.PING, U16.pack(wire.clock(now)) + padding)], now)
        self.awaiting_since = min(self.awaiting_since, now)

    def note_sending(self, now: float) -> None:
        self._steps.append((self.coder.progress().next_slot, now))
        if self.awaiting_since > now:
            self.awaiting_since = now
        elif now > self.answer_overdue_at:
            self._check_mtu(self.coder.progress().next_slot, 0, now)

    def probe_mtu(self, now: float) -> None:
        if sizes := self.mtu.next_round(self.timing.round_trip, now):
            for size in (*sizes, 0):
                self.ping(now, size - self.coder.ip_overhead)
        self._follow_mtu()

    def handle_ping(self, body: bytes, packet_size: int, now: float) -> None:
        pong = _PONG.pack(wire.unpack(U16, body)[0], packet_size)
        self.send_frames([wire.frame(Frame.PONG, pong)], now)

    def handle_pong(self, body: bytes, now: float) -> None:
        clock, size = wire.unpack(_PONG, body)
        self.awaiting_since, self.answered_at = inf, now
        self.timing.note_round_trip(clock, now)
        self.mtu.note_answer(size + self.coder.ip_overhead, now)
        self._follow_mtu()

    def note_clocks(self, clocks: Clocks, now: float) -> None:
        self.awaiting_since, self.answered_at = inf, now
        if clocks.delay < wire.LONGEST_DELAY:
            self.timing.note_round_trip(clocks.sent + clocks.delay, now)
            self.timing.note_transit(clocks.sent, clocks.arrived, now)
            self._queued_at = now if self.is_queueing else self._queued_at

    def handle_report(self, report: Report, now: float) -> Losses | None:
        if report.moves != self._peer_moves and report.end >= self._reported:
            self._peer_moves = report.moves
            self._start_afresh(now)
        self.note_clocks(report.clocks, now)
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
        news = recent if not self.reorders else gaps
        is_news = bool(news) and news[-1][1] > self._gaps_end
        self._gaps_end = news[-1][1] if is_news else self._gaps_end
        met_a_queue = self.met_a_queue(now)
        were_ours = first < end and self._is_full(report, first, end, gaps, now)
        return Losses(first, end, gaps, recent, is_news, met_a_queue, were_ours)

    def _start_afresh(self, now: float) -> None:
        self.timing = Timing(self.timing.round_trip)
        self.mtu.check_again(now)
        self._follow_mtu()

    def _is_full(
        self, report: Report, first: int, end: int, gaps: list[tuple[int, int]], now: float
    ) -> bool:
        sent, before = self.coder.progress(), self._at_last_reading
        self._at_last_reading = sent
        left = 1.0
        if report.given_up is not None:
            given_up = (report.given_up - self._given_up) & 0xFFFF
            left = given_up / max(sent.datagrams - before.datagrams, given_up, 1)
            self._given_up = report.given_up
        reading = Reading(
            first,
            end - first,
            min(sum(stop - start for start, stop in gaps), end - first),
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
