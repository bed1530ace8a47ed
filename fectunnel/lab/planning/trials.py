"""Measures one fixed code: its bytes in the virtual tunnel, and its loss with the real decoder."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, inf
from time import process_time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fectunnel.channels import Trace
from fectunnel.channels.models import ROUNDING
from fectunnel.codes.parameters import Code
from fectunnel.lab.planning.shortlist import Workload
from fectunnel.lab.simulation.clusters import Clusters
from fectunnel.lab.simulation.interval import confidence_interval
from fectunnel.lab.simulation.patterns import daemon_decoder
from fectunnel.lab.simulation.sampling import Losses, Mask
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel, lossy_path
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Settings

_FILLER = -1
_DELAY = 0.025
_CONNECTING_TIME = 1.0
_SETTLING_SLOTS = 8
_RECORDED_SLOTS = 120
_CACHED_SCHEDULES = 64
_SMALLEST_CHUNK, _LARGEST_CHUNK = 1 << 12, 1 << 19  # slots
_LARGEST_TICK_CHUNK = 1 << 22
_MAX_DATAGRAMS = 20_000_000
_FEWEST_DATAGRAMS = 100_000  # before a run may end for being precise enough
_TELLING_SLOTS = 30_000
_TELLING_LOSSES = 500
_PRECISION = 1.15
_BATCHES = 20


@dataclass(frozen=True)
class Outcome:
    """Both costs are shares of the application's bytes, with IP and UDP headers."""

    code: Code | None
    added: float  # everything that the link carries beyond them
    repair: float  # the part that --overhead limits
    datagrams: int
    lost: int
    interval: tuple[float, float]  # holds the true loss with 95% confidence

    @property
    def loss(self) -> float:
        return self.lost / self.datagrams


class _Schedule(NamedTuple):
    """The slots that the tunnel sends for a number of datagrams, once it has settled."""

    datagrams: int
    times: NDArray[np.float64]
    owners: NDArray[np.intp]  # each slot's datagram, or _FILLER
    added: float
    repair: float


def try_code(
    work: Workload, code: Code | None, seconds: float, target: float | None = None, seed: int = 0
) -> Outcome:
    """Simulate for about `seconds` of CPU, or until the loss is clearly on one side of `target`."""
    schedule = _record(work, code)
    stop_at = process_time() + seconds
    run = _Run(work, schedule, code, seed)
    chunk = _SMALLEST_CHUNK
    while True:
        started_at = process_time()
        run.advance(chunk)
        low, high = interval = _interval(run.failures, run.sent, code.B + 1 if code else 1)
        is_clear = high < _PRECISION * low or (target is not None and not low < target < high)
        now = process_time()
        if (
            run.sent >= run.most
            or (now >= stop_at and run.is_telling)
            or (is_clear and run.sent >= _FEWEST_DATAGRAMS)
        ):
            lost = len(run.failures)
            return Outcome(code, schedule.added, schedule.repair, run.sent, lost, interval)
        if 2 * (now - started_at) < stop_at - now:
            chunk = min(2 * chunk, _LARGEST_CHUNK)


class _Run:
    """Sends a schedule over and over. Each chunk is decoded with a span's margin on both sides."""

    def __init__(self, work: Workload, schedule: _Schedule, code: Code | None, seed: int) -> None:
        self.sent = 0
        self.failures = np.zeros(0, np.intp)  # numbers of datagrams
        self._slots_each = len(schedule.times) / schedule.datagrams
        self.most = min(_MAX_DATAGRAMS, _trace_datagrams(work, self._slots_each))
        self._schedule = schedule
        self._link = _Link(work, schedule, seed)
        self._clusters = Clusters(code, daemon_decoder(code)) if code else None
        self._slots_lost = 0
        self._margin = ceil(code.span / len(schedule.times)) if code else 1  # rounds
        ahead = self._link.take(self._margin)
        self._overlap = np.concatenate([np.zeros_like(ahead), ahead])

    @property
    def is_telling(self) -> bool:
        """However slow the machine, a run too short to meet a burst must not pass for clean."""
        return self._slots_lost >= _TELLING_LOSSES or self.sent * self._slots_each >= _TELLING_SLOTS

    def advance(self, slots: int) -> None:
        schedule, rounds = self._schedule, self._link.rounds_in(slots)
        fresh = self._link.take(rounds)
        lost = np.concatenate([self._overlap, fresh])
        judged = lost[len(self._overlap) // 2 :][: len(fresh)]
        self._slots_lost += int(np.count_nonzero(judged))
        self._overlap = lost[len(fresh) :]
        unrepaired = self._clusters.unrepaired(lost) if self._clusters else np.flatnonzero(lost)
        turns, places = np.divmod(unrepaired, len(schedule.times))
        owners = schedule.owners[places]
        numbers = self.sent + (turns - self._margin) * schedule.datagrams + owners
        end = int(min(self.sent + rounds * schedule.datagrams, self.most))
        failed = numbers[(owners != _FILLER) & (numbers >= self.sent) & (numbers < end)]
        self.failures = np.concatenate([self.failures, np.unique(failed)])
        self.sent = end


class _Link:
    """Draws the fates of a schedule's slots, round after round."""

    def __init__(self, work: Workload, schedule: _Schedule, seed: int) -> None:
        self._losses = Losses(work.model, seed)
        self._slots = len(schedule.times)
        tick = work.model.tick
        self._ticks = None if tick is None else schedule.times / tick
        self._ticks_per_round = schedule.datagrams / work.rate / tick if tick else 0.0
        self._rounds = 0
        self._latest_tick = 0
        self._latest_fate = self._losses.take(1 if tick else 0)
        if self._ticks_per_round > _LARGEST_TICK_CHUNK:
            raise ValueError("the loss model's tick is too short for so low a rate")

    def rounds_in(self, slots: int) -> int:
        return max(
            int(min(slots / self._slots, _LARGEST_TICK_CHUNK / (self._ticks_per_round + 1))), 1
        )

    def take(self, rounds: int) -> Mask:
        if self._ticks is None:
            return self._losses.take(rounds * self._slots)
        starts = np.arange(self._rounds, self._rounds + rounds) * self._ticks_per_round
        ticks = (np.add.outer(starts, self._ticks).ravel() + ROUNDING).astype(np.int64)
        ahead = np.maximum(ticks - self._latest_tick, 0)
        fates = np.concatenate([self._latest_fate, self._losses.take(int(ahead.max()))])
        self._rounds += rounds
        self._latest_tick += len(fates) - 1
        self._latest_fate = fates[-1:]
        return np.asarray(fates[ahead], np.bool_)


@lru_cache(_CACHED_SCHEDULES)
def _record(work: Workload, code: Code | None) -> _Schedule:
    slots: list[tuple[float, int, int]] = []
    owner = _FILLER

    def path(packet: bytes, now: float) -> Iterable[float]:
        if wire.WORD.unpack_from(packet)[0] & wire.KIND_MASK == wire.SLOT:
            slots.append((now, owner, len(packet) + IP_OVERHEAD))
        return (_DELAY,)

    settings = Settings(work.deadline, code, 0, work.mtu, resend=False)
    tunnel = VirtualTunnel(settings, path, lossy_path(_DELAY))
    tunnel.run_for(_CONNECTING_TIME)

    def send(number: int) -> None:
        nonlocal owner
        owner = number
        tunnel.send(bytes(work.size))
        owner = _FILLER
        tunnel.run_for(1 / work.rate)

    span = code.span if code else 1
    while len(slots) < 2 * span + _SETTLING_SLOTS:
        send(0)
    slots.clear()
    started_at, repair_before, count = tunnel.now, tunnel.sender_stats.repair_bytes, 0
    while len(slots) < max(_RECORDED_SLOTS, 2 * span):  # fillers may come only once a span
        send(count)
        count += 1
    times, owners, sizes = map(np.array, zip(*slots, strict=True))
    own_bytes = count * (work.size + IP_OVERHEAD)
    repair = (tunnel.sender_stats.repair_bytes - repair_before) / own_bytes
    return _Schedule(count, times - started_at, owners, int(sizes.sum()) / own_bytes - 1, repair)


def _trace_datagrams(work: Workload, slots_per_datagram: float) -> float:
    """A trace is played only once: a second time would add no evidence, only false confidence."""
    model = work.model
    if not isinstance(model, Trace):
        return inf
    return ceil(
        len(model.steps) * (model.tick * work.rate if model.tick else 1 / slots_per_datagram)
    )


def _interval(failures: NDArray[np.intp], sent: int, clump: int) -> tuple[float, float]:
    batches = np.bincount(failures * _BATCHES // sent, minlength=_BATCHES)
    return confidence_interval(batches, sent, clump)
