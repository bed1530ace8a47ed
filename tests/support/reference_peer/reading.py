"""Takes hellos, slots and frames apart."""

import struct
from collections import defaultdict, namedtuple

from tests.support.reference_peer.writing import COPIES, chunk, coded_bytes, stamp

Hello = namedtuple("Hello", "version features session connection_id frames")
Settings = namedtuple("Settings", "deadline code_word overhead mtu flags")
Slot = namedtuple("Slot", "number code_word frames coded clock pause first chunks text")
Chunk = namedtuple("Chunk", "route flow index last data")
Report = namedtuple("Report", "end sent_clock arrival_clock delay largest runs tail")
Ack = namedtuple("Ack", "path serial end sent_clock arrival_clock delay reordering runs")
Ask = namedtuple("Ask", "path serial wait urgent_wait")
Repair = namedtuple("Repair", "path last count stride_bits seed total")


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
