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
_LOSS = 3  # times its share: a path that loses a fifth has all the trouble there is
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

    def room(self, now: float) -> float:
        """Return the bytes that the path in use can take before another is quicker."""
        path = self.current
        if not self.has_choice or (rate := path.model.policer.rate or path.model.rate) is None:
            return inf
        others = (self._cost(other, now) for other in self._paths.values() if other is not path)
        return max(
            (min(others) - self._cost(path, now)) * rate, _SPLIT_SLOTS * path.coder.packet_size
        )

    @staticmethod
    def split(runs: list[Run], room: float) -> tuple[list[Run], list[Run]]:
        """Return the datagrams that fit in so many bytes, and the rest."""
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
            if each.is_usable
            or (since := each.health.awaiting_since) is None
            or since > now - each.patience
        ]
        return sorted(others, key=lambda other: self._cost(other, now))

    def lag(self, path: Path) -> float:
        """Return how much longer a path takes than the quickest, when both are idle."""
        if not self.has_choice:
            return 0.0
        regular = [each for each in self._paths.values() if each.is_usable and not each.is_backup]
        quickest = min((each.model.least_round_trip for each in regular), default=inf)
        return max(path.model.least_round_trip - quickest, 0.0) / 2

    def _cost(self, path: Path, now: float) -> float:
        if not path.is_proved:
            return inf
        penalty = min(_LOSS * path.model.loss(now), _TROUBLE) + _BACKUP * path.is_backup
        penalty += _MOVING * (path is not self.current) + _SUSPECT * (not path.is_usable)
        # Of paths that are all suspect, the one that answered last is the most likely to work.
        silence = 0.0 if path.is_usable else now - path.health.answered_at
        return self.lag(path) + path.model.wait(now) + penalty * path.settings.deadline + silence
