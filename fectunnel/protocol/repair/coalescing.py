"""Leaves a thin stream's acknowledgements to the core, for as long as they bring no news.

Most of a call's say only that its last few datagrams came, and to read each would cost more than
to carry those. So the core keeps the newest, which is read before the next decision.
"""

from struct import Struct

from fectunnel._native import Reader
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.timing import LONG_QUEUE, Timer

_DELAYS = Struct("hh")  # a delay_sample of native/core/tunnel/acks.h


class Coalescing:
    """It lasts for one step. A `timeout` always comes before the path could count as failed."""

    __slots__ = ("_end", "_overdue_age", "_reader", "_sent_at", "_timeout", "path")

    def __init__(
        self, reader: Reader, path: Path, serial: int, end: int, timeout: Timer, overdue_age: float
    ) -> None:
        """The slots before `end` are confirmed, and any other is overdue at that age."""
        self.path, model = path, path.model
        self._reader, self._sent_at = reader, model.flight.sent_at
        self._end, self._timeout, self._overdue_age = end, timeout, overdue_age
        newest = model.least_round_trip + model.detour.seconds + model.queue
        longest = min(model.timeout, newest + LONG_QUEUE)
        shortest = max(model.least_round_trip, newest - LONG_QUEUE)
        reader.coalesce_acks(path.number, serial, end, shortest, longest)
        model.is_coalescing = True
        path.stop_awaiting()

    def put_off_timeout(self, now: float) -> None:
        end, came_at = self._reader.coalesced()
        oldest = self._sent_at(end)
        if end > self._end:
            self._end, self.path.answered_at = end, came_at
            oldest = now if oldest is None else oldest  # the next slot will leave unannounced
        if oldest is not None:
            self._timeout.set(oldest + self._overdue_age)

    def finish(self) -> tuple[bytes, float] | None:
        """Return the newest acknowledgement, if any has come, and when it did."""
        self.path.model.is_coalescing = False
        if (taken := self._reader.take_coalesced()) is None:
            return None
        body, came_at, delays = taken
        self.path.model.note_usual_delays(_DELAYS.iter_unpack(delays))
        return body, came_at
