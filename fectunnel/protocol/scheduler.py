"""Which path a datagram takes, and which its copies.

Each datagram goes once, on the path where it should arrive soonest. That one rule moves traffic
off a path that has fallen silent, and shares it out when a path's queue grows.
"""

from math import inf

from fectunnel.protocol.path.path import Path
from fectunnel.protocol.wire import Priority

# Penalties, as shares of the deadline
_MOVING = 0.1  # or jitter would move traffic back and forth
_TROUBLE = 0.6  # at most: a troubled path still beats one on which datagrams would be late
_LOSS = 3  # times its share: a path that loses a fifth has all the trouble there is


class Scheduler:
    def __init__(self, paths: dict[int, Path], first: Path) -> None:
        self.current = first
        self._paths = paths

    @property
    def has_choice(self) -> bool:
        return len(self._paths) > 1

    def choose(self, now: float) -> Path:
        if self.has_choice or self.current.number not in self._paths:
            self.current = min(self._paths.values(), key=lambda path: self._cost(path, now))
        return self.current

    def room(self, now: float) -> float | None:
        """Return the bytes that the path in use can take before another is quicker, if any is."""
        path = self.current
        if not self.has_choice or (rate := path.model.capacity) is None:
            return None
        others = (self._cost(other, now) for other in self._paths.values() if other is not path)
        # A batch is cut only for a gain of two slots' time.
        return max((min(others) - self._cost(path, now)) * rate, 2 * path.coder.packet_size)

    def detours(self, path: Path, time: float, now: float) -> list[Path]:
        """Return the paths that could carry repair for this one, the best first. It comes itself
        after those that would add less than `time`."""
        own = [path] if path.number in self._paths else []
        if own and not self.has_choice:
            return own
        quick, slow = list[Path](), list[Path]()
        for other in sorted(self._paths.values(), key=lambda other: self._cost(other, now)):
            # A path that carries slots is answered only as often as was asked, which is no silence.
            since = other.awaiting_since
            is_silent = since is not None and since < now - other.ping_timeout
            if other is path or not other.is_proved or (is_silent and not other.is_usable):
                continue
            if (delay := self.delay(other, now)) < path.settings.deadline:
                (quick if other.is_usable and delay < time else slow).append(other)
        return [*quick, *own, *slow] or [path]

    def delay(self, path: Path, now: float) -> float:
        """Return how much later a packet would arrive than by the quickest path, were that idle."""
        quickest = least = path.model.least_round_trip
        for other in self._paths.values():
            since = other.suspect_since
            is_gone = since is not None and now - since > other.settings.deadline / 2
            if other.is_proved and not is_gone and other.priority is Priority.MAIN:
                quickest = min(quickest, other.model.least_round_trip)
        return (least - quickest) / 2 + path.model.delay(now)

    def _cost(self, path: Path, now: float) -> float:
        if not path.is_proved:
            return inf
        deadline, delay = path.settings.deadline, self.delay(path, now)
        trouble = min(_LOSS * path.model.loss(now), _TROUBLE) if delay < deadline else _TROUBLE
        penalty = trouble + _MOVING * (path is not self.current)
        # A backup costs more than any trouble, so it gets only what the others cannot carry. A
        # silent path costs more than a troubled backup, and is likely to stay silent as long again.
        is_dear = path.priority is not Priority.MAIN
        penalty += (_TROUBLE + _MOVING) * (is_dear + 2 * (not path.is_usable))
        silence = 0.0 if path.suspect_since is None else now - path.suspect_since
        return delay + penalty * deadline + silence
