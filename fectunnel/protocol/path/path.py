"""A path: an address, and all that is counted or measured for it alone."""

import logging
from collections import Counter
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Batch, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.host import Transmit
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.path.feedback import REPORT_INTERVAL, Feedback
from fectunnel.protocol.path.flight import Mark
from fectunnel.protocol.path.health import Health
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.path.mtu import PathMtu
from fectunnel.protocol.path.reports import Ack, Report
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import U16, Datagrams, Frame, Run
from fectunnel.units import format_share

log = logging.getLogger(__name__)

_LEAST_MARGIN = 0.005
_FEW_SLOTS = 50  # one loss among fewer says little
_SILENCE = 0.06  # the loss that one silence counts as
_LOG_INTERVAL = 60.0
# An answer comes within a report's interval. One that speaks of an older slot may span a wrap of
# the clock, or a sleep of either host.
_STALE = 4 * REPORT_INTERVAL


class Losses(NamedTuple):
    """The fate of the slots from `first` to before `end`, each told only once."""

    first: int
    end: int
    lost: int
    gaps: list[tuple[int, int]]
    recent_gaps: list[tuple[int, int]]  # all that the report shows
    is_news: bool  # it shows a gap that none before it did
    met_a_queue: bool
    were_none: bool  # the gap that last raised the alarm has filled by itself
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
        self.model = PathModel(Mark(now, *writer.sent(number)), settings.deadline)
        self.lateness = inbound.lateness
        self.mtu = PathMtu(settings.mtu, now)
        self.feedback = Feedback(inbound, number)
        self.coder = Coder(writer, number, self.mtu.mtu - ip_overhead, ip_overhead)
        self.reorders = self._is_wary = False
        self.name = str(number)
        self.is_backup = False
        self.is_proved = False  # its address has answered
        self.health = Health(now)
        self.pinged_at = self._started_at = -inf
        self._wait_at_ping = 0.0
        self._writer = writer
        self._transmit = transmit
        self._logged_mtu = settings.mtu
        self._logged_full_at = -inf
        self._recorded = self._reported = self.coder.next_slot()
        self._totals: Counter[str] = Counter()
        self._wire_bytes = self.coder.progress().wire_bytes
        self._reader = inbound.reader
        self._slots_in = self._reader.progress(number)[0]
        self._at_last_report = self.coder.progress()
        self._given_up = self._peer_moves = self._gaps_end = 0
        self._arrived_clock = -1
        self._last_report: Report | None = None

    @property
    def answer_overdue_at(self) -> float:
        if (since := self.health.awaiting_since) is None:
            return inf
        return since + 2 * REPORT_INTERVAL + 1.5 * self.model.round_trip

    @property
    def patience(self) -> float:
        """How long a ping may go unanswered before the path is suspect."""
        model = self.model
        round_trip = max(model.round_trip, model.least_round_trip + self._wait_at_ping)
        return round_trip + max(4 * model.variation, _LEAST_MARGIN)

    @property
    def is_usable(self) -> bool:
        return self.is_proved and self.health.suspect_since is None

    def is_working(self, now: float) -> bool:
        """As users see it: a short silence makes a path unusable, but is no failure yet."""
        return self.is_proved and now <= self.answer_overdue_at

    def packet_rate(self, now: float) -> float | None:
        """Return the slots a second that it delivers, if it has lately been full."""
        model, sent = self.model, self.coder.progress()
        rate = model.policer.rate or (model.rate if model.met_a_queue(now) else None)
        return rate and rate * sent.next_slot / sent.wire_bytes

    def has_room(self, now: float) -> bool:
        """Without answers the model goes blind, and repair could fill the link unseen."""
        return self.model.has_room(now) and now <= self.answer_overdue_at

    def note_silence(self, now: float) -> None:
        if self.health.suspect_since is None:
            self.health.suspect_since = now
            self.model.note_loss(self.model.loss(now) + _SILENCE, now)

    def take_totals(self) -> Counter[str]:
        """Return what has been counted since the last call."""
        totals, self._totals = self._totals, Counter()
        wire_bytes = self.coder.progress().wire_bytes
        totals["bytes"], self._wire_bytes = wire_bytes - self._wire_bytes, wire_bytes
        slots_in = self._reader.progress(self.number)[0]
        totals["slots_in"], self._slots_in = slots_in - self._slots_in, slots_in
        return totals

    def configure(self, settings: Settings, now: float) -> None:
        self.settings = settings
        self.model.deadline = settings.deadline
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
        self.health.expect_answer(now)
        if now > self.answer_overdue_at:
            self.note_silence(now)
            self._check_mtu(self.coder.next_slot(), 0, now)
        self._send(self._writer.write(self.number, runs, now, frames), now)

    def send_more(self, runs: list[Run], now: float) -> None:
        self._send(self._writer.write(self.number, runs, now), now)

    def ping(self, now: float, size: int = 0, frames: list[bytes] | None = None) -> None:
        self.send_frames([wire.ping(size, now), *(frames or ())], now)
        self.health.expect_answer(now)
        if size <= 0:
            self.pinged_at, self._wait_at_ping = now, self.model.wait(now)

    def challenge(self, address: bytes, now: float) -> None:
        packets = self._writer.control(self.number, [wire.ping(wire.CHALLENGE_SIZE, now)])
        self._send(packets, now, address)

    def probe_mtu(self, now: float) -> None:
        if sizes := self.mtu.next_round(self.model.round_trip, now):
            for size in (*sizes, 0):
                self.ping(now, size - self.coder.ip_overhead)
        self._follow_mtu()

    def handle_ping(self, body: bytes, packet_size: int, address: bytes, now: float) -> None:
        """Any address may have the answer: there is only one, and it is two bytes longer."""
        pong = wire.frame(Frame.PONG, wire.PONG.pack(wire.unpack(U16, body)[0], packet_size))
        self._send(self._writer.control(self.number, [pong]), now, address)

    def handle_pong(self, clock: int, size: int, now: float) -> None:
        self.health.note_answer(True, now)
        self.model.note_probe(wire.time_of(clock, now), size + self.coder.ip_overhead, now)
        self.mtu.note_answer(size + self.coder.ip_overhead, self.model.round_trip, now)
        self._follow_mtu()

    def note_clocks(self, answer: Ack | Report, came_back_here: bool, now: float) -> None:
        model, clocks = self.model, answer.clocks
        if clocks.delay > _STALE * wire.CLOCK_HZ:
            return
        round_trip = None
        if came_back_here:
            self.health.note_answer(self._arrived_clock != clocks.arrived, now)
            self._arrived_clock = clocks.arrived
            ticks = wire.distance(wire.clock(now), clocks.sent + clocks.delay, wire.CLOCK_BITS)
            if model.note_round_trip(ticks / wire.CLOCK_HZ, now):
                round_trip = ticks / wire.CLOCK_HZ
        # An acknowledgement can end with slots that were repaired, and its clocks are then older.
        newest = model.flight.after(answer.end - 1)
        if newest and wire.clock(newest.time) == clocks.sent and answer.end > model.heard_end:
            lost = answer.lost_since(model.heard_end) / (answer.end - model.heard_end)
            model.note_arrival(answer.end - 1, clocks.arrived - clocks.sent, round_trip, lost, now)

    def handle_report(self, report: Report, came_back_here: bool, now: float) -> Losses | None:
        if report.moves != self._peer_moves and report.end >= self._reported:
            self._peer_moves = report.moves
            if now - self._started_at > self.model.round_trip + _STALE:  # or it is our own move
                self.start_afresh(now)
        self.note_clocks(report, came_back_here, now)
        self._check_mtu(report.end, report.largest, now)
        # The same report can come by several paths, and must not confirm its own gaps.
        if report.end < self._reported or report == self._last_report:
            return None
        self._last_report = report
        # The newest gaps wait for the next report, as reordering may yet fill them. When gaps
        # come too fast for reports to overlap, the older half of each serves as a sample.
        first = max(self._recorded, report.start)
        end = self._reported if report.start <= self._reported else (first + report.end) // 2
        self._recorded, self._reported = end, report.end
        self.model.flight.forget(first - 1)
        recent = report.gaps()
        gaps = [(start, stop) for start, stop in recent if first <= start < end]
        slots = max(end - first, 0)
        lost = min(sum(stop - start for start, stop in gaps), slots)
        if slots:
            self._totals.update(slots=slots, lost=lost)
            self.model.note_loss(lost / max(slots, _FEW_SLOTS), now)
        # A gap raises the alarm at first sight, unless the last that did so filled by itself.
        was_wary = self._is_wary
        if gaps:
            self._is_wary = False
        elif first < self._gaps_end <= end and not any(a < self._gaps_end <= b for a, b in recent):
            self._is_wary = True
        is_news = self.note_gap(recent[-1][1]) if recent else False
        if gaps and gaps[-1][1] > self._gaps_end:
            self._gaps_end, is_news = gaps[-1][1], True
        were_ours = slots > 0 and self._note_fates(report, first, end, gaps, now)
        met_a_queue = self.model.met_a_queue(now)
        return Losses(
            first,
            end,
            lost,
            gaps,
            recent,
            is_news,
            met_a_queue,
            self._is_wary and not was_wary,
            were_ours,
        )

    def note_gap(self, end: int) -> bool:
        """Take the newest gap of an answer. Return whether it is new, and most likely loss."""
        is_doubted = self.reorders or self._is_wary or not self.model.is_lost(end - 1)
        if end <= self._gaps_end or is_doubted:
            return False
        self._gaps_end = end
        return True

    def start_afresh(self, now: float) -> None:
        self._started_at = now
        self.model.forget_route()
        self.mtu.check_again(now)
        self._follow_mtu()

    def _send(self, packets: Batch, now: float, address: bytes | None = None) -> None:
        self._transmit(packets, self.address if address is None else address, now)
        self.model.note_sent(*self._writer.sent(self.number), now)

    def _note_fates(
        self, report: Report, first: int, end: int, gaps: list[tuple[int, int]], now: float
    ) -> bool:
        sent, before = self.coder.progress(), self._at_last_report
        self._at_last_report = sent
        left = 1.0
        if report.given_up is not None:
            given_up = (report.given_up - self._given_up) & 0xFFFF
            left = given_up / max(sent.datagrams - before.datagrams, given_up, 1)
            self._given_up = report.given_up
        # A fixed code cannot back off, so there is nothing to try.
        were_ours = not self.settings.code and self.model.note_fates(first, end, gaps, left, now)
        if were_ours or (self.model.is_full(now) and sent.repair_bytes > before.repair_bytes):
            self._log_full(now)
        return were_ours

    def _log_full(self, now: float) -> None:
        if now - self._logged_full_at < _LOG_INTERVAL:
            return
        self._logged_full_at = now
        if code := self.settings.code:
            log.warning(
                "the link is full, and code %s adds about %s: choose a lighter code, or leave "
                "out --code so that the tunnel can back off",
                code,
                format_share(code.B / code.k),
            )
        else:
            log.info("the link is full: repair gets only the room that data leaves")

    def _check_mtu(self, end: int, largest_arrived: int, now: float) -> None:
        largest = self._writer.take_largest(self.number, end)
        overhead = self.coder.ip_overhead
        self.mtu.note_arrived(largest_arrived + overhead, now)
        # A full link drops large packets first. But it still delivers some.
        is_excused = largest_arrived > 0 and self.model.is_full(now)
        if largest + overhead > limits.MIN_MTU and not is_excused:
            self.mtu.note_sent(largest + overhead, now)

    def _follow_mtu(self) -> None:
        mtu = self.mtu
        self.coder.set_packet_size(mtu.mtu - self.coder.ip_overhead)
        if mtu.is_confirmed and mtu.mtu != self._logged_mtu:
            self._logged_mtu = mtu.mtu
            log.info("path MTU: using packets of up to %d bytes (limit %d)", mtu.mtu, mtu.ceiling)
