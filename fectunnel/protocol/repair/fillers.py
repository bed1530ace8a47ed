"""When to send parity-only slots, so that every slot has its repair out by the deadline."""

from collections import deque

from fectunnel.protocol.path.coder import Coder, Progress
from fectunnel.protocol.policy.traffic import MEMORY
from fectunnel.protocol.timing import HEADROOM, NEAR, Timer, margin

_SILENT_MARGIN = 0.1  # of the deadline, for late timers and jitter, when no datagram is expected


def usable_time(deadline: float) -> float:
    """Return how long steady traffic may take to supply a slot's repair without fillers."""
    return deadline - min(1.5 * margin(deadline), NEAR * deadline)


class Fillers:
    """Fillers cost bytes, so it waits for the application as long as that is usually silent.
    Then it spreads them out, since a bunch dies in one outage."""

    def __init__(self, coder: Coder, timer: Timer) -> None:
        self.timer = timer
        self.deadline = 0.0
        self._coder = coder
        # (end, sent, deadline): slots up to `end` must leave within `deadline` of `sent`.
        self._promises: deque[tuple[int, float, float]] = deque()
        self._step: tuple[int, float, float] | None = None  # the same, with the span for the end
        self._last_filler: float | None = None
        self._gap = 0.0

    def start_step(self, now: float) -> None:
        """Promise a span of slots after the data that is about to be written."""
        sent = self.end_step()
        deadline, gap = self.deadline, now - sent.last_data_at
        faded = self._gap * (1 - gap / MEMORY) if gap < MEMORY else 0.0
        self._gap = gap if faded < gap < deadline / 2 else faded
        if (code := self._coder.code) is not None:
            span = code.span
            self._step = span, now, deadline
            first_filler = max(deadline * (1 - 3 * _SILENT_MARGIN) / span, self._patience())
            self.timer.set_by(now + first_filler)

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
        self.timer.set(min([start for _, start, _ in schedule], default=None))
        return count

    def take_all(self) -> int:
        progress = self.end_step()
        end = max((end for end, _, _ in self._promises), default=0)
        self._promises.clear()
        self.timer.set(None)
        return max(end - progress.next_slot, 0)

    def end_step(self) -> Progress:
        progress = self._coder.progress()
        if self._step is not None:
            span, sent, deadline = self._step
            self._promises.append((progress.data_end + span, sent, deadline))
            self._step = None
        return progress

    def _patience(self) -> float:
        """After a stream, a very short one would wake the timer to no purpose."""
        usual = max(HEADROOM * self._gap, NEAR * self.deadline) if self._gap else 0.0
        return min(usual, self.deadline / 2)

    def _schedule(self, last_data: float, next_index: int) -> list[tuple[int, float, float]]:
        """For each open promise: the slots owed, and when the first and the last should leave."""
        last = last_data if self._last_filler is None else max(self._last_filler, last_data)
        expecting_data = last != self._last_filler and self._gap > 0
        patient_until = last_data + self._patience()
        schedule = []
        for end, sent, deadline in self._promises:
            if (owed := end - next_index) > 0:
                time = usable_time(deadline)
                if not expecting_data:
                    time = min(time, deadline * (1 - _SILENT_MARGIN))
                finish = sent + time
                left = finish - last
                start = max(last + left / owed, min(patient_until, last + 0.6 * left))
                schedule.append((owed, min(start, finish), finish))
        return schedule
