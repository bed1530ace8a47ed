"""Hands each datagram to the application at most once, in order if that was asked for."""

from bisect import bisect_right
from collections import deque
from heapq import heappop, heappush
from math import inf
from operator import attrgetter

from fectunnel import limits
from fectunnel.protocol.packing import RESERVED_FLOWS, Run
from fectunnel.protocol.stats import Stats

_stop = attrgetter("stop")


class Release:
    """Datagrams are numbered. Everything below `next` has been delivered or given up."""

    def __init__(self, ordered: bool, stats: Stats) -> None:
        self.ordered = ordered
        self.next = 0
        self.wake_at = inf
        self.deliveries: list[Run] = []
        self._stats = stats
        self._held: dict[int, tuple[int, bytes] | None] = {}  # None: delivered out of order
        self._held_bytes = 0
        self._gap_ends: list[int] = []  # a heap
        self._expiries: list[tuple[float, int]] = []  # a heap of (time, end of a gap)
        self._lost: deque[range] = deque(maxlen=limits.REMEMBERED_LOSSES)

    def wants(self, number: int) -> bool:
        return number >= self.next and number not in self._held

    def gave_up_on(self, number: int) -> bool:
        at = bisect_right(self._lost, number, key=_stop)
        return at < len(self._lost) and number >= self._lost[at].start

    def add(self, number: int, flow: int, datagram: bytes, expiry: float) -> None:
        """Take a wanted datagram. Those before it are not waited for beyond `expiry`."""
        if number == self.next:
            self._deliver(flow, datagram)
            self.next = number + 1
            if self._expiries:
                self._advance()
            return
        if self.ordered:
            self._held[number] = flow, datagram
            self._held_bytes += len(datagram)
        else:
            self._held[number] = None
            self._deliver(flow, datagram)
        self.expect(number, expiry)

    def expect(self, number: int, expiry: float) -> None:
        """Learn that every datagram below `number` has been sent."""
        if number > self.next and number - 1 not in self._held:
            heappush(self._gap_ends, number)
            heappush(self._expiries, (expiry, number))
            self.wake_at = self._expiries[0][0]
        while (
            self._held_bytes > limits.MAX_HELD_BYTES
            or max(len(self._held), len(self._expiries)) > limits.MAX_HELD_DATAGRAMS
        ):
            self.expire(self.wake_at)

    def expire(self, now: float) -> None:
        while self._expiries and self._expiries[0][0] <= now:
            _, number = self._expiries[0]
            while self.next < number:
                end = heappop(self._gap_ends)
                self._stats.lost += end - self.next
                self._lost.append(range(self.next, end))
                self.next = end
                self._advance()

    def _advance(self) -> None:
        held, number = self._held, self.next
        while number in held:
            if entry := held.pop(number):
                self._held_bytes -= len(entry[1])
                self._deliver(*entry)
            number += 1
        self.next = number
        while self._gap_ends and self._gap_ends[0] <= number:
            heappop(self._gap_ends)
        while self._expiries and self._expiries[0][1] <= number:
            heappop(self._expiries)
        self.wake_at = self._expiries[0][0] if self._expiries else inf

    def _deliver(self, flow: int, datagram: bytes) -> None:
        deliveries = self.deliveries
        if deliveries and deliveries[-1][0] == flow:
            deliveries[-1][1].append(datagram)
        elif flow < RESERVED_FLOWS:
            deliveries.append((flow, [datagram]))
        else:
            self._stats.drops["unknown_chunk"] += 1
            return
        self._stats.delivered += 1
