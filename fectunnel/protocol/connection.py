"""One connection between two ends. It outlives changes of key and of address."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Writer
from fectunnel.protocol import wire
from fectunnel.protocol.encoder_rate import EncoderRate
from fectunnel.protocol.handshake.hello import Hello
from fectunnel.protocol.host import Host
from fectunnel.protocol.inbound import DORMANT, Inbound
from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack, Ask, Report
from fectunnel.protocol.paths import Paths
from fectunnel.protocol.peer_clock import Verdict
from fectunnel.protocol.repair.protection import Protection
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import GRANULARITY, TICK, Timer, Timers
from fectunnel.protocol.wire import Datagrams, Event, Feature, Frame, ProtocolError, Run

_Event = tuple[int, int, float, bytes]  # kind, path, value, bytes


class Origin(NamedTuple):
    """Where a connection's handshake took place, which proves that address."""

    is_initiator: bool
    path: int
    address: bytes
    ip_overhead: Callable[[bytes], int]


class Connection:
    """Datagrams, packets and timers come by `send`, `handle_packets` and `handle_timer`, and
    upkeep by the other methods. Its outputs go to the host."""

    def __init__(
        self,
        session: Session,
        peer: Hello,
        settings: Settings,
        features: Feature,
        origin: Origin,
        host: Host,
        stats: Stats,
        now: float,
    ) -> None:
        self.features = features  # that both ends have
        self._has_copies = Feature.COPIES in features
        self.settings = settings
        self.rekey_requested = False
        self.closed = False
        self.sessions: dict[int, Session] = {}  # oldest first
        self._transmit, self._deliver, wake_by = host
        self._origin = origin
        self._stats = stats
        self._writer = Writer(stats.counters, limits.MAX_STORED_SOURCES, limits.MAX_STORED_BYTES)
        self._timers = Timers(wake_by)
        self._release_timer = Timer(self._timers)
        self._inbound = Inbound(features, self._timers, stats)
        self._reader = self._inbound.reader
        self._paths = Paths(origin.is_initiator, features, Timer(self._timers))
        self.paths = self._paths.by_number
        self.available = self._paths.available
        self._at_address = self._paths.at_address
        first = self._paths.add(self._make_path(origin.path, origin.address, now), True)
        self._outbound = Outbound(
            self._writer, self._reader, self.available, first, features, stats
        )
        self.encoder_rate = EncoderRate(self.available, self._outbound.scheduler, now)
        self._carrying: set[int] = set()  # the paths that have brought slots since the last rest
        self._created = now
        self.adopt(session, peer, settings, now)

    @property
    def path(self) -> Path:
        """The one in use."""
        return self._outbound.scheduler.current

    @property
    def protection(self) -> Protection:
        """That of the path in use."""
        return self._outbound.protections[self.path.number]

    @property
    def overhead(self) -> float:
        """The share that repair may add to the present traffic."""
        return self._outbound.budget.overhead

    @property
    def addresses(self) -> list[bytes]:
        return self._paths.addresses

    @property
    def heard_at(self) -> float:
        return max(self._created, *(self._reader.progress(number)[2] for number in self.paths))

    @property
    def traffic_this_session(self) -> tuple[int, int]:
        """The slots, and the packets of every kind, in both directions."""
        (slots, packets), before = self._traffic(), self._traffic_before_session
        return slots - before[0], packets - before[1]

    @property
    def is_busy(self) -> bool:
        """Whether repair is still owed, or datagrams are held."""
        protections = self._outbound.protections.values()
        return self.release_at < inf or any(each.is_busy for each in protections)

    @property
    def release_at(self) -> float:
        """When it will next give up on a gap."""
        return self._reader.wake_at()

    @property
    def linger_time(self) -> float:
        """How long packets that a CLOSE overtook can still be of use."""
        return self._inbound.deadline

    @property
    def sent_at(self) -> float | None:
        """When a datagram last left, to within a step."""
        return self._outbound.stepped_at

    def has_failed(self, now: float) -> bool:
        return not any(path.is_working(now) for path in self.paths.values())

    def adopt(self, session: Session, peer: Hello, settings: Settings, now: float) -> None:
        """Send with new keys and settings. Packets in flight under the old keys still count."""
        self._outbound.end_step(now)
        self.session = self.sessions[session.id] = session
        if len(self.sessions) > limits.MAX_SESSIONS:
            del self.sessions[next(iter(self.sessions))]
        self._traffic_before_session = self._traffic()
        self._stats.sessions += 1
        self.rekey_requested = False
        self.peer = peer
        self.settings = settings
        self._inbound.configure(peer.settings, settings, now)
        self._reader.set_sessions(tuple((s.id, s.opener) for s in reversed(self.sessions.values())))
        self._outbound.configure(session, settings, now)
        self._release(now, now)
        self._timers.ask_host(now)

    def note_handshake(self, round_trip: float, now: float) -> None:
        """The first pings wait behind MTU probes, so on a narrow link this is the truer figure."""
        self.path.model.note_round_trip(round_trip, now)
        self._inbound.peer_clock.note_round_trip(round_trip)

    def place_path(self, number: int, address: bytes, now: float) -> Path:
        """Open a path of the initiator's, or give it a new address."""
        self._outbound.end_step(now)
        if path := self.paths.get(number):
            self._paths.leaving.discard(number)
            self._move(path, address, now)
        else:
            path = self._open_path(number, address, now)
        self._timers.ask_host(now)
        return path

    def close_path(self, number: int, now: float) -> None:
        """It goes as soon as another can take over."""
        if number in self.paths:
            self._outbound.end_step(now)
            self._paths.leaving.add(number)
            self._close_leaving(now)
            self._timers.ask_host(now)

    def number_of(self, packet: bytes) -> int:
        """Return the full number behind a slot's or control packet's counter."""
        head, counter = wire.HEADER.unpack_from(packet)
        slots, controls, _ = self._reader.progress(head & wire.PATH_MASK)
        expected = slots if head & wire.KIND_MASK == wire.SLOT else controls
        return expected + wire.distance(counter, expected, wire.COUNTER_BITS)

    def send(self, runs: list[Run], now: float) -> None:
        if not self._outbound.follow(runs, now):
            self._outbound.start_step(runs, now)
            if self._paths.timer.at is None:
                self._watch_paths(now)
            self._timers.ask_host(now)

    def handle_packets(self, address: bytes, packets: Datagrams, now: float) -> list[bytes] | None:
        """Return the packets that are not of this connection, if there are any."""
        runs, events = self._reader.read(packets, self._at_address.get(address, 0), now)
        if runs:
            self._deliver(runs, now)
        return self._handle_events(events, address, now) if events else None

    def handle_timer(self, now: float) -> None:
        timers, has_one_path = self._timers, len(self.paths) == 1
        timers.note_wake_up(self.settings.deadline, now)
        if coalescing := self._outbound.coalescing:
            coalescing.put_off_timeout(now)
        if has_one_path and timers.any_due(now):
            self._fire_inbound_timers(now)
        if not has_one_path or timers.any_due(now):
            self._fire_timers(now)
        timers.ask_host(now)

    def put_off_timer(self, lateness: float, now: float) -> float:
        """Return when `handle_timer` is really due, which may be later than was asked for. A host
        that calls this tells how late its timer is, and then owes a call at that time only."""
        if coalescing := self._outbound.coalescing:
            coalescing.put_off_timeout(now)
        return self._timers.put_off(lateness, self.settings.deadline)

    def probe(self, path: Path, now: float) -> None:
        self._outbound.end_step(now)
        self._paths.probe(path, now)
        self._watch_paths(now)
        self._timers.ask_host(now)

    def ask_for_rekey(self, now: float) -> None:
        self._tell_every_path(Frame.REKEY, now)

    def rest(self, now: float) -> None:
        """Call about once a second."""
        if len(self.paths) > 1 and not self._origin.is_initiator:
            for number in list(self.paths):  # word that a path has closed can be lost
                if self.heard_at - self._reader.progress(number)[2] > limits.PEER_TIMEOUT:
                    self.close_path(number, now)
        is_sending = self.sent_at is not None and now - self.sent_at < DORMANT
        if not is_sending and self._inbound.is_dormant(now):
            return
        self._inbound.rest(self._paths.spread(self._carrying), now)
        self._carrying.clear()
        self._writer.rest(now)
        self.count()

    def count(self) -> None:
        """Bring the totals by path up to date."""
        for path in self.paths.values():
            self._stats.paths[self.label_of(path)].update(path.take_totals())

    def label_of(self, path: Path) -> str:
        """A responder counts by number, as its peers could make up any number of names."""
        return path.name if self._origin.is_initiator else str(path.number)

    def close(self, now: float) -> None:
        """Send all parity still owed, release what is held, and tell the peer."""
        self._outbound.finish(now)
        self._tell_every_path(Frame.CLOSE, now)
        self.closed = True
        self.abandon(now)

    def abandon(self, now: float) -> None:
        """Release what is held, and count what is still uncounted."""
        self._release(inf, now)
        self.count()

    def _make_path(self, number: int, address: bytes, now: float) -> Path:
        ip_overhead = self._origin.ip_overhead(address)
        halves = self._writer, self._inbound, self._transmit
        return Path(number, address, ip_overhead, *halves, self.settings, now)

    def _open_path(self, number: int, address: bytes, now: float) -> Path:
        path = self._paths.add(self._make_path(number, address, now), False)
        self._outbound.adopt(path)
        self._inbound.note_paths(len(self.available))
        return path

    def _close_leaving(self, now: float) -> None:
        for number in self._paths.closable():
            self.count()
            self._paths.close(number, now)
            self._paths.review(now)
            self._outbound.forget(number, now)
            self._paths.timer.set(None)
            self._inbound.note_paths(len(self.available))

    def _move(self, path: Path, address: bytes, now: float) -> None:
        path.move(address, self._origin.ip_overhead(address), now)
        self._paths.index()
        if path is self.path:
            self._inbound.forget_route()

    def _tell_every_path(self, kind: Frame, now: float) -> None:
        for path in self.paths.values():
            if path.is_proved:
                path.send_frames([wire.frame(kind)], now)

    def _send_due_feedback(self, now: float) -> None:
        for path in self.paths.values():
            if path.feedback.timer.fires(now):
                self._send_feedback(path, now)

    def _send_feedback(self, path: Path, now: float) -> None:
        """News of trouble goes by every path, as its own may be the one that has failed."""
        is_urgent = path.feedback.is_urgent or not path.is_proved
        frames, available = path.feedback.take_frames(now), self.available
        for carrier in self.paths.values():
            if carrier.is_proved and (
                carrier is path or (is_urgent and carrier.number in available)
            ):
                carrier.send_frames(frames, now)

    def _release(self, until: float, now: float) -> None:
        if runs := self._reader.expire(until):
            self._deliver(runs, now)
        if (release_at := self.release_at) < inf:
            self._release_timer.set(release_at)

    def _traffic(self) -> tuple[int, int]:
        slots = controls = 0
        for number in self._paths.ever_used:
            slots_in, controls_in, _ = self._reader.progress(number)
            slots += slots_in + self._writer.next_slot(number)
            controls += controls_in + self._writer.next_control(number)
        return slots, slots + controls

    def _watch_paths(self, now: float) -> None:
        if len(self.paths) > 1:
            self._review_paths(now)
            byte_rate = self.protection.meter.traffic.byte_rate
            self._paths.watch(byte_rate, self._outbound.stepped_at, now)

    def _review_paths(self, now: float) -> None:
        if self._paths.review(now):
            self._inbound.note_paths(len(self.available))

    def _fire_inbound_timers(self, now: float) -> None:
        """These change nothing that is decided for what we send."""
        if self._release_timer.fires(now):
            self._release(now, now)
        self._send_due_feedback(now)

    def _fire_timers(self, now: float) -> None:
        self._outbound.end_step(now)
        self._timers.due.clear()
        self._outbound.handle_timer(now)
        self._fire_inbound_timers(now)
        for path in self.paths.values():
            path.handle_timer(now)
        self._watch_paths(now)

    def _handle_events(self, events: list[_Event], address: bytes, now: float) -> list[bytes]:
        foreign = []
        if len(events) > 2:
            events = _without_older_acks(events)
        for kind, number, value, body in events:
            if kind == Event.ARRIVED:
                self._note_arrival(number, now)
            elif kind == Event.FOREIGN:
                foreign.append(body)
            elif kind == Event.HOLDING:
                self._release_timer.set_by(value)
            elif kind == Event.MOVED:
                self._handle_move(number, address, now)
            elif path := self.paths.get(number):
                try:
                    self._handle_event(path, address, kind, value, body, now)
                except ProtocolError:
                    self._stats.drops["protocol_violation"] += 1
        if len(self.paths) > 1:
            self._outbound.end_step(now)
            if self._paths.leaving:
                self._close_leaving(now)
            self._review_paths(now)
        # A timer lets one answer cover a whole burst. But on a busy host it would be late.
        if self._timers.slack > GRANULARITY:
            self._send_due_feedback(now)
        self._timers.ask_host(now)
        return foreign

    def _note_arrival(self, number: int, now: float) -> None:
        if path := self.paths.get(number):
            path.feedback.note_arrival(now)
            inbound = self._inbound
            if len(self.paths) > 1 and number not in self._carrying:
                self._carrying.add(number)
                inbound.note_lag(self._paths.spread(self._carrying))
            if (
                now >= inbound.look_from
                and inbound.look(now) is Verdict.IN_DOUBT
                and path.is_proved
            ):
                path.send_frames([wire.ping(wire.CLOCK_CHECK_SIZE, now)], now)

    def _handle_move(self, number: int, address: bytes, now: float) -> None:
        if not self._origin.is_initiator:
            self._outbound.end_step(now)
            path = self.paths.get(number) or self._open_path(number, address, now)
            self._paths.challenge(path, address, now)

    def _handle_event(
        self, path: Path, address: bytes, kind: int, value: float, body: bytes, now: float
    ) -> None:
        if kind == Event.URGENT:
            path.feedback.note_urgent(now)
            return
        self._outbound.end_step(now)
        if kind == Event.OVERTAKEN:
            slots = sum(self._reader.progress(number)[0] for number in self._paths.ever_used)
            self._inbound.note_overtaken(value, slots, now)
        elif kind == Frame.ACK and self._has_copies:
            self._outbound.handle_ack(Ack.decode(body), path, now)
        elif kind == Frame.REPORT:
            self._outbound.handle_report(Report.decode(body, self.features), path, now)
        elif kind == Frame.ASK and self._has_copies:
            path.feedback.ask = Ask.decode(body)._replace(path=path.number)
            path.feedback.note_arrival(now)
        elif kind == Frame.PING:
            path.handle_ping(body, int(value), address, now)
            if value == wire.PING_SIZE:
                self._inbound.peer_clock.note_ping(wire.clock(now) - int.from_bytes(body))
        elif kind == Frame.PONG:
            self._handle_pong(path, address, body, now)
        elif kind == Frame.PATH and Feature.PATHS in self.features:
            if not self._origin.is_initiator:
                self._paths.describe(path, body)
        elif kind == Frame.REKEY:
            self.rekey_requested = True
        elif kind == Frame.CLOSE:
            self.closed = True

    def _handle_pong(self, path: Path, address: bytes, body: bytes, now: float) -> None:
        clock, size = wire.unpack(wire.PONG, body)
        asked_at = wire.time_of(clock, now)
        self._inbound.peer_clock.note_round_trip(now - asked_at)
        if size == wire.CLOCK_CHECK_SIZE:
            return
        if self._origin.is_initiator:
            path.is_proved = True
        elif self._paths.is_proof(path, address, asked_at + TICK, size):
            was_proved, path.is_proved = path.is_proved, True
            if was_proved or address != path.address:
                self._move(path, address, now)
            self._paths.index()
        if path.is_proved:
            path.mtu.timer.set(path.mtu.timer.at)  # it has been left alone until now
            path.handle_pong(clock, size, now)


def _without_older_acks(events: list[_Event]) -> list[_Event]:
    """A later ACK says all that an earlier one does, and each costs a walk over the store."""
    newest = {event[3][:1]: event for event in events if event[0] == Frame.ACK}
    return [event for event in events if event[0] != Frame.ACK or newest[event[3][:1]] is event]
