"""Places the peer's clock on ours, and notices when one has jumped, as it does when a host sleeps.

A slot's *transit* is our clock at its arrival, less its own stamp. A jump changes that, but so do
a queue and a new route. Only those two change the round trip as well, so a ping tells them apart.
"""

from enum import Enum, auto

from fectunnel.protocol import wire
from fectunnel.protocol.least_delay import MOST_DRIFT, STEADY_SECONDS, LeastDelay
from fectunnel.protocol.timing import NEAR


class Verdict(Enum):
    STEADY = auto()
    IN_DOUBT = auto()  # until a ping has been answered
    JUMPED = auto()


class PeerClock:
    def __init__(self) -> None:
        self.least_transit: LeastDelay | None = None
        self._round_trip: float | None = None  # over the same route, with no queue
        self._explained = 0.0  # the delay beyond the least that a ping has lately borne out
        self._explained_back = 0.0  # the same for the way back
        self._doubted: float | None = None  # the least change since the doubt began
        self._answer: float | None = None
        self._looked_since_answer = False  # or the slots at hand may have come before it
        self._ping_ticks: int | None = None

    def note_ping(self, ticks: int) -> None:
        """Take a small ping's transit. The first slots may meet a queue that it did not."""
        if self._ping_ticks is None or wire.distance(ticks, self._ping_ticks, wire.CLOCK_BITS) < 0:
            self._ping_ticks = ticks

    def note_round_trip(self, seconds: float) -> None:
        if self._doubted is not None:
            self._answer = seconds
        elif self._round_trip is None or seconds < self._round_trip:
            self._round_trip = seconds

    def judge(self, ticks: int, deadline: float, elapsed: float, now: float) -> Verdict:
        """Take the least transit of the last `elapsed` seconds. A small jump goes unnoticed."""
        if (least := self.least_transit) is None:
            first = ticks / wire.CLOCK_HZ
            ping = first if self._ping_ticks is None else wire.seconds_near(self._ping_ticks, first)
            least = self.least_transit = LeastDelay(ping if 0 < first - ping < 1 else first, now)
        transit, tolerance = wire.seconds_near(ticks, least.value), NEAR * deadline
        change = transit - least.value
        self._explained *= 1 - elapsed / STEADY_SECONDS  # a queue comes and goes
        if abs(change) <= tolerance:
            least.raise_to(min(transit, least.value + MOST_DRIFT * elapsed))
            self._explained_back = 0.0
        elif not 0 < change <= self._explained + tolerance:
            # A jump shows both before the ping and after its answer. A passing queue does not.
            change = change if self._doubted is None else min(change, self._doubted, key=abs)
            if self._answer is None or not self._looked_since_answer:
                self._doubted, self._looked_since_answer = change, self._answer is not None
                return Verdict.IN_DOUBT
            longer = 0.0 if self._round_trip is None else self._answer - self._round_trip
            has_jumped = not min(longer, 0) - tolerance <= change <= max(longer, 0) + tolerance
            self._explained = 0.0 if has_jumped else max(change, 0.0)
            self._explained_back = 0.0 if has_jumped else max(longer - change, 0.0)
            if has_jumped or change < 0:
                self._round_trip = self._answer
            if has_jumped:
                self.least_transit = LeastDelay(transit, now)
                self._doubted = self._answer = None
                return Verdict.JUMPED
        self._doubted = self._answer = None
        # The sender goes by the round trip, and both ends should believe in the same route.
        least.note(transit, max(deadline - self._explained_back, tolerance), now)
        return Verdict.STEADY
