"""Learns when, after one outage, the next tends to come.

Wi-Fi that scans for networks, or a link that is shared in turns, fails at regular intervals. When
the budget cannot protect a whole episode, this says which moments deserve it.
"""

from math import inf

SHORTEST_OUTAGE = 0.015
_BIN = 0.04
_BINS = 35
_KEPT = 0.93  # at each outage: an episode's rhythm is its own


class Rhythm:
    def __init__(self) -> None:
        # By time since the last outage ended: how often that was seen, and with a repairable loss.
        self._seen = [0.0] * _BINS
        self._lost = [0.0] * _BINS
        self._ranks = [0.0] * _BINS
        self._ended_at = self._heard_at = -inf

    def note_outage(self, start: float, end: float, now: float) -> None:
        """Take the repairable part of an outage, as the times when its slots were sent."""
        if start - self._ended_at < _BINS * _BIN:
            self._seen = [count * _KEPT for count in self._seen]
            self._lost = [count * _KEPT for count in self._lost]
            # Until this report came, the outage before was all there was to go by.
            for at in self._bins(min(self._heard_at, start), now):
                self._seen[at] += 1
            for at in self._bins(start, end):
                self._lost[at] += 1
            self._rank()
        self._ended_at, self._heard_at = end, now

    def rank(self, now: float) -> float | None:
        """Return the share of an episode that is riskier than now; None if no outage is recent."""
        at = (now - self._ended_at) / _BIN
        return self._ranks[max(int(at), 0)] if at < _BINS else None

    def _bins(self, start: float, end: float) -> range:
        first, last = (int((time - self._ended_at) / _BIN) for time in (start, end))
        return range(max(first, 0), min(last + 1, _BINS))

    def _rank(self) -> None:
        seen, lost = self._seen, self._lost
        total, riskier = sum(seen), 0.0
        for at in sorted(range(_BINS), key=lambda at: -(lost[at] + 0.1) / (seen[at] + 0.5)):
            self._ranks[at] = riskier / total
            riskier += seen[at]
