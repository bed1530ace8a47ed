"""`--late drop`: keeps out of the link what would wait in its queue past the deadline."""

from collections.abc import Callable
from math import exp, inf

from fectunnel import limits
from fectunnel._native import Batch
from fectunnel.protocol import wire
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.scheduler import Scheduler, in_time
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import GAIN, HEADROOM, LONG_QUEUE, NEAR
from fectunnel.protocol.wire import Run

_SIZE_STEP = 256  # bytes: a flow's datagrams are weighed apart by size, as it may hold many flows
_MEMORY = 1.0  # seconds over which they are weighed
_LIGHT = 2_500  # bytes in that time, below which no flow is the heaviest

_Send = Callable[[list[Run], Path, float], object]
_Kind = tuple[int, int]  # flow and size


class _Weights:
    """The bytes of each kind of datagram that have lately been let in. Dropped ones count for
    little, so that flows which all want more end up with equal shares."""

    def __init__(self) -> None:
        self._bytes: dict[_Kind, float] = {}
        self._most = self._faded_at = 0.0

    def is_heavy(self, kind: _Kind, size: int) -> bool:
        return (
            not self._has_place(kind)
            or self._bytes.get(kind, 0.0) + size > max(self._most, _LIGHT) / 2
        )

    def add(self, kind: _Kind, size: float) -> None:
        if self._has_place(kind):
            weight = self._bytes[kind] = self._bytes.get(kind, 0.0) + size
            self._most = max(self._most, weight)

    def fade(self, now: float) -> None:
        if now - self._faded_at > _MEMORY / 4:
            kept, self._faded_at = exp((self._faded_at - now) / _MEMORY), now
            self._bytes = {kind: old * kept for kind, old in self._bytes.items() if old * kept > 1}
            self._most *= kept

    def _has_place(self, kind: _Kind) -> bool:
        return kind in self._bytes or len(self._bytes) < limits.MAX_WEIGHED_FLOWS


class Shedder:
    def __init__(self, scheduler: Scheduler, stats: Stats) -> None:
        self._scheduler, self._stats = scheduler, stats
        self._weights = _Weights()

    def watches(self, path: Path, now: float) -> bool:
        """Until a link has shown a queue, its rate may be far higher than it looks."""
        model = path.model
        has_queued = model.queue > model.deadline / 2 or model.is_known_to_stall(now)
        return bool(model.rate) and (has_queued or path.pauses.started_at is not None)

    def pass_on(
        self, runs: list[Run], path: Path, byte_rate: float, send: _Send, now: float
    ) -> None:
        """Send what can be in time, by that path or another. `byte_rate` is the traffic's."""
        if self._scheduler.has_choice:
            path = self._path_with_room(runs, path, now)
        pauses = path.pauses
        if self._pause_is_over(path, now):
            pauses.end(now)
            path.send_frames([wire.ping(0, now)], now)
        runs, dropped = self._admit(runs, path, pauses.allowance(now) * byte_rate, now)
        if runs:
            send(runs, path, now)
        if dropped and pauses.started_at is None:
            pauses.start(now)
            path.send_frames([wire.ping(0, now)], now)
        if dropped:
            pauses.charge(dropped / byte_rate, now)

    def _path_with_room(self, runs: list[Run], best: Path, now: float) -> Path:
        size = sum(Batch(datagrams).size for _, datagrams in runs)
        if self._has_room(best, size, now):
            return best
        others = (each for each in self._scheduler.others(best, now) if each.is_usable)
        return next((each for each in others if self._has_room(each, size, now)), best)

    def _has_room(self, path: Path, size: int, now: float) -> bool:
        delay = self._scheduler.delay(path, now) + HEADROOM * size / (path.model.rate or inf)
        is_open = path.pauses.started_at is None or self._pause_is_over(path, now)
        return delay < in_time(path) and is_open

    def _pause_is_over(self, path: Path, now: float) -> bool:
        started_at, longest = path.pauses.started_at, self._longest_wait(path, now)
        if started_at is None or now - started_at < _shortest_pause(longest):
            return False
        has_drained = path.model.backlog(now) < longest - _shortest_pause(longest)
        return has_drained or path.pauses.allowance(now) <= 0

    def _admit(self, runs: list[Run], path: Path, most: float, now: float) -> tuple[list[Run], int]:
        """Return the datagrams that may go, and the bytes of the others: about `most` at most."""
        weights, longest = self._weights, self._longest_wait(path, now)
        weights.fade(now)
        is_paused = path.pauses.started_at is not None
        if not path.model.rate or (not is_paused and path.pauses.allowance(now) < LONG_QUEUE):
            return runs, 0
        wait, dropped, admitted = path.model.backlog(now), 0, list[Run]()
        headers = path.coder.least_headers
        for flow, datagrams in runs:
            kept = []
            for datagram in datagrams:
                size, kind = len(datagram) + headers, (flow, len(datagram) // _SIZE_STEP)
                done = wait + size / path.model.rate
                # Dropping a light one would hardly shorten the queue, so it is spared for longer.
                is_heavy = weights.is_heavy(kind, size)
                is_late = wait > 0 and done > (longest if is_heavy else 2 * longest)
                if dropped < most and (is_late or (is_paused and is_heavy)):
                    is_paused, dropped = True, dropped + size
                    weights.add(kind, GAIN * size)
                    self._stats.drops["would_be_late"] += 1
                else:
                    kept.append(datagram)
                    weights.add(kind, size)
                    wait = done
            admitted += [(flow, kept)] if kept else []
        return admitted, dropped

    def _longest_wait(self, path: Path, now: float) -> float:
        return max(in_time(path) - self._scheduler.lag(path, now), NEAR * path.settings.deadline)


def _shortest_pause(longest_wait: float) -> float:
    """It should stand out from jitter, and leave the link busy."""
    return min(LONG_QUEUE, longest_wait / 2)
