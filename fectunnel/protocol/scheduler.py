"""Which path a datagram takes, and which its copies.

Each datagram goes once, on the path where it should arrive soonest. That one rule moves traffic
off a path that has fallen silent, and shares it out when a path's queue grows.
"""

from math import inf

from fectunnel._native import Batch
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.wire import Run

# Penalties, as shares of the deadline
_MOVING = 0.1  # or jitter would move traffic back and forth
_TROUBLE = 0.6  # at most: a troubled path still beats one on which datagrams would be late
_BACKUP = 0.7  # more than any trouble, so it gets only what the others cannot carry
_SUSPECT = 100.0
_SPLIT_SLOTS = 2  # a batch is cut only for a gain of at least this many slots' time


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

    def is_sharing(self, now: float) -> bool:
        """Whether the next batches may fill the path in use, so that each must be placed."""
        return self.has_choice and self.current.capacity.slot_rate(now) < inf

    def split(self, runs: list[Run], now: float) -> tuple[list[Run], list[Run]]:
        """Return what the current path should take before another is quicker, and the rest."""
        path = self.current
        others = (self._cost(other, now) for other in self._paths.values() if other is not path)
        slots = (min(others) - self._cost(path, now)) * path.capacity.slot_rate(now)
        room = max(slots, _SPLIT_SLOTS) * path.coder.packet_size
        for at, (flow, datagrams) in enumerate(runs):
            batch = Batch(datagrams)
            if batch.size > room:
                head, tail = batch.split(room)
                rest: list[Run] = [(flow, tail)] if tail else []
                return [*runs[:at], (flow, head)], rest + runs[at + 1 :]
            room -= batch.size
        return runs, []

    def detours(self, path: Path, now: float) -> list[Path]:
        """Return the other paths that could carry repair for this one, the best first."""
        others = [each for each in self._paths.values() if each is not path and each.is_proved]
        # A path that carries slots is answered only as often as was asked, which is no silence.
        others = [
            each
            for each in others
            if each.is_usable or each.health.awaiting_since > now - each.patience
        ]
        return sorted(others, key=lambda other: self._cost(other, now))

    def lag(self, path: Path) -> float:
        """Return how much longer a path takes than the quickest, when both are idle."""
        if not self.has_choice:
            return 0.0
        regular = [each for each in self._paths.values() if each.is_usable and not each.is_backup]
        quickest = min((each.timing.least_round_trip for each in regular), default=inf)
        return max(path.timing.least_round_trip - quickest, 0.0) / 2

    def _cost(self, path: Path, now: float) -> float:
        if not path.is_proved:
            return inf
        penalty = _TROUBLE * path.health.trouble(now) + _BACKUP * path.is_backup
        penalty += _MOVING * (path is not self.current) + _SUSPECT * (not path.is_usable)
        # Of paths that are all suspect, the one that answered last is the most likely to work.
        silence = 0.0 if path.is_usable else now - path.health.answered_at
        return (
            self.lag(path) + path.expected_queue(now) + penalty * path.settings.deadline + silence
        )
