"""Notices when our own repair bytes cause the loss or the queue, and caps them.

Loss alone cannot tell: on most links it calls for more repair, not less. So it experiments. It
cuts repair to what the link has been delivering, and keeps the cut if the trouble then stops.
"""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import NamedTuple

_LOSS_WINDOW = 4.0  # seconds of steady loss
_PARTS = 5  # of that window, each of which must show...
_LEAST_OF_MEAN = 0.5  # ...this much of its mean loss
_LEAST_LOSS = 0.03
_LONGEST_BURST_TIME = 0.045  # a full link goes on delivering; longer bursts are outages
_SHORT_BURST = 3
_QUEUE_WINDOW = 1.0
_LONG_QUEUE = 0.04
_LEAST_REPAIR = 0.02

_HEADROOM = 0.92  # of the delivered rate, to send at during a trial
_TELLING_LOSSES = 18  # that the trial's slots would lose if nothing had changed
_LONGEST_TRIAL = 6.0
_QUEUE_TRIAL = 1.5
_QUEUE_RELIEF = 0.02
# After a trial that changed nothing. One for loss alone is costly, and the less urgent.
_FIRST_REST, _REST_AFTER_LOSS, _LONGEST_REST = 4.0, 60.0, 900.0
# An episode of loss can also end by chance during a trial, so a first cap is short-lived.
_FIRST_HOLD, _LONGEST_HOLD = 12.0, 600.0
_RECOVERY = 0.04  # the cap's rise per second after that
_CALM_HOLDS = 4  # this many holds without trouble, and the next cap is a first one again
_QUEUE_DRAIN = 2.5
_BASE_DELAY_MEMORY = 60.0
_MAX_READINGS = 256


class Reading(NamedTuple):
    """One report's news, beside the sender's running totals."""

    time: float
    first: int  # slot
    slots: int
    lost: int
    longest_burst: int
    delay: float  # one way, plus the clocks' unknown offset
    application_bytes: int
    repair_bytes: int
    header_bytes: int


@dataclass(slots=True)
class _Trial:
    first: int
    started: float
    earlier_cap: float
    loss: float  # before it; 0 if a queue was the trouble
    hoped_loss: float
    delay: float
    slots: int = 0
    lost: int = 0


class CongestionGuard:
    def __init__(self) -> None:
        self.cap = inf  # repair bytes per application byte
        self._readings: deque[Reading] = deque(maxlen=_MAX_READINGS)
        self._base_delays: deque[tuple[float, float]] = deque(maxlen=_MAX_READINGS)  # rising
        self._trial: _Trial | None = None
        self._rest = _FIRST_REST
        self._rest_until = -inf
        self._confirmed_cap = inf
        self._capped_at = -inf
        self._hold = _FIRST_HOLD

    @property
    def is_on_trial(self) -> bool:
        return self._trial is not None

    def note(self, reading: Reading, next_slot: int) -> bool:
        """Return True if this confirms that we caused the trouble."""
        readings, now = self._readings, reading.time
        if self._trial is None and now > self._capped_at + self._hold:
            self.cap = self._confirmed_cap + _RECOVERY * (now - self._capped_at - self._hold)
        readings.append(reading)
        while len(readings) > 1 and now - readings[1].time >= _LOSS_WINDOW:
            readings.popleft()
        self._track_base_delay(reading)
        if self._trial is not None:
            return self._judge(self._trial, reading)
        if now >= self._rest_until:
            self._consider_trial(next_slot, now)
        return False

    def _track_base_delay(self, reading: Reading) -> None:
        delays = self._base_delays
        while delays and delays[-1][1] >= reading.delay:
            delays.pop()
        delays.append((reading.time, reading.delay))
        while reading.time - delays[0][0] > _BASE_DELAY_MEMORY:
            delays.popleft()

    def _consider_trial(self, next_slot: int, now: float) -> None:
        readings = list(self._readings)
        recent = [reading for reading in readings if now - reading.time <= _QUEUE_WINDOW]
        queue = min(reading.delay for reading in recent) - self._base_delays[0][1]
        queued = queue > _LONG_QUEUE and len(recent) > 2
        if queued:
            readings = recent
        elif now - readings[0].time < _LOSS_WINDOW or not _is_steady_loss(readings):
            return
        first, last = readings[0], readings[-1]
        application = last.application_bytes - first.application_bytes
        repair = last.repair_bytes - first.repair_bytes
        if repair <= _LEAST_REPAIR * application or not application:
            return
        sent = application + repair + last.header_bytes - first.header_bytes
        loss = sum(r.lost for r in readings[1:]) / sum(r.slots for r in readings[1:])
        # While a queue grows, packets come out more slowly than they went in.
        seconds = max(last.time - first.time, _QUEUE_WINDOW / 2)
        growth = min(max(last.delay - first.delay, 0) / seconds, 0.5) if queued else 0.0
        delivered = sent * (1 - loss) * (1 - growth)
        cut = min(sent - _HEADROOM * delivered, repair)
        hoped_loss = max(1 - delivered / (sent - cut), 0)
        trouble = loss if loss >= _LEAST_LOSS or not queued else 0.0
        self._trial = _Trial(next_slot, now, self.cap, trouble, hoped_loss, last.delay)
        self.cap = (repair - cut) / application

    def _judge(self, trial: _Trial, reading: Reading) -> bool:
        if reading.first >= trial.first:
            trial.slots += reading.slots
            trial.lost += reading.lost
        else:
            trial.delay = max(trial.delay, reading.delay)
        age = reading.time - trial.started
        helped = reading.delay < trial.delay - _QUEUE_RELIEF and trial.delay > self._queue_mark()
        over = helped or age > (_LONGEST_TRIAL if trial.loss else _QUEUE_TRIAL)
        if trial.loss and not helped:
            telling = _TELLING_LOSSES / trial.loss
            tolerated = (trial.hoped_loss + (trial.loss - trial.hoped_loss) / 3) * max(
                trial.slots, telling
            )
            helped = trial.lost <= tolerated and trial.slots >= telling
            over = over or helped or trial.lost > tolerated
        if over:
            self._end_trial(trial, helped, reading.time)
        return over and helped

    def _queue_mark(self) -> float:
        return self._base_delays[0][1] + _LONG_QUEUE

    def _end_trial(self, trial: _Trial, helped: bool, now: float) -> None:
        self._trial = None
        self._readings.clear()
        if helped:
            self._rest = _FIRST_REST
            self._rest_until = now + _QUEUE_DRAIN
            again = now - self._capped_at < _CALM_HOLDS * self._hold
            self._hold = min(4 * self._hold, _LONGEST_HOLD) if again else _FIRST_HOLD
            self._confirmed_cap, self._capped_at = self.cap, now
        else:
            self.cap = trial.earlier_cap
            if trial.delay <= self._queue_mark():
                self._rest = max(self._rest, _REST_AFTER_LOSS)
            self._rest_until = now + self._rest
            self._rest = min(3 * self._rest, _LONGEST_REST)


def _is_steady_loss(readings: list[Reading]) -> bool:
    slots, lost = sum(r.slots for r in readings), sum(r.lost for r in readings)
    if lost < _LEAST_LOSS * slots:
        return False
    ends = [len(readings) * part // _PARTS for part in range(_PARTS + 1)]
    for part in (readings[start:end] for start, end in pairwise(ends)):
        if sum(r.lost for r in part) <= _LEAST_OF_MEAN * lost / slots * sum(r.slots for r in part):
            return False
    burst = max(reading.longest_burst for reading in readings)
    burst_time = burst * (readings[-1].time - readings[0].time) / slots
    return burst <= _SHORT_BURST or burst_time <= _LONGEST_BURST_TIME
