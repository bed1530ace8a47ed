"""Runs cells side by side, beside a control that shows what the machine itself made late."""

import gc
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from heapq import merge
from operator import itemgetter
from pathlib import Path
from time import monotonic, sleep

from benchmarks.live.cells import Cell, Job
from benchmarks.live.results import Outcome
from benchmarks.live.rows import DEADLINE, Row
from benchmarks.live.subjects import NO_TUNNEL, subject
from benchmarks.speed import report
from benchmarks.speed.load import ROOT, BenchError
from benchmarks.speed.tunnel import PATIENCE
from fectunnel.channels.link import Link

_CONTROL = Row("clean", "steady:rate=100pps,size=100")
_FRAME = 1 / 30  # seconds, as are the next
_POLL = 0.05
_HALF_A_TICK = 0.005
_LEAD, _LEAD_FOR_EACH_OF_OURS = 2.5, 0.4
_STARTING_AT_ONCE = 3
_TRIES = 3  # each with twice the lead


@dataclass(frozen=True)
class Wave:
    outcomes: list[Outcome]
    failures: list[str]
    conditions: str


def run_wave(jobs: list[Job]) -> Wave:
    script = replace(jobs[0].script, traffic=_CONTROL.traffic)
    control = Job(_CONTROL, [Link(round_trip=0.02)], script, subject(NO_TUNNEL, 1))
    lead = _LEAD + _LEAD_FOR_EACH_OF_OURS * sum(job.subject.is_ours for job in jobs)
    for tries_left in reversed(range(_TRIES)):
        with ExitStack() as cleanup:
            cells = _set_up(cleanup, [control, *jobs], lead)
            slow = _connect(cells)
            if not slow or (not tries_left and cells[0] not in slow):
                failures = [f"{_name(cell)}: it carried nothing in {lead:g} s" for cell in slow]
                return _measure([cell for cell in cells if cell not in slow], failures)
        lead *= 2
    raise BenchError("the machine is too busy to start the subjects: lower --jobs")


def is_disturbance(lags: list[float]) -> bool:
    """Whether the machine often held datagrams for half a tick, or once for half the deadline."""
    return _p99(lags) > _HALF_A_TICK or max(lags) > DEADLINE / 2


def _p99(lags: list[float]) -> float:
    return sorted(lags)[len(lags) * 99 // 100]


def _name(cell: Cell) -> str:
    return f"{cell.job.row.name}, {cell.job.subject.name}"


def _set_up(cleanup: ExitStack, jobs: list[Job], lead: float) -> list[Cell]:
    """Start what is slow to start and sends nothing by itself."""
    cells: list[Cell] = []
    for job in jobs:
        _wait_until_ready(cells[: 1 - _STARTING_AT_ONCE])
        cells.append(Cell(cleanup, job, lead))
        if job.subject.is_ours:
            cells[-1].start(job.subject.far)
    _wait_until_ready(cells)
    return cells


def _wait_until_ready(cells: list[Cell]) -> None:
    give_up_at = monotonic() + PATIENCE
    for process in (process for cell in cells for process in cell.processes):
        while "ready: " not in process.log:
            process.check()
            if monotonic() > give_up_at:
                raise BenchError(f"a process did not start:\n{process.log}")
            sleep(_POLL)


def _connect(cells: list[Cell]) -> list[Cell]:
    """Return those that did not carry a probe before the traffic was due."""
    for cell in cells:
        cell.start_clock()
        # So that no two frames, or key frames, want the CPU at one moment.
        sleep(_FRAME + _FRAME / len(cells))
    ours = [cell for cell in cells if cell.job.subject.is_ours]
    others = [cell for cell in cells if cell not in ours]
    # Peers connect while the machine is calm: SRT keeps any lag in its handshake as latency.
    for cell in others:
        cell.start(cell.job.subject.far)
    for cell in others:
        sleep(_POLL / 2)
        cell.start(cell.job.subject.near)
    due = cells[0].traffic_at - _POLL
    others = _not_carrying(others, (monotonic() + due) / 2)
    for cell in ours:
        cell.start(cell.job.subject.near)
    return _not_carrying(ours + others, due)


def _not_carrying(cells: list[Cell], give_up_at: float) -> list[Cell]:
    while cells and monotonic() < give_up_at:
        cells = [cell for cell in cells if not cell.carries()]
        sleep(_POLL)
    return cells


def _measure(cells: list[Cell], failures: list[str]) -> Wave:
    control, *others = cells
    sleep(max(control.traffic_at - _POLL - monotonic(), 0))
    idle, total = _cpu_ticks()
    own_lag = _play(cells)
    idle_after, total_after = _cpu_ticks()
    lags = [*control.delays(), own_lag]
    lags += [DEADLINE] * (len(control.job.script.counted) + 1 - len(lags))  # those that were lost
    is_disturbed = is_disturbance(lags)
    conditions = (
        f"the machine was {100 * (1 - (idle_after - idle) / (total_after - total)):.0f}% busy, "
        f"and late by {1e3 * _p99(lags):.1f} ms at p99 and {1e3 * max(lags):.0f} ms at worst"
        + ": DISTURBED"
        * is_disturbed
    )
    outcomes = []
    for cell in others:
        source = version() if cell.job.subject.is_ours else ""
        try:
            outcomes.append(
                cell.outcome(is_disturbed=is_disturbed, version=source, hardware=report.hardware())
            )
        except BenchError as error:
            failures.append(f"{_name(cell)}: {error}")
    return Wave(outcomes, failures, conditions)


def _play(cells: list[Cell]) -> float:
    """Return the most that this process fell behind."""
    lag = 0.0
    gc.disable()  # a full collection would stop all the traffic for tens of ms
    try:
        for due, act in merge(*(cell.events() for cell in cells), key=itemgetter(0)):
            if (pause := due - monotonic()) > 0:
                sleep(pause)
            lag = max(lag, monotonic() - due)
            act()
    finally:
        gc.enable()
    return lag


def _cpu_ticks() -> tuple[int, int]:
    """Return the machine's idle and total ticks."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[3] + ticks[4], sum(ticks)


@cache
def version() -> str:
    """Without git, nothing shows that the source is unchanged."""
    words = ["git", "describe", "--always", "--dirty"]
    try:
        return subprocess.check_output(words, cwd=ROOT, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown-dirty"
