"""The end that listens: `fectunnel recv`. It serves many initiators."""

import secrets
from collections import OrderedDict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import inf

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.bucket import TokenBucket
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake import hello
from fectunnel.protocol.handshake.hello import Envelope, Hello, VersionError
from fectunnel.protocol.handshake.noise import Handshake, HandshakeError
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Frame

UPKEEP_INTERVAL = 1.0


@dataclass(slots=True, eq=False)
class Peer:
    id: bytes
    connection: Connection
    address: bytes  # where its newest packet came from


@dataclass(frozen=True, slots=True)
class _Pending:
    """A handshake that has been answered. It may be a replay, so it changes nothing yet."""

    session: Session
    theirs: Hello
    settings: Settings
    connection_id: bytes


class Responder:
    """Callers attend to the connection of each peer that a call returns, and keep its timer."""

    def __init__(
        self,
        key: bytes,
        choices: Choices,
        stats: Stats,
        ip_overhead: Callable[[bytes], int],
        routes: Collection[str] = (hello.DEFAULT_ROUTE,),
    ) -> None:
        self.choices = choices
        self.routes = routes
        self.max_peers = limits.MAX_PEERS
        self.peers: dict[bytes, Peer] = {}
        self.at_address: dict[bytes, Peer] = {}  # a guess that saves looking up each packet
        self.responses: list[bytes] = []  # for the address that the last packets came from
        self._key = key
        self._envelope = Envelope(key)
        self._stats = stats
        self._ip_overhead = ip_overhead
        self._by_session: dict[int, tuple[Peer, Session]] = {}
        self._pending: OrderedDict[int, _Pending] = OrderedDict()
        self._seen: OrderedDict[bytes, None] = OrderedDict()
        self._handshakes = TokenBucket(limits.HANDSHAKES_PER_SECOND)

    def handle_packets(self, address: bytes, packets: list[bytes], now: float) -> set[Peer]:
        touched = set()
        packets = list(packets)
        while True:
            if peer := self.at_address.get(address):
                peer.connection.read_slots(packets, now)
                touched.add(peer)
            if not packets:
                return touched
            if peer := self._handle_packet(address, packets.pop(0), now):
                touched.add(peer)

    def keep_up(self, now: float) -> list[Peer]:
        """Call every UPKEEP_INTERVAL. Returns the peers that have ended or have packets."""
        pending = self._pending
        while pending and (
            now - next(iter(pending.values())).session.created > limits.PENDING_HANDSHAKE_TIMEOUT
        ):
            pending.popitem(last=False)
        touched = []
        for peer in list(self.peers.values()):
            connection = peer.connection
            connection.inbound.rest(now)
            # A closed connection stays for a while, for packets that its CLOSE overtook.
            timeout = connection.inbound.deadline if connection.closed else limits.PEER_TIMEOUT
            if now - connection.heard_at > timeout:
                self._remove(peer)
                touched.append(peer)
            elif connection.settings != self.choices.over(connection.peer.settings):
                connection.send_frame(Frame.REKEY)
                touched.append(peer)
        return touched

    def _handle_packet(self, address: bytes, packet: bytes, now: float) -> Peer | None:
        if not wire.SEAL_SIZE <= len(packet) <= limits.MAX_MTU:
            self._stats.drops["malformed"] += 1
            return None
        (head,) = wire.WORD.unpack_from(packet)
        session_id = head & wire.SESSION_MASK
        if head == wire.INITIATION and len(packet) >= hello.SMALLEST_PACKET:
            self._handle_initiation(packet, now)
        elif head & wire.KIND_MASK not in (wire.SLOT, wire.CONTROL):
            self._stats.drops["malformed"] += 1
        elif known := self._by_session.get(session_id) or self._confirm(
            session_id, address, packet, now
        ):
            peer, session = known
            if peer.connection.handle_packet(session, packet, now):
                self._place(peer, address)
            return peer
        return None

    def _place(self, peer: Peer, address: bytes) -> None:
        if address != peer.address:
            self._leave_address(peer)
            peer.address = address
            peer.connection.set_ip_overhead(self._ip_overhead(address))
        self.at_address[address] = peer

    def _leave_address(self, peer: Peer) -> None:
        if self.at_address.get(peer.address) is peer:
            del self.at_address[peer.address]

    def _remove(self, peer: Peer) -> None:
        self._leave_address(peer)
        del self.peers[peer.id]
        for session_id in peer.connection.sessions:
            del self._by_session[session_id]
        peer.connection.inbound.expire(inf)

    def _handle_initiation(self, packet: bytes, now: float) -> None:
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
                self._respond(message, now)
                self._stats.received.handshake.add(len(packet))
            except HandshakeError:
                drops["bad_handshake"] += 1
            except VersionError:
                drops["other_version"] += 1
            except wire.ProtocolError:
                drops["protocol_violation"] += 1

    def _respond(self, message: bytes, now: float) -> None:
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
        )
        packet = self._envelope.wrap(wire.RESPONSE | theirs.session, handshake.write(ours.encode()))
        self.responses.append(packet)
        self._stats.sent.handshake.add(len(packet))
        receive_key, send_key = handshake.split()
        session = Session(ours.session, theirs.session, send_key, receive_key, now)
        self._pending[session.id] = _Pending(session, theirs, ours.settings, ours.connection_id)
        if len(self._pending) > limits.MAX_PENDING_HANDSHAKES:
            self._pending.popitem(last=False)

    def _confirm(
        self, session_id: int, address: bytes, packet: bytes, now: float
    ) -> tuple[Peer, Session] | None:
        """Put a pending session to use, if this packet proves that the initiator holds it."""
        drops = self._stats.drops
        pending = self._pending.get(session_id)
        if pending is None:
            drops["unknown_session"] += 1
            return None
        session, theirs = pending.session, pending.theirs
        peer = self.peers.get(pending.connection_id)
        index = peer.connection.unseen(packet) if peer else wire.HEADER.unpack_from(packet)[1]
        if index is None or session.open(packet, index) is None:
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
            overhead = self._ip_overhead(address)
            connection = Connection(session, theirs, pending.settings, overhead, self._stats, now)
            peer = self.peers[pending.connection_id] = Peer(
                pending.connection_id, connection, address
            )
        self._by_session.update({s.id: (peer, s) for s in peer.connection.sessions.values()})
        return peer, session
