"""One end of a connection: its handshakes, keys and packet numbers."""

import struct
from copy import copy as shallow_copy

from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from noise.connection import NoiseConnection

from tests.support.reference_peer.coding import Encoder
from tests.support.reference_peer.reading import read_frames, read_head, read_hello, read_slot
from tests.support.reference_peer.writing import (
    CHACHA,
    CONTROL,
    INITIATION,
    NO_CONNECTION,
    PART,
    PATHS,
    RESPONSE,
    SLOT,
    SLOW_AES,
    code_word,
    envelope,
    hello,
    slot,
)


class ReferencePeer:
    """Either end of one connection. It has no timers: the test says what it sends, and when."""

    def __init__(self, key, code=None):
        self.key = key
        self.encoder = Encoder(code)
        self.session = 0x2ABCDEF0  # of the latest handshake
        self.connection_id = NO_CONNECTION
        self.offered = 0  # the features in this end's latest hello
        self.theirs = None  # the other end's latest hello
        self.next_number = {SLOT: 0, CONTROL: 0}
        self.slots = []  # received
        self.frames = []  # received in control packets, as (type, body, size of the packet)
        self._receiving = {}  # ciphers by session id
        self.path = 0
        self._paths = {0: self}  # shared with the others

    def on_path(self, number):
        """The same end on another path, with that path's numbers, code and received packets."""
        if number not in self._paths:
            other = self._paths[number] = shallow_copy(self)
            other.path, other.encoder = number, Encoder(self.encoder.code)
            other.next_number, other.slots, other.frames = {SLOT: 0, CONTROL: 0}, [], []
        return self._paths[number]

    def initiation(self, payload=None, **fields):
        """Start a handshake. Its hello is `payload`, or else `hello(**fields)`."""
        self._start_handshake(NoiseConnection.set_as_initiator)
        if payload is None:
            payload = self._hello(fields)
        return envelope(self.key, INITIATION, 0, self._noise.write_message(payload))

    def take_response(self, packet):
        self._read_handshake(packet, RESPONSE, self.session)
        self.connection_id = self.theirs.connection_id
        self._split()

    def response(self, initiation, payload=None, **fields):
        """Answer an initiation. The hello is `payload`, or else `hello(**fields)`."""
        self._start_handshake(NoiseConnection.set_as_responder)
        self._read_handshake(initiation, INITIATION, 0)
        if self.connection_id == NO_CONNECTION or self.connection_id != self.theirs.connection_id:
            self.connection_id = self.session.to_bytes(16)
            self.next_number = {SLOT: 0, CONTROL: 0}
        if payload is None:
            payload = self._hello(fields)
        message = self._noise.write_message(payload)
        self._split()
        return envelope(self.key, RESPONSE, self.theirs.session, message)

    def seal(self, kind, plaintext, number=None):
        """Return an authentic slot or control packet, whatever `plaintext` is."""
        number = self.next_number[kind] if number is None else number
        self.next_number[kind] = max(self.next_number[kind], number + 1)
        header = struct.pack(">II", kind << 30 | self.theirs.session | self.path, number % 2**32)
        return header + self._sending.encrypt(self._nonce(kind, number), plaintext, None)

    def control(self, *frames):
        return self.seal(CONTROL, b"".join(frames))

    def data(self, source, frames=b""):
        word = code_word(self.encoder.code)
        return self.seal(SLOT, slot(word, self.encoder.encode(source), frames=frames))

    def filler(self, filler_stamp, frames=b""):
        word = code_word(self.encoder.code)
        return self.seal(SLOT, slot(word, self.encoder.encode(b""), filler_stamp, frames))

    def receive(self, packet):
        """Take a slot or control packet whose number is below 2^32."""
        (kind, session), number = read_head(packet), int.from_bytes(packet[4:8])
        features = self.offered & self.theirs.features
        end = self.on_path(session % 16 if features & PATHS else 0)
        cipher = self._receiving[session - end.path]
        plaintext = cipher.decrypt(end._nonce(kind, number), packet[8:], None)
        if kind == SLOT:
            end.slots.append(read_slot(number, plaintext, features))
        else:
            end.frames += [(*each, len(packet)) for each in read_frames(plaintext)]

    def bodies(self, wanted):
        return [body for kind, body, _ in self.frames if kind == wanted]

    def all_bodies(self, wanted):
        """The bodies of those frames: in slots, then in control packets, then in parts."""
        bodies = [body for each in self.slots for kind, body in each.frames if kind == wanted]
        bodies += self.bodies(wanted)
        joined = b""
        for part in self.bodies(PART):
            joined = part[1:] if part[0] & 0x80 else joined + part[1:]
            if part[0] & 0x7F == 0x40 | wanted:
                bodies.append(joined)
        return bodies

    def _hello(self, fields):
        self.offered = fields.get("features", 0)
        return hello(self.session, self.connection_id, **fields)

    def _nonce(self, kind, number):
        return struct.pack(">IQ", self.path, number + (2**63 if kind == CONTROL else 0))

    def _start_handshake(self, take_role):
        self.session += 16
        self._noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_AESGCM_SHA256")
        take_role(self._noise)
        self._noise.set_psks(self.key)
        self._noise.set_prologue(b"fectunnel")
        self._noise.start_handshake()

    def _read_handshake(self, packet, kind, session):
        message = packet[4:-16]
        assert packet == envelope(self.key, kind, session, message)
        self.theirs = read_hello(bytes(self._noise.read_message(message)))

    def _split(self):
        protocol = self._noise.noise_protocol
        ours, theirs = self.offered, self.theirs.features
        is_chacha = ours & theirs & CHACHA and (ours | theirs) & SLOW_AES
        cipher = ChaCha20Poly1305 if is_chacha else AESGCM
        self._sending = cipher(protocol.cipher_state_encrypt.k)
        self._receiving[self.session] = cipher(protocol.cipher_state_decrypt.k)
