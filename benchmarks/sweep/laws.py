"""The laws of docs/path.md. Each compares two runs of one situation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from benchmarks.sweep.play import Count, Outcome, Run
from benchmarks.sweep.situations import RECOVERY, Situation
from fectunnel import limits
from fectunnel.lab.virtual import IP_OVERHEAD

_ROOM = 1.3  # times the traffic
_SETTLED_REPAIR = 0.05


class Verdict(NamedTuple):
    law: int
    holds: bool
    figures: str


def is_worse(ours: int, other: int, sent: int) -> bool:
    return ours > 1.25 * other + 0.005 * sent + 5


def judge(situation: Situation) -> Iterator[Verdict]:
    """Yield a verdict for each comparison that applies."""
    settings, trouble = situation.settings, situation.trouble
    ours = Run(situation, settings).play()
    forwarding = Run(situation, replace(settings, overhead=0.0, release="immediate")).play()
    # A datagram that is both late and overtaken must be dropped, or make those behind it late.
    conflicts = 0 if settings.release == "immediate" else forwarding.overtaken
    must_choose = is_worse(conflicts, 0, forwarding.whole.sent)
    yield _compare(1, "the defaults", ours.whole, "forwarding", forwarding.whole, must_choose)
    if _is_clean(situation, forwarding) and not conflicts:
        holds = not ours.whole.lost and ours.last_repair < _SETTLED_REPAIR
        yield Verdict(3, holds, f"{ours.whole}; {ours.last_repair:.1%} of repair at the end")
    traffic = situation.traffic
    budget = settings.overhead_at(traffic.rate * (traffic.size + IP_OVERHEAD))
    twice = min(2 * budget, limits.MAX_OVERHEAD)
    doubled = {"twice the budget": replace(settings, overhead=twice)}
    if 2 * settings.deadline <= limits.MAX_DEADLINE:
        doubled["twice the deadline"] = replace(settings, deadline=2 * settings.deadline)
    for name, more in doubled.items():
        count = Run(situation, more).play().whole
        holds = not is_worse(count.lost, ours.whole.lost, count.sent)
        yield Verdict(2, holds, f"{name}: {count.lost} lost; the defaults: {ours.whole}")
    if trouble:
        fresh = Run(situation, settings, restart_at=trouble.end + RECOVERY / 2).play()
        yield _compare(4, "afterwards", ours.last, "a fresh tunnel", fresh.last)
    if len(situation.links) > 1:
        fewer = Run(replace(situation, links=situation.links[:-1]), settings).play().whole
        holds = not is_worse(ours.whole.lost, fewer.lost, fewer.sent)
        yield Verdict(5, holds, f"all links: {ours.whole}; without the last: {fewer.lost} lost")


def _compare(
    law: int, name: str, ours: Count, other_name: str, other: Count, must_choose: bool = False
) -> Verdict:
    pairs = (ours.lost, other.lost), (ours.missing, other.missing)
    holds = sum(is_worse(*pair, ours.sent) for pair in pairs) <= must_choose
    return Verdict(law, holds, f"{name}: {ours}; {other_name}: {other}")


def _is_clean(situation: Situation, forwarding: Outcome) -> bool:
    return not forwarding.whole.lost and all(
        link.capacity >= _ROOM and not (link.loss or link.outage or link.rival)
        for link in situation.all_links
    )
