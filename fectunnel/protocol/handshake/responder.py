"""The end that listens: `fectunnel recv`. It serves many initiators."""

import secrets
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

from fectunnel import limits
from fectunnel._native import FlowEntry, Inlet
from fectunnel.protocol import wire
from fectunnel.protocol.bucket import TokenBucket
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.events import Events
from fectunnel.protocol.handshake import hello
from fectunnel.protocol.handshake.hello import Envelope, Hello, VersionError
from fectunnel.protocol.handshake.noise import Handshake, HandshakeError
from fectunnel.protocol.host import Host
from fectunnel.protocol.path_manager import Origin
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Feature

UPKEEP_INTERVAL = 1.0


class Peer:
    __slots__ = ("connection", "flows", "id", "known_at")

    connection: Connection

    def __init__(self, connection_id: bytes) -> None:
        self.id = connection_id
        self.flows: dict[int, FlowEntry] = {}  # for its host
        self.known_at: list[bytes] = []  # its keys in the responder's table of addresses

    @property
    def address(self) -> bytes:
        return self.connection.path.address


class Server(Protocol):
    """What a responder needs from whoever runs it."""

    def transmit(self, packets: Datagrams, address: bytes, now: float) -> None: ...

    def ip_overhead(self, address: bytes) -> int: ...

    def welcome(self, peer: Peer, address: bytes, settings: Settings, cipher: str) -> Host:
        """Its timer must call the `handle_timer` of the peer's connection."""

    def farewell(self, peer: Peer) -> None: ...


@dataclass(frozen=True, slots=True)
class _Pending:
    """A handshake that has been answered. It may be a replay, so it changes nothing yet."""

    session: Session
    theirs: Hello
    settings: Settings
    connection_id: bytes
    address: bytes  # that the response went to


class Responder:
    def __init__(
        self,
        key: bytes,
        choices: Choices,
        server: Server,
        stats: Stats,
        routes: Collection[str] = (hello.DEFAULT_ROUTE,),
        features: Feature = hello.FEATURES,
        reverse_routes: Collection[str] = (),
    ) -> None:
        self.choices = choices
        self.routes = routes
        # For each reverse route, the peers that name it, with the route number that each gave it.
        self.subscribers: dict[str, dict[Peer, int]] = {name: {} for name in reverse_routes}
        self.max_peers = limits.MAX_PEERS
        self.peers: dict[bytes, Peer] = {}
        self._at_address: dict[bytes, Peer] = {}  # a guess that saves looking up each packet
        self.peer_at = self._at_address.get
        self.inlets: dict[bytes, Inlet] = {}  # of the same peers
        self._key = key
        self._envelope = Envelope(key)
        self._stats = stats
        self._server = server
        self._features = features
        self._by_session: dict[int, Peer] = {}
        self._pending: OrderedDict[int, _Pending] = OrderedDict()
        self._seen: OrderedDict[bytes, None] = OrderedDict()
        self._handshakes = TokenBucket(limits.HANDSHAKES_PER_SECOND)

    def handle_packets(self, address: bytes, packets: Datagrams, now: float) -> None:
        peer = self._at_address.get(address)
        others = peer.connection.handle_packets(address, packets, now) if peer else packets
        for packet in others or ():
            self._handle_other(address, packet, now)

    def handle_events(self, address: bytes, events: Events, now: float) -> None:
        """For a host that has itself given packets to one of the `inlets`."""
        for packet in self._at_address[address].connection.handle_events(address, events, now):
            self._handle_other(address, packet, now)

    def keep_up(self, now: float) -> None:
        """Call every UPKEEP_INTERVAL."""
        pending = self._pending
        while pending and (
            now - next(iter(pending.values())).session.created > limits.PENDING_HANDSHAKE_TIMEOUT
        ):
            pending.popitem(last=False)
        for peer in list(self.peers.values()):
            connection = peer.connection
            connection.rest(now)
            timeout = connection.linger_time if connection.closed else limits.PEER_TIMEOUT
            if now - connection.heard_at > timeout:
                self._remove(peer, now)
            elif connection.settings != self.choices.over(connection.peer.settings):
                connection.ask_for_rekey(now)

    def close(self, now: float) -> None:
        for peer in list(self.peers.values()):
            peer.connection.close(now)
            self._remove(peer, now)

    def _handle_other(self, address: bytes, packet: bytes, now: float) -> None:
        if not wire.SEAL_SIZE <= len(packet) <= limits.MAX_MTU:
            self._stats.drops["malformed"] += 1
            return
        (head,) = wire.WORD.unpack_from(packet)
        session_id = head & wire.SESSION_MASK & ~wire.PATH_MASK
        if head == wire.INITIATION and len(packet) >= hello.SMALLEST_PACKET:
            self._handle_initiation(address, packet, now)
        elif head & wire.KIND_MASK not in (wire.SLOT, wire.CONTROL):
            self._stats.drops["malformed"] += 1
        elif peer := self._by_session.get(session_id) or self._confirm(
            session_id, address, packet, now
        ):
            if peer.connection.handle_packets(address, [packet], now):
                self._stats.drops["unknown_session"] += 1  # it names a path, without that feature
            self._note_addresses(peer)

    def _note_addresses(self, peer: Peer) -> None:
        self._forget_addresses(peer)
        peer.known_at = peer.connection.addresses
        self._at_address.update(dict.fromkeys(peer.known_at, peer))
        self.inlets.update(dict.fromkeys(peer.known_at, peer.connection.inlet))

    def _forget_addresses(self, peer: Peer) -> None:
        for address in peer.known_at:
            if self._at_address.get(address) is peer:
                del self._at_address[address], self.inlets[address]

    def _subscribe(self, peer: Peer, names: tuple[str, ...]) -> None:
        for name, peers in self.subscribers.items():
            if name in names:
                peers[peer] = hello.reverse_number(names.index(name))
            else:
                peers.pop(peer, None)

    def _remove(self, peer: Peer, now: float) -> None:
        self._subscribe(peer, ())
        self._forget_addresses(peer)
        del self.peers[peer.id]
        for session_id in peer.connection.sessions:
            del self._by_session[session_id]
        peer.connection.abandon(now)
        self._server.farewell(peer)
        del peer.connection  # its host refers to the peer, and that cycle would hold memory

    def _handle_initiation(self, address: bytes, packet: bytes, now: float) -> None:
        drops, mac = self._stats.drops, packet[-hello.MAC_SIZE :]
        if (message := self._envelope.unwrap(packet)) is None:
            drops["bad_handshake"] += 1
        elif mac in self._seen:
            drops["replayed"] += 1
        elif not self._handshakes.take(now):
            drops["handshake_rate"] += 1
        else:
            self._seen[mac] = None
            if len(self._seen) > limits.REMEMBERED_HANDSHAKES:
                self._seen.popitem(last=False)
            try:
                self._respond(address, message, now)
                self._stats.handshakes_received = self._stats.handshakes_received.plus(packet)
            except HandshakeError:
                drops["bad_handshake"] += 1
            except VersionError:
                drops["other_version"] += 1
            except wire.ProtocolError:
                drops["protocol_violation"] += 1

    def _respond(self, address: bytes, message: bytes, now: float) -> None:
        handshake = Handshake(self._key)
        theirs = Hello.decode(handshake.read(message))
        peer = self.peers.get(theirs.connection_id)
        if peer is None and len(self.peers) >= self.max_peers:
            self._stats.drops["peer_limit"] += 1
            return
        ours = Hello(
            hello.new_session_id(self._by_session, self._pending),
            peer.id if peer else secrets.token_bytes(hello.CONNECTION_ID_SIZE),
            self.choices.over(theirs.settings),
            tuple(name if name in self.routes else "" for name in theirs.routes),
            self._features,
            tuple(name if name in self.subscribers else "" for name in theirs.reverse_routes),
        )
        packet = self._envelope.wrap(wire.RESPONSE | theirs.session, handshake.write(ours.encode()))
        self._server.transmit([packet], address, now)
        self._stats.handshakes_sent = self._stats.handshakes_sent.plus(packet)
        receive_key, send_key = handshake.split()
        cipher = hello.agreed_cipher(self._features, theirs.features)
        session = Session(ours.session, theirs.session, send_key, receive_key, now, cipher)
        self._pending[session.id] = _Pending(
            session, theirs, ours.settings, ours.connection_id, address
        )
        if len(self._pending) > limits.MAX_PENDING_HANDSHAKES:
            self._pending.popitem(last=False)

    def _confirm(self, session_id: int, address: bytes, packet: bytes, now: float) -> Peer | None:
        """Put a pending session to use, if this packet proves that the initiator holds it."""
        drops = self._stats.drops
        pending = self._pending.get(session_id)
        if pending is None:
            drops["unknown_session"] += 1
            return None
        session, theirs = pending.session, pending.theirs
        peer = self.peers.get(pending.connection_id)
        number = peer.connection.number_of(packet) if peer else wire.HEADER.unpack_from(packet)[1]
        if session.open(packet, number) is None:
            drops["bad_authentication"] += 1
            return None
        del self._pending[session_id]
        if peer is not None and session.created >= peer.connection.session.created:
            for old in peer.connection.sessions:
                del self._by_session[old]
            peer.connection.adopt(session, theirs, pending.settings, now)
        elif peer is not None or pending.connection_id == theirs.connection_id:
            drops["unknown_session"] += 1  # a newer session came first, or the connection ended
            return None
        elif len(self.peers) >= self.max_peers:
            drops["peer_limit"] += 1
            return None
        else:
            peer = self.peers[pending.connection_id] = Peer(pending.connection_id)
            features = self._features & theirs.features
            path = packet[3] & wire.PATH_MASK if Feature.PATHS in features else 0
            peer.connection = Connection(
                session,
                theirs,
                pending.settings,
                features,
                Origin(False, path, pending.address, self._server.ip_overhead),
                self._server.welcome(peer, address, pending.settings, session.cipher),
                self._stats,
                now,
            )
            peer.connection.note_handshake(now - session.created, now)
        self._by_session.update(dict.fromkeys(peer.connection.sessions, peer))
        self._subscribe(peer, theirs.reverse_routes)
        return peer
