"""Retransmits what the peer has not acknowledged, for as long as a copy can come in time.

Waiting for a gap to be reported would need an outage and a round trip to fit in the deadline.
With a timeout, only the outage has to fit. But silence can also be a stall, so timeouts are
scored, and are not acted on while most prove spurious.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Batch, Reader, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.losses import Gap, Losses
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack
from fectunnel.protocol.repair.acks import CHEAP, HEAVY_LOSS, AckRequests
from fectunnel.protocol.repair.coalescing import Coalescing
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.timing import GAIN, GRANULARITY, LONG_QUEUE, NEAR, Timer, ack_spacing
from fectunnel.protocol.wire import Priority

_MAX_COPIES = 3  # before the last
_SPURIOUS_PER_LOST = 8  # slots; even where nothing stalls, acknowledgements are lost or late


class _Timetable(NamedTuple):
    """native/core/tunnel/copies.h explains each field."""

    confirmed_end: int
    missing_before: float
    unheard_age: float
    unheard_from: float
    interval: float
    last_age: float
    blind_age: float
    least_interval: float
    late_age: float
    max_copies: int
    allowance: float


class Resender:
    def __init__(self, writer: Writer, path: Path, scheduler: Scheduler) -> None:
        self.timer = Timer(path.timers)
        self.acks = AckRequests(path)
        self.loss = 0.0  # bursts for each slot
        self.silent_since: float | None = None  # when an acknowledgement became overdue
        self._writer, self._path, self._scheduler = writer, path, scheduler
        self._confirmed_end = path.coder.next_slot()
        self._overtaken_after: float | None = None  # a gap that left later may yet fill by itself
        self._progress_at = path.answered_at
        self._timeouts: deque[Gap] = deque(maxlen=limits.MAX_TIMEOUTS)  # waiting for a report
        self._slots = self._spurious = 0.0  # of late
        self._lost = 1.0  # of the slots that timed out; so a new connection trusts its timeouts
        self._has_detour = self._has_gaps = False

    @property
    def trusts_timeouts(self) -> bool:
        if self._has_detour:
            return True  # a copy gets round a stall by another path, and crowds nothing out
        # With little time, the other choice is repair ahead of need, which costs more.
        per_lost = _SPURIOUS_PER_LOST / (NEAR if self._has_little_time else 1)
        return self._spurious <= max(per_lost * self._lost, CHEAP * self._slots)

    @property
    def is_in_time(self) -> bool:
        model = self._path.model
        slower = model.round_trip - model.least_round_trip + model.usual_delay + model.reordering
        has_time = self._path.spare_time + GRANULARITY > slower
        return has_time and (not self._has_little_time or self.trusts_timeouts)

    @property
    def _has_little_time(self) -> bool:
        """A gap shows only after its outage, so then only a timeout is soon enough."""
        return self._path.spare_time < NEAR * self._path.settings.deadline

    def handle_ack(self, ack: Ack, now: float) -> None:
        self.acks.note_serial(ack.serial, now)
        if ack.end < self._confirmed_end:
            return
        path, (sent, _, delay) = self._path, ack.clocks
        if ack.end > self._confirmed_end:
            # A queue that is draining delivers often, and this answer may have been kept back.
            pause = delay / wire.CLOCK_HZ - NEAR / 2 * path.settings.deadline
            self._progress_at = now - max(pause, 0.0)
            if self.silent_since is not None:
                overdue_end = path.model.flight.end_at(now - self._overdue_age())
                self._timeouts.append((self._confirmed_end, max(ack.end, overdue_end)))
                self.silent_since = None
        self._confirmed_end, self._has_gaps = ack.end, bool(ack.runs)
        # As in RFC 8985: a gap is loss once a packet has had time to be overtaken.
        self._overtaken_after = (
            wire.time_of(sent + delay, now) - ack.reordering if ack.reordering else None
        )
        self._writer.settle(path.number, ack.end, ack.runs)

    def note_losses(self, losses: Losses) -> None:
        """Score each timeout by how many of its slots the link really lost."""
        kept = 1 - GAIN**2
        self._slots = self._slots * kept + losses.end - losses.first
        self._spurious, self._lost = self._spurious * kept, self._lost * kept
        while self._timeouts and self._timeouts[0][1] <= losses.end:
            first, end = self._timeouts.popleft()
            gaps = losses.recent_gaps
            lost = sum(max(min(stop, end) - max(start, first), 0) for start, stop in gaps)
            self._lost += lost
            self._spurious += end - first - lost

    def expect_ack(self, now: float) -> None:
        """Slots are about to leave."""
        self.timer.set_by(now + self._overdue_age())

    def expect_next_ack(self) -> None:
        """Nothing is missing, so only a timeout can call for a copy."""
        if self.silent_since is None:
            sent_at = self._oldest_sent_at
            self.timer.set(None if sent_at is None else sent_at + self._overdue_age())

    def coalesce_acks(self, reader: Reader) -> Coalescing | None:
        """Unless something is missing, or the peer has yet to hear how soon they are wanted."""
        if self._has_gaps or self.silent_since is not None or not (serial := self.acks.agreed):
            return None
        end, age = self._confirmed_end, self._overdue_age()
        return Coalescing(reader, self._path, serial, end, self.timer, age)

    def take_copies(
        self, via: Path, allowance: float, repeats: bool, lead: float, now: float
    ) -> tuple[Batch, Batch]:
        """Return first copies, and further ones.

        If `repeats`, every source gets a last copy. It may leave `lead` early, to ride.
        """
        path, model, deadline = self._path, self._path.model, self._path.settings.deadline
        self._has_detour = via is not path and (_is_idle(path, now) or _is_idle(via, now))
        queue = via.model.wait(now) if via is path else self._scheduler.delay(via, now)
        last_age = path.last_age - max(queue, via.model.usual_delay)
        overdue_from = self._watch_silence(now)
        timeout, blind_age = inf, last_age - lead if repeats else inf
        # Until the first probe has shown the rate, a slow link looks like a silent one.
        is_blind = (model.rate is None and path.mtu.probing) or via.has_failed(now)
        if self.trusts_timeouts and path.spare_time >= 0 and not is_blind:
            if self.silent_since is not None and now - self.silent_since > deadline:
                blind_age = last_age  # in a long outage only the last copy can pass
            else:
                timeout = self._timeout(via, last_age)
        if self._can_overtake(via, queue, now):
            timeout, overdue_from = 0.0, now
        # A copy that closely follows another would share its outage.
        least_interval = GRANULARITY if self.loss > HEAVY_LOSS else NEAR * deadline
        kept_back = min(self.acks.wait, ack_spacing(deadline))  # a copy's acknowledgement
        times = _Timetable(
            confirmed_end=self._confirmed_end,
            missing_before=inf if self._overtaken_after is None else self._overtaken_after,
            unheard_age=timeout,
            unheard_from=overdue_from,
            interval=model.timeout + max(queue - model.queue, GRANULARITY, kept_back),
            last_age=last_age,
            blind_age=blind_age,
            least_interval=least_interval + 2 * lead,
            late_age=deadline - max(queue - path.timers.slack, 0.0),
            max_copies=_MAX_COPIES,
            allowance=allowance,
        )
        first, further, next_at = self._writer.copies(path.number, times, now)
        if next_at < inf:
            self.timer.set_by(max(next_at + lead, now + GRANULARITY / 8))
        return first, further

    def take_twins(
        self, least_age: float, age: float, allowance: float, now: float
    ) -> tuple[Batch, float]:
        """Return a first copy of each source between those ages that is not known to have come,
        and when the next will be due."""
        times = _Timetable(
            confirmed_end=self._confirmed_end,
            missing_before=-inf,
            unheard_age=least_age,
            unheard_from=now,
            interval=inf,
            last_age=inf,
            blind_age=inf,
            least_interval=0.0,
            late_age=age,
            max_copies=1,
            allowance=allowance,
        )
        twins, _, next_at = self._writer.copies(self._path.number, times, now)
        return twins, next_at

    def _watch_silence(self, now: float) -> float:
        """Set the timer for the oldest slot that is unheard of. Return when any can be overdue."""
        path, margin = self._path, self.acks.wait + GRANULARITY
        # While acknowledgements show progress, the rest is in a queue and not lost. One that has
        # just formed may yet be slower than the rate says.
        overdue_from = self._progress_at + margin + min(path.model.queue, LONG_QUEUE) / 2
        self.timer.set(None)
        if self.silent_since is None and (sent_at := self._oldest_sent_at) is not None:
            due_at = path.model.flight.due_at(self._confirmed_end) or sent_at
            round_trip = path.model.least_round_trip + 2 * path.model.detour.seconds
            overdue_from = max(overdue_from, due_at + round_trip + margin)
            if (overdue_at := max(sent_at + self._overdue_age(), overdue_from)) > now:
                self.timer.set(overdue_at)
            else:
                self.silent_since = now
                path.note_silence(now)
        return overdue_from

    @property
    def _oldest_sent_at(self) -> float | None:
        """When the oldest slot that is unheard of left. Fillers alone call for no copy."""
        sent_at = self._path.model.flight.sent_at(self._confirmed_end)
        if sent_at is None or self._confirmed_end >= self._path.coder.progress().data_end:
            return None
        return sent_at

    def _timeout(self, via: Path, last_age: float) -> float:
        """Return how old a source that is unheard of gets before it is copied."""
        age = self._overdue_age()
        if self.loss <= HEAVY_LOSS:
            if self._has_little_time:
                age = max(age, last_age)  # there is time for one copy, and the last is the best
            elif self.silent_since is not None:
                age = min(age, self._path.model.timeout)  # it is in that silence too
        if via is self._path:
            return max(age, NEAR * last_age)  # with time to spare, a lost answer need cost nothing
        return age if via.priority is Priority.MAIN else max(age, last_age / 2)  # bytes are dear

    def _can_overtake(self, via: Path, queue_there: float, now: float) -> bool:
        """Whether this path's queue will make datagrams late, and `via` could still be in time."""
        path = self._path
        if via is path or not (_is_idle(via, now) and via.model.room(now)):
            return False
        queue = self._scheduler.delay(path, now) + max(path.model.queue - path.model.wait(now), 0)
        return queue > max((1 - NEAR) * path.settings.deadline, 2 * queue_there)

    def _overdue_age(self) -> float:
        """On a path whose delay varies, the deadline does not allow the usual margin."""
        path, model, wait = self._path, self._path.model, self.acks.wait
        age, last_age = model.timeout + wait, path.last_age - model.usual_delay
        if age < (1 - NEAR) * last_age and not (self.loss or self._scheduler.has_choice):
            # On a link that has been losing nothing, the likelier cause is a new queue.
            return min(age + LONG_QUEUE, (1 - NEAR) * last_age)
        if age <= last_age or path.spare_time < 0:
            return age
        return min(age, max(last_age, model.round_trip + wait + GRANULARITY))


def _is_idle(path: Path, now: float) -> bool:
    return path.model.has_room(now) and not path.model.met_a_queue(now)
