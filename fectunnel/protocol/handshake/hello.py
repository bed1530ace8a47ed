"""The two handshake packets: their envelope, and what each end says inside."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Container
from dataclasses import dataclass
from struct import Struct

from fectunnel import ciphers, limits
from fectunnel.protocol import wire
from fectunnel.protocol.handshake.noise import PUBLIC_KEY_SIZE
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Feature, Frame, ProtocolError

FEATURES = Feature.COPIES | Feature.MIXES | Feature.PATHS | Feature.BYTE_COUNTS | Feature.STANDBY
if ciphers.has_chacha():
    FEATURES |= Feature.CHACHA | (Feature.SLOW_AES if ciphers.is_aes_slow() else Feature(0))
MAC_SIZE = 16
CONNECTION_ID_SIZE = 16
NO_CONNECTION = bytes(CONNECTION_ID_SIZE)
DEFAULT_ROUTE = "default"
ROUTE_NAME = re.compile(rf"[A-Za-z0-9_-]{{1,{limits.MAX_ROUTE_NAME}}}")
SMALLEST_PACKET = wire.WORD.size + PUBLIC_KEY_SIZE + 1 + wire.TAG_SIZE + MAC_SIZE  # only a version

_FIELDS = Struct(">BII")  # version, features, session id


class VersionError(Exception):
    """The peer has the key, but no protocol version in common with us."""

    def __init__(self, version: int) -> None:
        super().__init__(f"it speaks protocol version {version}, and this end {wire.VERSION}")


class Envelope:
    """Puts a cheap MAC around handshake messages, so that forgeries never cost a key exchange."""

    def __init__(self, key: bytes) -> None:
        self._key = hashlib.sha256(b"fectunnel envelope" + key).digest()

    def wrap(self, head: int, message: bytes) -> bytes:
        packet = wire.WORD.pack(head) + message
        return packet + self._mac(packet)

    def unwrap(self, packet: bytes) -> bytes | None:
        if hmac.compare_digest(self._mac(packet[:-MAC_SIZE]), packet[-MAC_SIZE:]):
            return packet[wire.WORD.size : -MAC_SIZE]
        return None

    def _mac(self, data: bytes) -> bytes:
        return hashlib.blake2s(data, key=self._key, digest_size=MAC_SIZE).digest()


@dataclass(frozen=True, slots=True)
class Hello:
    session: int
    connection_id: bytes
    settings: Settings
    routes: tuple[str, ...]  # the initiator's, in order; the responder leaves unknown ones empty
    features: Feature
    reverse_routes: tuple[str, ...] = ()  # like `routes`; an end that knows of none sends none

    def reverse_route(self, number: int) -> str:
        """Return the name of the reverse route with this route number, or an empty one."""
        place = reverse_number(number)
        return self.reverse_routes[place] if place < len(self.reverse_routes) else ""

    def encode(self) -> bytes:
        reverse = ",".join(self.reverse_routes).encode()
        return (
            _FIELDS.pack(wire.VERSION, self.features, self.session)
            + self.connection_id
            + wire.frame(Frame.SETTINGS, self.settings.encode())
            + wire.frame(Frame.ROUTES, ",".join(self.routes).encode())
            + (wire.frame(Frame.REVERSE_ROUTES, reverse) if self.reverse_routes else b"")
        )

    @classmethod
    def decode(cls, payload: bytes) -> "Hello":
        if payload and payload[0] != wire.VERSION:
            raise VersionError(payload[0])
        _, features, session = wire.unpack(_FIELDS, payload)
        frames_at = _FIELDS.size + CONNECTION_ID_SIZE
        frames = dict(wire.read_frames(payload[frames_at:]))
        if session > wire.SESSION_MASK or not {Frame.SETTINGS, Frame.ROUTES} <= frames.keys():
            raise ProtocolError("an incomplete hello")
        routes = _read_names(frames[Frame.ROUTES])
        reverse = _read_names(frames.get(Frame.REVERSE_ROUTES))
        if any(reverse) and any(routes[reverse_number(len(reverse) - 1) :]):
            raise ProtocolError("a route number is used both ways")
        settings = Settings.decode(frames[Frame.SETTINGS])
        return cls(
            session,
            payload[_FIELDS.size : frames_at],
            settings,
            routes,
            features & ~Feature(0),  # without the bits of later releases
            reverse,
        )


def agreed_cipher(ours: Feature, theirs: Feature) -> ciphers.Algorithm:
    is_wanted = Feature.CHACHA in ours & theirs and Feature.SLOW_AES in ours | theirs
    return ciphers.CHACHA if is_wanted else ciphers.AES


def reverse_number(place: int) -> int:
    """Reverse routes take the route numbers from the top down. This is its own inverse."""
    return limits.MAX_ROUTES - 1 - place


def _read_names(body: bytes | None) -> tuple[str, ...]:
    names = () if body is None else tuple(body.decode("latin-1").split(","))
    if len(names) > limits.MAX_ROUTES or any(n and not ROUTE_NAME.fullmatch(n) for n in names):
        raise ProtocolError("bad route names")
    return names


def new_session_id(*taken: Container[int]) -> int:
    while True:
        session = secrets.randbits(30) & ~wire.PATH_MASK
        if not any(session in ids for ids in taken):
            return session
