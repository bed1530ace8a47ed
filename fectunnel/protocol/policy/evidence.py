"""The record of a link's bursts of loss in one phase. Old evidence fades."""

from collections import Counter
from math import exp, sqrt

from fectunnel.protocol.policy.estimate import Bursts

_EXACT_LENGTHS = 16  # longer bursts keep their four leading bits, which bounds the record


class Evidence:
    def __init__(self) -> None:
        self.slots = 0.0
        self._bursts: dict[int, float] = {}
        self._near = 0.0  # of those, the ones that closely followed another

    @property
    def count(self) -> float:
        return sum(self._bursts.values())

    def record(self, slots: int, lengths: list[int], near: int, fading: float) -> None:
        kept = exp(-fading)
        self.slots, self._near = self.slots * kept + slots, self._near * kept + near
        self._bursts = {b: count * kept for b, count in self._bursts.items() if count > 0.01}
        for length, count in Counter(map(_rounded, lengths)).items():
            self._bursts[length] = self._bursts.get(length, 0.0) + count

    def __add__(self, other: "Evidence") -> "Evidence":
        both = Evidence()
        both.slots, both._near = self.slots + other.slots, self._near + other._near
        both._bursts = _sum(self._bursts, other._bursts)
        return both

    def link(self, assumed: dict[int, float], assumed_slots: float, reach: float) -> Bursts:
        """Return the link that this and some assumed bursts describe together. Bursts are
        near each other within `reach` slots."""
        bursts = _sum(self._bursts, assumed)
        slots = max(self.slots + assumed_slots, sum(b * count for b, count in bursts.items()), 1)
        # The paper's codes are made for bursts with a guard space, and are best where there is one.
        by_chance = self.count * (1 - exp(-self.count / slots * reach))
        is_spaced = self._near < by_chance - 2 * sqrt(by_chance)
        if self.count and not is_spaced:
            bursts = _sum(bursts, self._unseen())
        rates = sorted((length, count / slots) for length, count in bursts.items() if count)
        return Bursts(tuple(rates), self._near / by_chance if is_spaced else 1.0)

    def _unseen(self) -> dict[int, float]:
        """A short record lacks the long bursts that hurt most. Return the next length, and how
        many would reach it if bursts ended at random. More than one would have been seen."""
        count, longest = self.count, max(self._bursts)
        goes_on = 1 - count / sum(length * each for length, each in self._bursts.items())
        return {longest + 1: min(count * max(goes_on, 0.0) ** longest, 1.0)}


def _sum(ours: dict[int, float], theirs: dict[int, float]) -> dict[int, float]:
    return {length: ours.get(length, 0) + theirs.get(length, 0) for length in ours | theirs}


def _rounded(length: int) -> int:
    shift = max(length.bit_length() - 4, 0) if length > _EXACT_LENGTHS else 0
    return length >> shift << shift
