"""The record of what has been put on a path: data, retransmissions, repair and probes alike."""

from array import array
from bisect import bisect_left, bisect_right
from typing import NamedTuple

from fectunnel import limits


class Mark(NamedTuple):
    """The totals at one moment. Bytes count IP and UDP headers."""

    time: float
    end: int  # the next slot
    size: float
    repair: int


class Flight:
    """It has a row for each batch, in columns, so that a row costs no objects."""

    def __init__(self, first: Mark) -> None:
        self._times = array("d", [first.time])
        self._ends = array("q", [first.end])
        self._sizes = array("d", [first.size])
        self._repairs = array("q", [first.repair])

    def add(self, time: float, end: int, size: int, repair: int) -> float:
        """Take the new totals, and return the bytes that they add."""
        added = size - self._sizes[-1]
        self._times.append(time)
        self._ends.append(end)
        self._sizes.append(size)
        self._repairs.append(repair)
        if len(self._times) > limits.MAX_BATCHES_IN_FLIGHT:
            self._delete(0, limits.MAX_BATCHES_IN_FLIGHT // 2)
        return added

    def forget(self, slot: int) -> None:
        """No earlier slot will be asked for."""
        self._delete(0, max(self._row_of(slot) - 1, 0))

    def forget_trailing(self, time: float) -> float | None:
        """Merge the rows from the last slot until then. Return the bytes so far, if any were."""
        first = bisect_left(self._ends, self._ends[-1]) + 1
        last = bisect_left(self._times, time) - 1
        if last <= first:
            return None
        self._delete(first, last)
        return self._sizes[first]

    def after(self, slot: int) -> Mark | None:
        """Return the totals just after a slot left, unless it is forgotten or yet to leave."""
        ends, sizes, row = self._ends, self._sizes, self._row_of(slot)
        if not 0 < row < len(ends):
            return None
        later = (ends[row] - slot - 1) / (ends[row] - ends[row - 1])  # the share of its batch
        size = sizes[row] - later * (sizes[row] - sizes[row - 1])
        return Mark(self._times[row], slot + 1, size, self._repairs[row])

    def end_at(self, time: float) -> int:
        """Return the slot after those that had left by then."""
        return self._ends[max(bisect_right(self._times, time) - 1, 0)]

    def bytes_since(self, time: float) -> float:
        return self._sizes[-1] - self._sizes[max(bisect_left(self._times, time) - 1, 0)]

    def busiest(
        self, last: Mark, left_at: float, newest: Mark, until: float
    ) -> tuple[float, float]:
        """Return the bytes and seconds of the stretch that ends with `newest` and was busiest.

        `last` had left the link's queue at `left_at`, and `newest` left it at `until`. A packet
        keeps the link busy from the later of its own sending and the previous one's departure.
        """
        rows = slice(self._row_of(last.end - 1), self._row_of(newest.end - 1) + 1)
        best_size, best_time, before = 0.0, 1.0, last.size
        for sent_at, size in zip(self._times[rows], self._sizes[rows], strict=True):
            if size > before:
                rest, time = newest.size - before, until - max(sent_at, left_at)
                if rest * best_time > best_size * time:
                    best_size, best_time = rest, time
                    if time <= 0:
                        break
                before = size
        return best_size, best_time

    def replay(self, newest: Mark, left_at: float, rate: float) -> float:
        """Return when the link will have sent on all that came after `newest`."""
        rows, before = slice(self._row_of(newest.end - 1), None), newest.size
        for sent_at, size in zip(self._times[rows], self._sizes[rows], strict=True):
            left_at = (left_at if left_at > sent_at else sent_at) + (size - before) / rate
            before = size
        return left_at

    def _row_of(self, slot: int) -> int:
        return bisect_right(self._ends, slot)

    def _delete(self, first: int, end: int) -> None:
        for column in self._times, self._ends, self._sizes, self._repairs:
            del column[first:end]
