"""The codes worth measuring, priced and ranked by the adaptive policy's own estimates."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

from fectunnel import limits
from fectunnel.channels import LossModel
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.sampling import BLOCK, burst_histogram
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol.adaptation.options import Conditions, Option, options
from fectunnel.protocol.adaptation.plan import Rated
from fectunnel.protocol.adaptation.traffic import Step
from fectunnel.protocol.path.coder import FILLER_OVERHEAD
from fectunnel.protocol.policy.estimate import Bursts, loss_left
from fectunnel.protocol.repair.fillers import STEPS_PER_DEADLINE, usable_time

_STEPS = 128
_SAMPLED_STEPS = 4 * BLOCK
_LONGEST_BURST = 4096
_HOPELESS_SPANS = 2
# The policy keeps to the spans that the traffic supplies. A fixed code may be longer, with fillers.
_STRETCHES = (2, 4)


class Workload(NamedTuple):
    """Evenly spaced datagrams of one size, and the link that they cross."""

    model: LossModel
    deadline: float
    rate: float
    size: int
    mtu: int


class Shortlist:
    """One link's bursts, sampled once for any number of deadlines."""

    def __init__(self, model: LossModel) -> None:
        counts = burst_histogram(replace(model, tick=None), _SAMPLED_STEPS, 0, _LONGEST_BURST)
        self._rates = [
            (length, count / _SAMPLED_STEPS)
            for length, count in enumerate(counts.tolist())
            if count
        ]
        self._tick = model.tick

    def rated(self, work: Workload) -> list[Rated]:
        links: dict[tuple[float, int], Bursts] = {}
        rated = []
        for code, option in _choices(work).items():
            slot_rate = max(work.rate * option.slots_per_datagram, code.span / work.deadline)
            view = slot_rate * self._tick if self._tick else 1.0, _HOPELESS_SPANS * code.span
            if view not in links:
                links[view] = self._as_slots(*view)
            # What no code of this span repairs is left out of the estimate, and added here.
            hopeless = self._loss_rate - links[view].loss_rate
            loss = loss_left(code, links[view]) + max(hopeless, 0)
            rated.append(Rated(option, loss * (1 + option.slots_per_datagram) / 2))
        return rated

    @property
    def _loss_rate(self) -> float:
        return sum(length * rate for length, rate in self._rates)

    def _as_slots(self, slots_per_step: float, longest: int) -> Bursts:
        rates: defaultdict[int, float] = defaultdict(float)
        for length, rate in self._rates:
            whole, part = divmod(length * slots_per_step, 1)
            rates[int(whole)] += rate * (1 - part) / slots_per_step
            rates[int(whole) + 1] += rate * part / slots_per_step
        return Bursts(tuple(sorted(item for item in rates.items() if all(item)))).up_to(longest)


def _choices(work: Workload) -> dict[Code, Option]:
    choices = dict(_options(work))
    for stretch in _STRETCHES:
        for code, option in _options(work._replace(deadline=work.deadline * stretch)):
            if code not in choices:
                choices[code] = _with_fillers(code, option, work)
    return {code: option for code, option in choices.items() if option.cost <= limits.MAX_OVERHEAD}


def _options(work: Workload) -> Iterator[tuple[Code, Option]]:
    batch = ceil(work.rate * work.deadline / STEPS_PER_DEADLINE)
    steps = [
        Step(at * batch / work.rate, 0, batch, batch, batch * work.size) for at in range(_STEPS)
    ]
    # `--code` splits a datagram only where the MTU forces it to.
    conditions = Conditions(
        work.deadline, work.mtu - IP_OVERHEAD, IP_OVERHEAD, limits.MAX_OVERHEAD, may_split=False
    )
    for group in options(steps, conditions, _STEPS * batch / work.rate):
        yield from ((option.code, option) for option in group if option.code)


def _with_fillers(code: Code, option: Option, work: Workload) -> Option:
    """Roughly reprice an option whose span the traffic does not supply within the deadline."""
    supplied = max(int(work.rate * usable_time(work.deadline)), 1) * option.slots_per_datagram
    fillers = max(code.span / supplied - 1, 0)  # for each slot with data
    is_repetition = code.B == code.T and code.N == 1
    headers = fillers * option.slots_per_datagram * (FILLER_OVERHEAD + IP_OVERHEAD)
    parity = option.cost * (1 if is_repetition else 1 + fillers)
    return option._replace(cost=parity + headers / (work.size + IP_OVERHEAD))
