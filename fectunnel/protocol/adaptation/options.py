"""The ways to protect some traffic, and what each would cost in repair bytes."""

from collections.abc import Iterator
from functools import lru_cache
from math import ceil
from typing import NamedTuple

from fectunnel import limits
from fectunnel.codes.matrices import MAX_T_ANY_N, SMALL_N
from fectunnel.codes.parameters import Code
from fectunnel.codes.stream import LENGTH_SIZE
from fectunnel.protocol.adaptation import traffic
from fectunnel.protocol.adaptation.traffic import Layout, Step
from fectunnel.protocol.repair.coder import FILLER_OVERHEAD, PACKET_OVERHEAD, slot_capacity
from fectunnel.protocol.wire import SOURCE_OVERHEAD

# Spans above 16, as (T, lanes). Few, so that a wavering rate does not change the code; and with
# lanes rather than a large T, which costs more CPU for each slot.
_LONG_SPANS = (
    *((delay, 1) for delay in (18, 20, 24, 28, 32, 40, 48)),
    (28, 2),
    (40, 2),
    *((32, lanes) for lanes in (2, 3, 4, 6)),
    *((15, lanes) for lanes in (17, 24, 32)),
)
_BURST_SHARES = (0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.28, 0.32, 0.38, 0.44, 0.5, 0.6, 0.75, 1)
# Parity takes room from data. Codes are grouped by parity per source byte, to size their slots.
_TIERS = (0.12, 0.35, 0.6, 1.0, 1.3, 2.0, limits.MAX_OVERHEAD)
_SPAN_QUANTILES = (0.1, 0.5)
_SPARSE_SPAN = 3  # worth a few fillers when the traffic supplies fewer slots
_ONE_LANE_SPAN = 32  # repairs sooner than lanes do, where bursts are short
_SPLITS = (2, 3)
_SHORTEST_SPLIT = 200  # bytes; below this the headers cost more than any gain
_LONGEST_SPAN_TO_SPLIT = 24


class Option(NamedTuple):
    cost: float  # repair bytes per application byte
    code: Code | None = None
    source_limit: int = limits.MAX_MTU  # lower than the MTU allows if it splits on purpose
    slots_per_datagram: float = 1.0


UNCODED = Option(0.0)


class Conditions(NamedTuple):
    deadline: float
    packet_size: int
    ip_overhead: int
    richest: float  # codes with more parity than this per source byte are not considered
    may_split: bool


def options(steps: list[Step], conditions: Conditions, now: float) -> Iterator[list[Option]]:
    """Yield the options in groups, each of which takes a fraction of a millisecond to work out."""
    largest = traffic.largest_datagram(steps)
    splits = [
        ceil(largest / pieces) + 2 * SOURCE_OVERHEAD
        for pieces in _SPLITS
        if conditions.may_split and largest >= pieces * _SHORTEST_SPLIT
    ]
    layouts: dict[tuple[int, ...], tuple[Layout, dict[int, float]]] = {}
    room = slot_capacity(None, conditions.packet_size)
    for leanest, richest in zip((0, *_TIERS), _TIERS, strict=False):
        if leanest >= conditions.richest:
            break
        capacity = int(room / (1 + richest))
        for limit in (limits.MAX_MTU, *(limit for limit in splits if limit < capacity)):
            counts = traffic.slot_counts(steps, min(limit, capacity))
            if counts not in layouts:
                layout = traffic.lay_out(steps, counts, conditions.deadline, now)
                layouts[counts] = layout, {span: layout.fillers(span) for span in _spans(layout)}
            layout, fillers = layouts[counts]
            yield [
                _priced(code, limit, layout, fillers[span], conditions.ip_overhead)
                for span in fillers
                for code in _codes(span, leanest, richest)
                if slot_capacity(code, conditions.packet_size) >= capacity // 2
            ]
            if max(fillers) > _LONGEST_SPAN_TO_SPLIT:
                break


def _spans(layout: Layout) -> set[int]:
    supplied = [max(layout.usual_followers(quantile), 1) for quantile in _SPAN_QUANTILES]
    long_spans = [delay * lanes for delay, lanes in _LONG_SPANS]
    return {
        max(min(slots, MAX_T_ANY_N), *(span if span <= slots else 0 for span in long_spans))
        for slots in (*supplied, max(supplied[-1], _SPARSE_SPAN), min(supplied[0], _ONE_LANE_SPAN))
    }


@lru_cache(maxsize=256)
def _codes(span: int, leanest: float, richest: float) -> list[Code]:
    delay, lanes = next((shape for shape in _LONG_SPANS if shape[0] * shape[1] == span), (span, 1))
    if delay <= MAX_T_ANY_N:
        shapes = [(burst, n) for burst in range(1, delay + 1) for n in range(1, burst + 1)]
    else:
        bursts = {max(round(share * delay), 1) for share in _BURST_SHARES}
        shapes = [
            (b, n) for b in sorted(bursts) for n in sorted({*range(1, min(b, SMALL_N) + 1), b})
        ]
    codes = (Code(delay, burst, scattered, lanes) for burst, scattered in shapes)
    return [code for code in codes if leanest < code.B / code.k <= richest]


def _priced(code: Code, limit: int, layout: Layout, fillers: float, ip_overhead: int) -> Option:
    if code.B == code.T and code.N == 1:  # repetition sends each source once more, whatever follows
        mean = layout.source_bytes / layout.slots
        parity: float = layout.slots * code.B * _width(code, mean)
    else:
        parity = (layout.slots + fillers) * code.B * _width(code, layout.widest)
    headers = fillers * (FILLER_OVERHEAD + ip_overhead)
    headers += max(layout.slots - layout.datagrams, 0) * (PACKET_OVERHEAD + ip_overhead)
    cost = (parity + headers) / (layout.datagram_bytes + layout.datagrams * ip_overhead)
    return Option(cost, code, limit, max(layout.slots / layout.datagrams, 1.0))


def _width(code: Code, source_size: float) -> int:
    return max(ceil((round(source_size) + LENGTH_SIZE) / code.k), LENGTH_SIZE)
