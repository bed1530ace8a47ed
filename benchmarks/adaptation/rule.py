"""A yardstick of one line: repeat everything for a second after any reported loss, else nothing."""

from typing import NamedTuple

from benchmarks.adaptation.rivals import DEADLINE_SLOTS, SPACING
from fectunnel.channels.periodic import LOST

_ALERT_STEPS = round(1 / SPACING)


class Tally(NamedTuple):
    missing: int
    repeated: int


def follow(steps: bytes, first: int, end: int, round_trip: float) -> Tally:
    """One datagram a step, on a connection that lasts from `first` to `end`. It has no budget.

    The receiver learns of a loss from the next datagram that arrives, and its report is never lost.
    """
    lost = [step == ord(LOST) for step in steps[first : end + DEADLINE_SLOTS]]
    lost += [False] * DEADLINE_SLOTS
    lag = round(round_trip / SPACING)
    missing = repeated = alert_until = 0
    for step in range(end - first):
        if step > lag and lost[step - lag - 1] and not lost[step - lag]:
            alert_until = step + _ALERT_STEPS
        repeats = step < alert_until
        repeated += repeats
        missing += lost[step] and (not repeats or lost[step + DEADLINE_SLOTS])
    return Tally(missing, repeated)
