"""Whether dropping shortens a path's queue, as it does only if that is our own.

Behind someone else's queue the link just delivers less of ours, which looks like a lower rate, and
would call for ever more drops. So drops come in pauses, with a ping before and after each. Our own
queue drains meanwhile, and the second ping is quicker. Only such pauses earn the right to more.
"""

from collections import deque
from dataclasses import dataclass

from fectunnel import limits
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.timing import LONG_QUEUE, TICK

# Credit is in seconds of traffic.
_FREE_CREDIT, _MOST_CREDIT = 0.2, 2.0
_VAIN_SHARE = 0.003  # of the time, that may be spent to learn that dropping still does not help
_REWARD = 2.5  # times its cost, so dropping goes on while four pauses in ten are seen to help
_ROUNDING = 2 * TICK


@dataclass(slots=True)
class _Pause:
    start: float
    end: float | None = None
    cost: float = 0.0
    round_trip: float | None = None  # of the first ping


class Pauses:
    def __init__(self, model: PathModel, now: float) -> None:
        self._model = model
        self._credit, self._credited_at = _FREE_CREDIT, now
        self._unjudged: deque[_Pause] = deque(maxlen=limits.MAX_PAUSES)

    @property
    def started_at(self) -> float | None:
        """If a pause is on."""
        last = self._unjudged[-1] if self._unjudged else None
        return last.start if last and last.end is None else None

    def credit(self, now: float) -> float:
        earned = self._credit + _VAIN_SHARE * (now - self._credited_at)
        return max(self._credit, min(earned, _FREE_CREDIT))

    def allowance(self, now: float) -> float:
        """Return what the present pause, or a new one, may still cost. It leaves as much for
        another, in case its ping is lost."""
        spent = 0.0 if self.started_at is None else self._unjudged[-1].cost
        return (self.credit(now) - spent) / 2

    def start(self, now: float) -> None:
        self._unjudged.append(_Pause(now))

    def charge(self, seconds: float, now: float) -> None:
        self._credit, self._credited_at = max(self.credit(now) - seconds, -_FREE_CREDIT), now
        self._unjudged[-1].cost += seconds

    def end(self, now: float) -> None:
        self._unjudged[-1].end = now

    def note_pong(self, asked_at: float, now: float) -> None:
        """A pause whose ping was lost earns nothing."""
        pauses, round_trip = self._unjudged, now - asked_at
        while pauses and (end := pauses[0].end) is not None and end < asked_at + _ROUNDING:
            pause = pauses.popleft()
            if pause.round_trip is not None and end > asked_at - _ROUNDING:
                drained = min(end - pause.start, pause.round_trip / 2)
                self._judge(pause, pause.round_trip - round_trip > drained / 2, now)
        if pauses and abs(pauses[0].start - asked_at) < _ROUNDING:
            pauses[0].round_trip = round_trip

    def _judge(self, pause: _Pause, has_helped: bool, now: float) -> None:
        self._model.own_queue_at = now if has_helped else None
        if has_helped:
            self._credit = min(self._credit + _REWARD * pause.cost, _MOST_CREDIT)
        elif pause.cost > 3 * LONG_QUEUE:  # no jitter hides that much, so the link has changed
            self._credit = min(self._credit, max(self._credit / 2, _FREE_CREDIT))
