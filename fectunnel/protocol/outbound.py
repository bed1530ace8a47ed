"""The sending half of a connection: which codes are in force, and how much a slot may hold."""

from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import coding
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import CODED_HEADER_SIZE, describe, source_capacity
from fectunnel.protocol import wire
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import FRAME, U16, WORD

_SLOT_HEADER = WORD.size + CODED_HEADER_SIZE
PACKET_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + wire.SOURCE_OVERHEAD
FILLER_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + wire.STAMP.size
_DRAIN_OVERHEAD = U16.size + FRAME.size + _SLOT_HEADER


def slot_capacity(code: Code | None, packet_size: int) -> int:
    """Return the largest source that `code` can carry in UDP payloads of `packet_size`."""
    room = packet_size - wire.SEAL_SIZE - WORD.size
    return room - CODED_HEADER_SIZE if code is None else source_capacity(code, room)


class _Drain(NamedTuple):
    """A code that has been replaced, but still owes parity until the slot before `end`."""

    code: Code
    encoder: coding.Encoder
    end: int
    size: int


class Outbound(coding.SlotWriter):
    def __init__(self, packet_size: int, ip_overhead: int, stats: Stats) -> None:
        super().__init__(stats)
        self.ip_overhead = ip_overhead
        self.packet_size = packet_size
        self._source_limit = limits.MAX_MTU
        self._draining: list[_Drain] = []
        self._start_code(None)

    def set_packet_size(self, packet_size: int) -> None:
        shrunk = packet_size < self.packet_size
        self.packet_size = packet_size
        if shrunk:
            # Parity for the wider slots would not fit, and would take new data down with it.
            self._draining = []
            self._start_code(self.code if self.fits(self.code) else None)
        self._size_slots()

    def fits(self, code: Code | None, reserved: int = 0) -> bool:
        return slot_capacity(code, self.packet_size - reserved) >= limits.MIN_SLOT_CAPACITY

    def tail_bytes(self) -> int:
        """Return the most that fillers would cost if the application fell silent now."""
        if self.code is None or self._encoder is None:
            return 0
        filler = self._encoder.largest_parity() + FILLER_OVERHEAD + self.ip_overhead
        return self.code.span * filler

    def change_code(self, code: Code | None, source_limit: int = limits.MAX_MTU) -> bool:
        """Send under `code` from now on. Return False if earlier codes must drain first."""
        if self._draining or source_limit != self._source_limit:
            self._draining = [drain for drain in self._draining if drain.end > self.next_index]
            self._source_limit = source_limit
            self._size_slots()
        if code is self.code or code == self.code:
            return True
        if self.code is None and [drain.code for drain in self._draining] == [code]:
            self._start_code(code, self._draining.pop().encoder)
            return True
        draining = list(self._draining)
        if self.code and self._encoder and (parity := self._encoder.largest_parity()):
            end = self.data_end + self.code.span
            draining.append(_Drain(self.code, self._encoder, end, _DRAIN_OVERHEAD + parity))
        if (
            len(draining) > limits.MAX_DRAINING_CODES
            or any(drain.code == code for drain in draining)
            or not self.fits(code, sum(drain.size for drain in draining))
        ):
            return False
        self._draining = draining
        self._start_code(code)
        return True

    def _start_code(self, code: Code | None, resumed: coding.Encoder | None = None) -> None:
        self.code = code
        self._encoder = (resumed or coding.Encoder(describe(code))) if code else None
        drains = [(wire.code_word(old.code), old.encoder, old.end) for old in self._draining]
        self.use_codes(wire.code_word(code), self._encoder, *drains)
        self._size_slots()

    def _size_slots(self) -> None:
        reserved = sum(drain.size for drain in self._draining)
        capacity = slot_capacity(self.code, self.packet_size - reserved)
        self.capacity = min(capacity, self._source_limit)
