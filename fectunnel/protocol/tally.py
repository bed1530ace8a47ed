"""Sums up what a peer's reports say of the datagrams sent to it. Only people read the sums."""

from collections import Counter

from fectunnel.protocol.path.path import Losses
from fectunnel.protocol.path.reports import Report

_OVERTAKEN = 0xC000  # a count this far ahead, modulo 2^16, is an old one from a slower path


class Tally:
    def __init__(self, totals: Counter[str]) -> None:
        self._totals = totals
        self._datagrams = self._given_up = 0

    def note_slots(self, losses: Losses, slots_per_deadline: float, is_full: bool) -> None:
        """Loss on a full link is put down to that, however long its gaps are."""
        totals, slots = self._totals, max(losses.end - losses.first, 0)
        lengths = [stop - start for start, stop in losses.gaps]
        lost = min(sum(lengths), slots)
        totals.update(slots=slots, lost=lost)
        if is_full:
            totals.update(slots_while_full=slots, lost_while_full=lost)
        else:
            longest = round(slots_per_deadline)
            totals["lost_beyond_deadline"] += sum(max(length - longest, 0) for length in lengths)

    def note_datagrams(self, report: Report, sent: int) -> None:
        """Release 0.1.0 does not tell what it gave up on, so its datagrams are left out."""
        if report.given_up is None:
            return
        if (more := (report.given_up - self._given_up) & 0xFFFF) < _OVERTAKEN:
            self._totals.update(datagrams=sent - self._datagrams, given_up=more)
            self._datagrams, self._given_up = sent, report.given_up
