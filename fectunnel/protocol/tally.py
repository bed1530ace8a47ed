"""Sums up what a peer's reports say of the datagrams sent to it. Only people read the sums."""

from collections import Counter

from fectunnel.protocol.path.losses import Losses
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Report

_LONG = 0.9  # of the deadline, from a gap's first slot to its last: the outage was longer still


class Tally:
    def __init__(self, totals: Counter[str]) -> None:
        self._totals = totals
        self._datagrams = self._given_up = 0

    def note_slots(self, path: Path, losses: Losses, now: float) -> None:
        """Loss on a full link is put down to that, however long its gaps are."""
        totals, slots, lost = self._totals, losses.end - losses.first, losses.lost
        totals["slots"] += slots
        totals["lost"] += lost
        if path.model.met_a_queue(now) and path.model.queue > path.settings.deadline:
            totals.update(slots_queued_late=slots)
        if path.model.met_a_queue(now) or path.model.is_full(now):
            totals.update(slots_while_full=slots, lost_while_full=lost)
            return
        deadline = path.settings.deadline
        for start, stop in losses.gaps:
            first, last = path.model.flight.sent_at(start), path.model.flight.sent_at(stop - 1)
            if first and last and (time := last - first) > _LONG * deadline:
                # About its last half deadline can still be repaired.
                totals["lost_in_outages"] += round((stop - start) * (1 - deadline / 2 / time))

    def note_datagrams(self, report: Report, sent: int) -> None:
        """Release 0.1.0 does not tell what it gave up on, so its datagrams are left out."""
        if report.given_up is None:
            return
        # A count that seems to go back a little is an old one, from a slower path.
        if (more := (report.given_up - self._given_up) & 0xFFFF) < 0xC000:
            self._totals["datagrams"] += sent - self._datagrams
            self._totals["given_up"] += more
            self._datagrams, self._given_up = sent, report.given_up
