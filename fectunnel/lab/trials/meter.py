"""Follows what the sender spends on repair, and the fate of the packets that carry data."""

from collections.abc import Iterable
from math import exp

from fectunnel.lab.virtual import IP_OVERHEAD, Path
from fectunnel.protocol import wire
from fectunnel.protocol.repair.budget import ALLOWANCE, AVERAGING_TIME
from fectunnel.protocol.stats import Stats

START_UP = 10.0  # seconds in which the average is of so few bytes that one frame moves it far
_KIND_SHIFT = 24


class Meter:
    """Only the sender knows which bytes are for repair, so that figure is its own."""

    def __init__(self, stats: Stats, overhead: float, now: float) -> None:
        self.application_bytes = 0
        self.data_slots = self.data_slots_lost = 0
        self.highest_average = self.highest_settled = 0.0
        self._stats = stats
        self._repair_at_start = self._repair_averaged = stats.repair_bytes
        self._settled_at = now + START_UP
        # The budget treats less traffic than this as if it were this much.
        self._least_application = ALLOWANCE / overhead if overhead else 1.0
        self._is_data = False
        self._averaged_at = self._recent_application = self._recent_repair = 0.0

    @property
    def repair_bytes(self) -> int:
        return self._stats.repair_bytes - self._repair_at_start

    def watching(self, path: Path) -> Path:
        def watched(packet: bytes, now: float) -> Iterable[float]:
            delays = tuple(path(packet, now))
            if self._is_data and packet[0] << _KIND_SHIFT & wire.KIND_MASK == wire.SLOT:
                self.data_slots += 1
                self.data_slots_lost += not delays
            return delays

        return watched

    def start_batch(self, now: float) -> None:
        self.note_average(now)
        self._is_data = True

    def end_batch(self, sizes: list[int]) -> None:
        self._is_data = False
        size = sum(sizes) + len(sizes) * IP_OVERHEAD
        self.application_bytes += size
        self._recent_application += size

    def note_average(self, now: float) -> None:
        """It peaks just before a batch, when all the repair of a pause has left."""
        self._recent_repair += self._stats.repair_bytes - self._repair_averaged
        self._repair_averaged = self._stats.repair_bytes
        average = self._recent_repair / max(self._recent_application, self._least_application)
        if average > self.highest_average:
            self.highest_average = average
        if average > self.highest_settled and now >= self._settled_at:
            self.highest_settled = average
        kept = exp((self._averaged_at - now) / AVERAGING_TIME)
        self._averaged_at = now
        self._recent_application *= kept
        self._recent_repair *= kept
