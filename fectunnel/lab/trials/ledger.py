"""Makes datagrams, and counts those that are not delivered by their deadline."""

from collections import deque

import numpy as np

from fectunnel.lab.virtual import Delivery
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

TOLERANCE = 1e-6  # seconds, for the rounding of sums of times
_PARTS = 20
_TAG_SIZE = 4
_FLOW_MASK = (1 << FLOW_ID_BITS) - 1


class Ledger:
    """Holds only the datagrams whose deadline had not passed when it was last settled.

    Those made before `start` are not counted.
    """

    def __init__(self, allowed_delay: float, start: float, duration: float) -> None:
        self.sent = self._made = 0
        self.late = 0
        self.missing = np.zeros(_PARTS, np.int64)  # in equal parts of the run
        self._allowed_delay = allowed_delay + TOLERANCE
        self._start, self._duration = start, duration
        self._sent_at: dict[tuple[int, bytes], float] = {}
        self._order: deque[tuple[float, tuple[int, bytes]]] = deque()

    def make(self, size: int, now: float) -> Run:
        """The flow holds the low bits of the datagram's number, so an empty one has a name too."""
        flow = self._made & _FLOW_MASK
        tag = (self._made >> FLOW_ID_BITS).to_bytes(_TAG_SIZE, "little")[:size]
        self._made += 1
        self.sent += now >= self._start
        name = flow, tag
        self._sent_at[name] = now
        self._order.append((now, name))
        return flow, [tag.ljust(size, b"\0")]

    def settle(self, deliveries: list[Delivery], now: float) -> None:
        """Takes all the deliveries until `now` out of the list."""
        waiting, order, allowed = self._sent_at, self._order, self._allowed_delay
        for time, flow, datagram in deliveries:
            name = flow, datagram[:_TAG_SIZE]
            sent_at = waiting.get(name)
            if sent_at is not None and time <= sent_at + allowed:
                del waiting[name]
            else:
                self.late += 1
        deliveries.clear()
        while order and order[0][0] + allowed < now:
            sent_at, name = order.popleft()
            if waiting.get(name) == sent_at:
                del waiting[name]
                if sent_at >= self._start:
                    part = int((sent_at - self._start) / self._duration * _PARTS)
                    self.missing[min(part, _PARTS - 1)] += 1
