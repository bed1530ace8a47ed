"""The codes worth measuring, priced and ranked by the adaptive policy's own estimates."""

from collections import defaultdict
from dataclasses import replace
from math import ceil
from typing import NamedTuple

from fectunnel import limits
from fectunnel.channels import LossModel
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.sampling import BLOCK, burst_histogram
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol import wire
from fectunnel.protocol.path.coder import slot_capacity
from fectunnel.protocol.policy import schemes
from fectunnel.protocol.policy.estimate import Bursts, loss_left
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.repair.fillers import usable_time

_SAMPLED_STEPS = 4 * BLOCK
_LONGEST_BURST = 4096
_HOPELESS_SPANS = 2
# The policy keeps to the spans that the traffic supplies. A fixed code may be longer, with fillers.
_STRETCHES = (1, 2, 4)
_SHARES = [0.04 * 1.2**step for step in range(26)] + [1.0]  # up to the largest overhead


class Workload(NamedTuple):
    """Evenly spaced datagrams of one size, and the link that they cross."""

    model: LossModel
    deadline: float
    rate: float
    size: int
    mtu: int


class Rated(NamedTuple):
    code: Code
    cost: float  # repair bytes per application byte
    loss: float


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
        for code, cost in _costs(work).items():
            pieces = _pieces(code, work)
            slot_rate = max(work.rate * pieces, code.span / work.deadline)
            view = slot_rate * self._tick if self._tick else 1.0, _HOPELESS_SPANS * code.span
            if view not in links:
                links[view] = self._as_slots(*view)
            # What no code of this span repairs is left out of the estimate, and added here.
            hopeless = self._loss_rate - links[view].loss_rate
            loss = loss_left(code, links[view]) + max(hopeless, 0)
            rated.append(Rated(code, cost, loss * (1 + pieces) / 2))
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


def _costs(work: Workload) -> dict[Code, float]:
    rate, size = work.rate, work.size
    traffic = Traffic(
        work.deadline,
        slot_rate=rate,
        batch_rate=rate,
        byte_rate=rate * (size + IP_OVERHEAD),
        size=size,
        packet_size=work.mtu - IP_OVERHEAD,
        ip_overhead=IP_OVERHEAD,
    )
    supplied = int(rate * usable_time(work.deadline))
    costs = {}
    for stretch in _STRETCHES:
        slots = stretch * _pieces(None, work) * max(rate, 1 / usable_time(work.deadline))
        longer = traffic._replace(slot_rate=slots, batch_rate=slots)
        for scheme in schemes.codes(longer, Bursts(()), _SHARES, may_split=True):
            assert scheme.code is not None
            costs[scheme.code] = schemes.code_cost(scheme.code, traffic, supplied)
    return {code: cost for code, cost in costs.items() if cost <= limits.MAX_OVERHEAD}


def _pieces(code: Code | None, work: Workload) -> int:
    """`--code` splits a datagram only where the MTU forces it to."""
    return ceil((work.size + wire.SOURCE_OVERHEAD) / slot_capacity(code, work.mtu - IP_OVERHEAD))
