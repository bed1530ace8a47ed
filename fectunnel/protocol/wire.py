"""Layouts and numbers that docs/protocol.md fixes for ever.

Slots are read and written in C, from the same numbers in native/core/tunnel/layout.h.
"""

import re
from collections.abc import Iterator
from enum import IntEnum, IntFlag
from struct import Struct

from fectunnel import limits
from fectunnel._native import Batch
from fectunnel.codes.matrices import is_supported
from fectunnel.codes.parameters import Code

VERSION = 1

# A packet starts with its kind (2 bits) and the session id that its receiver chose (30 bits).
INITIATION = 0 << 30
SLOT = 1 << 30
CONTROL = 2 << 30
RESPONSE = 3 << 30
KIND_MASK = 3 << 30
SESSION_MASK = (1 << 30) - 1
PATH_MASK = 15  # our session ids end in these zero bits, where a packet names its path
HEADER = Struct(">II")  # kind and session, counter
TAG_SIZE = 16
SEAL_SIZE = HEADER.size + TAG_SIZE
NONCE_SIZE = 12
CONTROL_NONCES = 1 << 63
COUNTER_BITS = 32
COUNTER_MASK = (1 << COUNTER_BITS) - 1

# A slot starts with a word of flags and its code.
WORD = Struct(">I")
UNCODED = 0
HAS_STAMP = 1 << 31
HAS_FRAMES = 1 << 30
STAMP = Struct(">HI")  # clock, then pause and first datagram number
SOURCE_OVERHEAD = STAMP.size + 3  # with the header of one chunk
CLOCK_HZ = 4_000
CLOCK_BITS = 16
LONGEST_DELAY = 0xFFFF  # ticks; it stands for any longer time too
PAUSE_STEPS = 15
# This is half of what a short slot's 20 bits can tell. The rest is for those in flight.
SHORT_REACH = 1 << 18

# A flow is a route (5 bits) and a client's id. A run is datagrams of one flow.
FLOW_ID_BITS = 16
Datagrams = Batch | list[bytes]
Run = tuple[int, Datagrams]

U16 = Struct(">H")
FRAME = Struct(">BH")
PONG = Struct(">HH")  # the ping's clock, and the size of its packet
PING_SIZE = SEAL_SIZE + FRAME.size + U16.size
CHALLENGE_SIZE = PING_SIZE + 1  # no other ping has it
CLOCK_CHECK_SIZE = PING_SIZE + 2  # nor this
PATH_NAME = re.compile(rf"[A-Za-z0-9_.:-]{{1,{limits.MAX_PATH_NAME}}}")
COPY_OVERHEAD = FRAME.size + 5 + SOURCE_OVERHEAD  # of a frame, beyond its one datagram
MIX_OVERHEAD = COPY_OVERHEAD + 6


class ProtocolError(Exception):
    """An authenticated peer sent something that the protocol does not allow."""


class Frame(IntEnum):
    PADDING = 0
    SETTINGS = 1
    ROUTES = 2
    PING = 3
    PONG = 4
    REPORT = 5
    DRAIN = 6
    REKEY = 7
    CLOSE = 8
    ACK = 9
    ASK = 10
    COPY = 11
    REPAIR = 12
    PART = 13
    PATH = 14
    REVERSE_ROUTES = 15


class Feature(IntFlag):
    """What an end can do beyond the first release. A connection uses what both hellos set."""

    COPIES = 1
    MIXES = 2
    PATHS = 4
    CHACHA = 8
    SLOW_AES = 16  # for this one, either hello is enough
    BYTE_COUNTS = 32
    STANDBY = 64


class Priority(IntEnum):
    """What a path may carry."""

    MAIN = 0
    BACKUP = 1  # copies, and what the main paths cannot
    STANDBY = 2  # nothing, unless every other path is down


class Event:
    """What the reader tells besides frames: see native/core/tunnel/reader.h. To look up an enum's
    member would cost as much as to handle some of these."""

    FOREIGN = 256
    MOVED = 257
    ARRIVED = 258
    URGENT = 259
    OVERTAKEN = 260
    HOLDING = 261


def frame(kind: Frame, body: bytes = b"") -> bytes:
    return FRAME.pack(kind, len(body)) + body


def ping(size: int, now: float) -> bytes:
    """Return a PING that makes a packet of at least `size` bytes."""
    return frame(Frame.PING, U16.pack(clock(now)) + bytes(max(size - PING_SIZE, 0)))


def read_frames(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each frame's type and body. Callers skip the types that they do not know."""
    at = 0
    for _ in range(limits.MAX_FRAMES):
        if at == len(data):
            return
        kind, size = unpack(FRAME, data, at)
        at += FRAME.size + size
        if at > len(data):
            raise ProtocolError("a frame runs past its packet")
        yield kind, data[at - size : at]
    if at < len(data):
        raise ProtocolError("too many frames")


def unpack(layout: Struct, data: bytes, at: int = 0) -> tuple[int, ...]:
    """Read integer fields. Bytes after them are left for later versions."""
    if len(data) - at < layout.size:
        raise ProtocolError("a field is cut short")
    return layout.unpack_from(data, at)


def code_word(code: Code | None) -> int:
    if code is None:
        return UNCODED
    return (code.lanes - 1) << 24 | code.T << 16 | code.B << 8 | code.N


def read_code(word: int) -> Code | None:
    """Return None unless `word` names a code that this release supports."""
    try:
        code = Code(word >> 16 & 255, word >> 8 & 255, word & 255, (word >> 24) + 1)
    except ValueError:
        return None
    return code if is_supported(code) else None


def clock(now: float) -> int:
    return int(now * CLOCK_HZ) & 0xFFFF


def time_of(ticks: int, now: float) -> float:
    """Return when our clock last showed `ticks`."""
    return now - (clock(now) - ticks & 0xFFFF) / CLOCK_HZ


def seconds_near(ticks: int, seconds: float) -> float:
    """Return the time nearest to `seconds` that a clock, or a difference of clocks, can mean."""
    near = round(seconds * CLOCK_HZ)
    return (near + distance(ticks, near, CLOCK_BITS)) / CLOCK_HZ


def distance(value: int, reference: int, bits: int) -> int:
    """Return how far `value`, of which only the low bits are known, is ahead of `reference`."""
    half = 1 << bits - 1
    return (value - reference + half & 2 * half - 1) - half
