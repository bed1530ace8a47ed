"""When a receiver speaks of one path. It is silent while no slots arrive."""

from collections import deque
from math import inf
from struct import unpack

from fectunnel._native import Reader
from fectunnel.protocol.path.reports import Clocks, Report

REPORT_INTERVAL = 0.25
_FIRST_DELAY = 0.1  # lets one report cover a lone datagram and its parity
_CALM = 0.5  # a loss after this long without one is reported at once
_URGENT_REPEATS = 2
_REPEAT_DELAY = 0.025
_COVERED_REPORTS = 4  # each slot is in this many reports, so a few may be lost


class Feedback:
    def __init__(self, reader: Reader, path: int) -> None:
        self.wake_at = inf
        self._reader = reader
        self._path = path
        self._reported_at = self._last_gap_at = -inf
        self._repeats = 0
        self._ends = deque([0], maxlen=_COVERED_REPORTS)
        self._largest = deque([0], maxlen=_COVERED_REPORTS)

    def note_arrival(self, now: float) -> None:
        if self.wake_at == inf:
            self.wake_at = max(now + _FIRST_DELAY, self._reported_at + REPORT_INTERVAL)

    def note_urgent(self, now: float) -> None:
        if now - self._last_gap_at > _CALM:
            self.wake_at = now
            self._repeats = _URGENT_REPEATS
        self._last_gap_at = now

    def take_frames(self, now: float) -> list[bytes]:
        end, clock, arrived_at, largest, runs = self._reader.describe_arrived(
            self._path, self._ends[0]
        )
        self._largest[-1] = max(self._largest[-1], largest)
        lengths = unpack(f">{len(runs) // 2}H", runs)
        report = Report(end, Clocks.of(clock, arrived_at, now), max(self._largest), lengths)
        if self._repeats:
            self._repeats -= 1
            self.wake_at = now + _REPEAT_DELAY
        else:
            # A gap counts once two reports have shown it, so new ones are owed another.
            has_new_gap = len(lengths) > 1 and end - lengths[0] > self._ends[-1]
            self.wake_at = now + REPORT_INTERVAL if has_new_gap else inf
            self._reported_at = now
            self._ends.append(end)
            self._largest.append(0)
        return [report.encode()]
