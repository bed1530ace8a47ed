"""Runs many tunnels side by side, each through an emulator of its own with the same losses."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from time import monotonic, sleep

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.live.contenders import DEADLINE_MS, NO_TUNNEL
from benchmarks.speed.load import BenchError, Traffic, generator
from benchmarks.speed.subjects import FECTUNNEL, Subject
from benchmarks.speed.tunnel import LOOPBACK, PATIENCE, Process, Tunnel, free_port, scrape

_IP_HEADERS = 28
_LARGEST = {"voice": 172, "video": 1200}
_SPAWNING = 0.5  # seconds for the generators to start
_STAGGER = 0.0087  # between cells, so that their frames do not all want the CPU at one moment


@dataclass(frozen=True)
class Link:
    loss: str
    reverse_loss: str
    seed: int
    round_trip_ms: int


@dataclass(frozen=True)
class Outcome:
    subject: str
    pattern: str
    round_trip_ms: int
    sent: int
    missing: int  # at the deadline
    never_delivered: int
    wrong_or_doubled: int
    added_percent: float
    median_delay_ms: float  # beyond the link's own

    @property
    def missing_percent(self) -> float:
        return 100 * self.missing / self.sent


@dataclass(frozen=True)
class Timing:
    """In seconds. `lead` is from a link's first tick to its traffic: the tunnels start in it."""

    lead: float
    warm_up: float
    seconds: float


@dataclass(frozen=True)
class Wave:
    outcomes: list[Outcome]
    busy_percent: float  # of the whole machine: a busy one makes datagrams late
    late_by: int  # seconds; if not 0, it met other outages than the waves that were on time


class _Cell:
    def __init__(self, cleanup: ExitStack, subject: Subject, pattern: str, link: Link) -> None:
        self.tunnel = Tunnel(cleanup, subject, Traffic(pattern, size=_LARGEST[pattern]))
        self._clock_started_at = 0.0
        self._link = link
        self._metrics_port = free_port()
        ports = self.tunnel.ports
        ports["link"] = free_port()
        if subject is NO_TUNNEL:
            ports |= {"entrance": ports["link"], "far": ports["target"]}
        flags = {
            "listen": f"{LOOPBACK}:{ports['link']}",
            "to": f"{LOOPBACK}:{ports['far']}",
            "metrics": f"{LOOPBACK}:{self._metrics_port}",
            "loss": link.loss,
            "reverse-loss": link.reverse_loss,
            "seed": link.seed,
            "delay": f"{link.round_trip_ms / 2:g}ms",
        }
        words = [f"--{name}={value}" for name, value in flags.items()]
        self._emulator = Process(cleanup, [*FECTUNNEL, "emulate", *words])

    def wait_for_emulator(self) -> None:
        give_up_at = monotonic() + PATIENCE
        while "ready: " not in self._emulator.log:
            self._emulator.check()
            if monotonic() > give_up_at:
                raise BenchError(f"the emulator did not start:\n{self._emulator.log}")
            sleep(0.05)

    def start_clock(self) -> None:
        """A model's ticks count from the first packet, which must not be a tunnel's to time."""
        with socket.socket(type=socket.SOCK_DGRAM) as primer:
            primer.sendto(b"", (LOOPBACK, self.tunnel.ports["link"]))
        self._clock_started_at = monotonic()

    def run(self, timing: Timing, late_by: int) -> Outcome:
        one_way = self._link.round_trip_ms / 2000
        deadline = one_way + DEADLINE_MS / 1000
        traffic = replace(
            self.tunnel.traffic,
            start_at=self._clock_started_at + timing.lead + late_by,
            warm_up=timing.warm_up,
            seconds=timing.seconds,
            tail=deadline + 0.5,
            deadline=deadline,
        )
        pages: list[str] = []
        result = self.tunnel.run(traffic, lambda: pages.append(scrape(self._metrics_port)))
        self._emulator.check()
        before, after = map(_wire_bytes, pages)
        bare = result.sent_bytes + _IP_HEADERS * result.sent
        return Outcome(
            self.tunnel.subject.name,
            traffic.pattern,
            self._link.round_trip_ms,
            result.sent,
            result.sent - result.in_time,
            result.sent - result.delivered,
            result.wrong + result.duplicates,
            100 * ((after - before) / bare - 1),
            result.median_us / 1000 - 1000 * one_way,
        )


def _wire_bytes(page: str) -> float:
    """IP bytes that entered the link, in both directions."""
    weights = {"bytes_in_total": 1, "datagrams_in_total": _IP_HEADERS}
    total = 0.0
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            total += sample.value * weights.get(sample.name.removeprefix("fectunnel_emulator_"), 0)
            if sample.labels.get("reason") == "kernel" and sample.value:
                raise BenchError("an emulator could not keep up: run fewer --subjects at once")
    return total


def run_side_by_side(
    subjects: list[Subject], patterns: list[str], link: Link, timing: Timing
) -> Wave:
    generator()
    # The daemons end before the threads are joined, which cuts an interrupted run short.
    with ThreadPoolExecutor(len(subjects) * len(patterns)) as pool, ExitStack() as cleanup:
        cells = [_Cell(cleanup, each, pattern, link) for pattern in patterns for each in subjects]
        for cell in cells:
            cell.wait_for_emulator()
        planned_at = monotonic() + timing.lead
        for cell in cells:
            sleep(_STAGGER)
            cell.start_clock()
        tunnels = [cell.tunnel for cell in cells]
        # Peers start once the machine is calm: SRT keeps any lag in its handshake as latency.
        for is_ours in (True, False):
            group = [tunnel for tunnel in tunnels if tunnel.subject.is_ours == is_ours]
            for tunnel in group:
                if tunnel.subject is not NO_TUNNEL:
                    tunnel.start()
            list(pool.map(Tunnel.wait_until_it_carries, group))
        late_by = max(0, ceil(monotonic() + _SPAWNING - planned_at))
        idle, total = _cpu_ticks()
        outcomes = list(pool.map(lambda cell: cell.run(timing, late_by), cells))
        idle_after, total_after = _cpu_ticks()
        return Wave(outcomes, 100 * (1 - (idle_after - idle) / (total_after - total)), late_by)


def _cpu_ticks() -> tuple[int, int]:
    """Return the machine's idle and total ticks."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)
