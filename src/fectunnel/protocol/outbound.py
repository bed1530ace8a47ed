"""The sending half of a connection: datagrams in, coded slots out."""

from dataclasses import dataclass

from fectunnel import limits
from fectunnel._native import coding
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import CODED_HEADER_SIZE, describe, source_capacity
from fectunnel.protocol import packing, wire
from fectunnel.protocol.pacing import Pacer
from fectunnel.protocol.packing import Run
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import FRAME, STAMP, U16, WORD, Frame

_SLOT_HEADER = WORD.size + CODED_HEADER_SIZE
PACKET_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + packing.SOURCE_OVERHEAD
FILLER_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + STAMP.size
_DRAIN_OVERHEAD = U16.size + FRAME.size + _SLOT_HEADER


def slot_capacity(code: Code | None, packet_size: int) -> int:
    """Return the largest source that `code` can carry in UDP payloads of `packet_size`."""
    room = packet_size - wire.SEAL_SIZE - WORD.size
    return room - CODED_HEADER_SIZE if code is None else source_capacity(code, room)


def _encode_uncoded(source: bytes) -> bytes:
    return len(source).to_bytes(CODED_HEADER_SIZE) + source


@dataclass(slots=True)
class _Drain:
    """A code that has been replaced, but still owes parity until the slot before `end`."""

    code: Code
    encoder: coding.Encoder
    end: int
    size: int


class Outbound:
    def __init__(self, deadline: float, packet_size: int, ip_overhead: int, stats: Stats) -> None:
        self.pacer = Pacer(deadline)
        self.next_index = 0
        self.ip_overhead = ip_overhead
        self.largest_packet = 0  # since the path was last checked
        self.largest_end = 0  # that packet is before this slot
        self.batches = 0
        self.datagrams = 0
        self.datagram_bytes = 0
        self.application_bytes = 0
        self.repair_bytes = 0
        self._deadline = deadline
        self.packet_size = packet_size
        self._stats = stats
        self._source_limit = limits.MAX_MTU
        self._draining: list[_Drain] = []
        self._start_code(None)

    def set_deadline(self, deadline: float) -> None:
        self._deadline = deadline
        self.pacer.set_deadline(deadline)

    def set_packet_size(self, packet_size: int) -> None:
        shrunk = packet_size < self.packet_size
        self.packet_size = packet_size
        if shrunk:
            # Parity for the wider slots would not fit, and would take new data down with it.
            self._draining.clear()
            self._start_code(self.code if self.fits(self.code) else None)
        self._size_slots()

    def fits(self, code: Code | None, reserved: int = 0) -> bool:
        return slot_capacity(code, self.packet_size - reserved) >= limits.MIN_SLOT_CAPACITY

    def change_code(self, code: Code | None, source_limit: int = limits.MAX_MTU) -> bool:
        """Send under `code` from now on. Return False if earlier codes must drain first."""
        if code is self.code or code == self.code:
            if source_limit != self._source_limit:
                self._source_limit = source_limit
                self._size_slots()
            return True
        if self.code is None and [drain.code for drain in self._draining] == [code]:
            resumed = self._draining.pop()
            self._start_code(code, resumed.encoder)
            self._protected_until = resumed.end
            return True
        draining = list(self._draining)
        if self.code and self._encoder and (parity := self._encoder.largest_parity()):
            size = _DRAIN_OVERHEAD + parity
            draining.append(_Drain(self.code, self._encoder, self._protected_until, size))
        draining = [drain for drain in draining if drain.end > self.next_index]
        if (
            len(draining) > limits.MAX_DRAINING_CODES
            or any(drain.code == code for drain in draining)
            or not self.fits(code, sum(drain.size for drain in draining))
        ):
            return False
        self._draining = draining
        self._source_limit = source_limit
        self._start_code(code)
        return True

    def send(self, runs: list[Run], now: float) -> list[bytes]:
        """Return the slots that carry `runs`. Their numbers end just before `next_index`."""
        pause = self._pause(now)
        sources = packing.pack(runs, self._capacity, self.datagrams, wire.clock(now), pause)
        if self._draining:
            slots = [self._slot_with_frames(source, b"") for source in sources]
        else:
            word, encode = self._word, self._encode
            slots = [word + encode(source) for source in sources]
            self.next_index += len(slots)
        self._protected_until = self.next_index + self._span
        self.pacer.note_data(self.next_index, self._span, now)
        self._count(runs, sources, slots)
        return slots

    def fill(self, count: int, now: float) -> list[bytes]:
        """Return `count` slots that carry only parity."""
        first = self._pause(now) << wire.NUMBER_BITS | self.datagrams & wire.NUMBER_MASK
        stamp = STAMP.pack(wire.clock(now), first)
        slots = [self._slot_with_frames(b"", stamp) for _ in range(count)]
        for slot in slots:
            self._stats.sent.parity.add(len(slot) + wire.SEAL_SIZE)
            self._count_repair(len(slot) + wire.SEAL_SIZE + self.ip_overhead)
        return slots

    def _pause(self, now: float) -> int:
        """Tell the receiver how much of the last datagram's deadline has already passed."""
        return int(min(self.pacer.silence(now) / self._deadline, 1.0) * wire.PAUSE_STEPS)

    def _start_code(self, code: Code | None, encoder: coding.Encoder | None = None) -> None:
        self.code = code
        self._encoder = (encoder or coding.Encoder(describe(code))) if code else None
        self._encode = self._encoder.encode if self._encoder else _encode_uncoded
        self._word = WORD.pack(wire.code_word(code))
        self._span = code.span if code else 0
        self._protected_until = self.next_index
        self._size_slots()

    def _size_slots(self) -> None:
        reserved = sum(drain.size for drain in self._draining)
        capacity = slot_capacity(self.code, self.packet_size - reserved)
        self._capacity = min(capacity, self._source_limit)

    def _slot_with_frames(self, source: bytes, stamp: bytes) -> bytes:
        word = wire.code_word(self.code) | (wire.HAS_STAMP if stamp else 0)
        frames = b"".join(
            wire.frame(Frame.DRAIN, WORD.pack(wire.code_word(old.code)) + old.encoder.encode(b""))
            for old in self._draining
        )
        self.next_index += 1
        if frames:
            word |= wire.HAS_FRAMES
            frames = U16.pack(len(frames)) + frames
            self._draining = [old for old in self._draining if old.end > self.next_index]
            self._size_slots()
        return WORD.pack(word) + stamp + frames + self._encode(source)

    def _count(self, runs: list[Run], sources: list[bytes], slots: list[bytes]) -> None:
        count = size = 0
        for _, datagrams in runs:
            count += len(datagrams)
            size += sum(map(len, datagrams))
        self.batches += 1
        self.datagrams += count
        self.datagram_bytes += size
        self._stats.taken += count
        size += count * self.ip_overhead
        self.application_bytes += size
        self._stats.application_bytes += size
        if (largest := max(map(len, slots)) + wire.SEAL_SIZE) > self.largest_packet:
            self.largest_packet = largest
            self.largest_end = self.next_index
        slot_bytes = sum(map(len, slots))
        sent = self._stats.sent.data
        sent.packets += len(slots)
        sent.size += slot_bytes + wire.SEAL_SIZE * len(slots)
        parity = slot_bytes - sum(map(len, sources)) - _SLOT_HEADER * len(slots)
        splits = max(len(slots) - count, 0)
        self._count_repair(parity + splits * (PACKET_OVERHEAD + self.ip_overhead))

    def _count_repair(self, size: int) -> None:
        self.repair_bytes += size
        self._stats.repair_bytes += size
