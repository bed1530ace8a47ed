"""Which path a datagram takes, and which its copies.

Each datagram goes once, on the path where it should arrive soonest, allowing for loss. That one
rule moves traffic off a path that has fallen silent, and shares it out before a queue builds.
"""

from math import inf

from fectunnel.protocol.path.path import Path
from fectunnel.protocol.timing import GRANULARITY
from fectunnel.protocol.wire import Priority

# Penalties, as shares of the deadline
_MARGIN = 0.1  # for jitter, which would move traffic back and forth
_TROUBLE = 0.6  # at most: a troubled path still beats one on which datagrams would be late
_NOISE = 3  # times its share: a path that loses a fifth has all the trouble there is
_FAR_LOSS = 50  # likewise: where no copy can be in time, 1% is nearly all
_HEAD_START = 8  # times the share that stays lost, unbounded: better late than never


def in_time(path: Path) -> float:
    """Return the longest delay that should still meet the deadline."""
    return (1 - _MARGIN) * path.settings.deadline


class Scheduler:
    def __init__(self, paths: dict[int, Path], first: Path) -> None:
        self.current = first
        self._paths = paths
        self._packet_size = 0  # for the datagram that was last placed

    @property
    def has_choice(self) -> bool:
        return len(self._paths) > 1

    def includes(self, path: Path) -> bool:
        return self._paths.get(path.number) is path

    def place(self, size: int, now: float) -> float | None:
        """Make `current` the best path for datagrams of that size. Return the bytes of them that
        it can take before another is better, if any could be."""
        if not self.has_choice:
            (self.current,) = self._paths.values()
            return None
        path = self.current
        self._packet_size = size + path.coder.least_headers
        costs = self._costs(now)
        is_idle = path.model.wait(now) < GRANULARITY  # a queue of our own is no jitter
        margin = {path: _MARGIN * path.settings.deadline if is_idle else 0.0}
        best = self.current = min(costs, key=lambda each: costs[each] - margin.get(each, 0.0))
        if (rate := best.model.capacity) is None:
            return None
        cost = costs.pop(best)
        time = max(min(costs.values()) - cost, 0.0)
        if (clearance := best.model.clearance(self._packet_size, now)) >= 0:
            time = min(time + GRANULARITY, clearance)
        return time * rate * size / self._packet_size + 1  # what starts within it goes whole

    def detours(self, path: Path, time: float, now: float) -> list[Path]:
        """Return the paths that could carry repair for this one, the best first. It comes itself
        after those that would add less than `time`."""
        own = [path] if path.number in self._paths else []
        if own and not self.has_choice:
            return own
        quick, slow = list[Path](), list[Path]()
        for other in self.others(path, now):
            # A path that carries slots is answered only as often as was asked, which is no silence.
            since = other.awaiting_since
            is_silent = since is not None and since < now - other.ping_timeout
            if is_silent and not other.is_usable:
                continue
            if (delay := self.delay(other, now) + self._sending(other)) < path.settings.deadline:
                (quick if other.is_usable and delay < time else slow).append(other)
        return [*quick, *own, *slow] or [path]

    def shortcut(self, path: Path, now: float) -> Path | None:
        """Return a path that has only just fallen silent, and beside which this one is too slow.
        If that returns, it overtakes all that has taken this one."""
        longest = path.model.least_round_trip - 2 * path.settings.deadline
        for other in self._paths.values():
            is_silent = other.silence(now) and not other.has_failed(now)
            is_quick = other.model.least_round_trip < longest
            if is_silent and is_quick and other.priority is Priority.MAIN:
                return other
        return None

    def others(self, path: Path, now: float) -> list[Path]:
        """Return them with the best first."""
        costs = self._costs(now)
        others = (other for other in costs if other is not path and other.is_proved)
        return sorted(others, key=costs.__getitem__)

    def delay(self, path: Path, now: float) -> float:
        """Return how much later a packet would arrive than by the quickest path, were that idle."""
        return self.lag(path, now) + path.model.delay(now)

    def lag(self, path: Path, now: float) -> float:
        """Return the same, were both idle."""
        quickest = min([each.model.least_round_trip for each in (path, *self._leaders(now))])
        return (path.model.least_round_trip - quickest) / 2

    def trouble(self, path: Path, now: float) -> float:
        """Return the seconds that its loss counts for."""
        model, deadline = path.model, path.settings.deadline
        share = _NOISE * model.noise(now)
        if path.spare_time < 0:
            share += _FAR_LOSS * model.losses.mean(now)
        return min(min(share, _TROUBLE) * deadline + model.excess(now), deadline)

    def _leaders(self, now: float) -> list[Path]:
        """Return the paths whose delay the deadline may count from."""
        return [
            path
            for path in self._paths.values()
            if path.is_proved
            and path.priority is Priority.MAIN
            and path.silence(now) <= path.settings.deadline / 2
        ]

    def _sending(self, path: Path) -> float:
        return self._packet_size / path.model.rate if path.model.rate else 0.0

    def _costs(self, now: float) -> dict[Path, float]:
        """Return the seconds that a datagram would take by each path, with its penalties."""
        leaders, transits = self._leaders(now), {}
        slowest = max([path.model.least_round_trip for path in leaders], default=0.0) / 2
        for path in self._paths.values():
            model, transit = path.model, path.model.least_round_trip / 2
            overflows = model.clearance(self._packet_size, now) < 0
            lost = 1.0 if overflows else model.losses.unrepaired(now)
            forfeit = min(_HEAD_START * lost * path.settings.deadline, slowest - transit)
            transits[path] = transit + max(forfeit, 0.0)
        quickest = min([transits[path] for path in leaders], default=inf)
        return {
            path: self._cost(path, max(transit - quickest, 0.0), now)
            for path, transit in transits.items()
        }

    def _cost(self, path: Path, lag: float, now: float) -> float:
        if not path.is_proved:
            return inf
        model, deadline = path.model, path.settings.deadline
        delay = lag + model.delay(now) + self._sending(path)
        fails = delay > in_time(path) or model.clearance(self._packet_size, now) < 0
        trouble = _TROUBLE * deadline if fails else self.trouble(path, now)
        # A backup costs more than any trouble, so it gets only what the others cannot carry. A
        # silent path costs more than a troubled backup, and is likely to stay silent as long again.
        rank = (path.priority is not Priority.MAIN) + 2 * (not path.is_usable)
        return delay + trouble + rank * (_TROUBLE + _MARGIN) * deadline + path.silence(now)
