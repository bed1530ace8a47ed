"""Plays traffic through both ends of a tunnel, over a lossy link."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf
from random import Random
from typing import NamedTuple

from fectunnel.channels.link import Link
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.interval import confidence_interval
from fectunnel.lab.trials.ledger import Ledger
from fectunnel.lab.trials.links import Baseline, VirtualLink, without_loss
from fectunnel.lab.trials.meter import START_UP, Meter
from fectunnel.lab.trials.traffic import Traffic
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority

# A daemon takes the datagrams that are already waiting as one batch.
_BATCH_TIME = 90e-6
_LARGEST_BATCH = 64
_SETTLED_EVERY = 256  # datagrams
_ROUND_TRIPS_TO_CONNECT = 6
_LINK_SEEDS = 1 << 32


class PathUse(NamedTuple):
    link: Link
    priority: Priority
    share: float  # of all bytes, in both directions


@dataclass(frozen=True)
class Outcome:
    """Shares of bytes are of the application's own, with their IP and UDP headers."""

    settings: Settings
    link: Link
    traffic: str
    duration: float
    datagrams: int
    missing: int  # at the deadline
    late: int  # missing, but delivered afterwards
    interval: tuple[float, float]  # holds the true residual loss with 95% confidence
    raw_loss: float  # of the slots that carried data
    application_bytes: int
    repair_share: float
    wire_share: float  # all bytes on the way out
    highest_average: float  # of the repair share, as the budget averages it
    highest_settled: float | None  # the same after start-up, if the traffic outlasts that
    codes: dict[Code | None, float]  # the share of datagrams sent under each, most used first
    bare_loss: float  # missing at the deadline, with the same traffic and link but no tunnel
    limit: float  # the least share that any tunnel must leave missing
    added_share: float  # all bytes added, in both directions
    methods: dict[str, float]  # like `codes`, for the ways of repair
    missing_by_part: list[int]  # in an even number of equal parts of the run
    paths: Sequence[PathUse] = ()
    dropped: int = 0  # at the sender, as they would be late
    follows_advice: bool = False

    @property
    def residual_loss(self) -> float:
        return self.missing / self.datagrams

    @property
    def overhead(self) -> float:
        """The budget that held, which for a thin stream depends on its rate."""
        return self.settings.overhead_at(self.application_bytes / self.duration)

    @property
    def bit_rate(self) -> float:
        """Of the application's own payload."""
        return (self.application_bytes - self.datagrams * IP_OVERHEAD) * 8 / self.duration


class Trial:
    """The ends connect without loss. Loss and counting start with the first datagram.

    If the link stays clean for a while, traffic flows uncounted for that long, before `duration`.
    `more_links` are further paths, each with its priority.
    A datagram is in time if it arrives within the deadline plus the link's least one-way delay.
    """

    def __init__(
        self,
        settings: Settings,
        link: Link,
        traffic: Traffic,
        duration: float,
        seed: int = 0,
        more_links: Sequence[tuple[Link, Priority]] = (),
    ) -> None:
        self._settings, self._link, self._duration = settings, link, duration
        self._paths = [(link, Priority.MAIN), *more_links]
        self._name = traffic.name
        self._datagrams = traffic.datagrams(Random(f"traffic {seed}"))
        self._next = next(self._datagrams)
        self._codes: Counter[Code | None] = Counter()
        self._methods: Counter[str] = Counter()
        self._settle_at = 0
        self._follows_advice = False
        tunnel = self.tunnel = VirtualTunnel(settings, *without_loss(link))
        links = [each for each, _ in self._paths]
        for other, priority in more_links:
            tunnel.add_link(*without_loss(other), priority)
        longest = max(each.forward.clean_delay for each in links)
        self._connected_at = float(ceil(1 + _ROUND_TRIPS_TO_CONNECT * 2 * longest))
        tunnel.run_until(self._connected_at)
        start = self._connected_at + link.clean_for
        allowed_delay = min(each.forward.least_delay for each in links) + settings.deadline
        self._ledger = Ledger(allowed_delay, start, duration)
        for now, sizes in self._batches(link.clean_for):
            self._catch_up(now)
            tunnel.send_runs([self._ledger.make(size, now) for size in sizes])
        tunnel.run_until(start)
        self.links = [
            VirtualLink(replace(each, clean_for=0.0), seed + number * _LINK_SEEDS, start)
            for number, each in enumerate(links)
        ]
        self._baseline = Baseline(self.links, allowed_delay)
        self.meter = Meter(tunnel.sender_stats, settings.least_overhead, self._connected_at)
        paths = [(self.meter.watching(each.forward), each.backward) for each in self.links]
        tunnel.forward, tunnel.backward = paths[0]
        tunnel.more_links = dict(zip(tunnel.more_links, paths[1:], strict=True))

    def play_until(self, end: float) -> None:
        """Send the traffic of the first `end` seconds."""
        for now, sizes in self._batches(self._link.clean_for + end):
            self._send(now, sizes)

    def finish(self) -> Outcome:
        self.play_until(self._duration)
        tunnel, ledger, meter = self.tunnel, self._ledger, self.meter
        if not ledger.sent:
            raise ValueError("the traffic sends nothing in that time: make the duration longer")
        longest = max(link.forward.clean_delay for link, _ in self._paths)
        tunnel.run_for(2 * (longest + self._settings.deadline))
        ledger.settle(tunnel.delivered, inf)
        meter.note_average(tunnel.now)
        clump = 1 + int(ledger.sent / self._duration * self._settings.deadline)
        forward_bytes = sum(link.forward.bytes for link in self.links)
        all_bytes = forward_bytes + sum(link.backward.bytes for link in self.links)
        return Outcome(
            settings=self._settings,
            link=self._link,
            traffic=self._name,
            duration=self._duration,
            datagrams=ledger.sent,
            missing=int(ledger.missing.sum()),
            late=ledger.late,
            interval=confidence_interval(ledger.missing, ledger.sent, clump),
            raw_loss=meter.data_slots_lost / max(meter.data_slots, 1),
            application_bytes=meter.application_bytes,
            repair_share=meter.repair_bytes / meter.application_bytes,
            wire_share=forward_bytes / meter.application_bytes,
            highest_average=meter.highest_average,
            highest_settled=meter.highest_settled if self._duration > START_UP else None,
            codes={code: count / ledger.sent for code, count in self._codes.most_common()},
            bare_loss=min(self._baseline.missing) / ledger.sent,
            limit=self._baseline.hopeless / ledger.sent,
            added_share=all_bytes / meter.application_bytes - 1,
            methods={method: count / ledger.sent for method, count in self._methods.most_common()},
            missing_by_part=ledger.missing.tolist(),
            paths=[
                PathUse(*path, (each.forward.bytes + each.backward.bytes) / all_bytes)
                for path, each in zip(self._paths, self.links, strict=True)
            ],
            dropped=tunnel.sender_stats.drops["would_be_late"],
            follows_advice=self._follows_advice,
        )

    def _batches(self, end: float) -> Iterator[tuple[float, list[int]]]:
        time, size = self._next
        while time < end:
            first, sizes = time, size(self._advised_rate(time)) if callable(size) else [size]
            time, size = next(self._datagrams)
            while time - first < _BATCH_TIME and len(sizes) < _LARGEST_BATCH and not callable(size):
                sizes.append(size)
                time, size = next(self._datagrams)
            yield self._connected_at + first, sizes
        self._next = time, size

    def _advised_rate(self, time: float) -> float:
        self._follows_advice = True
        self._catch_up(self._connected_at + time)
        return self.tunnel.advised_rate()

    def _catch_up(self, now: float) -> None:
        self.tunnel.run_until(max(now, self.tunnel.sender_machine.resumes_at))
        if len(self.tunnel.delivered) >= _SETTLED_EVERY or self._ledger.sent >= self._settle_at:
            self._settle_at = self._ledger.sent + _SETTLED_EVERY
            self._ledger.settle(self.tunnel.delivered, now)

    def _send(self, now: float, sizes: list[int]) -> None:
        tunnel, ledger = self.tunnel, self._ledger
        self._catch_up(now)
        self._baseline.send(sizes, now)
        connection = tunnel.sender.connection
        self.meter.start_batch(now)
        tunnel.send_runs([ledger.make(size, now) for size in sizes])
        self.meter.end_batch(sizes)
        self._codes[connection.path.coder.code if connection else None] += len(sizes)
        self._methods[connection.protection.method if connection else "none"] += len(sizes)
