"""What becomes of each packet in one direction of a link, live or in virtual time."""

import random
from collections import Counter
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from fectunnel.channels.bottleneck import Bottleneck
from fectunnel.channels.capacity import CapacityTrace
from fectunnel.channels.channel import Channel
from fectunnel.channels.delays import DelayTrace
from fectunnel.channels.models import Independent, LossModel
from fectunnel.channels.policer import Bucket, Policer
from fectunnel.channels.timeline import Outages, Timeline
from fectunnel.units import format_bit_rate, format_bytes, format_duration, format_share

NO_LOSS = Independent(0.0)
_IN_ORDER = 1e-8  # seconds between packets that must not swap when their times are rounded


@dataclass(frozen=True)
class Impairments:
    """What a link does to a packet, in the order that it does it. Times are in seconds."""

    mtu: int | None = None  # of the whole IP packet
    loss: LossModel = NO_LOSS
    duplicate: float = 0.0
    policer: Policer | None = field(default=None, kw_only=True)
    rate: float | CapacityTrace | None = None  # bits of whole IP packets per second
    queue: int = 100  # packets waiting for `rate`, with the one being sent
    delay: float = 0.0
    jitter: float = 0.0  # uniform, either side of `delay`
    reorder: float = 0.0  # the share that is held back by `reorder_delay`
    reorder_delay: float = 0.01
    queue_time: float | None = field(default=None, kw_only=True)  # in place of `queue`
    queue_bytes: int | None = field(default=None, kw_only=True)  # likewise
    delays: DelayTrace | None = field(default=None, kw_only=True)  # on top of `delay`

    @property
    def clean_delay(self) -> float:
        return self.delay + (self.delays.least_one_way if self.delays else 0.0)

    @property
    def least_delay(self) -> float:
        return max(self.clean_delay - self.jitter, 0.0)

    def __str__(self) -> str:
        held_back = f"{format_share(self.reorder)} by {format_duration(self.reorder_delay)}"
        queue = str(self.queue) if self.queue_bytes is None else format_bytes(self.queue_bytes)
        if self.queue_time is not None:
            queue = format_duration(self.queue_time)
        rate = format_bit_rate(self.rate) if isinstance(self.rate, float | int) else self.rate
        parts = (
            self.mtu and f"mtu {self.mtu}",
            self.loss != NO_LOSS and f"loss {self.loss}",
            self.duplicate and f"duplicate {format_share(self.duplicate)}",
            self.policer and f"policer {self.policer}",
            self.rate and f"rate {rate}, queue {queue}",
            self.delays and f"delays {self.delays}",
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


class Room(NamedTuple):
    """A stretch of all the bytes that a link can ever carry, numbered from its start."""

    start: float
    end: float


class Way:
    """Every impairment has a random stream of its own, so changing one leaves the others' draws."""

    def __init__(self, impairments: Impairments, timeline: Timeline, seed: str, loss_seed: int):
        self.impairments = impairments
        self.counts = LinkCounts()
        self._timeline = timeline
        loss, rate = impairments.loss, impairments.rate
        self._ticked_loss = Outages(loss, loss_seed) if loss.tick else None
        self._packet_loss = None if loss.tick or loss == NO_LOSS else Channel(loss, loss_seed)
        self._bucket = Bucket(impairments.policer) if impairments.policer else None
        queue = impairments.queue, impairments.queue_time, impairments.queue_bytes
        self._bottleneck = Bottleneck(rate, *queue) if rate else None
        self._duplicate_rng = random.Random(f"{seed} duplicate")
        self._jitter_rng = random.Random(f"{seed} jitter")
        self._reorder_rng = random.Random(f"{seed} reorder")
        self._latest_arrival = -inf

    def arrivals(self, size: int, now: float) -> tuple[float, ...]:
        """When each copy of an IP packet of this size arrives. Times must not go back."""
        impairments, timeline = self.impairments, self._timeline
        if impairments.mtu is not None and size > impairments.mtu:
            return self._drop("mtu")
        if now < timeline.clean_until:
            self._latest_arrival = now + impairments.clean_delay
            return (self._latest_arrival,)
        position = timeline.position(now)
        if timeline.outages and timeline.outages.down_until(position):
            return self._drop("outage")
        recorded = impairments.delays.way_out(position) if impairments.delays else 0.0
        if (
            (self._packet_loss and self._packet_loss.drops(now))
            or (self._ticked_loss and self._ticked_loss.down_until(position))
            or recorded == inf
        ):
            return self._drop("loss")
        arrivals = self._carry(size, now, position, recorded)
        if impairments.duplicate and self._duplicate_rng.random() < impairments.duplicate:
            self.counts.duplicated += 1
            arrivals += self._carry(size, now, position, recorded)
        return arrivals

    def could_deliver(self, born: float, due: float) -> bool:
        """Whether any packet sent from `born` on could arrive by `due`, were it alone and lucky."""
        impairments, timeline = self.impairments, self._timeline
        if born < timeline.clean_until:
            return born + impairments.least_delay <= due
        if self._packet_loss and impairments.loss.loss_rate == 1:
            return False
        delays, rate = impairments.delays, impairments.rate
        outages = [each for each in (timeline.outages, self._ticked_loss) if each]
        time, due = timeline.position(born), timeline.position(due)
        while time + impairments.least_delay <= due:
            if up_at := max((each.down_until(time) for each in outages), default=0.0):
                time = up_at
                continue
            leaves = (
                rate.time_of(rate.first_turn(time)) if isinstance(rate, CapacityTrace) else time
            )
            delay = impairments.delay + (delays.way_out(time) if delays else 0.0)
            if leaves + max(delay - impairments.jitter, 0.0) <= due:
                return True
            time = delays.next_probe(time) if delays else inf
        return False

    def rooms(self, born: float, due: float) -> list[Room]:
        """What its policer and its capacity, if any, let out from `born` on to arrive by `due`."""
        policer, bottleneck = self.impairments.policer, self._bottleneck
        if not (policer or bottleneck) or born < self._timeline.clean_until:
            return []
        first = self._timeline.position(born)
        last = self._timeline.position(due - self.impairments.least_delay)
        rooms = []
        if policer:
            rooms.append(Room(first * policer.rate / 8, last * policer.rate / 8 + policer.depth))
        if bottleneck:
            rooms.append(Room(bottleneck.bytes_before(first), bottleneck.bytes_before(last)))
        return rooms

    def _carry(self, size: int, now: float, position: float, recorded: float) -> tuple[float, ...]:
        impairments = self.impairments
        # Drawn first, so that drops which depend on timing do not shift the random streams.
        spread = impairments.jitter
        jitter = self._jitter_rng.uniform(-spread, spread) if spread else 0.0
        is_held_back = impairments.reorder and self._reorder_rng.random() < impairments.reorder

        if self._bucket and not self._bucket.admit(size, position):
            return self._drop("policer")
        left_at = now
        if self._bottleneck:
            if (leaves_at := self._bottleneck.leaves_at(size, position)) is None:
                return self._drop("queue")
            left_at += leaves_at - position
        arrival = left_at + impairments.delay + recorded
        if self._bottleneck or impairments.delays:
            arrival = self._latest_arrival = max(arrival, self._latest_arrival + _IN_ORDER)
        if jitter:
            arrival = max(arrival + jitter, left_at)
        if is_held_back:
            self.counts.reordered += 1
            arrival += impairments.reorder_delay
        return (arrival,)

    def _drop(self, reason: str) -> tuple[()]:
        self.counts.drops[reason] += 1
        return ()
