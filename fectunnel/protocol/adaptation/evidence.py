"""What the reports have shown about the link.

Loss often comes in episodes, so it is recorded by phase: how long ago, when a slot was sent,
the sender had last heard of a loss. That is all that it can act on.
"""

from bisect import bisect_right
from collections import defaultdict, deque
from dataclasses import dataclass, field
from math import inf

from fectunnel.protocol.adaptation.estimate import Bursts

_PHASE_ENDS = (1.1, 2.5)  # seconds since the last reported loss
PHASES = len(_PHASE_ENDS) + 1
_MAX_PHASE_CHANGES = 256  # that wait for their report

# The record fades with time and with new losses, so that it holds about this much.
_MEMORY_SECONDS = 3600.0
_MEMORY_LOSSES = 1500
_MOST_WEIGHT = 8  # of one burst, so that an outage does not wipe the record
_EXACT_LENGTHS = 16  # longer bursts are rounded to four bits, which bounds the record
_LONGEST = 2048

_ENOUGH_BURSTS = 12
_NEWS_WORTH_A_LOOK = 0.1
_MOST_IN_EPISODES = 0.7  # above this share of the time, loss is simply steady
_HEDGE = 0.3
_EPISODIC = 3.0  # how many times likelier loss must be after a loss, for phases to matter

# A link is "long clean" once the time without loss would be a surprise if it had not changed.
_CLEAN_SECONDS = 8.0
_CLEAN_SLOTS = 200
_CLEAN_GAPS = 8
_CLEAN_SECONDS_PER_BURST = 30.0

# Before there is evidence: a first loss starts an episode, and that has long bursts.
_MIXED = {1: 0.6, 2: 0.15, 3: 0.1, 5: 0.08, 8: 0.05, 12: 0.02}
_LONG = {1: 0.4, 2: 0.1, 4: 0.1, 8: 0.3, 12: 0.1}
UNKNOWN_LINK = Bursts(((1, 0.03), (2, 0.003), (3, 0.001), (4, 0.0005), (6, 0.0002), (12, 0.0001)))


@dataclass(slots=True)
class _Tally:
    slots: float = 0.0
    bursts: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    @classmethod
    def assumed(cls, slots: float, bursts: float, lengths: dict[int, float]) -> "_Tally":
        return cls(slots, defaultdict(float, {b: bursts * share for b, share in lengths.items()}))

    @classmethod
    def joined(cls, tallies: list["_Tally"]) -> "_Tally":
        total = cls(sum(tally.slots for tally in tallies))
        for tally in tallies:
            for length, count in tally.bursts.items():
                total.bursts[length] += count
        return total

    @property
    def burst_rate(self) -> float:
        return sum(self.bursts.values()) / self.slots

    def fade(self, kept: float) -> None:
        self.slots = max(self.slots * kept, 1.0)
        for length in self.bursts:
            self.bursts[length] *= kept

    def link(self) -> Bursts:
        return Bursts(tuple(sorted((b, count / self.slots) for b, count in self.bursts.items())))


class Evidence:
    def __init__(self, now: float) -> None:
        self._news = inf  # how much the record has changed since `links` was called; 1 is wholly
        self._tallies = [_Tally() for _ in range(PHASES)]
        self._assumed = [
            _Tally.assumed(100, 3, _LONG),
            _Tally.assumed(100, 0.3, _MIXED),
            _Tally.assumed(500, 0.5, _MIXED),
        ]
        self._phases = deque([(0, PHASES - 1)], maxlen=_MAX_PHASE_CHANGES)  # (first slot, phase)
        self._loss_at = -inf
        self._clean_since = self._faded_at = now
        self._clean_slots = 0
        self._bursts_seen = self._slots_seen = 0.0

    def phase(self, next_slot: int, now: float) -> int:
        """Return the phase in which the next slots are sent."""
        phase = bisect_right(_PHASE_ENDS, now - self._loss_at)
        if phase != self._phases[-1][1]:
            self._phases.append((next_slot, phase))
        return phase

    def note_alarm(self, now: float) -> None:
        """A gap was reported, which reordering may yet fill."""
        self._loss_at = now

    def record(self, first: int, end: int, gaps: list[tuple[int, int]], now: float) -> None:
        """Take the final word on slots `first` to before `end`."""
        weight = sum(min(stop - start, _MOST_WEIGHT) for start, stop in gaps)
        kept = 1 / (1 + weight / _MEMORY_LOSSES + (now - self._faded_at) / _MEMORY_SECONDS)
        self._faded_at = now
        for tally in (*self._tallies, *self._assumed):
            tally.fade(kept)
        self._bursts_seen = self._bursts_seen * kept + len(gaps)
        self._slots_seen = self._slots_seen * kept + end - first
        self._clean_slots += end - first
        if gaps:
            self._clean_since, self._clean_slots = now, end - gaps[-1][1]
        self._news += weight / (self._bursts_seen + 1) + (end - first) / (self._slots_seen + 1)
        phases = self._phases
        while first < end:
            while len(phases) > 1 and phases[1][0] <= first:
                phases.popleft()
            until = min(phases[1][0], end) if len(phases) > 1 else end
            tally = self._tallies[phases[0][1]]
            tally.slots += until - first
            for start, stop in gaps:
                if first <= start < until:
                    tally.bursts[_rounded(stop - start)] += 1
            first = until

    @property
    def has_news(self) -> bool:
        return self._news > _NEWS_WORTH_A_LOOK

    @property
    def is_scant(self) -> bool:
        """Whether too few bursts have been seen to trust a calm link with no protection."""
        return self._bursts_seen < _ENOUGH_BURSTS

    def is_long_clean(self, now: float) -> bool:
        seconds, slots, bursts = now - self._clean_since, self._clean_slots, self._bursts_seen
        if seconds < _CLEAN_SECONDS or slots < _CLEAN_SLOTS:
            return False
        surprising = slots * bursts > _CLEAN_GAPS * (self._slots_seen - slots)
        return surprising or seconds > _CLEAN_SECONDS_PER_BURST * bursts

    def links(self) -> list[tuple[float, Bursts]]:
        """Return each phase's share of the slots, and its link; only one if they are alike."""
        self._news = 0.0
        tallies = [
            _Tally.joined(list(both)) for both in zip(self._tallies, self._assumed, strict=True)
        ]
        whole = _Tally.joined(tallies)
        after_loss, *later = tallies
        if (
            self._tallies[0].slots > _MOST_IN_EPISODES * max(self._slots_seen, _CLEAN_SLOTS)
            or after_loss.burst_rate < _EPISODIC * _Tally.joined(later).burst_rate
        ):
            return [(1.0, _Tally.joined([*self._tallies, self._assumed[-1]]).link())]
        # The next episode may be worse than those so far, and episodes are cheap to protect.
        hedge = _Tally.assumed(0, _HEDGE * sum(after_loss.bursts.values()), _LONG)
        tallies = [_Tally.joined([after_loss, hedge]), *later]
        return [(tally.slots / whole.slots, tally.link()) for tally in tallies]


def _rounded(length: int) -> int:
    spare_bits = max(length.bit_length() - _EXACT_LENGTHS.bit_length() + 1, 0)
    return min(length >> spare_bits << spare_bits, _LONGEST)
