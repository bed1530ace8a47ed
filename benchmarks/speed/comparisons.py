"""One row's figure beside another's, within a round, since the machine's speed wanders."""

from dataclasses import dataclass
from statistics import median

from benchmarks.speed.measure import Figures, Rounds

_NAMES = {
    "cpu": "CPU",
    "far": "`recv`'s CPU",
    "median": "Median delay",
    "memory": "Resident MB",
    "far_memory": "`recv`'s resident MB",
}
_SUBTRACTED = ("memory", "far_memory")  # most of it is the interpreter, which a ratio would show
_STRAIN = 1.0  # percent lost or late


@dataclass(frozen=True)
class Outcome:
    measure: str
    values: list[float]  # one for each round
    strained: int  # rounds in which either side fell behind. That makes batches, which flatter.


@dataclass(frozen=True)
class Comparison:
    figure: str
    name: str
    others: tuple[str, ...]  # of several, the one with the lowest figure counts

    def outcome(self, rounds: Rounds) -> Outcome | None:
        """None if a side was not measured."""
        outcomes = [self._beside(other, rounds) for other in self.others]
        measured = [outcome for outcome in outcomes if outcome.values]
        return max(measured, key=lambda outcome: median(outcome.values), default=None)

    def _beside(self, other: str, rounds: Rounds) -> Outcome:
        figure = self.figure
        pairs = [
            (ours, theirs)
            for ours, theirs in zip(rounds.get(self.name, ()), rounds.get(other, ()), strict=False)
            if figure in ours and theirs.get(figure)
        ]
        if figure in _SUBTRACTED:
            word, values = "less", [ours[figure] - theirs[figure] for ours, theirs in pairs]
        else:
            word, values = "over", [ours[figure] / theirs[figure] for ours, theirs in pairs]
        strained = sum(any(map(_is_strained, pair)) for pair in pairs)
        return Outcome(f"{_NAMES[figure]}: {self.name} **{word}** {other}", values, strained)


def _is_strained(figures: Figures) -> bool:
    return figures["missing"] > _STRAIN
