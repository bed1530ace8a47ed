"""When to send parity-only slots, so that every slot has its repair out by the deadline."""

from collections import deque
from math import inf

from fectunnel.protocol.path.coder import Coder, Progress

# Batches within one step share a promise, so that most of them need no bookkeeping at all.
STEPS_PER_DEADLINE = 16

# Shares of the deadline
_SILENT_MARGIN = 0.1  # kept back for late timers and the link's jitter
_STEADY_MARGIN = 0.025  # the same while a datagram may yet come and save a filler
_LEAST_PATIENCE = 0.25  # after a stream; a shorter one would wake the timer to no purpose
_MOST_PATIENCE = 0.5

_LEAST_MARGIN = 0.0015  # timers tick in milliseconds
_GAP_MEMORY = 2.0  # seconds over which the longest recent gap fades
_LONGEST_WAIT = 0.6  # share of a promise's remaining time that patience may use


def usable_time(deadline: float) -> float:
    """Return how long steady traffic may take to supply a slot's repair without fillers."""
    return deadline - min(max(_STEADY_MARGIN * deadline, _LEAST_MARGIN), deadline / 4)


class Pacer:
    """Fillers cost bytes, so it waits for the application as long as that is usually silent.
    Then it spreads them out, since a bunch dies in one outage."""

    def __init__(self, coder: Coder) -> None:
        self.wake_at = inf
        self.deadline = 0.0
        self._coder = coder
        # (end, sent, deadline): slots up to `end` must leave within `deadline` of `sent`.
        self._promises: deque[tuple[int, float, float]] = deque()
        self._step: tuple[int, float, float] | None = None  # the same, with the span for the end
        self._last_filler = -inf
        self._gap = 0.0

    def start_step(self, now: float) -> None:
        """Promise a span of slots after the data that is about to be written."""
        sent = self.end_step()
        deadline, gap = self.deadline, now - sent.last_data_at
        faded = self._gap * (1 - gap / _GAP_MEMORY) if gap < _GAP_MEMORY else 0.0
        self._gap = gap if faded < gap < deadline * _MOST_PATIENCE else faded
        if (code := self._coder.code) is not None:
            span = code.span
            self._step = span, now, deadline
            first_filler = now + max(deadline * (1 - 3 * _SILENT_MARGIN) / span, self._patience())
            if first_filler < self.wake_at:
                self.wake_at = first_filler

    def take_due(self, now: float) -> int:
        """Return how many fillers to send now, and plan the next. This ends the step."""
        progress = self.end_step()
        next_index = progress.next_slot
        # After a stall, parity for slots long past their deadline would only be a flood.
        self._promises = deque(
            (end, sent, deadline)
            for end, sent, deadline in self._promises
            if end > next_index and now < sent + 2 * deadline
        )
        count = 0
        schedule = self._schedule(progress.last_data_at, next_index)
        for owed, start, finish in schedule:
            if now >= finish:
                count = max(count, owed)
            elif now >= start:
                count = max(count, 1 + int((owed - 1) * (now - start) / (finish - start)))
        if count:
            self._last_filler = now
            schedule = self._schedule(progress.last_data_at, next_index + count)
        self.wake_at = min([start for _, start, _ in schedule], default=inf)
        return count

    def take_all(self) -> int:
        progress = self.end_step()
        end = max((end for end, _, _ in self._promises), default=0)
        self._promises.clear()
        self.wake_at = inf
        return max(end - progress.next_slot, 0)

    def end_step(self) -> Progress:
        progress = self._coder.progress()
        if self._step is not None:
            span, sent, deadline = self._step
            self._promises.append((progress.data_end + span, sent, deadline))
            self._step = None
        return progress

    def _patience(self) -> float:
        deadline = self.deadline
        usual = max(1.25 * self._gap, _LEAST_PATIENCE * deadline) if self._gap else 0.0
        return min(usual, _MOST_PATIENCE * deadline)

    def _schedule(self, last_data: float, next_index: int) -> list[tuple[int, float, float]]:
        """For each open promise: the slots owed, and when the first and the last should leave."""
        last = max(self._last_filler, last_data)
        expecting_data = last_data > self._last_filler and self._gap > 0
        patient_until = last_data + self._patience()
        schedule = []
        for end, sent, deadline in self._promises:
            if (owed := end - next_index) > 0:
                time = usable_time(deadline)
                if not expecting_data:
                    time = min(time, deadline * (1 - _SILENT_MARGIN))
                finish = sent + time
                left = finish - last
                start = max(last + left / owed, min(patient_until, last + _LONGEST_WAIT * left))
                schedule.append((owed, min(start, finish), finish))
        return schedule
