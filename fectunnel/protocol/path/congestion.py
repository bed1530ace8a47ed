"""Notices when repair bytes fill the link, and caps them.

A standing queue is plain evidence. Loss alone is not: on most links it calls for more repair. So
when repair fails to cope with steady loss, it is cut to what the link has been delivering, and the
cut stays if the loss then falls.
"""

from collections import deque
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

_WINDOW = 16  # reports, about four seconds, in which loss must be steady
_STANDING = 3  # reports in a row that show a queue: more than a key frame causes
LONG_QUEUE = 0.03  # more than the jitter of Wi-Fi or Starlink
_LEAST_SHARE = 0.02  # less repair or less loss than this is not worth a cut
_COPING = 0.25  # repair that leaves more than this of the loss may be what causes it
_HEADROOM = 0.92  # of the delivered rate, to send at after a cut
_TELLING_LOSSES = 30  # before a trial, and in it if nothing changed; a third of that tells
_LONGEST_TRIAL = 6.0
_FIRST_REST = 60.0  # between trials that change nothing, and four times longer each time
_FIRST_HOLD = 12.0  # of a cut that helped, likewise
_LONGEST_WAIT = 900.0
_RECOVERY = 0.04  # the cap's rise per second after that


class Reading(NamedTuple):
    """One report's news, and what was sent since the one before."""

    first: int  # slot
    slots: int
    lost: int
    left: float  # the share of datagrams that the peer gave up on, or 1 if it does not say
    queue: float
    application_bytes: int
    repair_bytes: int


@dataclass(slots=True)
class _Trial:
    first: int
    ends_at: float
    earlier_cap: float
    cut: float  # the cap, if it helps
    loss: float
    hoped_loss: float
    slots: int = 0
    lost: int = 0


class Congestion:
    def __init__(self) -> None:
        self.cap = inf  # repair bytes per application byte
        self._readings: deque[Reading] = deque(maxlen=_WINDOW)
        self._trial: _Trial | None = None
        self._is_policed = False
        self._rest, self._rest_until = _FIRST_REST, -inf
        self._resting_loss = inf  # twice as much is a new matter, and ends the rest
        self._hold, self._hold_until = _FIRST_HOLD, -inf
        self._noted_at = self._steady_since = inf

    @property
    def allows_copies(self) -> bool:
        """Copies are few, and allow for a queue themselves, so only our own loss stops them."""
        return not (self._is_policed and self.cap < _LEAST_SHARE)

    def is_holding(self, now: float) -> bool:
        """Whether the link has lately been found full."""
        return now < self._hold_until

    def note(self, reading: Reading, next_slot: int, can_cut: bool, now: float) -> bool:
        """Return True if this shows that the link is full."""
        if now > self._hold_until and self._trial is None:
            self.cap += _RECOVERY * max(now - self._noted_at, 0)
        self._noted_at = now
        if self._trial is not None:
            return self._judge(self._trial, reading, now)
        readings = self._readings
        readings.append(reading)
        if not reading.repair_bytes and not reading.lost and reading.queue <= LONG_QUEUE:
            return False
        application = sum(each.application_bytes for each in readings)
        share = sum(each.repair_bytes for each in readings) / max(application, 1)
        if not application or share < _LEAST_SHARE or len(readings) < _STANDING:
            return False
        if all(readings[-back].queue > LONG_QUEUE for back in range(1, _STANDING + 1)):
            self.cap = min(share, self.cap) / 2
            self._is_policed = False
            self._hold_until = max(self._hold_until, now + _FIRST_HOLD / 4)
            readings.clear()
            return True
        if can_cut:
            self._consider_trial(share, next_slot, now)
        return False

    def _consider_trial(self, share: float, next_slot: int, now: float) -> None:
        readings = self._readings
        lost = sum(each.lost for each in readings)
        loss = lost / sum(each.slots for each in readings)
        # A full link loses a little all the time; an outage loses much at once.
        losing = sum(each.lost > loss / 3 * each.slots for each in readings)
        if loss < _LEAST_SHARE or lost < _TELLING_LOSSES or losing < _WINDOW - 2:
            self._steady_since = inf
            return
        self._steady_since = min(self._steady_since, now)
        is_coping = sum(each.left for each in readings) / _WINDOW < _COPING * loss
        is_resting = now < self._rest_until and loss < 2 * self._resting_loss
        if is_resting or (is_coping and now - self._steady_since < self._rest):
            return
        delivered = (1 + share) * (1 - loss)
        cut = max(_HEADROOM * delivered - 1, 0)
        # That estimate is rough, so repair that fails anyway pauses, which gives a clear answer.
        tried = cut if is_coping else 0.0
        hoped_loss = max(1 - delivered / (1 + tried), 0)
        self._trial = _Trial(next_slot, now + _LONGEST_TRIAL, self.cap, cut, loss, hoped_loss)
        self.cap, self._is_policed = tried, True

    def _judge(self, trial: _Trial, reading: Reading, now: float) -> bool:
        if reading.first >= trial.first:
            trial.slots += reading.slots
            trial.lost += reading.lost
        telling = _TELLING_LOSSES / trial.loss
        tolerated = trial.hoped_loss + (trial.loss - trial.hoped_loss) / 3
        failed = trial.lost > tolerated * max(trial.slots, telling)
        helped = not failed and trial.slots >= telling
        if helped:
            self.cap = trial.cut
            again = now < self._hold_until + 4 * self._hold
            self._hold = min(4 * self._hold, _LONGEST_WAIT) if again else _FIRST_HOLD
            self._hold_until = now + self._hold
        elif failed or now > trial.ends_at:
            self.cap = trial.earlier_cap
            self._rest_until, self._resting_loss = now + self._rest, trial.loss
            self._rest = min(4 * self._rest, _LONGEST_WAIT)
        else:
            return False
        self._trial = None
        self._readings.clear()
        return helped
