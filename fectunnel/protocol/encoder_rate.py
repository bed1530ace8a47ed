"""The rate that an encoder is advised to keep to.

It starts from the lesser of the paths' present rate and its recent median. Jitter makes that look
low, so a boost grows while the encoder follows and nothing is nearly late.
"""

from collections import deque
from math import exp
from statistics import median_high
from typing import NamedTuple

from fectunnel.protocol.least_delay import STEADY_SECONDS
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.timing import GAIN, HEADROOM, LONG_QUEUE
from fectunnel.protocol.wire import Priority

# Rates are in bytes a second.
STARTING_RATE = 62_500
_LEAST_RATE = 2_500  # an encoder must be told something, and the path stays measured
_INTERVAL = 0.1  # between samples, so that it does not matter how many ask
_MEMORY = 2.0  # seconds of samples
_RISE = 1.1  # of the advice in an interval, and of the boost in a second
_MOST_LOAD = 0.88  # of a steady link; the rest drains the queue that a large frame leaves
_LEAST_LOAD = 0.6  # of one whose rate wanders
_MOST_BOOST = 4.0
_REPAIR_PER_LOSS = 5  # about what repair ahead of need spends
_DATAGRAM, _PACKET = 1200, 1260  # bytes of a usual one, without and with headers


class _Sent(NamedTuple):
    payload: float = 0.0
    data: float = 0.0  # with headers, as is repair
    repair: float = 0.0
    bursts: float = 0.0

    @classmethod
    def on(cls, path: Path) -> "_Sent":
        sent = path.coder.progress()
        data = sent.wire_bytes - sent.repair_bytes
        return cls(sent.datagram_bytes, data, sent.repair_bytes, sent.bursts)

    def plus(self, other: "_Sent", weight: float = 1.0) -> "_Sent":
        return _Sent(*[ours + theirs * weight for ours, theirs in zip(self, other, strict=True)])


class _Sample(NamedTuple):
    time: float
    rate: float  # of all paths
    hopeful: float  # the same, if a full packet would take no longer than a small one did


class EncoderRate:
    """It samples the paths only when asked, so it costs nothing otherwise."""

    def __init__(self, paths: dict[int, Path], scheduler: Scheduler, now: float) -> None:
        self._paths, self._scheduler = paths, scheduler
        self._samples: deque[_Sample] = deque()
        self._sampled_at = self._troubled_at = now
        self._level: float = STARTING_RATE  # the advice while there is no queue
        self._boost = 1.0  # by which jitter seems to hide the rate
        self._totals: dict[int, _Sent] = {}  # by path
        self._recent = _Sent()

    def take(self, now: float) -> float:
        paths = self._usable(now)
        rates = {path: rate for path in paths if (rate := path.model.sustained_rate)}
        if not rates:
            return self._level if paths else _LEAST_RATE
        if now - self._sampled_at > (1 - GAIN) * _INTERVAL:
            self._sample(rates, now)
        free = sum(rate * _free_share(path, now) for path, rate in rates.items())
        return max(self._level * free / sum(rates.values()), _LEAST_RATE)

    def _usable(self, now: float) -> list[Path]:
        """A backup is metered, so it counts only when nothing else works."""
        working = [path for path in self._paths.values() if path.is_working(now)]
        chosen = [path for path in working if path.priority is Priority.MAIN] or working
        in_time = [p for p in chosen if self._scheduler.lag(p, now) < p.settings.deadline]
        return in_time or chosen

    def _sample(self, rates: dict[Path, float], now: float) -> None:
        elapsed, self._sampled_at = min(now - self._sampled_at, STEADY_SECONDS), now
        sent, samples, rate = self._count(elapsed), self._samples, sum(rates.values())
        is_idle = all(path.model.backlog(now) < LONG_QUEUE for path in rates)
        smallness = _PACKET * sent.bursts / sent.data if is_idle and sent.data > 0 else 1.0
        samples.append(_Sample(now, rate, rate * max(smallness, 1.0)))
        while samples[0].time < now - _MEMORY:
            samples.popleft()
        ranked = sorted(each.rate for each in samples)
        steadiness = ranked[len(ranked) // 4] / ranked[len(ranked) * 3 // 4]
        # Where the rate wanders, most of a small packet's time is a wait for its turn.
        wanders = steadiness < 1 - GAIN
        recent = [each.hopeful if wanders else each.rate for each in samples]
        is_followed = sent.payload > self._level * elapsed * _LEAST_LOAD
        if any(path.model.is_troubled(now - elapsed, now) for path in rates):
            self._boost, self._troubled_at = max(self._boost / _RISE, 1.0), now
        elif not wanders:
            self._boost = max(self._boost / HEADROOM**elapsed, 1.0)
        elif is_followed and now - self._troubled_at > HEADROOM * _MEMORY:
            self._boost = min(self._boost * _RISE**elapsed, _MOST_BOOST)
        load = max(_MOST_LOAD * steadiness, _LEAST_LOAD) * self._boost
        wanted = min(recent[-1], median_high(recent)) * load * self._efficiency(rates, now)
        rise = _RISE ** (elapsed / _INTERVAL) if sent.payload else 1.0
        self._level = min(wanted, max(self._level, STARTING_RATE) * rise)

    def _efficiency(self, rates: dict[Path, float], now: float) -> float:
        """Return the payload's share of the bytes. Repair ahead of need gets only the room that
        data leaves, so what it would spend counts, and not what it has."""
        wanted = sum(
            rate * min(_REPAIR_PER_LOSS * path.model.losses.mean(now), path.settings.least_overhead)
            for path, rate in rates.items()
            if path.spare_time < 0
        )
        sent = self._recent.plus(_Sent(_DATAGRAM, _PACKET), 20)  # until there is more to go by
        repair = max(sent.repair, sent.data * wanted / sum(rates.values()))
        return sent.payload / (sent.data + repair)

    def _count(self, elapsed: float) -> _Sent:
        """Return what has been sent since the last time."""
        before, sent = self._totals, _Sent()
        self._totals = {number: _Sent.on(path) for number, path in self._paths.items()}
        for number, totals in self._totals.items():
            more = totals.plus(before.get(number, _Sent()), -1)
            if more.payload or more.repair:  # or it is idle, and its probes say nothing of traffic
                sent = sent.plus(more)
        self._recent = sent.plus(self._recent, exp(-elapsed / STEADY_SECONDS))
        return sent


def _free_share(path: Path, now: float) -> float:
    """Return the share of the next deadline that its queue leaves."""
    return max(1 - path.model.backlog(now) / max(path.settings.deadline, _INTERVAL), 0.0)
