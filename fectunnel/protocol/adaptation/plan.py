"""Shares a budget out among the phases, and picks an option for each."""

from itertools import pairwise
from math import log
from typing import NamedTuple

from fectunnel.protocol.adaptation.options import Option

# Bytes are spent only while each further 10% of them cuts the remaining loss by about 5%.
_PRICE = 0.5
_NEGLIGIBLE = 1e-7

_USABLE = 0.97  # of the budget, by an option that has to alternate with a cheaper one
_THRIFTY = 0.8
LIGHT = 0.11


class Rated(NamedTuple):
    option: Option
    loss: float


class Ladder(NamedTuple):
    """What to use as the budget runs out."""

    wanted: Option
    affordable: Option
    thrifty: Option
    reserve: float = 0.0  # the share of the budget to leave unspent, for worse moments


def best_within(rated: list[Rated], cost: float) -> Option:
    within = (choice for choice in rated if choice.option.cost <= cost)
    return min(within, key=lambda choice: (choice.loss, choice.option.cost)).option


def fixed_ladder(rated: list[Rated], budget: float) -> Ladder:
    affordable = best_within(rated, budget)
    return Ladder(affordable, affordable, best_within(rated, _THRIFTY * budget))


def frontier(rated: list[Rated]) -> list[Rated]:
    """Return, by rising cost, the choices that leave less loss than every cheaper one."""
    kept: list[Rated] = []
    for choice in sorted(rated, key=lambda choice: (choice.option.cost, choice.loss)):
        if not kept or choice.loss < kept[-1].loss:
            kept.append(choice)
    return kept


def allot(phases: list[tuple[float, list[Rated]]], budget: float) -> list[Ladder]:
    """`phases` gives each phase's share of the traffic, and how each option would fare in it."""
    hulls = [_hull(rated) for _, rated in phases]
    upgrades = sorted(
        (-_gain(lower, higher), phase, lower, higher)
        for phase, hull in enumerate(hulls)
        for lower, higher in pairwise(hull)
    )
    chosen = [hull[0] for hull in hulls]
    cost, loss = (
        0.0,
        sum(share * hull[0].loss for (share, _), hull in zip(phases, hulls, strict=True)),
    )
    best, best_score = list(chosen), log(loss + _NEGLIGIBLE)
    for _, phase, lower, higher in upgrades:
        share = phases[phase][0]
        extra = share * (higher.option.cost - lower.option.cost)
        part = min((budget - cost) / extra, 1.0)
        cost += part * extra
        loss = max(loss - part * share * (lower.loss - higher.loss), 0)
        chosen[phase] = higher
        if (score := log(loss + _NEGLIGIBLE) + _PRICE * cost) < best_score:
            best, best_score = list(chosen), score
        if part < 1:
            break
    return [_ladder(wanted, rated, budget) for wanted, (_, rated) in zip(best, phases, strict=True)]


def _ladder(wanted: Rated, rated: list[Rated], budget: float) -> Ladder:
    def loss_when_alternating(other: Rated) -> float:
        spare = max(_USABLE * budget - other.option.cost, 0)
        return other.loss - spare * max(_gain(other, wanted), 0)

    affordable = wanted
    if wanted.option.cost > budget:
        within = [choice for choice in rated if choice.option.cost <= budget]
        affordable = min(within, key=loss_when_alternating)
    thrifty = best_within(rated, min(_THRIFTY * budget, affordable.option.cost))
    return Ladder(wanted.option, affordable.option, thrifty)


def _gain(lower: Rated, higher: Rated) -> float:
    return (lower.loss - higher.loss) / (higher.option.cost - lower.option.cost)


def _hull(rated: list[Rated]) -> list[Rated]:
    """Return the choices that no alternation of two others beats."""
    hull: list[Rated] = []
    for choice in frontier(rated):
        while len(hull) > 1 and _gain(hull[-2], hull[-1]) <= _gain(hull[-1], choice):
            hull.pop()
        hull.append(choice)
    return hull
