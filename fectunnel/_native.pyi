"""The C core's thin bindings. Nothing here is subclassed."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, final

_Description: TypeAlias = tuple[bytes, int, int, int, int]  # matrix, T, B, N, lanes
_Datagrams: TypeAlias = Batch | list[bytes]
_Run: TypeAlias = tuple[int, _Datagrams]  # flow, datagrams
_Event: TypeAlias = tuple[int, int, float, bytes]  # kind, path, value, bytes: see reader.h
_Timetable: TypeAlias = tuple[  # see copies.h
    int, float, float, float, float, float, float, float, float, int, float
]
# The next slot, the newest one's clock, when it came, the largest packet, and two-byte runs
_Arrivals: TypeAlias = tuple[int, int, float, int, bytes]

SOCKET_DROP_REASONS: tuple[str, ...]

@final
class Batch:
    """Packets or datagrams in one buffer. They become objects only if it is iterated."""

    def __new__(cls, datagrams: _Datagrams, /) -> Batch: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[bytes]: ...
    @property
    def size(self) -> int: ...
    def split(self, size: float, /) -> tuple[Batch, Batch]:
        """Return the fewest leading items that hold `size` bytes, and the rest."""

@final
class Counters:
    """What readers and writers count. The names are those of counters.h."""

    def __new__(cls, bursts: tuple[float, ...], delays: tuple[float, ...], /) -> Counters: ...
    def total(self, name: str, /) -> int: ...
    def take_drops(self) -> list[tuple[str, int]]: ...
    def traffic(self) -> tuple[dict[str, tuple[int, int]], dict[str, tuple[int, int]]]:
        """Return the packets and bytes of each kind: sent, and received."""
    def histograms(self) -> tuple[tuple[list[int], float], tuple[list[int], float]]:
        """Return the counts and the sum of burst lengths, and of repair delays."""

@final
class Cipher:
    """A key for one direction: by the system's libcrypto if it has one and `key` is given."""

    def __new__(
        cls,
        name: str,  # OpenSSL's
        key: bytes | None,
        seals: bool,
        fallback: Callable[[bytes, bytes, None], bytes],
        forgery: type[Exception],
        /,
    ) -> Cipher: ...
    @property
    def uses_system(self) -> bool: ...

@final
class Flight:
    """What has been put on a path: see flight.h. A slot that is not in it gives None."""

    def __new__(cls, now: float, max_rows: int) -> Flight: ...
    def add(self, now: float, end: int, size: float, repair: float, /) -> None:
        """Take the path's totals: its next slot, all its bytes, and those of repair."""
    def forget(self, slot: int, /) -> None:
        """No earlier slot will be asked for."""
    def sent_at(self, slot: int, /) -> float | None: ...
    def after(self, slot: int, /) -> tuple[float, float, float] | None:
        """Return when a slot left, and the bytes so far: all of them, and those of repair."""
    def due_at(self, slot: int, /) -> float | None:
        """Return when a slot should have left the link's queue."""
    def end_at(self, time: float, /) -> int:
        """Return the slot after those that had left by then."""
    def spaced(self, first: int, end: int, rate: float, /) -> list[int]:
        """Return those slots that followed a pause in which that rate could have sent them."""
    def hear(self, slot: int, left_at: float, /) -> tuple[float, float, float, float]:
        """Take the time when a slot left the link's queue. Return the bytes and seconds of the
        busiest spell that ends with it, its bytes in batches of slots, and the slot's own."""
    def hear_ping(self, sent_at: float, /) -> None:
        """Take the answer to a ping: all that was sent before it has left the link's queue."""
    def set_rate(self, rate: float, /) -> None:
        """Replay what is in flight through so many bytes a second."""
    def set_limit(self, limit: float, /) -> None:
        """Charge what is sent from now on to a limit of that rate, or to none if it is 0."""
    def wait(self, now: float, /) -> float:
        """Return the seconds until all has left the link's queue."""
    def debt(self, now: float, /) -> float:
        """Return the seconds until all has been paid for."""

@final
class Writer:
    """The sending half of a connection. `frames` has one whole frame in each item."""

    def __new__(cls, counters: Counters, max_stored: int, max_stored_bytes: int) -> Writer: ...
    def set_session(
        self, id: int, key: Cipher, deadline: float, keeps_sources: bool, /
    ) -> None: ...
    def set_sizes(
        self, path: int, packet_size: int, capacity: int, ip_overhead: int, /
    ) -> None: ...
    def change_code(
        self, path: int, word: int, code: _Description | None, drain_end: int, /
    ) -> None:
        """The old code drains until the slot `drain_end`; 0 gives up all parity that is owed."""
    def allow_short(self, end: int, /) -> None:
        """Let datagrams with numbers below `end` go in short slots."""
    def write(self, path: int, runs: list[_Run], now: float, frames: _Datagrams = ..., /) -> Batch:
        """Return the packets that carry the datagrams. Frames ride along where they fit."""
    def fill(self, path: int, count: int, now: float, /) -> Batch:
        """Return `count` slots that carry only parity."""
    def control(self, path: int, frames: _Datagrams, now: float, /) -> Batch: ...
    def settle(self, path: int, end: int, runs: bytes, /) -> None:
        """Forget the sources that an ACK confirms."""
    def copies(self, path: int, times: _Timetable, now: float, /) -> tuple[Batch, Batch, float]:
        """Return the first and the further COPY frames that are due, and when the next will be."""
    def mixes(
        self, path: int, since: float, max_mixed: int, overhead: int, credit: float, /
    ) -> tuple[Batch, float, int, int]:
        """Return REPAIR frames, the credit left, the next one's cost and the window's bytes."""
    def record_in(self, path: int, flight: Flight, now: float, /) -> None:
        """Add to that record whatever is written for the path from now on."""
    def progress(
        self, path: int, /
    ) -> tuple[int, int, int, float, int, float, int, int, int, int, int]:
        """Return the fields of `Progress` in protocol/path/coder.py."""
    def next_slot(self, path: int, /) -> int: ...
    def next_control(self, path: int, /) -> int: ...
    def take_largest(self, path: int, end: int, /) -> int:
        """Return the largest slot packet since the last taken, or 0 unless it is before `end`."""
    def largest_parity(self, path: int, /) -> int:
        """Return the most parity bytes that the sources so far can put in one slot."""
    def totals(self) -> tuple[int, int, int]:
        """Return the datagrams, application bytes and repair bytes of all paths."""
    def rest(self, now: float, /) -> int:
        """Free the sources of idle paths. Return the bytes still stored."""

@final
class Reader:
    """The receiving half of a connection."""

    def __new__(
        cls,
        counters: Counters,
        find_code: Callable[[int, float], _Description | None],
        has_copies: bool,
        has_mixes: bool,
        has_paths: bool,
        max_datagram: int,
        max_fragments: int,
        max_held: int,
        max_held_bytes: int,
        max_partial_bytes: int,
        max_slot_gaps: int,
        max_control_gaps: int,
        max_stored: int,
        max_stored_bytes: int,
        effort: tuple[float, float, float],  # earned by a slot and by a second; the reserve
    ) -> Reader: ...
    def set_sessions(self, sessions: tuple[tuple[int, Cipher], ...], /) -> None: ...
    def set_timing(
        self,
        ordered: bool,
        paced: bool,
        by_flow: bool,
        hopeful_age: float,
        deadline: float,
        hold: float,
        lag: float,
        overtime: float,
        pause_step: float,
        patience: float,
        reordering: float,
        /,
    ) -> None: ...
    def expire(self, now: float, /) -> list[_Run]:
        """Give up on the gaps whose time has passed."""
    def wake_at(self) -> float: ...
    def describe_arrived(self, path: int, first: int, /) -> _Arrivals:
        """Say which slots from `first` on came by themselves."""
    def acknowledge(self, path: int, serial: int, now: float, /) -> bytes:
        """Return an ACK frame, with the gaps that have opened within a deadline."""
    def coalesce_acks(
        self, path: int, serial: int, end: int, shortest: float, longest: float, /
    ) -> None:
        """Make no event of ACKs that bring no news, and a round trip within those: see acks.h."""
    def coalesced(self) -> tuple[int, float]:
        """Return the slot after those that such ACKs confirm, and when the newest came."""
    def take_coalesced(self) -> tuple[bytes, float, bytes] | None:
        """Stop coalescing. Return the newest such ACK, when it came, and the others' delays."""
    def next_slot(self, path: int, /) -> int: ...
    def next_control(self, path: int, /) -> int: ...
    def heard_at(self, path: int, /) -> float:
        """Return when the last packet came."""
    def received(self, path: int, /) -> tuple[int, int]:
        """Return the bytes and packets that had come when the newest slot did."""
    def lost(self) -> int:
        """Return how many datagrams it has given up on."""
    def take_least_transit(self) -> int | None:
        """Return the least of our clock less a slot's own, among the slots since the last call."""
    def set_playout(self, offset: float, rate: float, now: float, /) -> None: ...
    def set_least_transit(self, ticks: int | None, /) -> None:
        """Ages count from this. A quicker slot lowers it, and None leaves it to the next."""
    def rest(self, now: float, /) -> None:
        """Count and forget old gaps, and free what a silent peer no longer needs."""

@final
class Endpoint:
    """Batched calls on a UDP socket that someone else owns. Make it before binding."""

    def __new__(
        cls,
        fd: int,
        family: int,
        connected: bool,
        wildcard: bool,
        is_link: bool,
        batching: bool,
        offload: bool,
    ) -> Endpoint: ...
    def receive(self, max_age: float = 0.0, now: float = ..., /) -> list[tuple[bytes, Batch]]:
        """Read one batch as (source, datagrams) runs; [] if nothing waits.

        A batch is at most 32 messages, each a datagram or a run joined by GRO, and fewer if
        they are large. Datagrams that waited more than a positive `max_age` are dropped as
        "stale"; so are those older than 0.25 s while the reader has not kept up for that long.
        That is judged by `now`, a monotonic time, which saves reading the clock again.
        """
    def send(self, datagrams: _Datagrams, to: bytes | None = None, /) -> None:
        """Send in order. Whatever cannot go at once is counted, never queued."""
    def join(self, group: bytes, source: bytes | None, interface: int, /) -> None:
        """Join a multicast group. The addresses are from `pack_address`. Raises OSError."""
    def take_drops(self) -> list[tuple[str, int]]:
        """Return the drops since the last call. Only Linux reports a queue's overflows."""
    def backlog_since(self) -> float | None:
        """Return since when every batch has been full, if the last one was."""
    def detach(self) -> None:
        """Stop using the descriptor: nothing more is received, and sends are "send_error"."""
    @property
    def uses_gso(self) -> bool: ...

@final
class Step:
    """Sends batches on one path as was last decided, for as long as that holds."""

    ride_from: float | None  # from then on, a batch takes frames along
    def __new__(cls, writer: Writer, path: int, /) -> Step: ...
    def start(
        self,
        until: float,
        room: float,
        take_frames: Callable[[float], list[bytes]],
        outlet: Endpoint | Callable[[Batch, bytes, float], None],
        address: bytes | None,
        /,
    ) -> None:
        """`room` is in bytes of datagrams. Packets go by that outlet to that address."""
    def follow(self, runs: list[_Run], now: float, /) -> bool:
        """Send them all if the step has time and room left. Return whether it did."""
    def end(self) -> None: ...

@final
class FlowEntry:
    """A flow's id and socket. Its use sets `used_at` and `answered_at` on the flow."""

    def __new__(
        cls, flow: object, id: int, endpoint: Endpoint, to: bytes | None, is_client: bool
    ) -> FlowEntry: ...
    @property
    def flow(self) -> Any: ...

@final
class Inlet:
    """Takes a connection's packets. Datagrams go to the sockets of `flows`, or to `deliver`."""

    def __new__(
        cls,
        reader: Reader,
        paths_at: dict[bytes, int],  # a bit for each path at an address
        flows: dict[int, FlowEntry],
        deliver: Callable[[list[_Run], float], None],
        /,
    ) -> Inlet: ...
    def read(self, address: bytes, packets: _Datagrams, now: float, /) -> list[_Event] | None: ...

@final
class Gate:
    """Says when forwarders may do without Python."""

    def __new__(cls, clock: Callable[[], float], /) -> Gate: ...
    def open_between(self, start: float, end: float, /) -> None: ...
    def yield_to(self, queue: dict[Any, Any], /) -> None:
        """Stay shut while that is not empty."""

@final
class Forwarder:
    """Reads a socket. `table` has an Inlet for each source if there is a `handle_events`, and
    otherwise a FlowEntry. A `key` stands for every source."""

    def __new__(
        cls,
        endpoint: Endpoint,
        gate: Gate,
        read: Callable[[], object],  # is called instead while the gate is shut
        handle: Callable[[list[tuple[bytes, Batch]], float], Step | None],
        table: dict[Any, Any],
        key: object,
        handle_events: Callable[[bytes, list[_Event], float], None] | None,
        /,
    ) -> Forwarder: ...
    def run(self) -> None:
        """Pass one batch to its inlets, or to the step that `handle` last returned. What cannot
        go so goes to `handle`."""

@final
class Encoder:
    def __new__(cls, description: _Description, /) -> Encoder: ...
    def encode(self, source: bytes, /) -> bytes:
        """Return the next coded slot: age, length, source and parities."""

@final
class Decoder:
    def __new__(cls, description: _Description, max_source: int, /) -> Decoder: ...
    def decode(self, index: int, buffer: bytes, offset: int, /) -> list[tuple[int, bytes]]:
        """Take the coded slot at `buffer[offset:]`; return the (index, source) that it repairs."""

def kernels() -> list[str]:
    """Name the kernels that this CPU runs. The first is the default."""

def use_kernel(name: str, /) -> None: ...
def add_scaled(target: bytearray | memoryview, source: bytes | memoryview, weight: int, /) -> None:
    """Add `weight * source` to `target` in GF(256)."""

def failing_pattern(
    matrix: bytes | bytearray, T: int, B: int, N: int, row: int, /
) -> tuple[int, ...] | None:
    """Checks one row of a GF(256) parity matrix against the paper's sufficient condition.

    Returns None if source symbol `row` is always determined by position row+T, given the symbols
    before it. Otherwise returns erased codeword positions that lose it, `row` first: a burst of
    B, or at most N anywhere. Rows before `row` are not read.

    Raises ValueError if the sizes disagree, or if a row has over 10^8 patterns.
    """
