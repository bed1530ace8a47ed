"""The best that fixed codes could have done, in hindsight, on the losses that a tunnel met."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from math import ceil
from typing import NamedTuple

from fectunnel.channels import Channel, LossModel, Trace
from fectunnel.channels.periodic import ARRIVED, LOST
from fectunnel.codes.baselines import AnyCode, ReedSolomon, SlidingWindow
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import LENGTH_SIZE
from fectunnel.lab.simulation import Simulator
from fectunnel.lab.simulation.sampling import BLOCK
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol.wire import MIX_OVERHEAD, SEAL_SIZE, SOURCE_OVERHEAD

SIZE = 300
SPACING = 0.01
DEADLINE_SLOTS = 10

_DATA_OVERHEAD = 32  # of our packet with one datagram and no parity
_MOST_PACKETS = 3  # for each datagram, at any budget here
_LONGEST_BLOCK = 40
_WINDOWS = (4, 6, 8, 11, 14, 18, 24, 40)


class Best(NamedTuple):
    code: AnyCode
    missing: int
    loss: float


class Losses:
    """The fates that a trial with this seed draws: of each packet, or of each datagram's tick."""

    def __init__(self, model: LossModel, seed: int, datagrams: int) -> None:
        channel = Channel(model, seed)
        count = datagrams * (1 if model.tick else _MOST_PACKETS)
        steps = b"".join(LOST if channel.drops(at * SPACING) else ARRIVED for at in range(count))
        # The simulator reads ahead. A clean tail keeps it from looping the losses.
        self._trace = Trace("met", steps + ARRIVED * 2 * BLOCK, tick=model.tick and SPACING)
        self._datagrams = datagrams

    def best(self, codes: Iterable[AnyCode]) -> Best | None:
        return min(map(self._run, codes), key=lambda result: result.loss, default=None)

    def _run(self, code: AnyCode) -> Best:
        result = Simulator(code, DEADLINE_SLOTS).run(self._trace, self._datagrams)
        return Best(code, result.unrepaired, result.residual_loss)


def repair_share(code: Code) -> float:
    """What a fixed code adds to the steady stream, with its symbols rounded up to whole bytes."""
    width = ceil((SIZE + SOURCE_OVERHEAD + LENGTH_SIZE) / code.k)
    return code.B * width / (SIZE + IP_OVERHEAD)


def streaming_codes(overhead: float) -> Iterator[Code]:
    for delay in range(DEADLINE_SLOTS, 0, -1):
        for burst in range(1, delay + 1):
            codes = (Code(delay, burst, scattered) for scattered in range(1, burst + 1))
            yield from (code for code in codes if repair_share(code) <= overhead)


def repairs_per_source(wire_share: float) -> float:
    """How many repair packets fit in these wire bytes, if every packet has our headers."""
    bare = SIZE + IP_OVERHEAD
    return (wire_share * bare - bare - _DATA_OVERHEAD) / (bare + SEAL_SIZE + MIX_OVERHEAD)


def block_codes(repairs: float) -> Iterator[ReedSolomon]:
    for K, R in _shapes(repairs):
        longest_spread = max(DEADLINE_SLOTS + 1 - K, 0) + (R > 1)
        yield from (ReedSolomon(K, R, spread) for spread in range(longest_spread + 1))


def window_codes(repairs: float) -> Iterator[SlidingWindow]:
    """At the richest rate that fits, and at the richest whose period is within the deadline."""
    rates = [Fraction(R, K) for K, R in _shapes(repairs)]
    short = [rate for rate in rates if rate.denominator <= DEADLINE_SLOTS + 1]
    for rate in sorted({max(some) for some in (rates, short) if some}):
        yield from (SlidingWindow(rate.denominator, rate.numerator, size) for size in _WINDOWS)


def _shapes(repairs: float) -> list[tuple[int, int]]:
    return [(K, int(K * repairs)) for K in range(1, _LONGEST_BLOCK + 1) if K * repairs >= 1]
