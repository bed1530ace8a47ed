"""Works out what to use in each situation, a little at a time so that traffic never waits."""

from collections.abc import Generator
from typing import NamedTuple

from fectunnel.codes.parameters import Code
from fectunnel.protocol.adaptation import plan
from fectunnel.protocol.adaptation.estimate import Bursts, loss_left
from fectunnel.protocol.adaptation.evidence import PHASES, UNKNOWN_LINK, Evidence
from fectunnel.protocol.adaptation.options import UNCODED, Conditions, Option, options
from fectunnel.protocol.adaptation.plan import Ladder, Rated
from fectunnel.protocol.adaptation.traffic import Step

_RESERVE_FOR_EPISODES = 0.45
_ESTIMATES_PER_STEP = 16
_LOYALTY = 0.93  # a change of code has a cost, so near ties go to the one in use
# Lanes make every repair wait longer, so they must save this share of the lost slots besides.
_LANE_PENALTY = 0.003
_MAX_ESTIMATES = 512  # for each link
_HOPELESS_SPANS = 2  # longer bursts count as this long: an outage says nothing about codes


class Plan(NamedTuple):
    phases: list[Ladder]
    long_clean: Ladder
    no_feedback: Ladder
    least_cost: float  # of any code at all


class _Link:
    """A link, with the estimates made for it so far."""

    def __init__(self, share: float, bursts: Bursts) -> None:
        self.share = share
        self._bursts = bursts
        self._longest = 0
        self._losses: dict[Code | None, float] = {}

    def rate(
        self, choices: list[Option], longest: int, in_use: Code | None
    ) -> Generator[None, None, list[Rated]]:
        if longest != self._longest or len(self._losses) > _MAX_ESTIMATES:
            self._longest, self._losses = longest, {}
        bursts, losses = self._bursts.up_to(longest), self._losses
        for option in choices:
            if option.code not in losses:
                losses[option.code] = loss_left(option.code, bursts)
                if len(losses) % _ESTIMATES_PER_STEP == 0:
                    yield
        rated, raw_loss = [], bursts.loss_rate
        for option in choices:
            # Losing any of its slots loses a datagram, but slots that fail mostly fail together.
            loss = losses[option.code] * (1 + option.slots_per_datagram) / 2
            if option.code is not None and option.code.lanes > 1:
                loss += _LANE_PENALTY * raw_loss
            stays = in_use is not None and option.code == in_use
            rated.append(Rated(option, loss * _LOYALTY if stays else loss))
        return rated


class Planner:
    def __init__(self) -> None:
        self._links: list[_Link] = []
        self._unknown = _Link(1.0, UNKNOWN_LINK)

    def work(
        self,
        steps: list[Step],
        evidence: Evidence,
        conditions: Conditions,
        budget: float,
        cap: float,
        in_use: Code | None,
        now: float,
    ) -> Generator[None, None, Plan]:
        """No option costs more than `cap`; on average they cost no more than `budget`."""
        choices: list[Option] = []
        for group in options(steps, conditions, now):
            choices += group
            yield
        least_cost = min((option.cost for option in choices), default=0.0)
        choices = [option for option in choices if option.cost <= cap]
        # Slots that the MTU alone makes are there without a code too.
        split = min((option.slots_per_datagram for option in choices), default=1.0)
        choices.append(UNCODED._replace(slots_per_datagram=split))
        longest = _HOPELESS_SPANS * max(
            8, *(option.code.span if option.code else 0 for option in choices)
        )
        longest = 1 << (longest - 1).bit_length()
        if evidence.has_news:
            self._links = [_Link(share, bursts) for share, bursts in evidence.links()]
        phases = []
        for link in self._links:
            phases.append((link.share, (yield from link.rate(choices, longest, in_use))))
        unknown = yield from self._unknown.rate(choices, longest, in_use)
        yield
        ladders = plan.allot(phases, budget) * (PHASES // len(phases))
        light = plan.fixed_ladder(unknown, min(plan.LIGHT, budget))
        if evidence.is_scant:
            cautious = plan.fixed_ladder(unknown, budget / 2)
            ladders = [_at_least(ladder, cautious) for ladder in ladders]
        else:
            light = min(light, ladders[-1], key=_cost)
            if len(phases) > 1:
                reserve = _RESERVE_FOR_EPISODES
                ladders[1:] = [ladder._replace(reserve=reserve) for ladder in ladders[1:]]
                light = light._replace(reserve=reserve)
        return Plan(ladders, light, plan.fixed_ladder(unknown, budget), least_cost)


def _at_least(ladder: Ladder, floor: Ladder) -> Ladder:
    return Ladder(
        max(ladder.wanted, floor.wanted, key=_option_cost),
        max(ladder.affordable, floor.affordable, key=_option_cost),
        max(ladder.thrifty, floor.thrifty, key=_option_cost),
    )


def _option_cost(option: Option) -> float:
    return option.cost


def _cost(ladder: Ladder) -> float:
    return ladder.wanted.cost
