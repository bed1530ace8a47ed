"""One direction of a drawn link, in virtual time.

Chance depends on when a packet leaves, not on how many went before. So two runs that send a
datagram at the same moment give it the same luck, and what differs is the tunnel's doing.
"""

from bisect import bisect_right
from collections import deque
from random import Random

from benchmarks.sweep.situations import HEADERS, SLOWEST_LINK, Link, Traffic
from fectunnel.lab.virtual import IP_OVERHEAD

_LARGEST = 1500  # a queue or a bucket holds at least one such packet
_BITS = 64
_MIXER = 0x9E3779B97F4A7C15
_LOSS, _JITTER, _STRAGGLER, _DUPLICATE = range(4)


def byte_rate(link: Link, traffic: Traffic) -> float:
    return max(link.capacity * traffic.bit_rate, SLOWEST_LINK) / 8


def least_delay(link: Link, traffic: Traffic) -> float:
    """Return how long a usual datagram takes at best."""
    sending = 0.0 if link.is_policed else (traffic.size + HEADERS) / byte_rate(link, traffic)
    return link.round_trip / 2 - link.jitter + sending


class Way:
    """A path for `VirtualTunnel`. It has no loss or rival before `start`."""

    def __init__(self, link: Link, traffic: Traffic, name: str, seed: str, duration: float) -> None:
        self.start: float | None = None
        self.bytes = 0
        self._traffic, self._name = traffic, name
        self._salt = Random(f"{seed} {name}").getrandbits(32)
        self._outages = _outages(link, Random(seed), duration)
        self._queue: deque[float] = deque()  # when each packet will have left
        self._free_at = self._latest_arrival = self._filled_at = 0.0
        self._tokens = float("inf")
        self._instant, self._counts = -1, [0] * 4  # of each kind of packet in this instant
        self.change(link)

    def change(self, link: Link) -> None:
        self._link, self._rate = link, byte_rate(link, self._traffic)
        self._depth = max(link.queue * self._rate, _LARGEST)
        self._is_lossy = link.lossy_ways in ("both", self._name)

    def __call__(self, packet: bytes, now: float) -> list[float]:
        link, size = self._link, len(packet) + IP_OVERHEAD
        self.bytes += size
        kind, instant = packet[0] >> 6, round(now * 1e6)
        if instant != self._instant:
            self._instant, self._counts = instant, [0] * 4
        self._counts[kind] += 1
        luck = self._salt, instant, kind, self._counts[kind]
        left_at = self._police(size, now) if link.is_policed else self._enqueue(size, now)
        if left_at is None or self._is_lost(luck, now):
            return []
        arrival = left_at + link.round_trip / 2
        if link.jitter:
            arrival += link.jitter * (2 * _chance(luck, _JITTER) - 1)
        if not link.jitter_reorders:
            arrival = self._latest_arrival = max(arrival, self._latest_arrival + 1e-9)
        if link.stragglers and _chance(luck, _STRAGGLER) < link.stragglers:
            arrival += link.straggler_delay
        is_doubled = link.duplicates and _chance(luck, _DUPLICATE) < link.duplicates
        return [arrival - now] * (2 if is_doubled else 1)

    def _is_lost(self, luck: tuple[int, ...], now: float) -> bool:
        if self.start is None or not self._is_lossy:
            return False
        is_down = bisect_right(self._outages, now - self.start) % 2 == 1
        return is_down or _chance(luck, _LOSS) < self._link.loss

    def _police(self, size: int, now: float) -> float | None:
        self._tokens = min(self._tokens + (now - self._filled_at) * self._rate, self._depth)
        self._filled_at = now
        if self._tokens < size:
            return None
        self._tokens -= size
        return now

    def _enqueue(self, size: int, now: float) -> float | None:
        link, queue = self._link, self._queue
        while queue and queue[0] <= now:
            queue.popleft()
        free_at = max(self._free_at, now)
        if link.rival and self.start is not None:
            # The rival takes whatever we leave: from half the queue to all of it, and again.
            share = 0.5 + 0.5 * ((now - self.start) / link.rival % 1)
            free_at = max(free_at, now + share * link.queue)
        if link.counts_packets and not link.rival:
            is_full = len(queue) * (self._traffic.size + HEADERS) >= self._depth
        else:
            is_full = (free_at - now) * self._rate + size > self._depth
        if is_full:
            return None
        self._free_at = free_at + size / self._rate
        queue.append(self._free_at)
        return self._free_at


def _chance(luck: tuple[int, ...], purpose: int) -> float:
    mixed = hash((*luck, purpose))
    return ((mixed ^ mixed >> 32) * _MIXER % (1 << _BITS)) / (1 << _BITS)


def _outages(link: Link, rng: Random, duration: float) -> list[float]:
    """Return the times at which the link goes down and comes up, in turn."""
    times = [0.0]
    while link.outage and times[-1] < duration:
        times.append(times[-1] + rng.expovariate(1 / link.outage_interval))
        times.append(times[-1] + rng.expovariate(1 / link.outage))
    return times[1:]
