"""What a receiver says of one path: reports of the link's loss, and acknowledgements."""

from struct import Struct, pack, unpack_from
from typing import NamedTuple

from fectunnel.protocol import wire
from fectunnel.protocol.wire import Frame, ProtocolError

_REPORT = Struct(">IHHHHB")
_REPORT_TAIL = Struct(">BBH")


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

    def encode(self) -> bytes:
        count = len(self.runs)
        body = _REPORT.pack(self.end & wire.COUNTER_MASK, *self.clocks, self.largest, count)
        body += pack(f">{count}H", *self.runs)
        if self.given_up is not None:
            body += _REPORT_TAIL.pack(self.path, self.moves & 0xFF, self.given_up & 0xFFFF)
        return wire.frame(Frame.REPORT, body)

    @classmethod
    def decode(cls, body: bytes, has_tail: bool = False) -> "Report":
        """`end` is left as its low bits: see `expanded`."""
        end, sent, arrived, delay, largest, count = wire.unpack(_REPORT, body)
        if len(body) < (tail_at := _REPORT.size + 2 * count):
            raise ProtocolError("a field is cut short")
        runs = unpack_from(f">{count}H", body, _REPORT.size)
        tail = wire.unpack(_REPORT_TAIL, body, tail_at) if has_tail else ()
        return cls(end, Clocks(sent, arrived, delay), largest, runs, *tail)

    def expanded(self, slots_sent: int) -> "Report":
        end = slots_sent + wire.distance(self.end, slots_sent, wire.COUNTER_BITS)
        if not sum(self.runs) <= end <= slots_sent:
            raise ProtocolError("a report of slots that were never sent")
        return self._replace(end=end)

    @property
    def start(self) -> int:
        return self.end - sum(self.runs)

    def gaps(self) -> list[tuple[int, int]]:
        """Return the lost slots as ascending (start, end) pairs."""
        gaps, end = [], self.end
        for position, length in enumerate(self.runs):
            if position % 2 and length:
                gaps.append((end - length, end))
            end -= length
        return gaps[::-1]
