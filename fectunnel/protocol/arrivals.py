"""Which packets have arrived: the replay window, and the record of the link's losses."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from operator import itemgetter

from fectunnel.protocol import wire

_start = itemgetter(0)


class Arrivals:
    """Keeps the gaps, since they are few. A gap that is forgotten counts as seen, which is safe.

    SlotReader moves `next` and appends to `gaps` itself, for slots that come in order.
    """

    __slots__ = ("_max_gaps", "_on_burst", "_settled", "gaps", "next")

    def __init__(self, max_gaps: int, on_burst: Callable[[int], None] | None = None) -> None:
        self.next = 0
        self.gaps: list[tuple[int, int]] = []  # ascending, each from start to before end
        self._max_gaps = max_gaps
        self._on_burst = on_burst
        self._settled = 0

    def unseen(self, counter: int) -> int | None:
        """Return the full number behind a 32-bit counter, or None for a replay."""
        index = self.next + wire.distance(counter, self.next, wire.COUNTER_BITS)
        if index >= self.next:
            return index
        at = bisect_right(self.gaps, index, key=_start) - 1
        return index if at >= 0 and index < self.gaps[at][1] else None

    def record(self, index: int) -> None:
        """Note a number from `unseen`, once its packet has proved authentic."""
        gaps = self.gaps
        if index >= self.next:
            if index > self.next:
                gaps.append((self.next, index))
            self.next = index + 1
        else:
            at = bisect_right(gaps, index, key=_start) - 1
            start, end = gaps[at]
            gaps[at : at + 1] = [
                gap for gap in ((start, index), (index + 1, end)) if gap[0] < gap[1]
            ]
        self.trim()

    def trim(self) -> None:
        if (excess := len(self.gaps) - self._max_gaps) > 0:
            self.forget(self.gaps[excess - 1][1])

    def settle(self, before: int) -> None:
        """Count the gaps below `before` as bursts: reordering has had its chance to fill them."""
        if before > self._settled:
            if self._on_burst is not None:
                for start, end in self.between(self._settled, before):
                    self._on_burst(end - start)
            self._settled = before

    def forget(self, before: int) -> None:
        self.settle(before)
        del self.gaps[: bisect_left(self.gaps, before, key=_start)]

    def between(self, first: int, end: int) -> list[tuple[int, int]]:
        gaps = self.gaps
        return gaps[bisect_left(gaps, first, key=_start) : bisect_left(gaps, end, key=_start)]
