"""A path: an address, and all that is counted or measured for it alone."""

import logging
from collections import Counter

from fectunnel._native import Step, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.host import Host
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.path.feedback import REPORT_INTERVAL, Feedback
from fectunnel.protocol.path.losses import Losses, LossRecord
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.path.mtu import PathMtu
from fectunnel.protocol.path.pauses import Pauses
from fectunnel.protocol.path.reports import Ack, Report
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.timing import GRANULARITY, Timer, margin
from fectunnel.protocol.wire import U16, Datagrams, Frame, Priority, Run
from fectunnel.units import format_share

log = logging.getLogger(__name__)

_VALIDATION_TIME = 3.0  # for a path whose round trip is unknown, as in RFC 9000
_LOG_INTERVAL = 60.0


class Path:
    def __init__(
        self,
        number: int,
        address: bytes,
        ip_overhead: int,
        writer: Writer,
        inbound: Inbound,
        host: Host,
        settings: Settings,
        now: float,
    ) -> None:
        self.number, self.name, self.address = number, str(number), address
        self.settings, self._margin = settings, margin(settings.deadline)
        self.timers = inbound.timers
        self.coder = Coder(writer, number, ip_overhead)
        self.model = PathModel(settings.deadline, now, self.coder.next_slot())
        writer.record_in(number, self.model.flight, now)
        self.mtu = PathMtu(self.coder, Timer(self.timers), settings.mtu, now)
        self.step = Step(writer, number)
        self.feedback = Feedback(inbound, number, self.step, now)
        self.pauses = Pauses(self.model, now)
        self.priority = Priority.MAIN
        self.is_proved = False  # its address has answered
        self.answered_at = self._log_from = now
        self.awaiting_since: float | None = None  # when the oldest unanswered packet left
        self.suspect_since: float | None = None  # an answer was overdue, and nothing has arrived
        self.pinged_at: float | None = None
        self._failure = Timer(self.timers)  # it only wakes the connection
        self.started_at: float | None = None  # afresh
        self._wait_at_ping = 0.0
        self._writer, self._reader, self._transmit = writer, inbound.reader, host.transmit
        self._socket_for = host.socket_for
        self._losses = LossRecord(self.model, self.coder, now)
        self._totals: Counter[str] = Counter()
        self._at_last_report = self.coder.progress()
        self._counted = self._at_last_report.wire_bytes, self._reader.next_slot(number)
        self._given_up = self._peer_moves = 0
        self._arrived_clock: int | None = None
        self._last_report: Report | None = None

    @property
    def fails_at(self) -> float | None:
        """Unless an answer comes."""
        if (since := self.awaiting_since) is None:
            return None
        patience = 2 * REPORT_INTERVAL + 1.5 * self.model.round_trip
        return since + (patience if self.is_proved else _VALIDATION_TIME)

    @property
    def ping_timeout(self) -> float:
        behind_data = self.model.least_round_trip + self._wait_at_ping
        return self.model.timeout + max(behind_data - self.model.round_trip, 0) + GRANULARITY

    @property
    def awaits_pong(self) -> bool:
        return self.pinged_at is not None and self.answered_at < self.pinged_at

    @property
    def is_usable(self) -> bool:
        return self.is_proved and self.suspect_since is None

    @property
    def spare_time(self) -> float:
        """What a round trip leaves before the last copy. Below 0, copies come too late,
        even if timers are only as late as usual."""
        return self.last_age + self.timers.slack / 2 - self.model.least_round_trip - GRANULARITY

    @property
    def last_age(self) -> float:
        """At which a source's last copy must leave, if it meets no queue. Our timer may be late,
        and the peer gives up early in case its own is."""
        lead = max(1.5 * self._margin, 2 * self.timers.slack)
        return self.settings.deadline - self._margin - lead

    def silence(self, now: float) -> float:
        return 0.0 if self.suspect_since is None else now - self.suspect_since

    def has_failed(self, now: float) -> bool:
        """As users see it: a short silence makes a path unusable, but is no failure yet."""
        return (fails_at := self.fails_at) is not None and now >= fails_at

    def is_working(self, now: float) -> bool:
        return self.is_proved and not self.has_failed(now)

    def has_room(self, now: float) -> bool:
        """Without answers the model goes blind, and repair could fill the link unseen."""
        return self.model.has_room(now) and not self.has_failed(now)

    def is_repairable(self, now: float) -> bool:
        """Whether any source is still within its deadline."""
        return now - self.coder.progress().last_data_at < self.settings.deadline

    def packet_rate(self, now: float) -> float | None:
        """Return the slots a second that it delivers, if it has lately been full."""
        model, sent = self.model, self.coder.progress()
        rate = model.rate if model.met_a_queue(now) else None
        rate = model.policer.rate if model.policer.is_proved else rate
        return rate and rate * sent.next_slot / sent.wire_bytes

    def note_silence(self, now: float) -> None:
        if self.is_usable:
            self.suspect_since = now
            self.model.losses.note_silence(now)

    def expect_answer(self, sent_at: float) -> None:
        if self.awaiting_since is None:
            self.awaiting_since = sent_at
            self._failure.set(self.fails_at)

    def stop_awaiting(self) -> None:
        self.awaiting_since = None
        self._failure.set(None)

    def take_totals(self) -> Counter[str]:
        """Return what has been counted since the last call."""
        totals, self._totals = self._totals, Counter()
        size, slots = self.coder.progress().wire_bytes, self._reader.next_slot(self.number)
        size_before, slots_before = self._counted
        self._counted = size, slots
        totals.update(bytes=size - size_before, slots_in=slots - slots_before)
        return totals

    def configure(self, settings: Settings, now: float) -> None:
        self.settings, self.model.deadline = settings, settings.deadline
        self._margin = margin(settings.deadline)
        self.mtu.set_ceiling(settings.mtu, now)
        if settings.code:  # it cannot back off, so nothing would ever lift a limit
            self.model.forget_policer()

    def move(self, address: bytes, ip_overhead: int, now: float) -> None:
        """A new address at either end may be a new route, so it is measured afresh."""
        self.address, self.coder.ip_overhead = address, ip_overhead
        self.feedback.moves += 1
        self.start_afresh(now, now)

    def start_afresh(self, since: float, now: float) -> None:
        self.started_at = now
        self.model.forget_route(since, now)
        self.mtu.check_again(now)

    def send_frames(self, frames: Datagrams, now: float, address: bytes | None = None) -> None:
        packets = self._writer.control(self.number, frames, now)
        self._transmit(packets, self.address if address is None else address, now)

    def send_fillers(self, count: int, now: float) -> None:
        if count:
            self._transmit(self._writer.fill(self.number, count, now), self.address, now)

    def send_datagrams(self, runs: list[Run], frames: list[bytes], now: float) -> None:
        """Send the first batch of a step."""
        self.expect_answer(now)
        if self.has_failed(now):
            self.note_silence(now)
            self._check_mtu(self.coder.next_slot(), 0, now)
        if (ride_from := self.step.ride_from) is not None and now >= ride_from:
            frames += self.feedback.take_frames(now)
        self._transmit(self._writer.write(self.number, runs, now, frames), self.address, now)

    def start_step(self, until: float, room: float) -> Step:
        """Let so many bytes of datagrams follow by then. Acknowledgements may ride with them."""
        outlet = self._socket_for(self.address) or (self._transmit, self.address)
        self.step.start(until, room, self.feedback.take_frames, *outlet)
        return self.step

    def ping(self, now: float, size: int = 0, frames: list[bytes] | None = None) -> None:
        self.send_frames([wire.ping(size, now), *(frames or ())], now)
        self.expect_answer(now)
        if size <= 0:
            self.pinged_at, self._wait_at_ping = now, self.model.wait(now)

    def handle_timer(self, now: float) -> None:
        if self.awaiting_since is not None and not self.has_failed(now):
            self._failure.set(self.fails_at)
        if self.is_proved and self.mtu.timer.fires(now):
            sizes = self.mtu.next_round(self.model, now)
            for size in (*sizes, 0) if sizes else ():
                self.ping(now, size - self.coder.ip_overhead)

    def handle_ping(self, body: bytes, packet_size: int, address: bytes, now: float) -> None:
        """Any address may have the answer: there is only one, and it is two bytes longer."""
        pong = wire.frame(Frame.PONG, wire.PONG.pack(wire.unpack(U16, body)[0], packet_size))
        self.send_frames([pong], now, address)

    def handle_pong(self, clock: int, size: int, now: float) -> None:
        self._note_answer(True, now)
        self.pauses.note_pong(wire.time_of(clock, now), now)
        self.model.note_probe(wire.time_of(clock, now), size + self.coder.ip_overhead, now)
        self.mtu.note_answer(size + self.coder.ip_overhead, self.model.round_trip, now)

    def note_clocks(self, answer: Ack | Report, came_back_here: bool, now: float) -> None:
        model, (sent, arrived, delay), end = self.model, answer.clocks, answer.end
        if delay > wire.CLOCK_HZ:
            return  # a second could span a wrap of the clock, or a sleep of either host
        round_trip = None
        if came_back_here:
            self._note_answer(self._arrived_clock != arrived, now)
            self._arrived_clock = arrived
            sample = wire.distance(wire.clock(now), sent + delay, wire.CLOCK_BITS) / wire.CLOCK_HZ
            round_trip = sample if model.note_round_trip(sample, now) else None
        # An acknowledgement can end with slots that were repaired, and its clocks are then older.
        sent_at = model.flight.sent_at(end - 1) if end > model.heard_end else None
        if sent_at is not None and wire.clock(sent_at) == sent:
            lost = answer.lost_since(model.heard_end) / (end - model.heard_end)
            held = delay / wire.CLOCK_HZ if isinstance(answer, Ack) else None
            model.note_arrival(end - 1, arrived - sent, round_trip, lost, now, held)

    def handle_report(self, report: Report, came_back_here: bool, now: float) -> Losses | None:
        model, is_outdated = self.model, report.end < self._losses.reported_end
        if report.moves != self._peer_moves and not is_outdated:
            self._peer_moves = report.moves
            # Within a second and a round trip of our own move, it is news of the same.
            if self.started_at is None or now - self.started_at > model.round_trip + 1:
                self.start_afresh(now - 2 * model.round_trip, now)
        self.note_clocks(report, came_back_here, now)
        self._check_mtu(report.end, report.largest, now)
        # The same report can come by several paths, and must not confirm its own gaps.
        if is_outdated or report == self._last_report:
            return None
        sent, before = self.coder.progress(), self._at_last_report
        self._last_report, self._at_last_report, left, given_up = report, sent, 1.0, 0
        if report.given_up is not None:
            given_up, self._given_up = (report.given_up - self._given_up) & 0xFFFF, report.given_up
            left = given_up / max(sent.datagrams - before.datagrams, given_up, 1)
        # A fixed code cannot back off, so there is nothing to try.
        losses = self._losses.read(report, None if self.settings.code else left, now)
        slots = losses.end - losses.first
        self._totals["slots"] += slots
        self._totals["lost"] += losses.lost
        counts = slots, losses.lost, len(losses.gaps), given_up
        model.losses.note_report(*counts, model.has_overflowed(now), now)
        if losses.were_ours or (model.is_full(now) and sent.repair_bytes > before.repair_bytes):
            self._log_full(now)
        return losses

    def _note_answer(self, is_news: bool, now: float) -> None:
        """An answer has come back over this path. It is news if it tells of a further packet."""
        self.awaiting_since, self.answered_at = None, now
        if is_news:
            self.suspect_since = None

    def _log_full(self, now: float) -> None:
        if now < self._log_from:
            return
        self._log_from = now + _LOG_INTERVAL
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
        largest = self._writer.take_largest(self.number, end) + self.coder.ip_overhead
        arrived = largest_arrived + self.coder.ip_overhead
        self.mtu.note_arrived(arrived, now)
        # A full link drops large packets first, but delivers some. A black hole only looks full.
        is_excused = largest_arrived and 4 * arrived > largest and self.model.is_full(now)
        self.mtu.note_sent(arrived if is_excused else largest, now)
