"""Resends what the peer has not acknowledged, for as long as a copy can come in time.

Waiting for the peer to ask would need an outage and a round trip to fit in the deadline. Acting on
silence, only the outage has to fit. But silence can also be a stall, so such guesses are scored.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from fectunnel._native import Batch, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.path.path import Losses, Path
from fectunnel.protocol.path.reports import Ack, Ask
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.scheduler import Scheduler

_GRANULARITY = 0.002  # timers tick in milliseconds, at both ends
_LAST_MARGIN = 0.04  # of the deadline: the last copy leaves this early, as timers can be late
_LEAST_INTERVAL = 0.2  # of the deadline: a copy closer to the last one would share its outage
_QUEUE_PAUSE = 0.1  # of the deadline: a queue that is draining delivers more often than this
_LATE_QUEUE = 0.7  # of the deadline: a queue that has grown this long usually grows on
_MAX_COPIES = 3  # before the last
_HEAVY_LOSS = 0.05  # one copy in twenty is lost too, so more tries are worth more bytes
_CHEAP = 0.02  # of the traffic: acknowledgements or bad guesses that cost less are not worth saving
_WAIT_SHARE = 0.8  # of the room, which changes with the round trip
_MOST_ACKS = 100  # a second, as each costs CPU
_MOST_UNCONFIRMED = 1 << 19  # bytes: what is kept for copies should stay in the CPU's cache
_ACK_BYTES = 68
_NEEDLESS_PER_LOST = 8  # slots; even where nothing stalls, acknowledgements are lost or late
_NEEDLESS_IF_NARROW = 32  # the other choice is then repair ahead of need, which costs more
_FADING = 0.99  # at each report
_MAX_GUESSES = 64  # waiting for a report


class _Timetable(NamedTuple):
    """When each source gets a copy. native/core/tunnel/copies.h explains the fields."""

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
        self.wake_at = inf
        self.confirmed_end = path.coder.next_slot()
        self.silent_since = inf  # when an acknowledgement became overdue
        self._writer = writer
        self._path = path
        self._scheduler = scheduler
        self._asked = Ask(path.number, 0, inf, inf)
        self._ask_at = inf
        self._missing_before = inf
        self._progress_at = -inf
        self._guesses: deque[tuple[int, int]] = deque(maxlen=_MAX_GUESSES)  # ranges of slots
        self._slots = self._needless = 0.0  # lately; this and the next, in silences
        self._lost = 1.0  # so that a new connection guesses
        self._loss = 0.0
        self._is_room_to_spare = True

    @property
    def is_guessing(self) -> bool:
        if self._scheduler.has_choice and self._is_room_to_spare:
            return True  # a copy gets round a stall by another path, and crowds nothing out
        per_lost = _NEEDLESS_IF_NARROW if self._is_narrow else _NEEDLESS_PER_LOST
        return self._needless <= max(per_lost * self._lost, _CHEAP * self._slots)

    @property
    def is_in_time(self) -> bool:
        return self.room >= 0 and (not self._is_narrow or self.is_guessing)

    @property
    def _is_narrow(self) -> bool:
        """A gap shows only after its outage. With this little room, only a guess is in time."""
        return 0 <= self.room < _LEAST_INTERVAL * self._path.settings.deadline

    @property
    def room(self) -> float:
        """The time that a round trip leaves before the last copy. Below 0, copies come too late."""
        return self._last_age(0.0) - self._path.model.least_round_trip - _GRANULARITY

    def is_waiting(self, now: float) -> bool:
        """Whether any source is still young enough for a copy."""
        return now - self._path.coder.progress().last_data_at < self._path.settings.deadline

    def plan_acks(self, loss: float, traffic: Traffic, now: float) -> None:
        """Ask for acknowledgements only as often as the deadline and the link's loss need."""
        self._loss = loss
        model = self._path.model
        wait = max(_ACK_BYTES / (_CHEAP * traffic.byte_rate), 1 / _MOST_ACKS)
        urgent_wait = inf  # where copies come too late, acknowledgements only raise the alarm
        has_choice = self._scheduler.has_choice  # then a failure should be noticed soon
        if self.room >= 0 and (has_choice or not model.is_full(now)):
            urgent_wait = 0.0
            # The answer should come in time for one copy, and on a lossy link for two.
            room = self._last_age(model.usual_queue) - self._answer_time(0.0)
            longest = _WAIT_SHARE * max(room, min(self.room, 1 / _MOST_ACKS))
            shortest = (
                1 / _MOST_ACKS if loss > _HEAVY_LOSS else max(room / 2, 1.1 / traffic.batch_rate)
            )
            if traffic.is_dense and model.usual_queue < _GRANULARITY and not has_choice:
                wait = shortest  # gaps are told at once, so these only show an outage
            wait = min(wait, shortest, longest) if loss or has_choice else longest
            wait = min(wait, REPORT_INTERVAL / 2)  # or a report would come as soon
            wait = min(wait, max(_MOST_UNCONFIRMED / traffic.byte_rate, 1 / _MOST_ACKS))
            if wait * traffic.batch_rate < 1 and model.usual_queue < _GRANULARITY:
                wait = min(wait, _GRANULARITY / 2)  # each batch gets its own anyway
        asked = self._asked
        wanted = Ask.of(asked.path, asked.serial + 1, wait, urgent_wait)
        if wanted.urgent_wait != asked.urgent_wait or not (
            0.7 * wanted.wait <= asked.wait <= 1.1 * wanted.wait
        ):
            self._asked, self._ask_at = wanted, now

    def take_ask(self, now: float) -> list[bytes]:
        """It is repeated until an acknowledgement shows its serial."""
        if now < self._ask_at:
            return []
        self._ask_at = now + self._answer_time(min(self._asked.wait, REPORT_INTERVAL))
        return [self._asked.encode()]

    def stop_acks(self, now: float) -> None:
        self._asked, self._ask_at = Ask(self._path.number, 0, inf, inf), inf
        self._path.send_frames([self._asked.encode()], now)

    def handle_ack(self, ack: Ack, now: float) -> None:
        if ack.serial == self._asked.serial:
            self._ask_at = inf
        elif self._asked.serial and self._ask_at == inf:
            self._ask_at = now  # an older one may have overtaken it
        if ack.end < self.confirmed_end:
            return
        if ack.end > self.confirmed_end:
            pause = ack.clocks.delay / wire.CLOCK_HZ - _QUEUE_PAUSE * self._path.settings.deadline
            self._progress_at = now - max(pause, 0.0)
            if self.silent_since < inf:
                overdue_end = self._path.model.flight.end_at(now - self._overdue_age())
                self._guesses.append((self.confirmed_end, max(ack.end, overdue_end)))
                self.silent_since = inf
        self.confirmed_end = ack.end
        # As in RFC 8985: a gap is loss once a packet has had time to be overtaken.
        clocks = ack.clocks
        left_at = wire.time_of(clocks.sent + clocks.delay, now)
        self._missing_before = left_at - ack.reordering if ack.reordering else inf
        self._writer.settle(self._path.number, ack.end, ack.runs)

    def note_losses(self, losses: Losses) -> None:
        """Score each silence by how many of its slots the link really lost."""
        self._slots = self._slots * _FADING + losses.end - losses.first
        self._needless *= _FADING
        self._lost *= _FADING
        gaps = losses.recent_gaps
        while self._guesses and self._guesses[0][1] <= losses.end:
            first, end = self._guesses.popleft()
            lost = sum(max(min(stop, end) - max(start, first), 0) for start, stop in gaps)
            self._lost += lost
            self._needless += end - first - lost

    def expect_ack(self, now: float) -> None:
        """Slots are about to leave."""
        self.wake_at = min(self.wake_at, now + self._overdue_age())

    def expect_next_ack(self) -> None:
        """Nothing is missing, so only a silence can call for a copy."""
        if self.silent_since == inf:
            self.wake_at = self._oldest_sent_at + self._overdue_age()

    def take_copies(
        self, via: Path, allowance: float, repeats: bool, lead: float, now: float
    ) -> tuple[Batch, Batch]:
        """Return first copies, and further ones.

        If `repeats`, every source gets a last copy. It may leave `lead` early, to ride.
        """
        path, deadline = self._path, self._path.settings.deadline
        self._is_room_to_spare = _is_idle(path, now) or _is_idle(via, now)
        queue = via.model.wait(now) + (self._scheduler.lag(via) if via is not path else 0.0)
        last_age = self._last_age(queue)
        overdue_from = self._overdue_from(now)
        overdue_at = max(self._oldest_sent_at + self._overdue_age(), overdue_from)
        overdue_at = self._watch_silence(overdue_at, now)
        guess_age, blind_age = inf, last_age - lead if repeats else inf
        # Until the first probe has shown the rate, a slow link looks like a silent one.
        may_be_slow = path.model.rate is None and path.mtu.probing
        if self.is_guessing and not may_be_slow and self.room >= 0 and now < via.answer_overdue_at:
            if now - self.silent_since > deadline:
                blind_age = last_age  # in a long outage only the last copy can pass
            else:
                guess_age = self._guess_age(via, last_age)
        if self._can_overtake(via, queue, now):
            guess_age, overdue_from = 0.0, -inf
        least_interval = _GRANULARITY if self._loss > _HEAVY_LOSS else _LEAST_INTERVAL * deadline
        times = _Timetable(
            self.confirmed_end,
            self._missing_before,
            unheard_age=guess_age,
            unheard_from=overdue_from,
            interval=self._answer_time(0.0) + max(queue - path.model.queue, _GRANULARITY),
            last_age=last_age,
            blind_age=blind_age,
            least_interval=least_interval + 2 * lead,
            late_age=deadline - max(queue - path.lateness.slack, 0.0),
            max_copies=_MAX_COPIES,
            allowance=allowance,
        )
        first, further, wake_at = self._writer.copies(path.number, times, now)
        self.wake_at = min(wake_at + lead, overdue_at)
        return first, further

    def _overdue_from(self, now: float) -> float:
        """While acknowledgements show progress, the rest is in a queue and not lost."""
        path, margin = self._path, self._asked.wait + _GRANULARITY
        stalled_at = self._progress_at + margin
        if self.silent_since < inf or (due_at := path.model.due_at(self.confirmed_end)) is None:
            return stalled_at
        return max(stalled_at, due_at + path.model.least_round_trip + margin)

    @property
    def _oldest_sent_at(self) -> float:
        """When the oldest slot that is unheard of left. Fillers alone call for no copy."""
        mark = self._path.model.flight.after(self.confirmed_end)
        has_data = self.confirmed_end < self._path.coder.progress().data_end
        return mark.time if mark and has_data else inf

    def _guess_age(self, via: Path, last_age: float) -> float:
        """Return how old a source that is unheard of gets before it is copied."""
        age = self._overdue_age()
        if self._loss <= _HEAVY_LOSS:
            if self.room < _LEAST_INTERVAL * self._path.settings.deadline:
                age = max(age, last_age)  # there is room for one copy, and the last is the best
            elif self.silent_since < inf:
                age = min(age, self._answer_time(0.0))  # it is in that silence too
        if via is self._path:
            age = max(age, last_age / 4)  # with time to spare, a lost answer need cost nothing
        elif via.is_backup:
            age = max(age, last_age / 2)  # its bytes are dear, so let a stall pass
        return age

    def _can_overtake(self, via: Path, queue_there: float, now: float) -> bool:
        """Whether this path's queue will make datagrams late, and `via` could still be in time."""
        path = self._path
        if via is path or not _is_idle(via, now):
            return False
        queue = self._scheduler.lag(path) + max(path.model.wait(now), path.model.queue)
        return queue > max(_LATE_QUEUE * path.settings.deadline, 2 * queue_there)

    def _watch_silence(self, overdue_at: float, now: float) -> float:
        """Take the time when the oldest slot unheard of is overdue. Return it if still to come."""
        if self.silent_since < inf:
            return inf
        if overdue_at > now:
            return overdue_at
        self.silent_since = now
        self._path.note_silence(now)
        return inf

    def _last_age(self, queue: float) -> float:
        deadline = self._path.settings.deadline
        # Our timer may be late, and the peer gives up early in case its own is.
        margin = max(_LAST_MARGIN * deadline, _GRANULARITY) + 2 * self._path.lateness.slack
        return deadline - margin - queue

    def _answer_time(self, wait: float) -> float:
        model = self._path.model
        round_trip = max(model.round_trip, model.least_round_trip + model.queue)
        return round_trip + wait + max(4 * model.variation, _GRANULARITY)

    def _overdue_age(self) -> float:
        """On a path whose delay varies, the deadline does not allow the usual margin."""
        model, wait = self._path.model, self._asked.wait
        last_age = self._last_age(model.usual_queue) if self.room >= 0 else inf
        return min(self._answer_time(wait), max(last_age, model.round_trip + wait + _GRANULARITY))


def _is_idle(path: Path, now: float) -> bool:
    return path.model.has_room(now) and not path.model.met_a_queue(now)
