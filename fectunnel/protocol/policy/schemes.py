"""The ways to repair ahead of need: what each would cost, and leave, for some traffic and link."""

from collections.abc import Iterator
from math import ceil, gcd
from typing import NamedTuple

from fectunnel.codes.matrices import MAX_LANES, MAX_T_ANY_N, SMALL_N
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import LENGTH_SIZE
from fectunnel.protocol import wire
from fectunnel.protocol.path.coder import FILLER_OVERHEAD, PACKET_OVERHEAD, slot_capacity
from fectunnel.protocol.policy import estimate
from fectunnel.protocol.policy.estimate import Bursts
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.repair.fillers import usable_time
from fectunnel.protocol.repair.mixes import MAX_MIXED
from fectunnel.protocol.timing import HEADROOM

_LANE_DELAY = 32  # a longer code costs more CPU for each slot than lanes do
# Losing every tenth slot would take half of one lane in five, and such periods are round numbers.
_LANE_COUNTS = [count for count in range(1, MAX_LANES + 1) if gcd(count, 10) == 1]


class Scheme(NamedTuple):
    cost: float = 0.0  # repair bytes per application byte
    code: Code | None = None
    mix_share: float = 0.0
    repeats: bool = False  # a copy of everything, just before its deadline
    rides: bool = False  # copies or mixes wait for later data, which saves their headers

    def loss_left(self, traffic: Traffic, link: Bursts) -> float:
        span = traffic.slot_rate * traffic.deadline
        if self.repeats and traffic.has_detour:
            return link.loss_rate**2  # however long the outage
        if self.repeats:
            return estimate.left_by_repetition(link, span)
        if self.mix_share:
            mixes_per_slot = self.mix_share / _frame_cost(traffic, wire.MIX_OVERHEAD, self.rides)
            lanes = ceil(span / MAX_MIXED)
            return estimate.left_by_mixes(link.in_lane(lanes), span / lanes, mixes_per_slot)
        return estimate.loss_left(self.code, link)


NOTHING = Scheme()


def repetition(traffic: Traffic) -> Scheme:
    rides = traffic.is_small
    return Scheme(_frame_cost(traffic, wire.COPY_OVERHEAD, rides), repeats=True, rides=rides)


def mixes(traffic: Traffic, link: Bursts, shares: list[float]) -> list[Scheme]:
    # A mix that rides is lost with its data. That costs more than headers do, unless bursts are
    # clearly longer than one slot, and would take its own packet too.
    rides = traffic.is_tiny and link.mean_length > HEADROOM
    return [Scheme(share, mix_share=share, rides=rides) for share in shares]


def codes(traffic: Traffic, link: Bursts, shares: list[float], may_split: bool) -> Iterator[Scheme]:
    """Yield codes of about those costs, as long as the slots that the traffic itself supplies."""
    batches = int(usable_time(traffic.deadline) * traffic.batch_rate + 0.05)
    span = int(batches * traffic.slot_rate / traffic.batch_rate + 0.05)
    if span == 0 and not may_split:
        return
    lanes = next((n for n in _LANE_COUNTS if n >= span // _LANE_DELAY), _LANE_COUNTS[-1])
    delay = max(span, 1) if lanes == 1 else min(span // lanes, _LANE_DELAY)
    if delay > MAX_T_ANY_N:
        delay -= delay % 4  # so that a wavering rate does not change the code
    # Bursts that keep apart need a code that just fits them, whatever that costs.
    shapes = {(length, 1) for length, _ in link.in_lane(lanes).rates if link.crowding < 1}
    for share in shares:
        for scattered in range(1, min(SMALL_N, delay) + 1):
            shapes.add((max(int(share * (delay - scattered + 1)), scattered), scattered))
        block = max(int(share * (delay + 1) / (1 + share)), 1)
        shapes.add((block, block))
    for burst, scattered in sorted(shapes):
        if burst <= delay:
            code = Code(delay, burst, scattered, lanes)
            capacity = slot_capacity(code, traffic.packet_size)
            splits = traffic.size + wire.SOURCE_OVERHEAD > capacity
            if capacity >= traffic.packet_size / 4 and (may_split or not splits):
                yield Scheme(code_cost(code, traffic, span), code=code)


def code_cost(code: Code, traffic: Traffic, supplied: float) -> float:
    """`supplied` is how many slots follow a datagram within its deadline, without fillers."""
    source = traffic.size + wire.SOURCE_OVERHEAD
    pieces = ceil(source / slot_capacity(code, traffic.packet_size))
    parity = code.B * max(ceil((source / pieces + LENGTH_SIZE) / code.k), LENGTH_SIZE)
    fillers = max(code.span / max(supplied * pieces, 1) - (supplied > 0), 0) * pieces
    is_repetition = code.B == code.T and code.N == 1  # its fillers repeat nothing twice
    headers = (pieces - 1) * PACKET_OVERHEAD + fillers * FILLER_OVERHEAD
    headers += (pieces - 1 + fillers) * traffic.ip_overhead
    parities = pieces if is_repetition else pieces + fillers
    return (parities * parity + headers) * traffic.slot_rate / traffic.byte_rate


def _frame_cost(traffic: Traffic, overhead: int, rides: bool) -> float:
    """Return the cost of one copy or mix for every slot."""
    packet = 0 if rides else wire.SEAL_SIZE + traffic.ip_overhead
    return (traffic.size + overhead + packet) * traffic.slot_rate / traffic.byte_rate
