"""Learns whether splitting datagrams over more slots helps on this link.

It does where each packet takes its own chance. Where the link fails for a stretch of time, the
pieces of a datagram, which leave together, are lost together, and their headers are wasted.
"""

from math import inf

from fectunnel import limits
from fectunnel.protocol.adaptation.options import Option

_TELLING_BURSTS = 10
_LEAST_PARTIAL_SHARE = 0.25
_BAN = 1800.0


class SplitTrial:
    def __init__(self) -> None:
        self._banned_until = -inf
        self._split_from = inf  # the first slot known to be split on purpose
        self._bursts = self._partial = 0

    def is_allowed(self, now: float) -> bool:
        return now >= self._banned_until

    def note(
        self, option: Option, first: int, gaps: list[tuple[int, int]], next_slot: int, now: float
    ) -> bool:
        """Take the gaps from slot `first` on. Return True if they end the splitting."""
        if option.source_limit == limits.MAX_MTU:
            self._split_from = inf
            return False
        self._split_from = min(self._split_from, next_slot)
        if first >= self._split_from:
            self._bursts += len(gaps)
            self._partial += sum(
                stop - start < round(option.slots_per_datagram) for start, stop in gaps
            )
        if self._bursts < _TELLING_BURSTS:
            return False
        useless = self._partial < _LEAST_PARTIAL_SHARE * self._bursts
        self._bursts = self._partial = 0
        if useless:
            self._banned_until = now + _BAN
        return useless
