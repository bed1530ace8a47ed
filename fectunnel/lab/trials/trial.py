"""Plays traffic through both ends of a tunnel, over a lossy link."""

from collections import Counter
from dataclasses import dataclass
from math import ceil, inf
from random import Random

from fectunnel.channels import Channel, Independent, LossModel
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.interval import confidence_interval
from fectunnel.lab.trials.ledger import Ledger
from fectunnel.lab.trials.meter import START_UP, Meter, Watch
from fectunnel.lab.trials.traffic import Traffic
from fectunnel.lab.virtual import Path, VirtualTunnel, lossy_path
from fectunnel.protocol.settings import Settings

# A daemon takes the datagrams that are already waiting as one batch.
_BATCH_TIME = 90e-6
_LARGEST_BATCH = 64
_USUAL_SPACING = 0.01
_SETTLED_EVERY = 256  # datagrams
_ROUND_TRIPS_TO_CONNECT = 6
_REVERSE_SEEDS = 1 << 64


@dataclass(frozen=True)
class Link:
    loss: LossModel
    round_trip: float
    reverse_loss: LossModel = Independent(0.0)  # noqa: RUF009 (it is frozen)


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
    wire_share: float
    highest_average: float  # of the repair share, as the budget averages it
    highest_settled: float | None  # the same after start-up, if the traffic outlasts that
    codes: dict[Code | None, float]  # the share of datagrams sent under each, most used first

    @property
    def residual_loss(self) -> float:
        return self.missing / self.datagrams


class Trial:
    """The ends connect over a clean link. Loss and counting start with the first datagram."""

    def __init__(
        self,
        settings: Settings,
        link: Link,
        traffic: Traffic,
        duration: float,
        seed: int = 0,
        watch: Watch | None = None,
    ) -> None:
        self._settings, self._link, self._duration = settings, link, duration
        self._name = traffic.name
        self._datagrams = traffic.datagrams(Random(f"traffic {seed}"))
        self._next = next(self._datagrams)
        self._codes: Counter[Code | None] = Counter()
        self._settle_at = 0
        delay = link.round_trip / 2
        tunnel = self.tunnel = VirtualTunnel(settings, lossy_path(delay), lossy_path(delay))
        self._start = float(ceil(1 + _ROUND_TRIPS_TO_CONNECT * link.round_trip))
        tunnel.run_until(self._start)
        self.meter = Meter(self._path(link.loss, seed), settings.overhead, self._start, watch)
        tunnel.forward = self.meter
        tunnel.backward = self._path(link.reverse_loss, seed + _REVERSE_SEEDS)
        self._ledger = Ledger(delay + settings.deadline, self._start, duration)

    def play_until(self, end: float) -> None:
        """Send the traffic of the first `end` seconds."""
        time, size = self._next
        while time < end:
            first, sizes = time, [size]
            time, size = next(self._datagrams)
            while time - first < _BATCH_TIME and len(sizes) < _LARGEST_BATCH:
                sizes.append(size)
                time, size = next(self._datagrams)
            self._send(self._start + first, sizes)
        self._next = time, size

    def finish(self) -> Outcome:
        self.play_until(self._duration)
        tunnel, ledger, meter = self.tunnel, self._ledger, self.meter
        tunnel.run_for(self._link.round_trip + 2 * self._settings.deadline)
        ledger.settle(tunnel.delivered, inf)
        meter.note_average(tunnel.now)
        clump = 1 + int(ledger.sent / self._duration * self._settings.deadline)
        return Outcome(
            settings=self._settings,
            link=self._link,
            traffic=self._name,
            duration=self._duration,
            datagrams=ledger.sent,
            missing=int(ledger.missing.sum()),
            late=ledger.late,
            interval=confidence_interval(ledger.missing, ledger.sent, clump),
            raw_loss=meter.data_slots_lost / meter.data_slots,
            application_bytes=meter.application_bytes,
            repair_share=meter.repair_bytes / meter.application_bytes,
            wire_share=meter.wire_bytes / meter.application_bytes,
            highest_average=meter.highest_average,
            highest_settled=meter.highest_settled if self._duration > START_UP else None,
            codes={code: count / ledger.sent for code, count in self._codes.most_common()},
        )

    def _path(self, model: LossModel, seed: int) -> Path:
        channel = Channel(model, seed)
        if model.tick:
            # Starts its clock, so that steady datagrams fall within ticks and not on their edges.
            channel.drops(self._start - min(model.tick, _USUAL_SPACING) / 2)
        return lossy_path(self._link.round_trip / 2, channel)

    def _send(self, now: float, sizes: list[int]) -> None:
        tunnel, ledger = self.tunnel, self._ledger
        tunnel.run_until(now)
        if ledger.sent >= self._settle_at:
            self._settle_at = ledger.sent + _SETTLED_EVERY
            ledger.settle(tunnel.delivered, now)
        connection = tunnel.sender.connection
        self.meter.start_batch(now)
        tunnel.send_runs([ledger.make(size, now) for size in sizes])
        self.meter.end_batch(sizes)
        self._codes[connection.outbound.code if connection else None] += len(sizes)
