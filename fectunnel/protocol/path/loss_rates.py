"""How much a path has lost of late, in the senses that decisions need. Each fades."""

from math import exp

from fectunnel.protocol.least_delay import STEADY_SECONDS
from fectunnel.protocol.path.policer import FEW_SLOTS

_SILENCE = 0.06  # the loss that a silence counts as, or twice that if it is not the first
_MEAN_MEMORY = 30.0  # seconds


class LossRates:
    def __init__(self, now: float) -> None:
        self._worst = self._noise = 0.0
        self._slots = self._lost = self._given_up = 0.0
        self._all_slots = self._all_lost = 0.0  # these fade more slowly
        self._noted_at = now
        self._acknowledged, self._slots_a_report = 0.0, FEW_SLOTS

    def worst(self, now: float) -> float:
        return self._worst * self._kept(now)

    def noise(self, now: float) -> float:
        """Return the worst share that no full queue or policer accounts for."""
        return self._noise * self._kept(now)

    def mean(self, now: float) -> float:
        kept = self._kept(now, _MEAN_MEMORY)
        return self._all_lost * kept / (self._all_slots * kept + FEW_SLOTS)

    def unrepaired(self, now: float) -> float:
        """Return the mean share that has stayed lost."""
        kept = self._kept(now)
        return min(self._lost, self._given_up) * kept / (self._slots * kept + FEW_SLOTS)

    def note_report(
        self, slots: int, lost: int, gaps: int, given_up: int, is_overflow: bool, now: float
    ) -> None:
        """`given_up` counts the datagrams of all paths."""
        self._slots_a_report = max(slots, FEW_SLOTS) if slots else self._slots_a_report
        share = lost / self._slots_a_report
        self._note(share, 0.0 if is_overflow else min(share, gaps * _SILENCE), now)
        self._slots += slots
        self._lost += lost
        self._given_up += given_up
        self._all_slots += slots
        self._all_lost += 0 if is_overflow else lost

    def note_ack(self, slots: int, share: float, is_overflow: bool, now: float) -> None:
        weight = min(slots / self._slots_a_report, 1)
        self._acknowledged += min(share * weight, _SILENCE) - self._acknowledged * weight
        self._note(self._acknowledged, 0.0 if is_overflow else self._acknowledged, now)

    def note_silence(self, now: float) -> None:
        self._fade(now)
        self._worst = max(self._worst, min(self._worst, _SILENCE) + _SILENCE)
        self._noise = max(self._noise, min(self._noise, _SILENCE) + _SILENCE)

    def excuse(self, noise: float, now: float) -> None:
        """All beyond that noise was the doing of a queue or a policer, which is now known."""
        self._fade(now)
        self._noise, self._lost, self._all_lost = noise, 0.0, noise * self._all_slots

    def _note(self, share: float, noise: float, now: float) -> None:
        self._fade(now)
        self._worst = max(self._worst, share)
        self._noise = max(self._noise, noise)

    def _kept(self, now: float, memory: float = STEADY_SECONDS) -> float:
        return exp((self._noted_at - now) / memory)

    def _fade(self, now: float) -> None:
        kept, long_kept, self._noted_at = self._kept(now), self._kept(now, _MEAN_MEMORY), now
        self._all_slots *= long_kept
        self._all_lost *= long_kept
        self._worst *= kept
        self._noise *= kept
        self._slots *= kept
        self._lost *= kept
        self._given_up *= kept
