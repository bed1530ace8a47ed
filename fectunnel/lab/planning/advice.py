"""Tries whole tunnels on the whole link, and advises the plainest one that meets the need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fectunnel import limits
from fectunnel.channels.link import Link
from fectunnel.lab.planning.search import DEADLINES, Plan
from fectunnel.lab.trials import Outcome, steady
from fectunnel.protocol.settings import Settings

_OTHER_OVERHEADS = (0.2, 1.0)
_LONGER_DEADLINES = 3  # each at least twice the last; beyond them only a fixed code is tried
_FEWEST_DATAGRAMS = 3_000
_FEWEST_SECONDS = 20.0  # for the tunnel to learn the link
_MOST_DATAGRAMS = 30_000  # a few seconds of CPU
_LOSSES_AT_TARGET = 30


@dataclass(frozen=True)
class Verdict:
    tried: list[Outcome]  # the defaults come first
    advised: Outcome | None  # None if every tunnel misses the target, or is worse than none
    fixed: Outcome | None  # the plan's fixed code, if it serves and the advised one does no better


def advise(
    plan: Plan,
    link: Link,
    progress: Callable[[float], None] = lambda done: None,
    most: int = _MOST_DATAGRAMS,
) -> Verdict:
    """Each trial sends at most `most` datagrams."""
    work, target = plan.work, plan.target
    count = min(_datagrams(plan, link), most)
    defaults = Settings(work.deadline, mtu=work.mtu)
    budgets = [defaults, *(replace(defaults, overhead=share) for share in _OTHER_OVERHEADS)]
    patient = [replace(defaults, deadline=deadline) for deadline in _longer(work.deadline)]
    coded = []
    if plan.choice and plan.choice.outcome.code:
        coded = [replace(defaults, deadline=plan.choice.deadline, code=plan.choice.outcome.code)]
    tried: dict[Settings, Outcome] = {}

    def attempt(settings: Settings) -> Outcome:
        if settings not in tried:
            progress(min(len(tried) / (len(budgets) + 2), 1))
            tried[settings] = steady.try_settings(settings, link, work.rate, work.size, count)
        return tried[settings]

    def first_to_serve(candidates: list[Settings]) -> Outcome | None:
        return next((each for each in map(attempt, candidates) if _serves(each, target)), None)

    first = attempt(defaults)
    if target is None:  # show the alternatives that could make a difference
        for settings in budgets if first.repair_share > min(_OTHER_OVERHEADS) else []:
            attempt(settings)
        for settings in patient[:1] if first.missing else []:
            attempt(settings)
    candidates = [*budgets, *coded]
    if target is not None:
        richest = replace(defaults, overhead=limits.MAX_OVERHEAD)
        patient += [replace(each, code=None) for each in coded]
        candidates = sorted([*budgets, richest, *patient, *coded], key=lambda each: each.deadline)
    advised, fixed = first_to_serve(candidates), first_to_serve(coded)
    if advised and fixed and fixed is not advised and not _improves_on(fixed, advised):
        fixed = None
    return Verdict(list(tried.values()), advised, fixed)


def is_worse_than_bare(outcome: Outcome) -> bool:
    return outcome.residual_loss > outcome.bare_loss


def _serves(outcome: Outcome, target: float | None) -> bool:
    return not is_worse_than_bare(outcome) and (target is None or outcome.residual_loss <= target)


def _improves_on(rival: Outcome, advised: Outcome) -> bool:
    """Within the same deadline, it loses clearly less, or loses no more and adds fewer bytes."""
    if rival.settings.deadline > advised.settings.deadline:
        return False
    is_cheaper = rival.added_share < advised.added_share
    is_no_worse = rival.residual_loss <= advised.residual_loss
    return rival.residual_loss < advised.interval[0] or (is_no_worse and is_cheaper)


def _datagrams(plan: Plan, link: Link) -> int:
    if link.length:  # loss in a recording comes in episodes, so play all that there is time for
        return _MOST_DATAGRAMS
    for_target = _LOSSES_AT_TARGET / plan.target if plan.target else 0
    return round(max(_FEWEST_DATAGRAMS, _FEWEST_SECONDS * plan.work.rate, for_target))


def _longer(deadline: float) -> Iterator[float]:
    for _ in range(_LONGER_DEADLINES):
        if deadline := next((each for each in DEADLINES if each >= 2 * deadline), 0):
            yield deadline
        else:
            return
