"""A queue in front of a fixed rate or a recorded capacity."""

from collections import deque
from math import inf

from fectunnel.channels.capacity import BYTES_PER_TURN, CapacityTrace

MAX_QUEUE = 200_000  # packets, however the queue is bounded otherwise


class Bottleneck:
    """It drops what arrives when the queue is full. The packet being sent counts as queued.

    A queue bounded in `seconds` holds the bytes that the mean rate carries in that time, so it
    keeps them through a longer stall. A bound in `seconds`, or a `size` in bytes, replaces that in
    `packets`. An empty queue takes a packet of any size.
    """

    def __init__(
        self,
        rate: float | CapacityTrace,
        packets: int,
        seconds: float | None,
        size: float | None = None,
    ) -> None:
        self._rate = rate
        mean_rate = rate.mean_rate if isinstance(rate, CapacityTrace) else rate
        if seconds is not None:
            size = seconds * mean_rate / 8
        self._most_packets = packets if size is None else MAX_QUEUE
        self._most_bytes = inf if size is None else size
        self._queue: deque[tuple[float, int]] = deque()  # when each will have left, and its size
        self._bytes = 0
        self._turn = -1
        self._left_in_turn = 0

    def leaves_at(self, size: int, time: float) -> float | None:
        """When the packet's last bit leaves, or None if the queue is full."""
        queue, rate = self._queue, self._rate
        while queue and queue[0][0] <= time:
            self._bytes -= queue.popleft()[1]
        if queue and (len(queue) >= self._most_packets or self._bytes + size > self._most_bytes):
            return None
        if isinstance(rate, CapacityTrace):
            leaves_at = self._take_turns(rate, size, time)
        else:
            leaves_at = (queue[-1][0] if queue else time) + 8 * size / rate
        queue.append((leaves_at, size))
        self._bytes += size
        return leaves_at

    def bytes_before(self, time: float) -> float:
        """How many could have left before this time, had the queue never been empty."""
        if isinstance(self._rate, CapacityTrace):
            return self._rate.first_turn(time) * BYTES_PER_TURN
        return time * self._rate / 8

    def _take_turns(self, trace: CapacityTrace, size: int, time: float) -> float:
        """Packets share a turn or span several. A turn that finds nothing queued is wasted."""
        if not self._queue and (first := trace.first_turn(time)) > self._turn:
            self._turn, self._left_in_turn = first, BYTES_PER_TURN
        self._left_in_turn -= size
        while self._left_in_turn < 0:
            self._turn += 1
            self._left_in_turn += BYTES_PER_TURN
        return max(trace.time_of(self._turn), time)
