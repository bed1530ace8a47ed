"""Reports: the receiver tells the sender which slots arrived."""

import struct
from collections import deque
from dataclasses import dataclass
from math import inf

from fectunnel import limits
from fectunnel.protocol import wire
from fectunnel.protocol.arrivals import Arrivals

INTERVAL = 0.25
_FIRST_DELAY = 0.1  # lets one report cover a lone datagram and its parity
_CALM = 0.5  # a loss after this long without one is reported at once
_URGENT_REPEATS = 2
_REPEAT_DELAY = 0.025
_STALL_GAPS = 3.5
_SHORTEST_STALL = 0.04
_STALL_REST = 2.0
_COVERED_REPORTS = 4  # each slot is in this many reports, so a few may be lost
_REMEMBERED_REPORTS = 12

_FIELDS = struct.Struct(">IHHHH")
_LONGEST_RUN = 0xFFFF


@dataclass(frozen=True, slots=True)
class Report:
    end: int  # one more than the newest slot that arrived
    sent_clock: int  # that slot's clock
    arrival_clock: int  # the receiver's clock when it arrived
    delay: int  # clock ticks from then until this report
    largest: int  # the largest packet among the slots that `runs` describes
    runs: tuple[int, ...]  # lengths, back from the newest slot: arrived, lost, arrived...

    def encode(self) -> bytes:
        end, count = self.end & wire.COUNTER_MASK, len(self.runs)
        fields = _FIELDS.pack(end, self.sent_clock, self.arrival_clock, self.delay, self.largest)
        return fields + struct.pack(f">B{count}H", count, *self.runs)

    @classmethod
    def decode(cls, body: bytes, slots_sent: int) -> "Report":
        end, sent_clock, arrival_clock, delay, largest = wire.unpack(_FIELDS, body)
        (count,) = wire.unpack(struct.Struct("B"), body, _FIELDS.size)
        runs = wire.unpack(struct.Struct(f">{count}H"), body, _FIELDS.size + 1)
        end = slots_sent + wire.distance(end, slots_sent, wire.COUNTER_BITS)
        if not sum(runs) <= end <= slots_sent:
            raise wire.ProtocolError("a report of slots that were never sent")
        return cls(end, sent_clock, arrival_clock, delay, largest, runs)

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


class Reporter:
    """Decides when to report. It is silent while no slots arrive."""

    def __init__(self, arrivals: Arrivals) -> None:
        self.wake_at = self._due_at = inf
        self._stall = inf  # a silence this long may be an outage, and is reported at once
        self._no_stall_until = -inf
        self._arrivals = arrivals
        self._reported_at = self._last_gap_at = -inf
        self._repeats = 0
        self._ends = deque([0], maxlen=_REMEMBERED_REPORTS)
        self._largest = deque([0], maxlen=_COVERED_REPORTS)

    def note_slots(self, largest: int, now: float) -> None:
        if largest > self._largest[-1]:
            self._largest[-1] = largest
        if self._due_at == inf:
            self._due_at = max(now + _FIRST_DELAY, self._reported_at + INTERVAL)
        stall_at = now + self._stall
        self.wake_at = stall_at if self._no_stall_until < stall_at < self._due_at else self._due_at

    def note_gap(self, now: float) -> None:
        if now - self._last_gap_at > _CALM:
            self.wake_at = self._due_at = now
            self._repeats = _URGENT_REPEATS
        self._last_gap_at = now

    def report(self, sent_clock: int, arrived_at: float, now: float) -> Report:
        arrivals, ends = self._arrivals, self._ends
        runs = self._runs(ends[max(len(ends) - _COVERED_REPORTS, 0)])
        largest = max(self._largest)
        if now < self._due_at:
            self._no_stall_until = now + _STALL_REST
        elif self._repeats:
            self._repeats -= 1
            self._due_at = now + _REPEAT_DELAY
        else:
            usual_gap = (now - self._reported_at) / max(arrivals.next - ends[-1], 1)
            self._stall = max(_STALL_GAPS * usual_gap, _SHORTEST_STALL)
            self._reported_at = now
            arrivals.settle(ends[-1])
            arrivals.forget(ends[0])
            # One more report is owed while there are gaps that have not been counted yet.
            unsettled = arrivals.between(ends[-1], arrivals.next)
            self._due_at = now + INTERVAL if unsettled else inf
            ends.append(arrivals.next)
            self._largest.append(0)
        self.wake_at = self._due_at
        delay = min(int((now - arrived_at) * wire.CLOCK_HZ), 0xFFFF)
        return Report(arrivals.next, sent_clock, wire.clock(arrived_at), delay, largest, runs)

    def _runs(self, first: int) -> tuple[int, ...]:
        edges = [self._arrivals.next]
        for start, end in reversed(self._arrivals.between(first, edges[0])):
            edges += end, start
        edges.append(first)
        runs = []
        for at in range(min(len(edges) - 1, limits.MAX_REPORTED_RUNS)):
            runs.append(min(edges[at] - edges[at + 1], _LONGEST_RUN))
            if runs[-1] == _LONGEST_RUN:
                break
        return tuple(runs)
