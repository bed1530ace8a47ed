"""Which streaming codes are in force on a path, and how much a slot may hold."""

from functools import partial
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Writer
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import CODED_HEADER_SIZE, describe, source_capacity
from fectunnel.protocol import wire
from fectunnel.protocol.wire import FRAME, U16, WORD

STARTING_MTU = 1280  # the least that IPv6 allows, until a probe has shown more
_SLOT_HEADER = WORD.size + CODED_HEADER_SIZE
PACKET_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + wire.SOURCE_OVERHEAD
FILLER_OVERHEAD = wire.SEAL_SIZE + _SLOT_HEADER + wire.STAMP.size
_DRAIN_OVERHEAD = U16.size + FRAME.size + _SLOT_HEADER


def slot_capacity(code: Code | None, packet_size: int) -> int:
    """Return the largest source that `code` can carry in UDP payloads of `packet_size`."""
    room = packet_size - wire.SEAL_SIZE - WORD.size
    return room - CODED_HEADER_SIZE if code is None else source_capacity(code, room)


class Progress(NamedTuple):
    """What has been sent on a path. The last three count IP and UDP headers."""

    next_slot: int
    data_slots: int
    data_end: int  # the slot after the last one with data
    last_data_at: float
    bursts: int  # of batches, after the first
    busy_time: float  # between them
    datagrams: int
    datagram_bytes: int
    application_bytes: int
    repair_bytes: int
    wire_bytes: int


class _Drain(NamedTuple):
    """A code that has been replaced, but still owes parity until the slot before `end`."""

    code: Code
    end: int
    size: int


class Coder:
    def __init__(self, writer: Writer, path: int, ip_overhead: int) -> None:
        self.code: Code | None = None
        self.ip_overhead = ip_overhead
        self.packet_size = STARTING_MTU - ip_overhead
        self.next_slot = partial(writer.next_slot, path)
        self._writer = writer
        self._path = path
        self._draining: list[_Drain] = []
        self._size_slots()

    @property
    def least_headers(self) -> int:
        """The bytes that a packet adds to its datagram, with a short slot."""
        return self.ip_overhead + wire.SEAL_SIZE + wire.SOURCE_OVERHEAD

    @property
    def is_draining(self) -> bool:
        return bool(self._draining)

    def progress(self) -> Progress:
        return Progress._make(self._writer.progress(self._path))

    def set_packet_size(self, packet_size: int) -> None:
        shrunk = packet_size < self.packet_size
        self.packet_size = packet_size
        if shrunk:
            # Parity for the wider slots would not fit, and would take new data down with it.
            self._draining = []
            self._start_code(self.code if self.fits(self.code) else None, 0)
        self._size_slots()

    def fits(self, code: Code | None, reserved: int = 0) -> bool:
        return slot_capacity(code, self.packet_size - reserved) >= limits.MIN_SLOT_CAPACITY

    def tail_bytes(self) -> int:
        """Return the most that fillers would cost if the application fell silent now."""
        if self.code is None:
            return 0
        filler = self._writer.largest_parity(self._path) + FILLER_OVERHEAD + self.ip_overhead
        return self.code.span * filler

    def change_code(self, code: Code | None) -> bool:
        """Send under `code` from now on. Return False if earlier codes must drain first."""
        if self._draining:
            next_slot = self.next_slot()
            self._draining = [drain for drain in self._draining if drain.end > next_slot]
            self._size_slots()
        if code is self.code or code == self.code:
            return True
        sent = self.progress()
        draining, end = list(self._draining), max(sent.next_slot, 1)
        if self.code is None and [drain.code for drain in draining] == [code]:
            draining = []  # it resumes
        elif self.code and (parity := self._writer.largest_parity(self._path)):
            end = sent.data_end + self.code.span
            draining.append(_Drain(self.code, end, _DRAIN_OVERHEAD + parity))
        if (
            len(draining) > limits.MAX_DRAINING_CODES
            or any(drain.code == code for drain in draining)
            or not self.fits(code, sum(drain.size for drain in draining))
        ):
            return False
        self._draining = draining
        self._start_code(code, end)
        return True

    def _start_code(self, code: Code | None, drain_end: int) -> None:
        self.code = code
        description = describe(code) if code else None
        self._writer.change_code(self._path, wire.code_word(code), description, drain_end)
        self._size_slots()

    def _size_slots(self) -> None:
        reserved = sum(drain.size for drain in self._draining)
        mixable = self.packet_size - wire.SEAL_SIZE - wire.MIX_OVERHEAD + wire.SOURCE_OVERHEAD
        capacity = min(slot_capacity(self.code, self.packet_size - reserved), mixable)
        self._writer.set_sizes(self._path, self.packet_size, capacity, self.ip_overhead)
