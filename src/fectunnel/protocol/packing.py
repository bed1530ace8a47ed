"""Datagrams to sources and back: small ones share a slot, large ones are split evenly."""

from struct import Struct

from fectunnel.protocol.wire import NUMBER_BITS, NUMBER_MASK, STAMP, U16, ProtocolError

# A flow is a route (5 bits) and a client's id (16 bits). A run is datagrams of one flow.
Run = tuple[int, list[bytes]]
FLOW_ID_BITS = 16
# A chunk's spare bit reads as the top bit of its flow. Such chunks are for later releases.
RESERVED_FLOWS = 0x20 << FLOW_ID_BITS

# A chunk is (flow, fragment, bytes). `fragment` is WHOLE, or an index with LAST set on the last.
Chunk = tuple[int, int, bytes]
LAST = 0x8000
WHOLE = LAST

_CHUNK = Struct(">BH")  # flags and route, flow id
_SIZED = 0x80  # a length follows; the last chunk of a source needs none
_FRAGMENT = 0x40
_ROUTE_MASK = 0x3F  # with the spare bit
_LARGEST_CHUNK_HEADER = _CHUNK.size + 2 * U16.size
SOURCE_OVERHEAD = STAMP.size + _CHUNK.size

# A shorter first fragment would cost more in headers and risk than it saves.
_SHORTEST_FRAGMENT = 16
# From here on, full slots of one size (which the kernel sends as one) beat an even split.
_MANY_SLOTS = 8


def pack(runs: list[Run], capacity: int, number: int, clock: int, pause: int) -> list[bytes]:
    """Return sources of at most `capacity` bytes. The first datagram gets `number`."""
    room = full_room = _even_room(runs, capacity - STAMP.size)
    sources: list[bytes] = []
    chunks: list[Chunk] = []
    stamp = STAMP.pack(clock, pause << NUMBER_BITS | number & NUMBER_MASK)
    for flow, datagrams in runs:
        for datagram in datagrams:
            index = at = 0
            while True:
                header = _CHUNK.size + (U16.size if index else 0)
                rest = len(datagram) - at
                if header + rest <= room:
                    chunks.append((flow, LAST | index, datagram[at:]))
                    room -= header + rest + U16.size
                    break
                taken = room - _CHUNK.size - U16.size
                if taken >= _SHORTEST_FRAGMENT or not chunks:
                    chunks.append((flow, index, datagram[at : at + taken]))
                    at += taken
                    index += 1
                sources.append(_join(stamp, chunks))
                chunks = []
                room = full_room
                stamp = STAMP.pack(clock, number & NUMBER_MASK)
            number += 1
    sources.append(_join(stamp, chunks))
    return sources


def _even_room(runs: list[Run], room: int) -> int:
    """Parity is as wide as the widest slot, so spread the bytes evenly over the fewest slots."""
    size = sum(sum(map(len, run)) + (_CHUNK.size + U16.size) * len(run) for _, run in runs)
    size -= U16.size
    if size <= room:
        return room
    per_cut = _LARGEST_CHUNK_HEADER
    slots = -(-size // (room - per_cut))
    if slots >= _MANY_SLOTS:
        return room
    only_one = len(runs) == 1 and len(runs[0][1]) == 1
    return min(room, -(-size // slots) + per_cut + (0 if only_one else _SHORTEST_FRAGMENT))


def _join(stamp: bytes, chunks: list[Chunk]) -> bytes:
    parts = [stamp]
    for left, (flow, fragment, data) in enumerate(chunks, 1 - len(chunks)):
        flags = (_SIZED if left else 0) | (0 if fragment == WHOLE else _FRAGMENT)
        parts.append(_CHUNK.pack(flags | flow >> FLOW_ID_BITS, flow & 0xFFFF))
        if left:
            parts.append(U16.pack(len(data)))
        if fragment != WHOLE:
            parts.append(U16.pack(fragment))
        parts.append(data)
    return b"".join(parts)


def unpack(buffer: bytes, at: int, end: int) -> list[Chunk]:
    """Return the chunks of `buffer[at:end]`, which is a source without its stamp."""
    chunks: list[Chunk] = []
    while at < end:
        flags = buffer[at]
        data_at = at + _CHUNK.size + (2 if flags & _SIZED else 0) + (2 if flags & _FRAGMENT else 0)
        if data_at > end:
            raise ProtocolError("a chunk's header is cut short")
        flow = (flags & _ROUTE_MASK) << FLOW_ID_BITS | buffer[at + 1] << 8 | buffer[at + 2]
        fragment = buffer[data_at - 2] << 8 | buffer[data_at - 1] if flags & _FRAGMENT else WHOLE
        at = data_at + (buffer[at + 3] << 8 | buffer[at + 4]) if flags & _SIZED else end
        if at > end:
            raise ProtocolError("a chunk runs past its source")
        if fragment != WHOLE and chunks and at < end:
            # Hundreds of partial datagrams in one packet would cost milliseconds.
            raise ProtocolError("a fragment is neither first nor last in its source")
        chunks.append((flow, fragment, buffer[data_at:at]))
    return chunks
