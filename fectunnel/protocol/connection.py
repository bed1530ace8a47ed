"""One connection between two ends. It outlives changes of key and of address."""

from functools import partial
from math import inf

from fectunnel import limits
from fectunnel._native import Inlet, Step, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.encoder_rate import EncoderRate
from fectunnel.protocol.events import EventHandler
from fectunnel.protocol.handshake.hello import Hello
from fectunnel.protocol.host import Host
from fectunnel.protocol.inbound import DORMANT, Inbound
from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path_manager import Origin, PathManager
from fectunnel.protocol.paths import Paths
from fectunnel.protocol.repair.protection import Protection
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import Timer, Timers
from fectunnel.protocol.wire import Datagrams, Feature, Frame, Run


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
        self.settings = settings
        self.sessions: dict[int, Session] = {}  # oldest first
        self._stats = stats
        self._writer = Writer(stats.counters, limits.MAX_STORED_SOURCES, limits.MAX_STORED_BYTES)
        self._timers = Timers(host.wake_by)
        inbound = self._inbound = Inbound(features, self._timers, host.deliver, stats)
        self._reader = inbound.reader
        paths = self._paths = Paths(origin.is_initiator, features, Timer(self._timers))
        self.paths, self.available = paths.by_number, paths.available
        make_path = partial(_make_path, origin, self._writer, inbound, host)
        first = paths.add(make_path(origin.path, origin.address, settings, now), True)
        outbound = self._outbound = Outbound(
            self._writer, self._reader, self.available, first, features, stats
        )
        self._manager = PathManager(paths, make_path, inbound, outbound, origin, stats)
        self.count, self.label_of = self._manager.count, self._manager.label_of
        self._events = EventHandler(self._manager, inbound, outbound, stats)
        # A host may give packets to the inlet itself, and then owes its events to `handle_events`.
        self.inlet = Inlet(self._reader, paths.at_address, host.flows, host.deliver)
        self.handle_events = self._events.handle
        self.encoder_rate = EncoderRate(self.available, outbound.scheduler, now)
        self._created = now
        self.adopt(session, peer, settings, now)

    @property
    def closed(self) -> bool:
        return self._events.closed

    @property
    def rekey_requested(self) -> bool:
        return self._events.rekey_requested

    @property
    def path(self) -> Path:
        """The one in use."""
        return self._outbound.scheduler.current

    @property
    def protection(self) -> Protection:
        """That of the path in use."""
        return self._outbound.protection

    @property
    def overhead(self) -> float:
        """The share that repair may add to the present traffic."""
        return self._outbound.budget.overhead

    @property
    def addresses(self) -> list[bytes]:
        return self._paths.addresses

    @property
    def heard_at(self) -> float:
        return max(self._created, *map(self._reader.heard_at, self.paths))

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
        self._events.rekey_requested = False
        self.peer = peer
        self.settings = settings
        self._inbound.configure(peer.settings, settings, now)
        self._reader.set_sessions(tuple((s.id, s.opener) for s in reversed(self.sessions.values())))
        self._outbound.configure(session, settings, now)
        self._inbound.release(now, now)
        self._timers.ask_host(now)

    def note_handshake(self, round_trip: float, now: float) -> None:
        """The first pings wait behind MTU probes, so on a narrow link this is the truer figure."""
        self.path.model.note_round_trip(round_trip, now)
        self._inbound.peer_clock.note_round_trip(round_trip)

    def place_path(self, number: int, address: bytes, now: float) -> Path:
        """Open a path of the initiator's, or give it a new address."""
        self._outbound.end_step(now)
        path = self._manager.place(number, address, now)
        self._timers.ask_host(now)
        return path

    def close_path(self, number: int, now: float) -> None:
        """It goes as soon as another can take over."""
        if number in self.paths:
            self._outbound.end_step(now)
            self._paths.leaving.add(number)
            self._manager.close_leaving(now)
            self._timers.ask_host(now)

    def number_of(self, packet: bytes) -> int:
        """Return the full number behind a slot's or control packet's counter."""
        head, counter = wire.HEADER.unpack_from(packet)
        path, is_slot = head & wire.PATH_MASK, head & wire.KIND_MASK == wire.SLOT
        expected = self._reader.next_slot(path) if is_slot else self._reader.next_control(path)
        return expected + wire.distance(counter, expected, wire.COUNTER_BITS)

    def send(self, runs: list[Run], now: float) -> Step:
        """Return the step, which a host may itself ask to `follow` for later batches."""
        outbound = self._outbound
        if not outbound.step.follow(runs, now):
            outbound.start_step(runs, now)
            if self._paths.timer.at is None:
                self._manager.watch(now)
            self._timers.ask_host(now)
        return outbound.step

    def handle_packets(self, address: bytes, packets: Datagrams, now: float) -> list[bytes] | None:
        """Return the packets that are not of this connection, if there are any."""
        events = self.inlet.read(address, packets, now)
        return self.handle_events(address, events, now) if events else None

    def handle_timer(self, now: float) -> None:
        timers = self._timers
        timers.note_wake_up(self.settings.deadline, now)
        if coalescing := self._outbound.coalescing:
            coalescing.put_off_timeout(now)
        # Among several paths, time alone can change which is best, so each wake-up ends the step.
        has_one_path = len(self.paths) == 1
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

    def end_step(self, now: float) -> None:
        """Call when the host's `socket_for` would answer otherwise."""
        self._outbound.end_step(now)
        self._timers.ask_host(now)

    def probe(self, path: Path, now: float) -> None:
        self._outbound.end_step(now)
        self._paths.probe(path, now)
        self._manager.watch(now)
        self._timers.ask_host(now)

    def ask_for_rekey(self, now: float) -> None:
        self._manager.tell_every_path(Frame.REKEY, now)

    def rest(self, now: float) -> None:
        """Call about once a second."""
        if len(self.paths) > 1 and not self._manager.origin.is_initiator:
            for number in list(self.paths):  # word that a path has closed can be lost
                if self.heard_at - self._reader.heard_at(number) > limits.PEER_TIMEOUT:
                    self.close_path(number, now)
        is_sending = self.sent_at is not None and now - self.sent_at < DORMANT
        if not is_sending and self._inbound.is_dormant(now):
            return
        self._inbound.rest(self._paths.spread(self._events.carrying), now)
        self._events.carrying.clear()
        self._writer.rest(now)
        self.count()

    def close(self, now: float) -> None:
        """Send all parity still owed, release what is held, and tell the peer."""
        self._outbound.finish(now)
        self._manager.tell_every_path(Frame.CLOSE, now)
        self._events.closed = True
        self.abandon(now)

    def abandon(self, now: float) -> None:
        """Release what is held, and count what is still uncounted."""
        self._outbound.step.end()
        self._inbound.release(inf, now)
        self.count()

    def _traffic(self) -> tuple[int, int]:
        slots = controls = 0
        for number in self._paths.ever_used:
            slots += self._reader.next_slot(number) + self._writer.next_slot(number)
            controls += self._reader.next_control(number) + self._writer.next_control(number)
        return slots, slots + controls

    def _fire_inbound_timers(self, now: float) -> None:
        """These change nothing that is decided for what we send."""
        if self._inbound.release_timer.fires(now):
            self._inbound.release(now, now)
        self._paths.send_due_feedback(now)

    def _fire_timers(self, now: float) -> None:
        self._outbound.end_step(now)
        self._timers.due.clear()
        self._outbound.handle_timer(now)
        self._fire_inbound_timers(now)
        for path in self.paths.values():
            path.handle_timer(now)
        self._manager.watch(now)


def _make_path(
    origin: Origin,
    writer: Writer,
    inbound: Inbound,
    host: Host,
    number: int,
    address: bytes,
    settings: Settings,
    now: float,
) -> Path:
    return Path(number, address, origin.ip_overhead(address), writer, inbound, host, settings, now)
