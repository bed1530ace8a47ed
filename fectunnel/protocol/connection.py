"""One connection between two ends. It outlives changes of key and of address."""

import logging
from functools import partial
from math import inf
from struct import Struct

from fectunnel import limits
from fectunnel.protocol import reports, wire
from fectunnel.protocol.adaptation.adapter import Adapter
from fectunnel.protocol.arrivals import Arrivals
from fectunnel.protocol.handshake.hello import Hello
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.pacing import STEPS_PER_DEADLINE, Pacer
from fectunnel.protocol.path_mtu import PathMtu
from fectunnel.protocol.reports import Report, Reporter
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import HEADER, U16, Frame, ProtocolError, Run

log = logging.getLogger(__name__)

_PONG = Struct(">HH")  # the ping's clock, and the size of its packet
_PING_SIZE = wire.SEAL_SIZE + wire.FRAME.size + U16.size


class Connection:
    """After any call, send `take_packets()`, deliver `take_deliveries()` and wait for `wake_at`.

    Two shortcuts skip all that for most batches. Before `step_until`, `outbound.write` may stand
    in for `send`. And `inbound.read` may be given packets first: see its docstring.
    """

    def __init__(
        self,
        session: Session,
        peer: Hello,
        settings: Settings,
        ip_overhead: int,
        stats: Stats,
        now: float,
    ) -> None:
        self.round_trip = 0.0
        self.heard_at = self.answered_at = now
        self.awaiting_since = inf  # when the oldest packet that should be answered left
        self.rekey_requested = False
        self.closed = False
        self.sessions: dict[int, Session] = {}  # oldest first
        self.path = PathMtu(settings.mtu, now)
        self.step_until = -inf
        self._slots = Arrivals(limits.MAX_SLOT_GAPS, partial(_count_burst, stats))
        self.outbound = Outbound(self.path.mtu - ip_overhead, ip_overhead, stats)
        self.pacer = Pacer(self.outbound)
        self.inbound = Inbound(self._slots, stats)
        self._stats = stats
        self._packets: list[bytes] = []
        self._last_gap_end = 0
        self._controls = Arrivals(limits.MAX_CONTROL_GAPS)
        self._reporter = Reporter(self._slots)
        self._adapter: Adapter | None = None
        self._controls_sent = 0
        self._logged_mtu = settings.mtu
        self.adopt(session, peer, settings, now)

    @property
    def wake_at(self) -> float:
        return min(
            self.pacer.wake_at,
            self.inbound.wake_at,
            self._reporter.wake_at,
            self.path.wake_at,
            self._adapter.wake_at if self._adapter else inf,
        )

    @property
    def slots_this_session(self) -> int:
        return self.outbound.next_index + self._slots.next - self._slots_before_session

    @property
    def answer_overdue_at(self) -> float:
        return self.awaiting_since + 2 * reports.INTERVAL + 1.5 * self.round_trip

    def take_packets(self) -> list[bytes]:
        packets, self._packets = self._packets, []
        return packets

    def take_deliveries(self) -> list[Run]:
        return self.inbound.take_deliveries()

    def adopt(self, session: Session, peer: Hello, settings: Settings, now: float) -> None:
        """Send with new keys and settings. Packets in flight under the old keys still count."""
        self.session = self.sessions[session.id] = session
        if len(self.sessions) > limits.MAX_SESSIONS:
            del self.sessions[next(iter(self.sessions))]
        self._slots_before_session = self.outbound.next_index + self._slots.next
        self._stats.sessions += 1
        self.rekey_requested = False
        self.peer = peer
        self.settings = settings
        self.inbound.set_deadline(peer.settings.deadline, now)
        self.inbound.ordered = settings.release == "ordered"
        if settings.code is not None:
            self._adapter = None
        elif self._adapter:
            self._adapter.configure(settings, now)
        self.outbound.deadline = settings.deadline
        self.step_until = -inf
        session.install(self.outbound, self.inbound)
        self.path.set_ceiling(settings.mtu, now)
        self._follow_path()

    def set_ip_overhead(self, ip_overhead: int) -> None:
        self.outbound.ip_overhead = ip_overhead
        self._follow_path()

    def send(self, runs: list[Run], now: float) -> None:
        if now >= self.step_until:
            self._start_step(now)
        self._packets += self.outbound.write(runs, now)

    def ping(self, now: float, size: int = 0) -> None:
        padding = bytes(max(size - _PING_SIZE, 0))
        self.send_frame(Frame.PING, U16.pack(wire.clock(now)) + padding)
        self.awaiting_since = min(self.awaiting_since, now)

    def send_frame(self, kind: Frame, body: bytes = b"") -> None:
        packet = self.session.seal(wire.CONTROL, self._controls_sent, wire.frame(kind, body))
        self._controls_sent += 1
        self._stats.sent.control.add(len(packet))
        self._packets.append(packet)

    def close(self, now: float) -> None:
        """Send all parity still owed, release what is held, and tell the peer."""
        self._packets += self.outbound.fill(self.pacer.take_all(), now)
        self.inbound.expire(inf)
        self.send_frame(Frame.CLOSE)
        self.closed = True

    def unseen(self, packet: bytes) -> int | None:
        """Return the full number of a slot or control packet, or None for a replay."""
        head, counter = HEADER.unpack_from(packet)
        return self._arrivals_of(head).unseen(counter)

    def handle_packet(self, session: Session, packet: bytes, now: float) -> bool:
        """Take a slot or control packet. Return whether it is authentic and the newest so far."""
        head, counter = HEADER.unpack_from(packet)
        arrivals = self._arrivals_of(head)
        index = arrivals.unseen(counter)
        if index is None:
            self._stats.drops["replayed"] += 1
            return False
        plaintext = session.open(packet, index)
        if plaintext is None:
            self._stats.drops["bad_authentication"] += 1
            return False
        ahead = index - arrivals.next
        arrivals.record(index)
        self.heard_at = now
        if arrivals is self._slots:
            self.inbound.take(index, plaintext, ahead, now)
            self._note_slots(now)
        else:
            self._handle_control(plaintext, len(packet), now)
        return ahead >= 0

    def read_slots(self, packets: list[bytes], now: float) -> None:
        """Take, and remove from the list, the leading packets that are simply the next slots."""
        inbound = self.inbound
        if inbound.skips_parity:
            inbound.settle_effort(now)  # time may have paid the debt
        inbound.quiet = False
        inbound.read(packets, now)
        self._note_slots(now)

    def handle_timer(self, now: float) -> None:
        outbound, inbound = self.outbound, self.inbound
        if now >= self.pacer.wake_at:
            self.step_until = -inf
            if due := self.pacer.take_due(now):
                self._packets += outbound.fill(due, now)
        if now >= inbound.wake_at:
            inbound.expire(now)
        self._note_slots(now)
        if now >= self._reporter.wake_at:
            report = self._reporter.report(inbound.clock, inbound.clock_at, now)
            self.send_frame(Frame.REPORT, report.encode())
            inbound.quiet = False  # the next slot must start the next report
        if self._adapter and now >= self._adapter.wake_at:
            self._adapter.handle_timer(now)
        if now >= self.path.wake_at:
            if sizes := self.path.next_round(self.round_trip, now):
                for size in (*sizes, 0):
                    self.ping(now, size - outbound.ip_overhead)
            self._follow_path()

    def _arrivals_of(self, head: int) -> Arrivals:
        return self._slots if head & wire.KIND_MASK == wire.SLOT else self._controls

    def _start_step(self, now: float) -> None:
        outbound, code = self.outbound, self.settings.code
        self.step_until = now + outbound.deadline / STEPS_PER_DEADLINE
        if code is not None and (code is outbound.code or outbound.fits(code)):
            outbound.change_code(code)
        else:
            # Also for a fixed code that the path has become too narrow for.
            self._adapter = self._adapter or Adapter(outbound, self.settings, now)
            self._adapter.review(self.answer_overdue_at, now)
        self.pacer.start_step(now)
        if self.awaiting_since > now:
            self.awaiting_since = now
        elif now > self.answer_overdue_at:
            self._check_path(True, now)

    def _note_slots(self, now: float) -> None:
        """Catch up with the slots that `inbound` has taken since the last call."""
        inbound, gaps = self.inbound, self._slots.gaps
        if inbound.slots:
            self.heard_at = max(self.heard_at, inbound.clock_at)
            self._reporter.note_slots(inbound.largest_packet, inbound.clock_at)
            inbound.largest_packet = 0
            inbound.settle_effort(now)
            if gaps and gaps[-1][1] > self._last_gap_end:
                self._last_gap_end = gaps[-1][1]
                self._reporter.note_gap(now)
                self._slots.trim()
        inbound.quiet = self._reporter.wake_at < inf

    def _handle_control(self, frames: bytes, packet_size: int, now: float) -> None:
        self._stats.received.control.add(packet_size)
        try:
            for kind, body in wire.read_frames(frames):
                self._handle_frame(kind, body, packet_size, now)
        except ProtocolError:
            self._stats.drops["protocol_violation"] += 1

    def _handle_frame(self, kind: int, body: bytes, packet_size: int, now: float) -> None:
        if kind == Frame.PING:
            self.send_frame(Frame.PONG, _PONG.pack(wire.unpack(U16, body)[0], packet_size))
        elif kind == Frame.PONG:
            clock, size = wire.unpack(_PONG, body)
            self._note_answer(clock, now)
            self.path.note_answer(size + self.outbound.ip_overhead, now)
            self._follow_path()
        elif kind == Frame.REPORT:
            report = Report.decode(body, self.outbound.next_index)
            self._note_answer(report.sent_clock + report.delay, now)
            if self._adapter:
                self._adapter.note_report(report, now)
                self.step_until = -inf
            outbound = self.outbound
            if report.end >= outbound.largest_end:
                self._check_path(report.largest < outbound.largest_packet, now)
        elif kind == Frame.REKEY:
            self.rekey_requested = True
        elif kind == Frame.CLOSE:
            self.closed = True

    def _note_answer(self, asked_clock: int, now: float) -> None:
        self.awaiting_since = inf
        self.answered_at = now
        sample = wire.distance(wire.clock(now), asked_clock, wire.CLOCK_BITS) / wire.CLOCK_HZ
        if sample >= 0:
            self.round_trip += (sample - self.round_trip) / (4 if self.round_trip else 1)

    def _check_path(self, largest_was_lost: bool, now: float) -> None:
        outbound = self.outbound
        if outbound.largest_packet + outbound.ip_overhead > limits.MIN_MTU:
            self.path.note_large_packets(largest_was_lost, now)
        outbound.largest_packet = 0

    def _follow_path(self) -> None:
        path = self.path
        self.step_until = -inf
        self.outbound.set_packet_size(path.mtu - self.outbound.ip_overhead)
        if path.is_confirmed and path.mtu != self._logged_mtu:
            self._logged_mtu = path.mtu
            log.info("path MTU: using packets of up to %d bytes (limit %d)", path.mtu, path.ceiling)


def _count_burst(stats: Stats, length: int) -> None:
    stats.slots_lost += length
    stats.burst_lengths.observe(length)
