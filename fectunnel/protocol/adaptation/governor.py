"""Takes the plan's ladder down a rung as the budget runs out, and back up as it recovers."""

from math import inf

from fectunnel.protocol.adaptation.options import UNCODED, Option
from fectunnel.protocol.adaptation.plan import Ladder

_WANTED, _AFFORDABLE, _THRIFTY = range(3)
# Shares of the budget that must be left to keep a rung, and to get back to it. They are far
# apart because a change of code sends two codes' parity for a while.
_TO_KEEP = (0.015, 0.002, -inf)
_TO_REGAIN = (0.045, 0.006)
# A young budget is small, so there the cost of the change itself counts too, in lumps of repair.
_LUMPS_TO_KEEP = (1.0, 0.0, 0.0)
_LUMPS_TO_REGAIN = (3.0, 0.5)
_LEAST_STAY = 1.0

# While the budget is short, the share of an episode that is protected rises with what is left.
_LASTING = 0.4
_EAGERNESS = 4.0


class Governor:
    def __init__(self) -> None:
        self._rung = _WANTED
        self._lowered_at = -inf

    def choose(
        self,
        ladder: Ladder,
        overhead: float,
        spare: float,
        lump: float,
        risk_rank: float | None,
        now: float,
    ) -> Option:
        """`spare` and `lump` are shares of the budget: see `Budget.spare`.

        `risk_rank` is the share of this episode that is riskier than now, if that is known.
        """
        while spare < _TO_KEEP[self._rung] + _LUMPS_TO_KEEP[self._rung] * lump:
            self._rung += 1
            self._lowered_at = now
        while (
            self._rung > _WANTED
            and spare > _TO_REGAIN[self._rung - 1] + _LUMPS_TO_REGAIN[self._rung - 1] * lump
            and now - self._lowered_at > _LEAST_STAY
        ):
            self._rung -= 1
        if spare <= ladder.reserve or overhead == 0:
            return UNCODED
        # Where nothing affordable helps much, the choice is when to protect, not how.
        only_the_best_helps = ladder.affordable.cost < overhead / 2 < overhead < ladder.wanted.cost
        if only_the_best_helps and risk_rank is not None:
            protected = _LASTING * overhead / ladder.wanted.cost + _EAGERNESS * spare
            return ladder.wanted if risk_rank <= protected else UNCODED
        return (ladder.wanted, ladder.affordable, ladder.thrifty)[self._rung]
