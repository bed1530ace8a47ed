"""Reads a path's reports: which slots the link has lost, and what that says of its rate."""

from bisect import bisect_right
from typing import NamedTuple

from fectunnel.protocol import wire
from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.path.policer import Spell
from fectunnel.protocol.path.reports import Report
from fectunnel.protocol.timing import LONG_QUEUE

Gap = tuple[int, int]  # from a slot, to before another

_LONGEST_DROP = 2  # slots in a row that a full link may well drop


class Losses(NamedTuple):
    """The fate of the slots from `first` to before `end`, each told only once."""

    first: int
    end: int
    gaps: list[Gap]
    recent_gaps: list[Gap]  # all that the report shows
    were_ours: bool  # the link was full, so repair caused them

    @property
    def lost(self) -> int:
        return min(sum(stop - start for start, stop in self.gaps), self.end - self.first)


class LossRecord:
    def __init__(self, model: PathModel, coder: Coder, now: float) -> None:
        self.reported_end = self._recorded_end = self._judged_end = coder.next_slot()
        self._model, self._coder = model, coder
        self._counted: tuple[float, int, int] | None = None  # bytes sent, and what was received
        self._confirms_from = now

    def read(self, report: Report, given_up: float | None, now: float) -> Losses:
        """`given_up` is the share of datagrams that have lately stayed lost. None asks for no
        judgement of the rate."""
        recent = report.gaps()
        were_ours = given_up is not None and self._judge(report, recent, given_up, now)
        # The newest gaps wait for the next report, as reordering may yet fill them. When gaps
        # come too fast for reports to overlap, the older half of each serves as a sample.
        first = end = max(self._recorded_end, report.start)
        if now >= self._confirms_from:
            overlaps = report.start <= self.reported_end
            end = max(self.reported_end if overlaps else (first + report.end) // 2, first)
            self._recorded_end, self.reported_end = end, report.end
            self._confirms_from = now + REPORT_INTERVAL / 2
        self._model.flight.forget(first - 1)
        gaps = [gap for gap in recent if first <= gap[0] < end]
        return Losses(first, end, gaps, recent, were_ours)

    def _judge(self, report: Report, recent: list[Gap], given_up: float, now: float) -> bool:
        model, passed = self._model, self._take_share_passed(report)
        first, end = max(self._judged_end, report.start), min(model.settled_end, report.end)
        self._judged_end = max(first, end)
        before, after = model.flight.after(first - 1), model.flight.after(end - 1)
        gaps = [gap for gap in recent if gap[1] > first and gap[0] < end]
        if first >= end or before is None or after is None:
            return False
        time, size, repair = (new - old for new, old in zip(after, before, strict=True))
        slots = end - first
        lost = sum(min(stop, end) - max(start, first) for start, stop in gaps)
        loss = lost / slots if passed is None else 1 - passed
        spell = Spell(time, size, repair, slots, loss * slots, given_up * slots, gaps=len(gaps))
        if (longer := model.policer.recent.then(spell)).lost >= 1:
            spaced = model.flight.spaced(first, end, longer.delivery_rate)
            # A slot is in a gap if an odd number of edges come before it.
            edges = [edge for gap in gaps for edge in gap]
            spaced_lost = sum(bisect_right(edges, slot) % 2 for slot in spaced)
            spell = spell._replace(spaced=len(spaced), spaced_lost=spaced_lost)
        # An outage says nothing of the rate. A full link leaves more gaps, and spares spaced slots.
        outages = sum(map(self._is_outage, gaps))
        is_riddled = len(gaps) > 2 and (spell.spaced or outages > 2) and not spell.spaced_lost
        if outages and not is_riddled:
            return False
        return model.note_spell(spell, before[0], now)

    def _take_share_passed(self, report: Report) -> float | None:
        """Of the bytes since the last report. A full link may well drop more repair than slots."""
        sent, before = self._model.flight.after(report.end - 1), self._counted
        if sent is None or not report.received or (before and sent[1] <= before[0]):
            return None
        size, packets = report.received
        self._counted = sent[1], size, packets
        if before is None:
            return None
        headers = ((packets - before[2]) & 0xFFFF) * self._coder.ip_overhead
        size = ((size - before[1]) & wire.COUNTER_MASK) + headers
        return min(size / (sent[1] - before[0]), 1.0)

    def _is_outage(self, gap: Gap) -> bool:
        """A full link drops a packet here and there, or the tail of a burst."""
        flight, (start, stop) = self._model.flight, gap
        first, last = flight.sent_at(start), flight.sent_at(stop - 1)
        longest = _LONGEST_DROP / (1 - min(self._model.policer.recent.loss, 1 / 2))
        is_long = first is None or last is None or last - first > LONG_QUEUE
        return is_long and stop - start > longest
