from collections.abc import Callable
from typing import TypeAlias, final

_Description: TypeAlias = tuple[bytes, int, int, int, int]  # matrix, T, B, N, lanes
_Run: TypeAlias = tuple[int, list[bytes]]  # flow, datagrams
_Cipher: TypeAlias = Callable[[bytes, bytes, None], bytes]
_Drain: TypeAlias = tuple[int, Encoder, int]  # code word, encoder, the slot at which it ends

@final
class Encoder:
    def __new__(cls, description: _Description, /) -> Encoder: ...
    def encode(self, source: bytes, /) -> bytes:
        """Return the next coded slot: age, length, source and parities."""
    def largest_parity(self) -> int:
        """Return the most parity bytes that the sources so far can put in one slot."""

@final
class Decoder:
    def __new__(cls, description: _Description, max_source: int, /) -> Decoder: ...
    def decode(self, index: int, buffer: bytes, offset: int, /) -> list[tuple[int, bytes]]:
        """Take the coded slot at `buffer[offset:]`; return the (index, source) that it repairs."""

class SlotWriter:
    """Packs, codes and seals slots, and counts them here and in a Stats object."""

    capacity: int  # of a source
    ip_overhead: int
    deadline: float
    last_data_at: float
    next_index: int
    data_end: int  # the slot after the last one with data
    largest_packet: int  # since this was last set to 0
    largest_end: int  # the slot after that packet
    batches: int
    datagrams: int
    datagram_bytes: int
    application_bytes: int
    repair_bytes: int

    def __init__(self, stats: object, /) -> None: ...
    def use_key(self, head: int, encrypt: _Cipher, /) -> None: ...
    def use_codes(self, word: int, encoder: Encoder | None, /, *drains: _Drain) -> None: ...
    def write(self, runs: list[_Run], now: float, /) -> list[bytes]:
        """Return the packets that carry the datagrams."""
    def fill(self, count: int, now: float, /) -> list[bytes]:
        """Return `count` packets that carry only parity."""

class SlotReader:
    """Opens, repairs, reassembles and releases slots, and counts them in a Stats object."""

    quiet: bool  # set by the caller while it needs to hear of nothing but events
    ordered: bool
    deadline: float  # this and the next three: see native/slots/intake.h
    hold: float
    patience: float
    pause_step: float
    clock: int  # of the newest slot
    clock_at: float  # when that arrived
    skips_parity: bool
    effort: int  # this and the next two grow until the caller sets them to 0
    slots: int
    largest_packet: int

    def __init__(
        self,
        stats: object,
        arrivals: object,
        find_decoder: Callable[[int, float], Decoder | None],
        max_datagram: int,
        max_fragments: int,
        max_held: int,
        max_held_bytes: int,
        max_partial_bytes: int,
    ) -> None: ...
    def use_key(self, head: int, decrypt: _Cipher, forgery: type[Exception], /) -> None: ...
    def read(self, packets: list[bytes], now: float, /) -> list[_Run] | None:
        """Take, and remove from the list, the leading packets that are new slots under the key.

        If `quiet` is set and that was all, return the deliveries. Return None if packets are
        left, or there was an event: a gap, repair work or an earlier `wake_at`.
        """
    def take(self, index: int, slot: bytes, ahead: int, now: float, /) -> None:
        """Take an opened slot that skips `ahead` others; negative if it was overtaken."""
    def take_deliveries(self) -> list[_Run]: ...
    def expire(self, now: float, /) -> None:
        """Give up on the gaps whose time has passed."""
    def free_buffers(self) -> None: ...
    @property
    def wake_at(self) -> float: ...

def kernels() -> list[str]:
    """Name the kernels that this CPU runs. The first is the default."""

def use_kernel(name: str, /) -> None: ...
def add_scaled(target: bytearray | memoryview, source: bytes | memoryview, weight: int, /) -> None:
    """Add `weight * source` to `target` in GF(256)."""
