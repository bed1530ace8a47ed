"""One timer of the event loop for many connections.

Most of their timers are put off before they are due, and to say so each time would cost as much as
to wake. So whenever this wakes, it asks those that seem to be next, until one of them is sure.
"""

from collections.abc import Callable
from math import inf
from operator import itemgetter
from time import monotonic
from typing import Generic, TypeVar

from fectunnel.net.timers import Timer
from fectunnel.protocol.timing import GRANULARITY

_Key = TypeVar("_Key")


class SharedTimer(Generic[_Key]):
    def __init__(
        self,
        put_off: Callable[[_Key, float, float], float],
        fire: Callable[[_Key], None],
        read: Callable[[], None],
    ) -> None:
        """`put_off` is given a key, how late this woke, and the time. It returns when that key is
        due. After a stall `read` comes first, or answers that wait in a socket would seem overdue.
        """
        self._put_off, self._fire, self._read = put_off, fire, read
        self._due: dict[_Key, float] = {}
        self._timer = Timer(self._wake)
        self._wakes_at = inf

    def wake_by(self, key: _Key, at: float, now: float) -> None:
        if at < self._due.get(key, inf):
            self._due[key] = at
            if at < self._wakes_at:
                self._wakes_at = max(at, now)
                self._timer.wake_by(at, now)

    def forget(self, key: _Key) -> None:
        self._due.pop(key, None)

    def close(self) -> None:
        self._timer.cancel()

    def _wake(self, now: float) -> None:
        lateness, self._wakes_at = max(now - self._wakes_at, 0.0), -inf
        try:
            if lateness > GRANULARITY:
                self._read()
            self._ask_in_turn(lateness, monotonic())
        finally:
            now = monotonic()
            self._wakes_at = max(min(self._due.values(), default=inf), now)
            self._timer.wake_by(self._wakes_at, now)

    def _ask_in_turn(self, lateness: float, now: float) -> None:
        due, sure_at = self._due, inf
        for key, at in sorted(due.items(), key=itemgetter(1)):
            if at >= sure_at:
                break
            if key not in due:  # an earlier one has ended it
                continue
            at = self._put_off(key, lateness, now)
            if now < at < inf:
                due[key] = at
                if at < sure_at:
                    sure_at = at
            else:
                del due[key]
                if at <= now:
                    self._fire(key)
