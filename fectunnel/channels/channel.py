"""A link that loses packets as a model says."""

import random

from fectunnel.channels.models import ROUNDING, LossModel
from fectunnel.channels.periodic import Periodic

_MAX_RUNS_SKIPPED = 1000


class Channel:
    """The same model and seed lose the same packets, however they are split into batches.

    A model with a tick steps by the time `now`, counted from the first packet, and all the
    packets within one tick share a fate. Other models do not use `now`.
    """

    def __init__(self, model: LossModel, seed: int | None = None) -> None:
        if isinstance(model, str):
            raise TypeError(f"model must be a loss model, like parse_loss({model!r}), not a str")
        self.model = model
        self._runs = model.runs(random.Random(seed))
        self._to_pass = 0
        self._to_lose = 0
        self._tick = model.tick
        self._started_at: float | None = None
        self._steps_taken = 0
        self._is_down = False

    def drops(self, now: float) -> bool:
        """Whether the next packet is lost."""
        return self._step() if self._tick is None else self._is_down_at(now, self._tick)

    def _step(self) -> bool:
        if not (self._to_pass or self._to_lose):
            self._to_pass, self._to_lose = next(self._runs)
        if self._to_pass:
            self._to_pass -= 1
            return False
        self._to_lose -= 1
        return True

    def survivors(self, packets: list[bytes], now: float) -> list[bytes]:
        """Those of the next packets that arrive. It may be the given list, if all do."""
        if self._tick is not None:
            return [] if packets and self._is_down_at(now, self._tick) else packets
        count = len(packets)
        if count <= self._to_pass:
            self._to_pass -= count
            return packets
        arrived: list[bytes] = []
        position = 0
        while position < count:
            if not (self._to_pass or self._to_lose):
                self._to_pass, self._to_lose = next(self._runs)
            passed = min(self._to_pass, count - position)
            lost = min(self._to_lose, count - position - passed)
            arrived += packets[position : position + passed]
            self._to_pass -= passed
            self._to_lose -= lost
            position += passed + lost
        return arrived

    def _is_down_at(self, now: float, tick: float) -> bool:
        if self._started_at is None:
            self._started_at = now
        step = int((now - self._started_at) / tick + ROUNDING)
        if step >= self._steps_taken:
            self._skip_to(step)
            self._is_down = self._step()
            self._steps_taken = step + 1
        return self._is_down

    def _skip_to(self, step: int) -> None:
        left = step - self._steps_taken
        runs_skipped = steps_skipped = 0
        while left > (run := self._to_pass + self._to_lose):
            if isinstance(self.model, Periodic):
                self._runs = self.model.runs_from(step)
                self._to_pass = self._to_lose = 0
                return
            left -= run
            steps_skipped += run
            runs_skipped += 1
            if runs_skipped % _MAX_RUNS_SKIPPED == 0:
                # A random link has long forgotten its state, so any later step will do. Stopping
                # right here would not: the step after a burst nearly always arrives.
                left %= steps_skipped
            self._to_pass, self._to_lose = next(self._runs)
        passed = min(left, self._to_pass)
        self._to_pass -= passed
        self._to_lose -= left - passed
