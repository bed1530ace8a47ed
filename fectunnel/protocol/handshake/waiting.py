"""Datagrams that wait for a connection."""

from collections import deque

from fectunnel import limits
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Run


class WaitingRoom:
    """Keeps the newest datagrams, within a bound on their number, bytes and age."""

    def __init__(self, stats: Stats) -> None:
        self.max_age = limits.FIRST_CONNECTION_WAIT
        self._stats = stats
        self._waiting: deque[tuple[float, int, bytes]] = deque()
        self._size = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, runs: list[Run], now: float) -> None:
        for flow, datagrams in runs:
            self._waiting.extend((now, flow, datagram) for datagram in datagrams)
            self._size += sum(map(len, datagrams))
        self.trim(now)

    def trim(self, now: float) -> None:
        waiting = self._waiting
        while waiting and (
            now - waiting[0][0] > self.max_age
            or len(waiting) > limits.MAX_WAITING_DATAGRAMS
            or self._size > limits.MAX_WAITING_BYTES
        ):
            self._size -= len(waiting.popleft()[2])
            self._stats.drops["no_peer"] += 1

    def take(self, now: float) -> list[Run]:
        self.trim(now)
        runs: list[Run] = [(flow, [datagram]) for _, flow, datagram in self._waiting]
        self._waiting.clear()
        self._size = 0
        return runs
