"""Chooses which fixed codes to measure, to show the trade-off or to meet a target."""

from bisect import bisect_left
from dataclasses import dataclass
from math import ceil

from fectunnel import limits
from fectunnel.channels import Trace
from fectunnel.lab.planning.shortlist import Rated, Shortlist, Workload
from fectunnel.lab.planning.trials import Outcome, try_code
from fectunnel.protocol.settings import USUAL_OVERHEAD

_BUDGETS = (0.12, 0.2, 0.35, 0.5, 0.75, 1.1, 1.6, 2.5, limits.MAX_OVERHEAD)
DEADLINES = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1, 1.5, 2, 3, 5)
_RIVALS = 3  # the estimates only rank roughly, so this many are measured for each choice
_SAFE_SHARE = 0.8  # of the target
_FEWEST_DATAGRAMS = 100
_HEADROOM = 1.03  # the policy leaves a little of its budget unspent

# Shares of the CPU time
_FOR_RIVAL = 0.004
_FOR_ROW = 0.025
_FOR_VERDICT = 0.04


@dataclass(frozen=True)
class Choice:
    deadline: float
    outcome: Outcome


@dataclass(frozen=True)
class Plan:
    work: Workload
    target: float | None
    rows: list[Outcome]  # by rising cost and falling loss; the first has no code
    choice: Choice | None  # may need a longer deadline; None if nothing meets the target


def overhead_for(outcome: Outcome) -> float:
    """The `--overhead`, in whole percent, that affords this code."""
    return min(ceil(100 * _HEADROOM * outcome.repair) / 100, limits.MAX_OVERHEAD)


def make_plan(work: Workload, target: float | None = None, seconds: float = 3.0) -> Plan:
    """`seconds` is roughly the CPU time to spend on simulation."""
    search = _Search(work, seconds)
    rows = search.trade_off()
    deadline = work.deadline
    if target is None:
        coded = rows[1:] or rows
        usual = [row for row in coded if overhead_for(row) <= USUAL_OVERHEAD]
        chosen: Outcome | None = usual[-1] if usual else coded[0]
    elif chosen := search.cheapest(deadline, target, rows):
        rows = _undominated(rows, keep=chosen)
    elif longer := search.deadline_for(target):
        deadline, strongest = longer
        chosen = search.cheapest(deadline, target, [strongest])
    return Plan(work, target, rows, Choice(deadline, chosen) if chosen else None)


class _Search:
    def __init__(self, work: Workload, seconds: float) -> None:
        self._work = work
        self._seconds = seconds
        self._shortlist = Shortlist(work.model)
        self._rated: dict[float, list[Rated]] = {}

    def trade_off(self) -> list[Outcome]:
        work = self._work
        rows = [try_code(work, None, _FOR_ROW * self._seconds)]
        if isinstance(work.model, Trace) and rows[0].datagrams < _FEWEST_DATAGRAMS:
            raise ValueError(
                f"{work.model} is too short: it covers {rows[0].datagrams} of these datagrams, "
                f"and a plan needs at least {_FEWEST_DATAGRAMS}"
            )
        for floor, budget in zip((0, *_BUDGETS), _BUDGETS, strict=False):
            if not rows[-1].lost:
                break
            if rivals := self._strongest(work.deadline, floor, budget):
                best = self._race(work.deadline, rivals)
                # Another seed, or the winner's luck would be reported as its merit.
                rows.append(try_code(work, best.code, _FOR_ROW * self._seconds, seed=1))
        return _undominated(rows)

    def cheapest(self, deadline: float, target: float, known: list[Outcome]) -> Outcome | None:
        """Prefer a setting whose whole interval meets the target to one whose estimate does."""
        tried = {row.code: row for row in known}

        def meets(choice: Rated) -> bool:
            outcome = tried[choice.code] = self._verdict(deadline, choice, target)
            return outcome.loss <= target

        ladder = _frontier(self._choices(deadline))
        at = bisect_left(ladder, True, key=meets)
        if at < len(ladder):
            for rival in self._strongest(deadline, 0, ladder[at].cost, _RIVALS + 2):
                if rival.code not in tried:
                    meets(rival)
        for stronger in ladder[at + 1 : at + _RIVALS]:
            if all(row.interval[1] > target for row in tried.values()):
                meets(stronger)
        passed = [row for row in tried.values() if row.loss <= target]
        return min(passed, key=lambda row: (row.interval[1] > target, row.added), default=None)

    def deadline_for(self, target: float) -> tuple[float, Outcome] | None:
        """Return the shortest longer deadline that would do, and a setting that shows it."""
        found: dict[float, Outcome] = {}

        def suffices(deadline: float) -> bool:
            if rivals := self._strongest(deadline, 0, limits.MAX_OVERHEAD):
                code = self._race(deadline, rivals).code
                best = next(rival for rival in rivals if rival.code == code)
                found[deadline] = self._verdict(deadline, best, target)
            return deadline in found and _clearly_meets(found[deadline], target)

        longer = [deadline for deadline in DEADLINES if deadline > self._work.deadline]
        at = bisect_left(longer, True, key=suffices)
        if at < len(longer):
            return longer[at], found[longer[at]]
        return min((each for each in found.items() if each[1].loss <= target), default=None)

    def _choices(self, deadline: float) -> list[Rated]:
        if deadline not in self._rated:
            self._rated[deadline] = self._shortlist.rated(self._work._replace(deadline=deadline))
        return self._rated[deadline]

    def _strongest(
        self, deadline: float, floor: float, budget: float, count: int = _RIVALS
    ) -> list[Rated]:
        within = [each for each in self._choices(deadline) if floor < each.cost <= budget]
        return sorted(within, key=lambda each: (each.loss, each.cost))[:count]

    def _race(self, deadline: float, rivals: list[Rated]) -> Outcome:
        """Where a short run cannot tell them apart, the best estimate wins."""
        work = self._work._replace(deadline=deadline)
        best, *others = (try_code(work, rival.code, _FOR_RIVAL * self._seconds) for rival in rivals)
        for other in others:
            if other.loss < best.interval[0]:
                best = other
        return best

    def _verdict(self, deadline: float, choice: Rated, target: float) -> Outcome:
        work = self._work._replace(deadline=deadline)
        return try_code(work, choice.code, _FOR_VERDICT * self._seconds, target, seed=1)


def _frontier(choices: list[Rated]) -> list[Rated]:
    """Return, by rising cost, those that leave less loss than every cheaper one."""
    kept: list[Rated] = []
    for choice in sorted(choices, key=lambda choice: (choice.cost, choice.loss)):
        if not kept or choice.loss < kept[-1].loss:
            kept.append(choice)
    return kept


def _clearly_meets(outcome: Outcome, target: float) -> bool:
    """A short run of a long code has a wide interval even if it loses next to nothing."""
    return outcome.interval[1] <= target or outcome.loss <= _SAFE_SHARE * target


def _undominated(rows: list[Outcome], keep: Outcome | None = None) -> list[Outcome]:
    if keep:
        rows = [keep, *(row for row in rows if row.code != keep.code)]
    kept: list[Outcome] = []
    for row in sorted(rows, key=lambda row: row.added):
        if not kept or row.loss < kept[-1].loss or row is keep:
            kept.append(row)
    return kept
