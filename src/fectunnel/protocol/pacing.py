"""When to send parity-only slots, so that every slot has its repair out by the deadline."""

from collections import deque
from math import inf

# Shares of the deadline
_SILENT_MARGIN = 0.1  # kept back for late timers and the link's jitter
_STEADY_MARGIN = 0.025  # the same while a datagram may yet come and save a filler
_LEAST_PATIENCE = 0.05
_MOST_PATIENCE = 0.5
_MERGED = 1 / 64  # promises this close become one, which bounds their number

_LEAST_MARGIN = 0.0015  # timers tick in milliseconds
_GAP_MEMORY = 2.0  # seconds over which the longest recent gap fades
_LONGEST_WAIT = 0.6  # share of a promise's remaining time that patience may use


def usable_time(deadline: float) -> float:
    """Return how long steady traffic may take to supply a slot's repair without fillers."""
    return deadline - min(max(_STEADY_MARGIN * deadline, _LEAST_MARGIN), deadline / 4)


class Pacer:
    """Fillers cost bytes, so it waits for the application as long as that is usually silent.
    Then it spreads them out, since a bunch dies in one outage."""

    __slots__ = ("_deadline", "_gap", "_last_data", "_last_slot", "_promises", "wake_at")

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        # (end, sent, deadline): slots up to `end` must leave within `deadline` of `sent`.
        self._promises: deque[tuple[int, float, float]] = deque()
        self._last_data = self._last_slot = -inf
        self._gap = 0.0
        self.wake_at = inf

    def set_deadline(self, deadline: float) -> None:
        self._deadline = deadline

    def note_data(self, next_index: int, span: int, now: float) -> float:
        """Promise `span` more slots after those just sent. Return the silence before them."""
        deadline = self._deadline
        gap = now - self._last_data
        self._last_data = self._last_slot = now
        faded = self._gap * (1 - gap / _GAP_MEMORY) if gap < _GAP_MEMORY else 0.0
        self._gap = gap if faded < gap < deadline * _MOST_PATIENCE else faded
        if span:
            promises = self._promises
            end = next_index + span
            if promises and now - promises[-1][1] < deadline * _MERGED:
                earlier_end, sent, earlier_deadline = promises[-1]
                promises[-1] = (max(end, earlier_end), sent, min(deadline, earlier_deadline))
            else:
                promises.append((end, now, deadline))
            first_filler = now + max(deadline * (1 - 3 * _SILENT_MARGIN) / span, self._patience())
            if first_filler < self.wake_at:
                self.wake_at = first_filler
        return gap

    def silence(self, now: float) -> float:
        return now - self._last_data

    def take_due(self, next_index: int, now: float) -> int:
        """Return how many fillers to send now, and plan the next."""
        # After a stall, parity for slots long past their deadline would only be a flood.
        self._promises = deque(
            (end, sent, deadline)
            for end, sent, deadline in self._promises
            if end > next_index and now < sent + 2 * deadline
        )
        count = 0
        for owed, start, finish in self._schedule(next_index):
            if now >= finish:
                count = max(count, owed)
            elif now >= start:
                count = max(count, 1 + int((owed - 1) * (now - start) / (finish - start)))
        if count:
            self._last_slot = now
        starts = (start for _, start, _ in self._schedule(next_index + count))
        self.wake_at = min(starts, default=inf)
        return count

    def take_all(self, next_index: int) -> int:
        owed = max((end - next_index for end, _, _ in self._promises), default=0)
        self._promises.clear()
        self.wake_at = inf
        return max(owed, 0)

    def _patience(self) -> float:
        deadline = self._deadline
        return min(max(1.25 * self._gap, _LEAST_PATIENCE * deadline), _MOST_PATIENCE * deadline)

    def _schedule(self, next_index: int) -> list[tuple[int, float, float]]:
        """For each open promise: the slots owed, and when the first and the last should leave."""
        last = self._last_slot
        expecting_data = last == self._last_data and self._gap > 0
        patient_until = self._last_data + self._patience()
        schedule = []
        for end, sent, deadline in self._promises:
            owed = end - next_index
            if owed > 0:
                time = usable_time(deadline)
                finish = sent + (
                    time if expecting_data else min(time, deadline * (1 - _SILENT_MARGIN))
                )
                left = finish - last
                start = max(last + left / owed, min(patient_until, last + _LONGEST_WAIT * left))
                schedule.append((owed, min(start, finish), finish))
        return schedule
