"""Matches answers to pings, for a recording of the round trip that shows the lost ones too."""

from array import array
from math import inf


class Pings:
    """An answer echoes its ping's stamp: a coarse clock that wraps, so stamps are not unique."""

    def __init__(self) -> None:
        self.round_trips = array("d")  # for each ping in turn; inf until it is answered
        self._unanswered: dict[int, range] = {}  # at most one entry for each value of the clock
        self._latest_stamp: int | None = None

    def sent(self, stamp: int) -> None:
        number = len(self.round_trips)
        first = self._unanswered[stamp].start if stamp == self._latest_stamp else number
        self._unanswered[stamp] = range(first, number + 1)
        self._latest_stamp = stamp
        self.round_trips.append(inf)

    def answered(self, stamp: int, round_trip: float) -> None:
        if numbers := self._unanswered.get(stamp):
            self.round_trips[numbers[0]] = round_trip
            self._unanswered[stamp] = numbers[1:]
