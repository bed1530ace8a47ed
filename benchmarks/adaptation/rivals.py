"""The best that fixed codes could have done, in hindsight, on the losses that a tunnel met."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from math import ceil
from typing import NamedTuple

from fectunnel.channels import Trace
from fectunnel.codes.baselines import AnyCode, ReedSolomon, RepairCode, SlidingWindow
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import LENGTH_SIZE
from fectunnel.lab.simulation import Simulator
from fectunnel.lab.simulation.sampling import BLOCK
from fectunnel.lab.virtual import IP_OVERHEAD
from fectunnel.protocol.path.coder import PACKET_OVERHEAD
from fectunnel.protocol.wire import SOURCE_OVERHEAD

SIZE = 300
SPACING = 0.01
DEADLINE_SLOTS = 10

_LONGEST_BLOCK = 40
_WINDOWS = (4, 6, 8, 11, 14, 18, 24, 40)


class Best(NamedTuple):
    code: AnyCode
    missing: int
    loss: float


class Losses:
    """The fate of every slot or, on a link that steps by the clock, of every datagram's tick."""

    def __init__(self, by_clock: bool) -> None:
        self.by_clock = by_clock
        self.steps = bytearray()

    def note(self, is_lost: bool) -> None:
        self.steps += b"1" if is_lost else b"0"

    def best(self, codes: Iterable[AnyCode]) -> Best | None:
        # The simulator reads ahead. A clean tail keeps it from looping the losses.
        steps = bytes(self.steps) + b"0" * 2 * BLOCK
        trace = Trace("met", steps, tick=SPACING if self.by_clock else None)
        results = (self._run(code, trace) for code in codes)
        return min(results, key=lambda result: result.loss, default=None)

    def _run(self, code: AnyCode, trace: Trace) -> Best:
        sources = len(self.steps)
        if isinstance(code, RepairCode) and not self.by_clock:
            sources = ceil(sources * code.rate)  # its repair packets take steps too
        result = Simulator(code, DEADLINE_SLOTS).run(trace, sources)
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
    return wire_share * (SIZE + IP_OVERHEAD) / (SIZE + PACKET_OVERHEAD + IP_OVERHEAD) - 1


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
