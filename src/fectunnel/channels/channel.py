"""A link that loses packets as a model says."""

import random

from fectunnel.channels.models import LossModel


class Channel:
    """The same model and seed lose the same packets, however they are split into batches.

    Methods take the time `now`, which models that step per packet do not use.
    """

    def __init__(self, model: LossModel, seed: int | None = None) -> None:
        self.model = model
        self._runs = model.runs(random.Random(seed))
        self._to_pass = 0
        self._to_lose = 0

    def drops(self, now: float) -> bool:
        """Whether the next packet is lost."""
        if not (self._to_pass or self._to_lose):
            self._to_pass, self._to_lose = next(self._runs)
        if self._to_pass:
            self._to_pass -= 1
            return False
        self._to_lose -= 1
        return True

    def survivors(self, packets: list[bytes], now: float) -> list[bytes]:
        """Those of the next packets that arrive. It may be the given list, if all do."""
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
