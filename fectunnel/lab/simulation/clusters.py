"""Finds what a streaming code loses, while decoding as little as possible.

Losses more than T slots apart cannot affect each other's repair in time. So they fall into
clusters, most of which the code promises to repair, and the rest of which mostly recur.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.sampling import Mask

Slots: TypeAlias = NDArray[np.intp]
# Given a byte for each slot, 1 if lost, names the slots that are not repaired by their deadline.
# All the slots around them arrive.
Decode: TypeAlias = Callable[[bytes], list[int]]

_CACHED_CLUSTERS = 1 << 16
_LONGEST_CACHED = 256


class Clusters:
    def __init__(self, promise: Code, decode: Decode) -> None:
        self._promise = promise
        self._decode = decode
        self._decode_short = lru_cache(_CACHED_CLUSTERS)(lambda pattern: bytes(decode(pattern)))

    def unrepaired(self, lost: Mask) -> Slots:
        lanes = self._promise.lanes
        return np.concatenate(
            [self._in_lane(lost[lane::lanes]) * lanes + lane for lane in range(lanes)]
        )

    def _in_lane(self, lost: Mask) -> Slots:
        slots = lost.tobytes()
        unrepaired: list[int] = []
        for start, end in _beyond_promise(np.flatnonzero(lost), self._promise):
            decode = self._decode_short if end - start <= _LONGEST_CACHED else self._decode
            if offsets := decode(slots[start:end]):
                unrepaired += [start + offset for offset in offsets]
        return np.array(unrepaired, np.intp)


def _beyond_promise(lost: Slots, code: Code) -> list[tuple[int, int]]:
    """The start and end of each cluster that has more than N in a window and is no short burst."""
    crowded = np.flatnonzero(lost[code.N :] - lost[: -code.N] <= code.T)
    if len(crowded) == 0:
        return []
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(lost) > code.T) + 1, [len(lost)]])
    chosen = np.flatnonzero(np.diff(np.searchsorted(crowded, bounds)))
    first, after = bounds[chosen], bounds[chosen + 1]
    start, end = lost[first], lost[after - 1] + 1
    is_short_burst = (end - start == after - first) & (end - start <= code.B)
    return list(zip(start[~is_short_burst].tolist(), end[~is_short_burst].tolist(), strict=True))
