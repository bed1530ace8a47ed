"""What a receiver says of one path: reports of the link's loss, and acknowledgements."""

from struct import Struct, pack, unpack_from
from typing import NamedTuple

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.wire import Feature, Frame, ProtocolError

_REPORT = Struct(">IHHHHB")
_REPORT_TAIL = Struct(">BBH")
_RECEIVED = Struct(">IH")
_ACK = Struct(">BBIHHHB")
_ASK = Struct(">BBBB")
_NEVER = 255  # in place of milliseconds
_THIN = 1  # among the flags that may follow an ASK
ACK_BYTES = 28 + wire.SEAL_SIZE + wire.FRAME.size + _ACK.size  # with IPv4's and UDP's headers


class Clocks(NamedTuple):
    """Of the newest slot that arrived, in ticks."""

    sent: int
    arrived: int
    delay: int  # from then until this frame left

    @classmethod
    def of(cls, sent_clock: int, arrived_at: float, now: float) -> "Clocks":
        if now - arrived_at > wire.LONGEST_DELAY / wire.CLOCK_HZ:
            return cls(sent_clock, 0, wire.LONGEST_DELAY)
        return cls(sent_clock, wire.clock(arrived_at), int((now - arrived_at) * wire.CLOCK_HZ))


class Report(NamedTuple):
    """Describes the link: a slot that was repaired counts as lost."""

    end: int  # one more than the newest slot that arrived
    clocks: Clocks
    largest: int  # the largest packet among the slots that `runs` describes
    runs: tuple[int, ...]  # lengths, back from the newest slot: arrived, lost, arrived...
    path: int = 0
    moves: int = 0  # how often the reporter has seen this path's address change, modulo 256
    given_up: int | None = None  # datagrams of the whole connection, modulo 65,536
    received: tuple[int, ...] = ()  # bytes and packets until the newest slot, in 32 and 16 bits

    def encode(self) -> bytes:
        count = len(self.runs)
        body = _REPORT.pack(self.end & wire.COUNTER_MASK, *self.clocks, self.largest, count)
        body += pack(f">{count}H", *self.runs)
        if self.given_up is not None:
            body += _REPORT_TAIL.pack(self.path, self.moves & 0xFF, self.given_up & 0xFFFF)
        if self.received:
            body += _RECEIVED.pack(self.received[0] & wire.COUNTER_MASK, self.received[1] & 0xFFFF)
        return wire.frame(Frame.REPORT, body)

    @classmethod
    def decode(cls, body: bytes, features: Feature | None = None) -> "Report":
        """`end` is left as its low bits: see `expanded`."""
        end, sent, arrived, delay, largest, count = wire.unpack(_REPORT, body)
        if len(body) < (tail_at := _REPORT.size + 2 * count):
            raise ProtocolError("a field is cut short")
        runs = unpack_from(f">{count}H", body, _REPORT.size)
        clocks = Clocks(sent, arrived, delay)
        if not features or len(body) == tail_at:
            return cls(end, clocks, largest, runs)
        path, moves, given_up = wire.unpack(_REPORT_TAIL, body, tail_at)
        has_counts, at = Feature.BYTE_COUNTS in features, tail_at + _REPORT_TAIL.size
        received = wire.unpack(_RECEIVED, body, at) if has_counts else ()
        return cls(end, clocks, largest, runs, path, moves, given_up, received)

    def expanded(self, slots_sent: int) -> "Report":
        return self._replace(end=_expanded(self.end, sum(self.runs), slots_sent))

    @property
    def start(self) -> int:
        return self.end - sum(self.runs)

    def lost_since(self, first: int) -> int:
        return _missing_since(first, self.end, self.runs)

    def gaps(self) -> list[tuple[int, int]]:
        """Return the lost slots as ascending (start, end) pairs."""
        gaps, end = [], self.end
        for position, length in enumerate(self.runs):
            if position % 2 and length:
                gaps.append((end - length, end))
            end -= length
        return gaps[::-1]


class Ack(NamedTuple):
    """Says which sources are still missing, however the others came. The core writes it."""

    path: int
    serial: int  # of the last ASK
    end: int  # one more than the newest slot whose source has come
    clocks: Clocks
    reordering: float  # how long the link has lately kept overtaken slots
    # Two-byte lengths, back from `end`: come, missing... After an even number, the rest has come.
    runs: bytes

    @property
    def missing_end(self) -> int:
        """One more than the newest slot whose source is missing, or 0."""
        return self.end - int.from_bytes(self.runs[:2]) if self.runs else 0

    def lost_since(self, first: int) -> int:
        runs = unpack_from(f">{len(self.runs) // 2}H", self.runs) if self.runs else ()
        return _missing_since(first, self.end, runs)

    @classmethod
    def decode(cls, body: bytes) -> "Ack":
        path, serial, end, sent, arrived, delay, reordering = wire.unpack(_ACK, body)
        runs = body[_ACK.size : len(body) - (len(body) - _ACK.size) % 2]
        seconds = limits.MAX_REORDERING if reordering == _NEVER else reordering / 1e3
        return cls(path, serial, end, Clocks(sent, arrived, delay), seconds, runs)

    def expanded(self, slots_sent: int) -> "Ack":
        end = _expanded(self.end, 0, slots_sent)
        return self if end == self.end else self._replace(end=end)


class Ask(NamedTuple):
    """How soon a sender wants acknowledgements."""

    path: int
    serial: int = 0
    wait: float | None = None  # seconds after a slot; None means with reports
    is_urgent: bool = False  # also soon after a gap, a copy or a repair
    is_thin: bool = False  # while no slot is missing, reports may be few

    @classmethod
    def of(cls, path: int, serial: int, wait: float, is_urgent: bool, is_thin: bool) -> "Ask":
        """Round as the wire does. Serials go round from 1 to 255."""
        return cls(path, (serial - 1) % 255 + 1, _milliseconds(wait) / 1e3, is_urgent, is_thin)

    def encode(self) -> bytes:
        wait = _NEVER if self.wait is None else _milliseconds(self.wait)
        body = _ASK.pack(self.path, self.serial, wait, 0 if self.is_urgent else _NEVER)
        return wire.frame(Frame.ASK, body + bytes([_THIN] * self.is_thin))

    @classmethod
    def decode(cls, body: bytes) -> "Ask":
        path, serial, wait, urgent_wait = wire.unpack(_ASK, body)
        seconds = None if wait == _NEVER else wait / 1e3
        flags = int.from_bytes(body[_ASK.size : _ASK.size + 1])
        return cls(path, serial, seconds, urgent_wait != _NEVER, bool(flags & _THIN))


def _milliseconds(seconds: float) -> int:
    return min(round(seconds * 1e3), _NEVER - 1)


def _missing_since(first: int, end: int, runs: tuple[int, ...]) -> int:
    missing = 0
    for position, length in enumerate(runs):
        if end <= first:
            break
        missing += min(length, end - first) if position % 2 else 0
        end -= length
    return missing


def _expanded(end: int, covered: int, slots_sent: int) -> int:
    end = slots_sent + wire.distance(end, slots_sent, wire.COUNTER_BITS)
    if not covered <= end <= slots_sent:
        raise ProtocolError("news of slots that were never sent")
    return end
