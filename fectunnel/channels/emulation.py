"""One direction of an emulated link. It does no I/O and reads no clock."""

import heapq
import itertools
import random
from collections import Counter, deque
from dataclasses import dataclass, field
from math import inf
from typing import Generic, TypeVar

from fectunnel.channels.channel import Channel
from fectunnel.channels.models import Independent, LossModel
from fectunnel.units import format_bit_rate, format_duration, format_share

MAX_HELD_PACKETS = 200_000
MAX_HELD_BYTES = 128 << 20
DROP_REASONS = ("mtu", "loss", "queue", "held_limit", "shutdown")

_NO_LOSS = Independent(0.0)
_Owner = TypeVar("_Owner")


@dataclass(frozen=True)
class Impairments:
    """What a link does to a packet, in the order that it does it. Times are in seconds."""

    mtu: int | None = None  # of the whole IP packet
    loss: LossModel = _NO_LOSS
    duplicate: float = 0.0
    rate: float | None = None  # bits of whole IP packets per second
    queue: int = 100  # packets waiting for `rate`, with the one being sent
    delay: float = 0.0
    jitter: float = 0.0  # uniform, either side of `delay`
    reorder: float = 0.0  # the share that is held back by `reorder_delay`
    reorder_delay: float = 0.01

    def __str__(self) -> str:
        held_back = f"{format_share(self.reorder)} by {format_duration(self.reorder_delay)}"
        parts = (
            self.mtu and f"mtu {self.mtu}",
            self.loss != _NO_LOSS and f"loss {self.loss}",
            self.duplicate and f"duplicate {format_share(self.duplicate)}",
            self.rate and f"rate {format_bit_rate(self.rate)}, queue {self.queue}",
            self.delay and f"delay {format_duration(self.delay)}",
            self.jitter and f"jitter {format_duration(self.jitter)}",
            self.reorder and f"reorder {held_back}",
        )
        return ", ".join(str(part) for part in parts if part) or "unimpaired"


@dataclass(slots=True)
class LinkCounts:
    """taken + duplicated = passed + drops + those still held. Bytes are of UDP payload."""

    taken: int = 0
    taken_bytes: int = 0
    duplicated: int = 0
    reordered: int = 0
    passed: int = 0
    passed_bytes: int = 0
    drops: Counter[str] = field(default_factory=Counter)


class EmulatedLink(Generic[_Owner]):
    """Datagrams go in by `take` and come out of `release`, each with the owner that it came with.

    Every impairment has a random stream of its own, so changing one leaves the others' draws.
    """

    def __init__(self, impairments: Impairments, seed: int | str) -> None:
        self.impairments = impairments
        self.counts = LinkCounts()
        self._channel = Channel(impairments.loss, random.Random(f"{seed} loss").getrandbits(64))
        self._duplicate_rng = random.Random(f"{seed} duplicate")
        self._jitter_rng = random.Random(f"{seed} jitter")
        self._reorder_rng = random.Random(f"{seed} reorder")
        self._queue: deque[float] = deque()  # when each packet will have been sent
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
        counts, impairments = self.counts, self.impairments
        counts.taken += len(datagrams)
        counts.taken_bytes += sum(map(len, datagrams))
        fitting = datagrams
        if impairments.mtu is not None:
            fitting = [each for each in datagrams if len(each) + overhead <= impairments.mtu]
            counts.drops["mtu"] += len(datagrams) - len(fitting)
        survivors = self._channel.survivors(fitting, now)
        counts.drops["loss"] += len(fitting) - len(survivors)
        for datagram in survivors:
            self._hold(owner, datagram, overhead, now)
            if impairments.duplicate and self._duplicate_rng.random() < impairments.duplicate:
                counts.duplicated += 1
                self._hold(owner, datagram, overhead, now)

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

    def _hold(self, owner: _Owner, datagram: bytes, overhead: int, now: float) -> None:
        impairments = self.impairments
        # Drawn first, so that drops which depend on timing do not shift the random streams.
        delay = impairments.delay
        if jitter := impairments.jitter:
            delay = max(delay + self._jitter_rng.uniform(-jitter, jitter), 0.0)
        is_held_back = impairments.reorder and self._reorder_rng.random() < impairments.reorder

        if len(self._held) >= MAX_HELD_PACKETS or self._held_bytes + len(datagram) > MAX_HELD_BYTES:
            self.counts.drops["held_limit"] += 1
        elif (sent_at := self._transmit(len(datagram) + overhead, now)) is None:
            self.counts.drops["queue"] += 1
        else:
            if is_held_back:
                self.counts.reordered += 1
                delay += impairments.reorder_delay
            heapq.heappush(self._held, (sent_at + delay, next(self._order), owner, datagram))
            self._held_bytes += len(datagram)

    def _transmit(self, size: int, now: float) -> float | None:
        """When the packet's last bit leaves, or None if the queue is full."""
        rate, queue = self.impairments.rate, self._queue
        if rate is None:
            return now
        while queue and queue[0] <= now:
            queue.popleft()
        if len(queue) >= self.impairments.queue:
            return None
        queue.append((queue[-1] if queue else now) + 8 * size / rate)
        return queue[-1]
