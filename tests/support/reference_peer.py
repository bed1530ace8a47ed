"""A second implementation of docs/protocol.md. It imports none of ours.

The builders check nothing, so they can also make what the protocol forbids. A code is a tuple
(T, B, N, lanes), or None for no code.
"""

import hashlib
import struct
from collections import defaultdict, namedtuple
from copy import copy as shallow_copy
from functools import cache
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from noise.connection import NoiseConnection

INITIATION, SLOT, CONTROL, RESPONSE = range(4)
PADDING, SETTINGS, ROUTES, PING, PONG, REPORT, DRAIN, REKEY, CLOSE = range(9)
ACK, ASK, COPY, REPAIR, PART, PATH, REVERSE_ROUTES = range(9, 16)
COPIES, MIXES, PATHS = 1, 2, 4
BACKUP, CLOSED = 1, 2
CHALLENGE_SIZE = 30
NEVER = 255  # in place of milliseconds
TICKS_PER_SECOND = 4000
NO_CONNECTION = bytes(16)
TABLE = Path(__file__).parents[2] / "fectunnel/codes/matrices.txt"

Hello = namedtuple("Hello", "version features session connection_id frames")
Settings = namedtuple("Settings", "deadline code_word overhead mtu flags")
Slot = namedtuple("Slot", "number code_word frames coded clock pause first chunks text")
Chunk = namedtuple("Chunk", "route flow index last data")
Report = namedtuple("Report", "end sent_clock arrival_clock delay largest runs tail")
Ack = namedtuple("Ack", "path serial end sent_clock arrival_clock delay reordering runs")
Ask = namedtuple("Ask", "path serial wait urgent_wait")
Repair = namedtuple("Repair", "path last count stride_bits seed total")


def frame(kind, body=b""):
    return struct.pack(">BH", kind, len(body)) + body


def code_word(code):
    T, B, N, lanes = code or (0, 0, 0, 1)
    return (lanes - 1) << 24 | T << 16 | B << 8 | N


def settings(deadline=100_000, code=None, overhead=500_000, mtu=1500, flags=0, extra=b""):
    fields = struct.pack(">IIIHB", deadline, code_word(code), overhead, mtu, flags)
    return frame(SETTINGS, fields + extra)


def routes(*names):
    return frame(ROUTES, ",".join(names or ["default"]).encode())


def reverse_routes(*names):
    """The first has the route number 31, the next 30, and so on."""
    return frame(REVERSE_ROUTES, ",".join(names).encode())


def hello(session, connection_id=NO_CONNECTION, frames=None, version=1, features=0):
    frames = settings() + routes() if frames is None else frames
    return struct.pack(">BII", version, features, session) + connection_id + frames


def stamp(number, clock=0, pause=0):
    return struct.pack(">HI", clock % 2**16, pause << 28 | number % 2**28)


def chunk(data, flow=1, route=0, sized=False, index=None, last=False, flags=0):
    """A whole datagram, or its fragment `index`. Only a source's final chunk may be unsized."""
    header = struct.pack(">BH", sized << 7 | (index is not None) << 6 | flags | route, flow)
    if sized:
        header += struct.pack(">H", len(data))
    if index is not None:
        header += struct.pack(">H", last << 15 | index)
    return header + data


def coded_bytes(source, age=0, parities=b""):
    return struct.pack(">BH", age, len(source)) + source + parities


def sized_frames(frames):
    return struct.pack(">H", len(frames)) + frames if frames else b""


def slot(word, coded, filler_stamp=b"", frames=b""):
    flags = bool(filler_stamp) << 31 | bool(frames) << 30
    return struct.pack(">I", flags | word) + filler_stamp + sized_frames(frames) + coded


def short_slot(number, data, flow=1, route=0, clock=0, pause=0, frames=b""):
    header = struct.pack(">BHH", bool(frames) << 6 | 0x20 | route, flow, clock % 2**16)
    return header + (pause << 20 | number % 2**20).to_bytes(3) + sized_frames(frames) + data


def ping(clock, padding=b""):
    return frame(PING, struct.pack(">H", clock) + padding)


def pong(clock, size, extra=b""):
    return frame(PONG, struct.pack(">HH", clock, size) + extra)


def report(end, runs, sent_clock=0, arrival_clock=0, delay=0, largest=0, extra=b""):
    fields = struct.pack(">IHHHHB", end, sent_clock, arrival_clock, delay, largest, len(runs))
    return frame(REPORT, fields + struct.pack(f">{len(runs)}H", *runs) + extra)


def report_tail(path=0, moves=0, given_up=0):
    return struct.pack(">BBH", path, moves, given_up)


def ask(serial, wait=NEVER, urgent_wait=NEVER, path=0):
    return frame(ASK, bytes([path, serial, wait, urgent_wait]))


def ack(serial, end, runs=(), sent_clock=0, arrival_clock=0, delay=0, reordering=0, path=0):
    fields = path, serial, end, sent_clock, arrival_clock, delay, reordering
    return frame(ACK, struct.pack(f">BBIHHHB{len(runs)}H", *fields, *runs))


def copy(number, source, path=0):
    return frame(COPY, struct.pack(">BI", path, number % 2**32) + source)


def mix_weight(seed, place):
    h = seed * 256 + place
    h = (h ^ h >> 16) * 0x85EBCA6B % 2**32
    h = (h ^ h >> 13) * 0xC2B2AE35 % 2**32
    return 1 + (h ^ h >> 16) % 255


def repair(sources, last, count, stride_bits=0, seed=0, path=0):
    """`sources` are indexed by slot number."""
    total = width = 0
    for place in range(count):
        source = sources[last - place * 2**stride_bits]
        message = len(source).to_bytes(2) + source
        total ^= int.from_bytes(message.translate(multiples(mix_weight(seed, place))), "little")
        width = max(width, len(message))
    fields = struct.pack(">BIBBH", path, last % 2**32, count, stride_bits, seed)
    return frame(REPAIR, fields + total.to_bytes(width, "little"))


def parts(whole, size):
    """Cut a COPY or REPAIR frame into PART frames with pieces of `size` bytes."""
    kind, body = whole[0], whole[3:]
    return [
        frame(
            PART, bytes([(at == 0) << 7 | (at + size >= len(body)) << 6 | kind]) + body[at:][:size]
        )
        for at in range(0, len(body), size)
    ]


def path_frame(name, flags=0):
    return frame(PATH, bytes([flags]) + name.encode())


def drain(encoder):
    return frame(DRAIN, struct.pack(">I", code_word(encoder.code)) + encoder.encode(b""))


def envelope(key, kind, session, message):
    packet = struct.pack(">I", kind << 30 | session) + message
    envelope_key = hashlib.sha256(b"fectunnel envelope" + key).digest()
    return packet + hashlib.blake2s(packet, key=envelope_key, digest_size=16).digest()


def read_head(packet):
    """Return the kind and the session id."""
    return divmod(int.from_bytes(packet[:4]), 2**30)


def read_frames(data):
    frames = []
    while data:
        kind, size = struct.unpack_from(">BH", data)
        assert len(data) >= 3 + size
        frames.append((kind, data[3 : 3 + size]))
        data = data[3 + size :]
    return frames


def read_hello(payload):
    return Hello(*struct.unpack_from(">BII16s", payload), dict(read_frames(payload[25:])))


def read_settings(body):
    return Settings(*struct.unpack_from(">IIIHB", body))


def read_report(body):
    *fields, count = struct.unpack_from(">IHHHHB", body)
    return Report(*fields, struct.unpack_from(f">{count}H", body, 13), body[13 + 2 * count :])


def read_ack(body):
    runs = struct.unpack_from(f">{(len(body) - 13) // 2}H", body, 13)
    return Ack(*struct.unpack_from(">BBIHHHB", body), runs)


def read_ask(body):
    return Ask(*body[:4])


def read_repair(body):
    return Repair(*struct.unpack_from(">BIBBH", body), body[9:])


def read_chunks(data):
    chunks = []
    while data:
        flags, flow = struct.unpack_from(">BH", data)
        data, size, fragment = data[3:], len(data), 2**15
        if flags & 0x80:
            size, data = int.from_bytes(data[:2]), data[2:]
        if flags & 0x40:
            fragment, data = int.from_bytes(data[:2]), data[2:]
        chunks.append(Chunk(flags & 0x1F, flow, fragment % 2**15, fragment >= 2**15, data[:size]))
        data = data[size:]
    return chunks


def source_of(coded):
    return coded[3 : 3 + int.from_bytes(coded[1:3])]


def split_frames(data):
    end = 2 + int.from_bytes(data[:2])
    return read_frames(data[2:end]), data[end:]


def read_short_slot(number, plaintext):
    """Give it the source that it stands for. Its datagram's number must be below 2^20."""
    flags, flow, clock = struct.unpack_from(">BHH", plaintext)
    pause, first = divmod(int.from_bytes(plaintext[5:8]), 2**20)
    frames, data = split_frames(plaintext[8:]) if flags & 0x40 else ([], plaintext[8:])
    source = stamp(first, clock, pause) + chunk(data, flow, flags & 0x1F)
    chunks = read_chunks(source[6:])
    return Slot(number, 0, frames, coded_bytes(source), clock, pause, first, chunks, plaintext)


def read_slot(number, plaintext, features=0):
    if features & COPIES and plaintext[0] & 0x20:
        return read_short_slot(number, plaintext)
    word, rest = int.from_bytes(plaintext[:4]), plaintext[4:]
    filler_stamp, frames = b"", []
    if word >> 31:
        filler_stamp, rest = rest[:6], rest[6:]
    if word >> 30 & 1:
        frames, rest = split_frames(rest)
    source = source_of(rest)
    assert bool(source) != bool(filler_stamp)
    clock, first = struct.unpack_from(">HI", source or filler_stamp)
    chunks = read_chunks(source[6:])
    return Slot(number, word % 2**30, frames, rest, clock, *divmod(first, 2**28), chunks, plaintext)


def read_datagrams(slots):
    """Return (route, flow, datagram) in order of number, from slots of which none is missing."""
    pieces = defaultdict(list)
    for each in slots:
        for number, piece in enumerate(each.chunks, each.first):
            pieces[number].append(piece)
    datagrams = []
    for number in range(len(pieces)):
        parts = sorted(pieces[number])
        assert [part.index for part in parts] == list(range(len(parts)))
        assert [part for part in parts if part.last] == parts[-1:]
        datagrams.append((parts[0].route, parts[0].flow, b"".join(part.data for part in parts)))
    return datagrams


@cache
def multiples(weight):
    """The product of `weight` with each element of GF(256)."""
    products = [0]
    for _ in range(8):
        products += [product ^ weight for product in products]
        weight = weight << 1 ^ (0x11D if weight & 0x80 else 0)
    return bytes(products)


@cache
def matrix(T, B, N):
    """P, as the non-zero entries of each row by column."""
    k, rows, listed = T - N + 1, [], {}
    for line in TABLE.read_text().splitlines():
        if line.startswith(f"{T},{B},{N} "):
            listed = dict(entry.split(":") for entry in line.split()[1:])
    for i in range(k):
        c, s, x = max(B - k, 0), min(i, B - N), 256 - k + i
        columns = [j for j in range(B) if i >= B or j < c or c + s <= j < N + s]
        weights = [multiples(x ^ j).index(x ^ columns[0]) for j in columns]
        if str(i) in listed:
            weights = [1, *bytes.fromhex(listed[str(i)])]
        rows.append(dict(zip(columns, weights, strict=True)))
    return rows


class Encoder:
    def __init__(self, code):
        self.code = code
        self.sent = []  # the symbols of each source
        self.ages = defaultdict(int)

    def encode(self, source):
        """Return the coded bytes of the next slot."""
        if self.code is None:
            return coded_bytes(source)
        T, B, N, lanes = self.code
        k, lane = T - N + 1, len(self.sent) % lanes
        age = self.ages[lane]
        sums, parity_width = [0] * B, 0
        for i, row in enumerate(matrix(T, B, N)):
            for j, weight in row.items():
                if (lag := k + j - i) <= age:
                    symbol = self.sent[-lag * lanes][i]
                    sums[j] ^= int.from_bytes(symbol.translate(multiples(weight)), "little")
                    parity_width = max(parity_width, len(symbol))
        width = max(2, -(-(len(source) + 2) // k)) if source else 0
        message = (len(source).to_bytes(2) + source).ljust(k * width, b"\0")
        self.sent.append([message[i * width : (i + 1) * width] for i in range(k)])
        is_owing = any(symbols[0] for symbols in self.sent[::-lanes][:T])
        self.ages[lane] = min(age + 1, T) if is_owing else 0
        return coded_bytes(source, age, b"".join(s.to_bytes(parity_width, "little") for s in sums))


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
        self._sending = AESGCM(protocol.cipher_state_encrypt.k)
        self._receiving[self.session] = AESGCM(protocol.cipher_state_decrypt.k)
