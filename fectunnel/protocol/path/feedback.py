"""When a receiver speaks of one path. It is silent while no slots arrive."""

from collections import deque
from struct import unpack

from fectunnel._native import Step
from fectunnel.protocol import wire
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.path.reports import Ask, Clocks, Report
from fectunnel.protocol.timing import Timer, ack_spacing
from fectunnel.protocol.wire import Feature

REPORT_INTERVAL = 0.25
_THIN_INTERVAL = 1.0  # while it loses nothing: a thin stream's loss is judged over as long anyway
_FIRST_DELAY = 0.1  # lets one report cover a lone datagram and its parity
_COVERED_REPORTS = 4  # each slot is in this many reports, so a few may be lost


class Feedback:
    def __init__(self, inbound: Inbound, path: int, step: Step, now: float) -> None:
        self.timer = Timer(inbound.timers)
        self.ask = Ask(path)
        self.moves = 0
        self.is_urgent = False
        self._step = step  # it knows from when an acknowledgement may leave with a reply
        self._inbound = inbound
        self._reader = inbound.reader
        self._report_at: float | None = None
        self._report_from = self._calm_from = now
        self._acked_at = now - inbound.deadline
        self._repeats = 0
        self._may_put_off = False  # the report
        self._ends = deque([0], maxlen=_COVERED_REPORTS)
        self._largest = deque([0], maxlen=_COVERED_REPORTS)

    def note_arrival(self, now: float) -> None:
        if self._report_at is None:
            self._report_at = max(now + _FIRST_DELAY, self._report_from)
            self._may_put_off = self.ask.is_thin and not self.is_urgent
            self.timer.set_by(self._report_at)
        elif self._may_put_off:
            # If the slots stop, it still comes soon: their last acknowledgement may be lost.
            latest = self._report_from - REPORT_INTERVAL + _thin_interval(self._report_from)
            self._report_at = max(min(now + REPORT_INTERVAL, latest), self._report_at)
        if (wait := self.ask.wait) is not None:
            if (ride_from := self._step.ride_from) is None or now + wait / 2 < ride_from:
                self._step.ride_from = now + wait / 2
            self.timer.set_by(now + wait - self._inbound.timers.slack)

    def note_urgent(self, now: float) -> None:
        self._may_put_off = False
        # Where the link reorders, a gap may well fill by itself.
        patience = self._inbound.reordering.seconds
        if self.ask.is_urgent:
            spaced_at = self._acked_at + ack_spacing(self._inbound.deadline)
            self.timer.set_by(max(now + patience, spaced_at))
        elif now >= self._calm_from and not patience:
            # The first loss after a calm is reported at once, and twice more.
            self._report_at, self._repeats = now, 2
            self.timer.set_by(now)
        self._calm_from, self.is_urgent = now + 2 * REPORT_INTERVAL, True

    def take_frames(self, now: float) -> list[bytes]:
        """A report that is nearly due goes with an acknowledgement, which saves a packet."""
        path, serial, _, _, _ = self.ask
        early = _FIRST_DELAY / 2 if serial and not self._repeats else 0.0
        is_due = self._report_at is not None and now + early >= self._report_at
        frames = [self._report(now)] if is_due else []
        if serial:
            self._acked_at = now
            frames.append(self._reader.acknowledge(path, serial, now))
        self._step.ride_from, self.is_urgent = None, False
        self.timer.set(self._report_at)
        return frames

    def _report(self, now: float) -> bytes:
        path, features = self.ask.path, self._inbound.features
        end, clock, arrived_at, largest, runs = self._reader.describe_arrived(path, self._ends[0])
        self._largest[-1] = max(self._largest[-1], largest)
        lengths = unpack(f">{len(runs) // 2}H", runs)
        clocks = Clocks.of(clock, arrived_at, now)
        given_up = self._reader.lost() if features else None
        received = self._reader.received(path) if Feature.BYTE_COUNTS in features else ()
        largest = max(self._largest)
        report = Report(end, clocks, largest, lengths, path, self.moves, given_up, received)
        self._may_put_off = False
        if self._repeats:
            self._repeats -= 1
            self._report_at = now + _FIRST_DELAY / 4
        else:
            # A gap counts once two reports have shown it, so new ones are owed another.
            has_new_gap = len(lengths) > 1 and end - lengths[0] > self._ends[-1]
            self._report_from = now + REPORT_INTERVAL
            self._report_at = self._report_from if has_new_gap else None
            self._ends.append(end)
            self._largest.append(0)
        return report.encode()


def _thin_interval(time: float) -> float:
    """It varies, or calls that began together would all be reviewed in the same instant. The
    golden ratio turns times that are close into shares that are far apart."""
    return _THIN_INTERVAL + REPORT_INTERVAL * (2 * (wire.clock(time) * 0.618034 % 1) - 1)
