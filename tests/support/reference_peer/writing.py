"""Builds hellos, slots and frames. It checks nothing, so it can also make what is forbidden."""

import hashlib
import struct

INITIATION, SLOT, CONTROL, RESPONSE = range(4)
PADDING, SETTINGS, ROUTES, PING, PONG, REPORT, DRAIN, REKEY, CLOSE = range(9)
ACK, ASK, COPY, REPAIR, PART, PATH, REVERSE_ROUTES = range(9, 16)
COPIES, MIXES, PATHS, CHACHA, SLOW_AES, BYTE_COUNTS = 1, 2, 4, 8, 16, 32
BACKUP, CLOSED = 1, 2
BY_FLOW, USUAL_OVERHEAD, DROPS_LATE = 16, 32, 64  # flags of the settings
CHALLENGE_SIZE = 30
NEVER = 255  # in place of milliseconds
TICKS_PER_SECOND = 4000
NO_CONNECTION = bytes(16)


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


def ask(serial, wait=NEVER, urgent_wait=NEVER, path=0, extra=b""):
    return frame(ASK, bytes([path, serial, wait, urgent_wait]) + extra)


def ack(serial, end, runs=(), sent_clock=0, arrival_clock=0, delay=0, reordering=0, path=0):
    fields = path, serial, end, sent_clock, arrival_clock, delay, reordering
    return frame(ACK, struct.pack(f">BBIHHHB{len(runs)}H", *fields, *runs))


def copy(number, source, path=0):
    return frame(COPY, struct.pack(">BI", path, number % 2**32) + source)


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


def envelope(key, kind, session, message):
    packet = struct.pack(">I", kind << 30 | session) + message
    envelope_key = hashlib.sha256(b"fectunnel envelope" + key).digest()
    return packet + hashlib.blake2s(packet, key=envelope_key, digest_size=16).digest()
