"""One direction of an emulated link. It does no I/O and reads no clock."""

import heapq
import itertools
import random
from math import inf
from typing import Generic, TypeVar

from fectunnel.channels.timeline import Timeline
from fectunnel.channels.way import Impairments, Way

MAX_HELD_PACKETS = 200_000
MAX_HELD_BYTES = 128 << 20
DROP_REASONS = ("mtu", "outage", "loss", "policer", "queue", "held_limit", "shutdown")

_Owner = TypeVar("_Owner")


class EmulatedLink(Generic[_Owner]):
    """Datagrams go in by `take` and come out of `release`, each with the owner that it came with.

    The two directions of a link are given the same `timeline`.
    """

    def __init__(
        self, impairments: Impairments, seed: int | str, timeline: Timeline | None = None
    ) -> None:
        self._timeline = timeline or Timeline()
        loss_seed = random.Random(f"{seed} loss").getrandbits(64)
        self._way = Way(impairments, self._timeline, str(seed), loss_seed)
        self.impairments = impairments
        self.counts = self._way.counts
        self._held: list[tuple[float, int, _Owner, bytes]] = []  # a heap
        self._held_bytes = 0
        self._order = itertools.count()

    @property
    def held(self) -> int:
        return len(self._held)

    @property
    def next_release(self) -> float:
        return self._held[0][0] if self._held else inf

    def take(self, owner: _Owner, datagrams: list[bytes], overhead: int, now: float) -> None:
        """`overhead` is the bytes of IP and UDP header on each datagram."""
        self._timeline.begin(now)
        counts, held = self.counts, self._held
        counts.taken += len(datagrams)
        counts.taken_bytes += sum(map(len, datagrams))
        for datagram in datagrams:
            size = len(datagram)
            for arrival in self._way.arrivals(size + overhead, now):
                if len(held) >= MAX_HELD_PACKETS or self._held_bytes + size > MAX_HELD_BYTES:
                    counts.drops["held_limit"] += 1
                else:
                    heapq.heappush(held, (arrival, next(self._order), owner, datagram))
                    self._held_bytes += size

    def release(self, now: float) -> list[tuple[_Owner, list[bytes]]]:
        """What has crossed the link by now, in order, as runs of one owner's datagrams."""
        runs: list[tuple[_Owner, list[bytes]]] = []
        held, count, size = self._held, len(self._held), 0
        while held and held[0][0] <= now:
            _, _, owner, datagram = heapq.heappop(held)
            size += len(datagram)
            if runs and runs[-1][0] is owner:
                runs[-1][1].append(datagram)
            else:
                runs.append((owner, [datagram]))
        self._held_bytes -= size
        self.counts.passed += count - len(held)
        self.counts.passed_bytes += size
        return runs

    def close(self) -> None:
        self.counts.drops["shutdown"] += len(self._held)
        self._held.clear()
        self._held_bytes = 0
