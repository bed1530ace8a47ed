"""Notices when one of the two clocks has jumped, as it does when a host sleeps.

A slot's *transit* is our clock at its arrival, less its own stamp. A jump changes that, but so do
a queue and a new route. Only those two change the round trip as well, so a ping tells them apart.
"""

from enum import Enum, auto

from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import MOST_DRIFT


class Verdict(Enum):
    STEADY = auto()
    IN_DOUBT = auto()  # until a ping has been answered
    JUMPED = auto()


class PeerClock:
    def __init__(self) -> None:
        self._transit: float | None = None  # in ticks, over the quickest route with no queue
        self._round_trip: float | None = None  # over the same
        self._explained = 0.0  # the delay beyond that transit which the last ping bore out
        self._doubted: float | None = None  # the least change since the doubt began
        self._answer: float | None = None

    def note_round_trip(self, seconds: float) -> None:
        if self._doubted is not None:
            self._answer = seconds
        elif self._round_trip is None or seconds < self._round_trip:
            self._round_trip = seconds

    def judge(self, transit: int, tolerance: float, elapsed: float) -> Verdict:
        """Take the least transit of the last `elapsed` seconds. Smaller jumps go unnoticed."""
        if self._transit is None:
            self._transit = transit
        change = wire.distance(transit, round(self._transit), wire.CLOCK_BITS) / wire.CLOCK_HZ
        if abs(change) <= tolerance:
            drift = MOST_DRIFT * elapsed
            self._transit += max(min(change, drift), -drift) * wire.CLOCK_HZ
            self._explained = 0.0
        if abs(change - self._explained) <= tolerance:
            self._doubted = self._answer = None
            return Verdict.STEADY
        # A jump shows both before the ping and after its answer, where a passing queue does not.
        self._doubted = change if self._doubted is None else min(change, self._doubted, key=abs)
        if self._answer is None:
            return Verdict.IN_DOUBT
        change, round_trip = self._doubted, self._answer
        self._doubted = self._answer = None
        longer = 0.0 if self._round_trip is None else round_trip - self._round_trip
        has_jumped = not min(longer, 0) - tolerance <= change <= max(longer, 0) + tolerance
        if has_jumped or change < 0:
            self._transit, self._round_trip, self._explained = transit, round_trip, 0.0
        else:
            self._explained = change
        return Verdict.JUMPED if has_jumped else Verdict.STEADY
