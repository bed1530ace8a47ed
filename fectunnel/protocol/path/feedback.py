"""When a receiver speaks of one path. It is silent while no slots arrive."""

from collections import deque
from math import inf
from struct import unpack

from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.reports import Ack, Ask, Clocks, Report

REPORT_INTERVAL = 0.25
_FIRST_DELAY = 0.1  # lets one report cover a lone datagram and its parity
_CALM = 0.5  # a loss after this long without one is reported at once
_URGENT_REPEATS = 2
_REPEAT_DELAY = 0.025
_URGENT_SPACING = 0.04  # of the deadline: at a high rate, gaps share an acknowledgement
_COVERED_REPORTS = 4  # each slot is in this many reports, so a few may be lost


class Feedback:
    def __init__(self, inbound: Inbound, path: int) -> None:
        self.wake_at = inf
        self.moves = 0
        self.is_urgent = False
        self._inbound = inbound
        self._reader = inbound.reader
        self._ask = Ask(path, 0, inf, inf)
        self._report_at = self._ack_at = self.ride_from = inf
        self._reported_at = self._acked_at = self._last_gap_at = -inf
        self._repeats = 0
        self._ends = deque([0], maxlen=_COVERED_REPORTS)
        self._largest = deque([0], maxlen=_COVERED_REPORTS)

    def handle_ask(self, ask: Ask, now: float) -> None:
        self._ask = ask
        self.note_arrival(now)

    def note_arrival(self, now: float) -> None:
        if self._report_at == inf:
            self._report_at = max(now + _FIRST_DELAY, self._reported_at + REPORT_INTERVAL)
        self.ride_from = min(self.ride_from, now + self._ask.wait / 2)
        self._ack_by(now + self._ask.wait)

    def note_urgent(self, now: float) -> None:
        # Where the link reorders, a gap may well fill by itself.
        wait, patience = self._ask.urgent_wait, self._inbound.reordering.seconds
        if wait == inf and now - self._last_gap_at > _CALM and not patience:
            self._report_at = now
            self._repeats = _URGENT_REPEATS
        self._last_gap_at, self.is_urgent = now, True
        spacing = wait if wait == inf else _URGENT_SPACING * self._inbound.deadline
        self._ack_by(max(now + patience, self._acked_at + spacing) if wait < inf else inf)

    def take_frames(self, now: float) -> list[bytes]:
        """A report that is nearly due goes with an acknowledgement, which saves a packet."""
        early = _FIRST_DELAY / 2 if self._ask.serial and not self._repeats else 0.0
        frames = [self._report(now)] if now + early >= self._report_at else []
        if self._ask.serial:
            frames.append(self._ack(now))
        self._ack_at = self.ride_from = inf
        self.wake_at, self.is_urgent = self._report_at, False
        return frames

    def _ack_by(self, time: float) -> None:
        self._ack_at = min(self._ack_at, time)
        self.wake_at = min(self._ack_at, self._report_at)

    def _ack(self, now: float) -> bytes:
        ask, inbound = self._ask, self._inbound
        self._acked_at = now
        since = now - inbound.deadline
        end, clock, arrived_at, _, runs = self._reader.describe_settled(ask.path, since)
        clocks = Clocks.of(clock, arrived_at, now)
        return Ack(ask.path, ask.serial, end, clocks, inbound.reordering.seconds, runs).encode()

    def _report(self, now: float) -> bytes:
        path = self._ask.path
        end, clock, arrived_at, largest, runs = self._reader.describe_arrived(path, self._ends[0])
        self._largest[-1] = max(self._largest[-1], largest)
        lengths = unpack(f">{len(runs) // 2}H", runs)
        clocks = Clocks.of(clock, arrived_at, now)
        given_up = self._reader.lost() if self._inbound.features else None
        report = Report(end, clocks, max(self._largest), lengths, path, self.moves, given_up)
        if self._repeats:
            self._repeats -= 1
            self._report_at = now + _REPEAT_DELAY
        else:
            # A gap counts once two reports have shown it, so new ones are owed another.
            has_new_gap = len(lengths) > 1 and end - lengths[0] > self._ends[-1]
            self._report_at = now + REPORT_INTERVAL if has_new_gap else inf
            self._reported_at = now
            self._ends.append(end)
            self._largest.append(0)
        return report.encode()
