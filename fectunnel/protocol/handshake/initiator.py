"""The end that connects: `fectunnel send`. It makes every handshake."""

import copy
import logging
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Inlet, Step
from fectunnel.protocol import wire
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.events import Events
from fectunnel.protocol.handshake import hello, shortfalls
from fectunnel.protocol.handshake.hello import Envelope, Hello, VersionError
from fectunnel.protocol.handshake.noise import Handshake, HandshakeError
from fectunnel.protocol.handshake.waiting import WaitingRoom
from fectunnel.protocol.host import Host
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path_manager import Origin
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Feature, Priority, Run

log = logging.getLogger(__name__)

KEEPALIVE_INTERVAL = 10.0
# An end that only receives learns of a restarted peer or a new NAT mapping by nothing else.
_REVERSE_KEEPALIVE_INTERVAL = 1.0
_FIRST_RETRY = 0.1
_BUSY_RETRY = 0.25  # the longest wait between handshakes while there are datagrams to carry
_IDLE_RETRY = 2.0
_UPKEEP_INTERVAL = 1.0
# Replies go to a new address only once it is proved, and each packet from it allows another try.
_PROOF_TIME = 5.0
_BACKUP_TIME = 10.0  # on a backup with a peer that has one path, before the others are tried again
_DAY = 86_400


class _Way(NamedTuple):
    """A path, as the host describes it."""

    address: bytes
    ip_overhead: int
    name: str
    priority: Priority


class Initiator:
    """It does nothing until it has been given an address by `change_path`."""

    def __init__(
        self,
        key: bytes,
        settings: Settings,
        host: Host,
        stats: Stats,
        now: float,
        routes: tuple[str, ...] = (hello.DEFAULT_ROUTE,),
        features: Feature = hello.FEATURES,
        reverse_routes: tuple[str, ...] = (),
    ) -> None:
        self.connection: Connection | None = None
        self.inlets: dict[bytes, Inlet] = {}  # the connection's, at each path's address
        self._unanswered_since: float | None = now  # while handshakes are being tried
        self.settings = settings
        self._key = key
        self._envelope = Envelope(key)
        self._routes = routes
        self._reverse_routes = reverse_routes
        self._keepalive = _REVERSE_KEEPALIVE_INTERVAL if reverse_routes else KEEPALIVE_INTERVAL
        self._stats = stats
        self._features = features
        self._host = host
        self._ways: dict[int, _Way] = {}
        self._said_unpaced = False
        self._turn = 0  # handshakes take the paths in turn
        self._waiting = WaitingRoom(stats)
        self._attempts: dict[int, tuple[Handshake, float, Settings]] = {}  # oldest first
        self._attempted_at = -inf
        self._is_closed = False
        self._retry = 0.0
        self._upkeep_at = now

    @property
    def silent_since(self) -> float:
        """Since when handshakes have been overdue and nothing else has been answered, or inf."""
        if (since := self._unanswered_since) is None:
            return inf
        if self.connection is None:
            return since
        paths = self.connection.paths.values()
        round_trip = max(path.model.round_trip for path in paths)
        return max(since + round_trip, *(path.answered_at for path in paths))

    def path_silent_since(self, number: int) -> float:
        """The same for one path, which may have failed while the others work."""
        path = self.connection.paths.get(number) if self.connection else None
        if path is None or len(self._ways) == 1 or not self._has_paths:
            return self.silent_since
        return inf if path.fails_at is None else path.fails_at

    def has_heard(self, number: int, since: float) -> bool:
        connection = self.connection
        path = connection.paths.get(number, connection.path) if connection else None
        return path is not None and path.answered_at > since

    def change_path(
        self,
        address: bytes,
        ip_overhead: int,
        now: float,
        number: int = 0,
        name: str = "0",
        priority: Priority = Priority.MAIN,
    ) -> None:
        """Learn of a path, or of a new address at either end of it."""
        known, way = self._ways.get(number), _Way(address, ip_overhead, name, priority)
        self._ways[number] = way
        self._index_inlets()
        if self.connection and known is None:
            shortfalls.check_paths(len(self._ways), self.connection.features)
        if priority is Priority.STANDBY and (known is None or known.priority is not priority):
            megabytes = _daily_bytes(way) / 1e6
            log.info("path %s is on standby; its probes cost about %.1f MB a day", name, megabytes)
            if self.connection:
                shortfalls.check_standby(self.connection.features)
        self._retry = 0.0
        if self.connection and (self._has_paths or self.connection.path.address == address):
            self.connection.probe(self._place(self.connection, number, now), now)
        self._set_timer(now)

    def remove_path(self, number: int, now: float) -> None:
        way = self._ways.pop(number, None)
        if self.connection and self._has_paths:
            self.connection.close_path(number, now)
        elif self.connection and way and self.connection.path.address == way.address:
            self._start_handshakes(now)

    def configure(self, settings: Settings, now: float) -> None:
        """Change the settings. They take effect with a handshake, which tells the peer."""
        if settings != self.settings:
            self.settings = settings
            self._attempts.clear()
            self._start_handshakes(now)

    def send(self, runs: list[Run], now: float) -> Step | None:
        if self._retry > _BUSY_RETRY:
            self._retry = _BUSY_RETRY
            self._set_timer(now)
        if self.connection:
            return self.connection.send(runs, now)
        self._waiting.add(runs, now)
        return None

    def close(self, now: float) -> None:
        self._waiting.trim(inf)
        self._is_closed = True
        if self.connection:
            self.connection.close(now)
            self._set_connection(None)

    def handle_packets(self, address: bytes, packets: Datagrams, now: float) -> None:
        connection = self.connection
        others = connection.handle_packets(address, packets, now) if connection else packets
        if others is not None:
            self._handle_rest(address, others, now)

    def handle_events(self, address: bytes, events: Events, now: float) -> None:
        """For a host that has itself given packets to one of the `inlets`."""
        if self.connection:
            self._handle_rest(address, self.connection.handle_events(address, events, now), now)

    def handle_timer(self, now: float) -> None:
        if connection := self.connection:
            connection.handle_timer(now)
            # A restarted peer cannot answer packets that it has no key for: only silence shows it.
            if connection.has_failed(now):
                self._start_handshakes(now)
            if now >= self._upkeep_at:
                self._keep_up(connection, now)
        else:
            self._waiting.trim(now)
        if self._ways and now >= self._retry_at:
            self._initiate(now)
        self._set_timer(now)

    @property
    def _retry_at(self) -> float:
        """The wait is for a round of all the paths, or many dead ones would hold up the rest."""
        if self._unanswered_since is None or self._is_closed:
            return inf
        wait = max(self._retry / len(self._ways), min(self._retry, _FIRST_RETRY))
        return self._attempted_at + wait

    @property
    def timer_at(self) -> float:
        """When `handle_timer` is next due, but for its connection's own timers."""
        upkeep_at = self._upkeep_at if self.connection else inf
        return min(self._retry_at, upkeep_at) if self._ways else inf

    def _set_timer(self, now: float) -> None:
        if self._ways:
            self._host.wake_by(self.timer_at, now)

    def _handle_rest(self, address: bytes, others: Datagrams, now: float) -> None:
        """Take the packets that the connection has left, and any wish of the peer's."""
        for packet in others:
            self._handle_other(address, packet, now)
        if self.connection and self.connection.closed:
            log.info("the far end has stopped")
            self._disconnect(now)
            self._start_handshakes(now)
        elif self.connection and self.connection.rekey_requested:
            self._start_handshakes(now)

    def _handle_other(self, address: bytes, packet: bytes, now: float) -> None:
        if not wire.SEAL_SIZE <= len(packet) <= limits.MAX_MTU:
            self._stats.drops["malformed"] += 1
            return
        (head,) = wire.WORD.unpack_from(packet)
        kind, session_id = head & wire.KIND_MASK, head & wire.SESSION_MASK
        connection = self.connection
        number = next((n for n, way in self._ways.items() if way.address == address), None)
        if kind == wire.RESPONSE and session_id in self._attempts and number is not None:
            self._handle_response(session_id, number, packet, now)
        elif connection and connection.handle_packets(address, [packet], now) in (None, []):
            pass  # it followed the response that made its session
        elif kind == wire.RESPONSE and self._envelope.unwrap(packet) is not None:
            self._stats.drops["replayed"] += 1  # or the answer to a retry, after the first one's
        else:
            self._stats.drops["unknown_session"] += 1

    def _keep_up(self, connection: Connection, now: float) -> None:
        self._upkeep_at = now + _UPKEEP_INTERVAL
        slots, packets = connection.traffic_this_session
        key_is_old = slots and now - connection.session.created > limits.REKEY_AFTER_SECONDS
        on_backup = connection.path.priority is not Priority.MAIN and not self._has_paths
        if (
            key_is_old
            or packets > limits.REKEY_AFTER_PACKETS
            or (on_backup and now - connection.session.created > _BACKUP_TIME)
        ):
            self._start_handshakes(now)
        for path in connection.paths.values():
            is_new = path.started_at is not None and now - path.started_at < _PROOF_TIME
            usual = self._keepalive if path.number in connection.available else KEEPALIVE_INTERVAL
            is_quiet = now - path.answered_at >= (_UPKEEP_INTERVAL / 2 if is_new else usual)
            is_due = is_quiet and path.awaiting_since is None
            # Even an idle tunnel must find out that a path has come or come back.
            if is_due or (len(connection.paths) > 1 and not path.is_working(now)):
                connection.probe(path, now)
        connection.rest(now)
        if packets > limits.REJECT_AFTER_PACKETS:
            self._disconnect(now)

    def _start_handshakes(self, now: float) -> None:
        if self._unanswered_since is None:
            self._unanswered_since = now
            self._retry, self._turn = 0.0, 0
            self._set_timer(now)

    def _initiate(self, now: float) -> None:
        """Each attempt is a new handshake, so the responder can refuse every repeated one."""
        connection = self.connection
        session_id = hello.new_session_id(self._attempts, connection.sessions if connection else ())
        connection_id = connection.peer.connection_id if connection else hello.NO_CONNECTION
        handshake = Handshake(self._key)
        ours = Hello(
            session_id,
            connection_id,
            self.settings,
            self._routes,
            self._features,
            self._reverse_routes,
        )
        packet = self._envelope.wrap(wire.INITIATION, handshake.write(ours.encode()))
        ways = self._ways_for_handshakes(now)
        self._host.transmit([packet], ways[self._turn % len(ways)].address, now)
        self._turn += 1
        self._stats.handshakes_sent = self._stats.handshakes_sent.plus(packet)
        self._attempts[session_id] = handshake, now, self.settings
        if len(self._attempts) > limits.MAX_HANDSHAKE_ATTEMPTS:
            del self._attempts[next(iter(self._attempts))]
        self._attempted_at = now
        longest = _BUSY_RETRY if self._waiting else _IDLE_RETRY
        self._retry = min(max(1.5 * self._retry, _FIRST_RETRY), longest)

    def _ways_for_handshakes(self, now: float) -> list[_Way]:
        """New keys come by a path that works: behind a load balancer, another may reach a
        replica that does not know this connection."""
        paths = self.connection.available if self.connection and self._has_paths else {}
        working = [way for n, way in self._ways.items() if n in paths and paths[n].is_working(now)]
        return sorted(working or self._ways.values(), key=lambda way: way.priority)

    def _handle_response(self, session_id: int, number: int, packet: bytes, now: float) -> None:
        attempt, started, settings = self._attempts[session_id]
        handshake = copy.copy(attempt)  # a bad response must not spoil the attempt
        try:
            if (message := self._envelope.unwrap(packet)) is None:
                raise HandshakeError
            theirs = Hello.decode(handshake.read(message))
        except HandshakeError:
            self._stats.drops["bad_handshake"] += 1
        except VersionError:
            self._stats.drops["other_version"] += 1
        except wire.ProtocolError:
            self._stats.drops["protocol_violation"] += 1
        else:
            self._stats.handshakes_received = self._stats.handshakes_received.plus(packet)
            cipher = hello.agreed_cipher(self._features, theirs.features)
            session = Session(session_id, theirs.session, *handshake.split(), now, cipher)
            self._connect(session, theirs, settings, number, now - started, now)

    def _connect(
        self,
        session: Session,
        theirs: Hello,
        settings: Settings,
        number: int,
        round_trip: float,
        now: float,
    ) -> None:
        self._attempts.clear()
        self._unanswered_since = None
        way = self._ways[number]
        features = self._features & theirs.features
        connection = self.connection
        if connection and connection.peer.connection_id == theirs.connection_id:
            connection.adopt(session, theirs, settings, now)
            if not self._has_paths and connection.path.address != way.address:
                log.info("traffic now goes by path %s", way.name)
                connection.count()  # under the old name
                self._place(connection, number, now)
        else:
            self._disconnect(now)
            origin = Origin(
                True, number if Feature.PATHS in features else 0, way.address, self._overhead
            )
            connection = Connection(
                session, theirs, settings, features, origin, self._host, self._stats, now
            )
            self._set_connection(connection)
            path = connection.path
            path.name, path.priority = way.name, way.priority
            connection.note_handshake(round_trip, now)
            log.info(
                "connected; the round trip is %.1f ms; cipher: %s", round_trip * 1e3, session.cipher
            )
            shortfalls.check_routes(self._routes, self._reverse_routes, theirs)
            shortfalls.check_paths(len(self._ways), features)
            if any(way.priority is Priority.STANDBY for way in self._ways.values()):
                shortfalls.check_standby(features)
        if settings.release == "paced" and not features and not self._said_unpaced:
            self._said_unpaced = True
            log.warning("the far end is too old for paced release, and releases in order instead")
        # The responder uses new keys only once a packet shows that we hold them.
        first = connection.paths.get(number, connection.path)
        first.awaiting_since = None
        new = self._ways.keys() - connection.paths.keys() if self._has_paths else ()
        for path in first, *[self._place(connection, other, now) for other in new]:
            connection.probe(path, now)
        self.handle_timer(now)
        if runs := self._waiting.take(now):
            connection.send(runs, now)
        self._waiting.max_age = settings.deadline

    @property
    def _has_paths(self) -> bool:
        return self.connection is not None and Feature.PATHS in self.connection.features

    def _overhead(self, address: bytes) -> int:
        return next(way.ip_overhead for way in self._ways.values() if way.address == address)

    def _place(self, connection: Connection, number: int, now: float) -> Path:
        way = self._ways[number]
        path = connection.place_path(number if self._has_paths else 0, way.address, now)
        path.name, path.priority = way.name, way.priority
        return path

    def _disconnect(self, now: float) -> None:
        if self.connection:
            self.connection.abandon(now)
            self._set_connection(None)

    def _set_connection(self, connection: Connection | None) -> None:
        self.connection = connection
        self._index_inlets()

    def _index_inlets(self) -> None:
        self.inlets.clear()
        if connection := self.connection:
            self.inlets.update({way.address: connection.inlet for way in self._ways.values()})


def _daily_bytes(way: _Way) -> float:
    """Of keepalives: each is a PING with the path's description, and a PONG."""
    ping = wire.PING_SIZE + wire.FRAME.size + 1 + len(way.name)
    pong = wire.SEAL_SIZE + wire.FRAME.size + wire.PONG.size
    return (2 * way.ip_overhead + ping + pong) * _DAY / KEEPALIVE_INTERVAL
