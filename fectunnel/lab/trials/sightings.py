"""Counts a packet once, though a capture of several interfaces shows it on each that it crosses."""

from array import array
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

MAX_REMEMBERED = 65_536  # different contents

_LONGEST_CROSSING = 1.0  # seconds; a forwarded packet may wait in a queue


class _Alike(NamedTuple):
    times: "array[float]"  # of each packet with this content, when it was first seen
    passed: dict[Hashable, int]  # how many of them each place has shown


class Sightings:
    """An application may well repeat itself, so only another place can show the same packet."""

    def __init__(self) -> None:
        self._by_content: OrderedDict[Hashable, _Alike] = OrderedDict()

    def is_first(self, content: Hashable, place: Hashable, time: float) -> bool:
        alike = self._by_content.get(content)
        if alike is None:
            alike = self._by_content[content] = _Alike(array("d"), {})
            if len(self._by_content) > MAX_REMEMBERED:
                self._by_content.popitem(last=False)
        recent = bisect_left(alike.times, time - _LONGEST_CROSSING)
        number = max(alike.passed.get(place, 0), recent)
        alike.passed[place] = number + 1
        if number < len(alike.times):
            return False
        alike.times.append(time)
        return True
