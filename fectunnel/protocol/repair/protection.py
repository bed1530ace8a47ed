"""All the repair of one path: carries out what the policy chose, within the budget."""

from math import inf

from fectunnel._native import Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.model import LONG_QUEUE
from fectunnel.protocol.path.path import Losses, Path
from fectunnel.protocol.path.reports import Ack
from fectunnel.protocol.policy.policy import Policy
from fectunnel.protocol.policy.schemes import NOTHING, Scheme
from fectunnel.protocol.policy.traffic import Traffic, TrafficMeter
from fectunnel.protocol.repair.budget import Budget
from fectunnel.protocol.repair.copies import Resender
from fectunnel.protocol.repair.fillers import STEPS_PER_DEADLINE, Pacer
from fectunnel.protocol.repair.mixes import Mixer
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.wire import Feature

METHODS = ("none", "copies", "window", "code", "copies+window", "copies+code")

_LONGEST_LEAD = 0.1  # of the deadline, by which a last copy may leave early to ride with data
_SHORT_QUEUE = 0.005  # calls for no copy by another path
_COPY_RESERVE = 1.25  # times what copies have lately cost is kept for them
_COPY_FADING = 0.95  # at each review


class Protection:
    def __init__(
        self, writer: Writer, path: Path, scheduler: Scheduler, features: Feature, budget: Budget
    ) -> None:
        self.path = path
        self.scheme: Scheme = NOTHING  # what is sent ahead of need
        self.step_length = 0.0  # for which the next batches need no decision
        self.resender = Resender(writer, path, scheduler)
        self._scheduler = scheduler
        self._features = features
        self._budget = budget
        self._pacer = Pacer(path.coder)
        self._mixer = Mixer(writer, path)
        self._policy = Policy()
        self._meter = TrafficMeter(path.coder)
        self._review_at = -inf
        self._copied = 0.0, 0.0  # bytes of copies, since so many of the application's
        self._fixed: Scheme | None = None
        self.configure()

    @property
    def wake_at(self) -> float:
        return min(self._pacer.wake_at, self._mixer.wake_at, self.resender.wake_at)

    @property
    def traffic(self) -> Traffic:
        return self._meter.traffic

    @property
    def method(self) -> str:
        """The way of repair that is in use, as metrics name it."""
        scheme = self.scheme
        ways = {
            "copies": scheme.repeats or self._resends_in_time,
            "window": scheme.mix_share,
            "code": scheme.code,
        }
        return "+".join(way for way, is_used in ways.items() if is_used) or "none"

    def configure(self) -> None:
        settings = self.path.settings
        self.resends = settings.resends and Feature.COPIES in self._features
        self._pacer.deadline = settings.deadline
        self._review_at = -inf

    def start_step(self, now: float) -> list[bytes]:
        """Datagrams are about to leave. Return the frames that should ride with them."""
        deadline = self.path.settings.deadline
        if now >= self._review_at:
            self._review(now)
        self._follow_policy(now)
        scheme = self.scheme
        self.step_length = deadline / STEPS_PER_DEADLINE
        if scheme is not NOTHING:
            self._pacer.start_step(now)
        elif (self._resends_in_time or not self._wants_acks) and not self._scheduler.has_choice:
            # Short steps would only cost CPU. On a far link, they alone tell when a slot left,
            # and with several paths they move traffic before a queue has filled.
            self.step_length = min(deadline, self._review_at - now)
        frames = []
        rides = self._repair_rides(now)
        if self._wants_acks:
            frames += self.resender.take_ask(now)
            if scheme.repeats and rides:
                for copies in self.resender.take_copies(
                    self.path, self._spare(now), True, self._lead, now
                ):
                    frames += copies
            self.resender.expect_ack(now)
            if scheme.repeats:
                self.resender.wake_at = min(self.resender.wake_at, now + self._pacer.deadline / 2)
        if scheme.mix_share:
            if rides:
                frames += self._take_mixes(True, now)
            self._mixer.expect_sources(now)
        return frames

    def handle_timer(self, now: float) -> None:
        path = self.path
        if now >= self._pacer.wake_at:
            path.send_fillers(self._pacer.take_due(now), now)
        if now >= self.resender.wake_at:
            self._resend(now)
        if now >= self._mixer.wake_at and (frames := self._take_mixes(False, now)):
            self._carrier(now).send_frames(frames, now)

    def handle_ack(self, ack: Ack, now: float) -> None:
        self.path.reorders = ack.reordering > 0
        self.resender.handle_ack(ack, now)
        if not self._wants_acks:
            self.resender.stop_acks(now)
        if self.path.note_gap(ack.missing_end):
            self._raise_alarm(now)
        if ack.runs or self.scheme.repeats or self.path.model.queue > _SHORT_QUEUE:
            self._resend(now)
        else:
            self.resender.expect_next_ack()

    def handle_losses(self, losses: Losses, now: float) -> None:
        self.resender.note_losses(losses)
        self._policy.note_losses(losses, now)
        if losses.were_none:
            self._policy.call_off_alarm()
        if losses.is_news:
            self._raise_alarm(now)
        self._review_at = min(self._review_at, now)

    def finish(self, now: float) -> None:
        """Send all the parity that is still owed."""
        self.path.send_fillers(self._pacer.take_all(), now)

    @property
    def _wants_acks(self) -> bool:
        """With several paths they also show a failure, even if nothing is resent."""
        return self.resends or (self._scheduler.has_choice and Feature.COPIES in self._features)

    def _carrier(self, now: float) -> Path:
        """Repair ahead of need takes another path if it can, where the same outage misses it."""
        if self._scheduler.has_choice:
            for other in self._scheduler.detours(self.path, now):
                delay = self._scheduler.lag(other) + other.model.wait(now)
                if other.is_usable and not other.is_backup and delay < self._pacer.deadline / 4:
                    return other
        return self.path

    def _repair_rides(self, now: float) -> bool:
        return self.scheme.rides and self._carrier(now) is self.path

    @property
    def _resends_in_time(self) -> bool:
        return self.resends and self.resender.is_in_time

    @property
    def _is_silent(self) -> bool:
        return self.resender.silent_since < inf and self.resender.is_guessing

    @property
    def _lead(self) -> float:
        return min(1 / self._meter.traffic.batch_rate, _LONGEST_LEAD * self._pacer.deadline)

    def _spare(self, now: float) -> float:
        # A fixed code is outside the budget, or it would leave nothing for copies.
        self._budget.catch_up(now, counts_repair=not self._fixed)
        return self._budget.spare(self._pacer.deadline)

    def _review(self, now: float) -> None:
        path = self.path
        traffic = self._meter.measure(self._pacer.deadline, self._carrier(now) is not path)
        self._review_at = now + self._meter.review_interval
        if self._wants_acks:
            self.resender.plan_acks(self._policy.loss(now), traffic, now)
        code = path.settings.code
        self._fixed = Scheme(code=code) if code and path.coder.fits(code) else None
        # A fixed code that the path has become too narrow for also leaves it to the policy.
        if self._fixed is None:
            overhead = path.settings.overhead
            self._budget.catch_up(now)
            savings = self._budget.savings / traffic.byte_rate
            if self._resends_in_time:  # copies come first, and the savings are for their outages
                overhead, savings = max(overhead - _COPY_RESERVE * self._copy_share(), 0), 0.0
            self._policy.review(
                traffic,
                overhead=overhead,
                savings=savings,
                may_mix=Feature.MIXES in self._features,
                may_repeat=self.resends,
                room=self.resender.room if self._resends_in_time else -inf,
                is_silent=self._is_silent,
                now=now,
            )

    def _copy_share(self) -> float:
        """Return what copies have lately cost, per application byte."""
        total = self.path.coder.progress().application_bytes
        copied, application = self._copied
        share = copied / max(total - application, 1)
        self._copied = copied * _COPY_FADING, total - (total - application) * _COPY_FADING
        return share

    def _follow_policy(self, now: float) -> None:
        path = self.path
        if path.model.queue > LONG_QUEUE:
            self._policy.call_off_alarm()  # the link is full, and more bytes would only hurt
        scheme = self._fixed or self._policy.scheme(path.coder.next_slot(), self._is_silent, now)
        has_room = self._carrier(now).has_room(now)
        is_chosen = scheme is not NOTHING and not self._fixed
        if is_chosen and (not has_room or self._spare(now) < self._reserve_for(scheme)):
            scheme = NOTHING
        if path.coder.change_code(scheme.code):
            if scheme is NOTHING and self.scheme.code:
                self._pacer.end_step()
            self.scheme = scheme

    def _reserve_for(self, scheme: Scheme) -> float:
        """A code that stops still owes a deadline of parity. To start, it needs twice that in
        hand, or it would soon stop again, and pay that each time."""
        if scheme.code and not self.path.coder.code:
            return 2 * scheme.cost * self.traffic.byte_rate * self._pacer.deadline
        return self.path.coder.tail_bytes()

    def _raise_alarm(self, now: float) -> None:
        if not self.path.model.met_a_queue(now) and self._policy.raise_alarm(now):
            self._start_alert(now)

    def _start_alert(self, now: float) -> None:
        """Copies and mixes can still protect what has already left, so they start at once."""
        self._review(now)
        self._follow_policy(now)
        if self.scheme.mix_share:
            self._mixer.expect_sources(now)
        if self.scheme.repeats:
            self.resender.wake_at = now

    def _resend(self, now: float) -> None:
        path, resender = self.path, self.resender
        if not self._wants_acks:
            resender.wake_at = inf
            return
        was_silent = self._is_silent
        carriers = self._copy_carriers(now)
        room = carriers[0].model.room(now)
        allowance = min(self._spare(now), room) if self.resends else 0.0
        first, further = resender.take_copies(carriers[0], allowance, self.scheme.repeats, 0.0, now)
        if first.size + further.size >= room and resender.is_waiting(now):
            resender.wake_at = min(
                resender.wake_at, now + self._pacer.deadline / STEPS_PER_DEADLINE
            )
        # A copy that has not helped may have met trouble of its own, so the next goes two ways.
        for frames, ways in (first, 1 if carriers[0].is_usable else 2), (further, 2):
            for carrier in carriers[:ways] if frames else ():
                carrier.send_frames(frames, now)
                size = frames.size + len(frames) * (wire.SEAL_SIZE + path.coder.ip_overhead)
                self._copied = self._copied[0] + size, self._copied[1]
                if self._fixed:
                    self._budget.charge(size)
        if self._is_silent and not was_silent:
            self._start_alert(now)

    def _copy_carriers(self, now: float) -> list[Path]:
        path, scheduler = self.path, self._scheduler
        if not scheduler.has_choice:
            return [path]
        time_left = max(self.resender.room, self._pacer.deadline / 4)
        others = scheduler.detours(path, now)
        quick = [
            other
            for other in others
            if other.is_usable and scheduler.lag(other) + other.model.wait(now) < time_left
        ]
        return [*quick, path, *(other for other in others if other not in quick)]

    def _take_mixes(self, rides: bool, now: float) -> wire.Datagrams:
        if not self._carrier(now).has_room(now):
            self._mixer.hold(now)
            return []
        traffic = self._meter.traffic
        patience = 0.0
        if self._repair_rides(now):
            patience = min(1 / traffic.batch_rate, self._pacer.deadline / 4)
        return self._mixer.take_mixes(self.scheme.mix_share, traffic.size, patience, rides, now)
