"""One connection between two ends. It outlives changes of key and of address."""

from collections.abc import Callable
from math import inf

from fectunnel import limits
from fectunnel._native import Writer
from fectunnel.protocol import wire
from fectunnel.protocol.handshake.hello import Hello
from fectunnel.protocol.host import Host, Lateness
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack, Ask, Report
from fectunnel.protocol.repair.budget import Budget
from fectunnel.protocol.repair.fillers import STEPS_PER_DEADLINE
from fectunnel.protocol.repair.protection import Protection
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Event, Feature, Frame, ProtocolError, Run


class Connection:
    """Its inputs are `send`, `handle_packets` and `handle_timer`. Its outputs go to the host."""

    def __init__(
        self,
        session: Session,
        peer: Hello,
        settings: Settings,
        features: Feature,
        address: bytes,
        ip_overhead: Callable[[bytes], int],
        host: Host,
        stats: Stats,
        now: float,
    ) -> None:
        self.features = features  # that both ends have
        self.rekey_requested = False
        self.closed = False
        self.sessions: dict[int, Session] = {}  # oldest first
        self._transmit, self._deliver, self._wake_by = host
        self._ip_overhead = ip_overhead
        self._stats = stats
        self._writer = Writer(stats.counters, limits.MAX_STORED_SOURCES, limits.MAX_STORED_BYTES)
        self._inbound = Inbound(features, Lateness(), stats)
        self._reader = self._inbound.reader
        self.path = Path(
            0,
            address,
            ip_overhead(address),
            self._writer,
            self._inbound,
            host.transmit,
            settings,
            now,
        )
        self._budget = Budget()
        self.protection = Protection(self._writer, self.path, features, self._budget)
        self._datagrams_confirmed = 0
        self._confirm_datagrams()
        self._step_until = -inf
        self._due_at = inf
        self._created = now
        self.adopt(session, peer, settings, now)

    @property
    def heard_at(self) -> float:
        return max(self._created, self._reader.progress(0)[2])

    @property
    def slots_this_session(self) -> int:
        return self._slot_count() - self._slots_before_session

    @property
    def is_busy(self) -> bool:
        """Whether repair is still owed, or datagrams are held."""
        return min(self.protection.wake_at, self.release_at) < inf

    @property
    def release_at(self) -> float:
        """When it will next give up on a gap."""
        return self._reader.wake_at()

    @property
    def linger_time(self) -> float:
        """How long packets that a CLOSE overtook can still be of use."""
        return self._inbound.deadline

    def adopt(self, session: Session, peer: Hello, settings: Settings, now: float) -> None:
        """Send with new keys and settings. Packets in flight under the old keys still count."""
        self.session = self.sessions[session.id] = session
        if len(self.sessions) > limits.MAX_SESSIONS:
            del self.sessions[next(iter(self.sessions))]
        self._slots_before_session = self._slot_count()
        self._stats.sessions += 1
        self.rekey_requested = False
        self.peer = peer
        self.settings = settings
        self._inbound.configure(peer.settings, settings.release == "ordered", now)
        self._reader.set_sessions(tuple((s.id, s.opener) for s in reversed(self.sessions.values())))
        self._budget.overhead = settings.overhead
        self.path.configure(settings, now)
        self.protection.configure()
        keeps_sources = self.protection.resends or (
            Feature.MIXES in self.features and settings.code is None
        )
        self._writer.set_session(session.their_id, session.sealer, settings.deadline, keeps_sources)
        self._wake_soon(now)

    def move(self, address: bytes, now: float) -> None:
        self.path.move(address, self._ip_overhead(address), now)
        self._reader.forget_transit()
        self._wake_soon(now)

    def number_of(self, packet: bytes) -> int:
        """Return the full number behind a slot's or control packet's counter."""
        head, counter = wire.HEADER.unpack_from(packet)
        slots, controls, _ = self._reader.progress(head & wire.PATH_MASK)
        expected = slots if head & wire.KIND_MASK == wire.SLOT else controls
        return expected + wire.distance(counter, expected, wire.COUNTER_BITS)

    def send(self, runs: list[Run], now: float) -> None:
        if now < self._step_until:
            packets = self._writer.write(0, runs, now)
        else:
            packets = self._writer.write(0, runs, now, self._start_step(now))
        self._transmit(packets, self.path.address, now)

    def handle_packets(self, address: bytes, packets: Datagrams, now: float) -> list[bytes] | None:
        """Return the packets that are not of this connection, if there are any."""
        runs, events = self._reader.read(packets, address == self.path.address, now)
        if runs:
            self._deliver(runs, now)
        return self._handle_events(events, address, now) if events else None

    def handle_timer(self, now: float) -> None:
        path = self.path
        if now >= self._due_at:
            self._inbound.lateness.note(now - self._due_at, self.settings.deadline)
        self.protection.handle_timer(now)
        self._release(now, now)
        if now >= path.feedback.wake_at:
            path.send_frames(path.feedback.take_frames(now), now)
        if now >= path.mtu.wake_at:
            path.probe_mtu(now)
        self._wake_soon(now)

    def ping(self, now: float) -> None:
        self.path.ping(now)
        self._wake_soon(now)

    def ask_for_rekey(self, now: float) -> None:
        self.path.send_frames([wire.frame(Frame.REKEY)], now)

    def rest(self, now: float) -> None:
        """Call about once a second."""
        self._inbound.rest(now)
        self._writer.rest(now)

    def close(self, now: float) -> None:
        """Send all parity still owed, release what is held, and tell the peer."""
        self.protection.finish(now)
        self.path.send_frames([wire.frame(Frame.CLOSE)], now)
        self.closed = True
        self.abandon(now)

    def abandon(self, now: float) -> None:
        """Release what is held."""
        self._release(inf, now)

    def _release(self, until: float, now: float) -> None:
        if runs := self._reader.expire(until):
            self._deliver(runs, now)

    def _slot_count(self) -> int:
        return self.path.coder.progress().next_slot + self._reader.progress(0)[0]

    def _wake_soon(self, now: float) -> None:
        self._step_until = -inf
        self._set_timer(now)

    def _set_timer(self, now: float) -> None:
        path = self.path
        overdue_at = path.answer_overdue_at
        first = min(
            self.protection.wake_at,
            self._reader.wake_at(),
            path.feedback.wake_at,
            path.mtu.wake_at,
            overdue_at if overdue_at > now else inf,
        )
        self._due_at = first if first > now else inf
        self._wake_by(first, now)

    def _start_step(self, now: float) -> list[bytes]:
        """Decide for the batches of the next moments. Return the frames to ride with the first."""
        path = self.path
        self._step_until = now + self.settings.deadline / STEPS_PER_DEADLINE
        frames = self.protection.start_step(now)
        if path.feedback.wants_a_ride(now):
            frames += path.feedback.take_frames(now)
        path.note_sending(now)
        self._set_timer(now)
        return frames

    def _confirm_datagrams(self) -> None:
        """A short slot has only the low bits of its number, so the peer must be keeping up."""
        if Feature.COPIES in self.features:
            self._writer.allow_short(self._datagrams_confirmed + wire.SHORT_REACH)
            self._datagrams_confirmed = self._writer.datagram_count()

    def _handle_events(
        self, events: list[tuple[int, int, float, bytes]], address: bytes, now: float
    ) -> list[bytes]:
        foreign = []
        # A later ACK says all that an earlier one does, and each costs a walk over the store.
        acks = {body[:1]: body for kind, _, _, body in events if kind == Frame.ACK}
        for kind, _, value, body in events:
            if kind == Event.FOREIGN:
                foreign.append(body)
            elif kind == Event.MOVED:
                self.move(address, now)
            elif kind != Frame.ACK or acks[body[:1]] is body:
                try:
                    self._handle_event(self.path, kind, value, body, now)
                except ProtocolError:
                    self._stats.drops["protocol_violation"] += 1
        self._wake_soon(now)
        return foreign

    def _handle_event(self, path: Path, kind: int, value: float, body: bytes, now: float) -> None:
        if kind == Event.ARRIVED:
            path.feedback.note_arrival(now)
        elif kind == Event.URGENT:
            path.feedback.note_urgent(now)
        elif kind == Event.OVERTAKEN:
            self._inbound.note_overtaken(value, now)
        elif kind == Frame.PING:
            path.handle_ping(body, int(value), now)
        elif kind == Frame.PONG:
            path.handle_pong(body, now)
        elif kind == Frame.REPORT:
            report = Report.decode(body, bool(self.features))
            losses = path.handle_report(report.expanded(path.coder.progress().next_slot), now)
            if losses is not None:
                self.protection.handle_losses(losses, now)
                if losses.end > losses.first:
                    self._confirm_datagrams()
        elif kind == Frame.ACK and Feature.COPIES in self.features:
            ack = Ack.decode(body).expanded(path.coder.progress().next_slot)
            self.protection.handle_ack(ack, now)
        elif kind == Frame.ASK and Feature.COPIES in self.features:
            path.feedback.handle_ask(Ask.decode(body)._replace(path=path.number), now)
        elif kind == Frame.REKEY:
            self.rekey_requested = True
        elif kind == Frame.CLOSE:
            self.closed = True
