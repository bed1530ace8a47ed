"""All the repair of one path: carries out what the policy chose, within the budget."""

from math import inf

from fectunnel._native import Batch, Reader, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.losses import Losses
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack
from fectunnel.protocol.policy.policy import Means, Policy
from fectunnel.protocol.policy.schemes import NOTHING, Scheme
from fectunnel.protocol.policy.traffic import Traffic, TrafficMeter
from fectunnel.protocol.repair.budget import Budget
from fectunnel.protocol.repair.coalescing import Coalescing
from fectunnel.protocol.repair.copies import Resender
from fectunnel.protocol.repair.fillers import Fillers
from fectunnel.protocol.repair.mixes import Mixer
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.timing import (
    GAIN,
    GRANULARITY,
    HEADROOM,
    LONG_QUEUE,
    NEAR,
    STEPS_PER_DEADLINE,
    Timer,
)
from fectunnel.protocol.wire import Feature, Priority

METHODS = ("none", "copies", "window", "code", "copies+window", "copies+code")


class Protection:
    def __init__(
        self, writer: Writer, path: Path, scheduler: Scheduler, features: Feature, budget: Budget
    ) -> None:
        self.path = path
        self.scheme: Scheme = NOTHING  # what is sent ahead of need
        self.step_length = 0.0  # for which the next batches need no decision
        self.meter = TrafficMeter(path.coder)
        self._scheduler, self._features, self._budget = scheduler, features, budget
        self._resender = Resender(writer, path, scheduler)
        self._fillers = Fillers(path.coder, Timer(path.timers))
        self._hedging = Timer(path.timers)
        self._shortcut: Path | None = None
        self._last_chance = Timer(path.timers)
        self._mixer = Mixer(writer, path)
        self._policy = Policy(path.model)
        self._copied_bytes = 0.0  # of late
        self._copied_from = 0.0  # the application's bytes before those copies
        self._fixed: Scheme | None = None
        self._wants_nothing = False  # ahead of need, so it is not waiting for room or budget
        self._reviewed = path.coder.progress()
        self.configure()

    @property
    def is_busy(self) -> bool:
        return any(way.timer.at is not None for way in (self._fillers, self._mixer, self._resender))

    @property
    def method(self) -> str:
        """The way of repair that is in use, as metrics name it."""
        has_budget = self.path.settings.overhead != 0
        copies = self.scheme.repeats or (self._resends_in_time and has_budget)
        ways = {"copies": copies, "window": self.scheme.mix_share, "code": self.scheme.code}
        return "+".join(way for way, is_used in ways.items() if is_used) or "none"

    def configure(self) -> None:
        self._has_acks = Feature.COPIES in self._features
        self._resends = self.path.settings.resends and self._has_acks
        self._deadline = self._fillers.deadline = self.path.settings.deadline
        self._review_at: float | None = None  # which means with the next datagram

    def start_step(self, now: float) -> list[bytes]:
        """Datagrams are about to leave. Return the frames that should ride with them."""
        if self._review_at is None or now >= self._review_at:
            self._review(now)
        self._follow_policy(now)
        scheme, resender, wants_acks = self.scheme, self._resender, self._wants_acks
        self.step_length = self._deadline / STEPS_PER_DEADLINE
        if scheme is not NOTHING:
            self._fillers.start_step(now)
        elif not self._scheduler.has_choice and (not wants_acks or resender.is_in_time):
            # Short steps would only cost CPU. On a far link, they alone start an alert in time,
            # and with several paths they move traffic before a queue has filled.
            self.step_length = min(self._deadline, self.meter.review_interval)
        rides = scheme.rides and self._carrier(now) is self.path
        frames = resender.acks.take_frames(now)
        if wants_acks:
            if scheme.repeats and rides:
                lead = min(1 / self.meter.traffic.batch_rate, NEAR / 2 * self._deadline)
                for copies in resender.take_copies(self.path, self._spare(now), True, lead, now):
                    frames += copies
            resender.expect_ack(now)
            if self._resends and self._scheduler.has_choice:
                if self.path.model.may_stall(now):
                    self._hedging.set_by(now)
                if shortcut := self._scheduler.shortcut(self.path, now):
                    self._shortcut = shortcut
                    self._last_chance.set_by(now + shortcut.last_age)
            if scheme.repeats:
                resender.timer.set_by(now + self._deadline / 2)
        if scheme.mix_share:
            frames += self._take_mixes(True, now) if rides else ()
            self._mixer.timer.set_by(now + GRANULARITY / 2)
        return frames

    def coalesce_acks(self, reader: Reader, now: float) -> Coalescing | None:
        """Call when a step has started. If nothing needs deciding, it lasts until the review."""
        path, review_at = self.path, self._review_at
        if (
            review_at is None
            or not (self._wants_nothing and self._resends and self.meter.traffic.is_thin)
            or self._scheduler.has_choice
            or path.settings.late == "drop"
            or path.awaits_pong
            or not path.model.is_plain
            or not (coalescing := self._resender.coalesce_acks(reader))
        ):
            return None
        self.step_length = min(review_at, self._policy.alarm.holds_until(now)) - now
        return coalescing

    def handle_timer(self, now: float) -> None:
        if self._fillers.timer.fires(now):
            self.path.send_fillers(self._fillers.take_due(now), now)
        if self._hedging.fires(now):
            self._hedge(now)
        if self._last_chance.fires(now) and self._shortcut:
            self._try_shortcut(self._shortcut, now)
        if self._resender.timer.fires(now) and self._wants_acks:
            self._resend(now)
        if self._mixer.timer.fires(now) and (frames := self._take_mixes(False, now)):
            self._carrier(now).send_frames(frames, now)

    def handle_ack(self, ack: Ack, now: float) -> None:
        self._resender.handle_ack(ack, now)
        if ack.runs and self._policy.alarm.note_gap(ack.missing_end, now):
            self._start_alert(now)
        may_overtake = self._scheduler.has_choice and self.path.model.queue > GRANULARITY
        if not self._wants_acks:
            self._resender.acks.stop(now)
        elif ack.runs or self.scheme.repeats or may_overtake:
            self._resend(now)
        else:
            self._resender.expect_next_ack()

    def handle_losses(self, losses: Losses, now: float) -> None:
        self._resender.note_losses(losses)
        self._policy.note_losses(losses, now)
        if self._policy.alarm.note_losses(losses, now):
            self._start_alert(now)
        self._review_at = None

    def finish(self, now: float) -> None:
        """Send all the parity that is still owed."""
        self.path.send_fillers(self._fillers.take_all(), now)

    def hand_over(self, heir: Path, now: float) -> None:
        """The path closes, so no acknowledgement will say what it has lost."""
        self.finish(now)
        if self._resends:
            twins, _ = self._resender.take_twins(0.0, self._deadline, self._spare(now), now)
            if twins:
                self._send_copies(twins, [heir], now)

    @property
    def _wants_acks(self) -> bool:
        """Even if nothing is resent, they show when to take another path, or to drop."""
        needs_news = self._scheduler.has_choice or self.path.settings.late == "drop"
        return self._resends or (self._has_acks and needs_news)

    @property
    def _resends_in_time(self) -> bool:
        return self._resends and self._resender.is_in_time

    @property
    def _is_silent(self) -> bool:
        return self._resender.silent_since is not None and self._resender.trusts_timeouts

    def _carrier(self, now: float) -> Path:
        """Repair ahead of need takes another path if it can, where the same outage misses it."""
        if not self._scheduler.has_choice:
            return self.path
        detours = self._scheduler.detours(self.path, NEAR * self._deadline, now)
        allowed = (path for path in detours if path is self.path or path.priority is Priority.MAIN)
        return next(allowed, self.path)

    def _spare(self, now: float) -> float:
        # A fixed code is outside the budget, or it would leave nothing for copies.
        self._budget.catch_up(now, counts_repair=not self._fixed)
        return self._budget.spare(self._deadline)

    def _review(self, now: float) -> None:
        path, resender = self.path, self._resender
        traffic = self.meter.measure(self._deadline, self._carrier(now) is not path)
        self._review_at = now + self.meter.review_interval
        if self._wants_acks:
            resender.loss = self._policy.loss(now)
            resender.acks.plan(resender.loss, traffic, self._scheduler.has_choice, now)
        code = path.settings.code
        self._fixed = Scheme(code=code) if code and path.coder.fits(code) else None
        # A fixed code that the path has become too narrow for also leaves it to the policy.
        if self._fixed is None:
            sent, before = path.coder.progress(), self._reviewed
            self._reviewed, size = sent, sent.application_bytes - before.application_bytes
            if size and not path.coder.is_draining:  # or an old code's parity would count too
                share = (sent.repair_bytes - before.repair_bytes) / size
                self._policy.note_cost(self.scheme, share, size / traffic.byte_rate)
            self._budget.catch_up(now)
            self._policy.review(traffic, self._take_means(traffic, now), self._is_silent, now)

    def _take_means(self, traffic: Traffic, now: float) -> Means:
        path, model = self.path, self._carrier(now).model
        # A pause swells a thin stream's share for a minute. What that earns counts as savings.
        overhead = min(self._budget.overhead, path.settings.overhead_at(traffic.byte_rate))
        savings = self._budget.savings / traffic.byte_rate
        spare_time = None
        if self._resends_in_time:  # copies come first, and the savings are for their outages
            overhead = max(overhead - HEADROOM * self._take_copy_share(), 0)
            savings, spare_time = 0.0, path.spare_time
        data_rate = traffic.wire_rate if model is path.model else 0.0
        room = model.room_for_repair(data_rate, now) / traffic.byte_rate
        may_mix = Feature.MIXES in self._features
        # Parity rides with data, so unlike other repair it cannot wait for room.
        may_code = not may_mix or model.limit(now) is None
        return Means(overhead, savings, room, may_mix, may_code, self._resends, spare_time)

    def _take_copy_share(self) -> float:
        """Return what copies have lately cost, per application byte."""
        total, kept = self.path.coder.progress().application_bytes, 1 - GAIN / 2
        copied, sent = self._copied_bytes, total - self._copied_from
        self._copied_bytes, self._copied_from = copied * kept, total - sent * kept
        return copied / max(sent, 1)

    def _follow_policy(self, now: float) -> None:
        coder = self.path.coder
        scheme = self._fixed or self._policy.choose(coder.next_slot(), self._is_silent, now)
        self._wants_nothing = scheme is NOTHING and self.scheme is NOTHING
        if scheme is not NOTHING and not self._fixed:
            reserve: float = coder.tail_bytes()
            # A code that stops still owes a deadline of parity. To start, it needs twice that in
            # hand, or it would soon stop again, and pay that each time.
            if scheme.code and not coder.code:
                reserve = 2 * scheme.cost * self.meter.traffic.byte_rate * self._deadline
            if not self._carrier(now).has_room(now) or self._spare(now) < reserve:
                scheme = NOTHING
        if coder.change_code(scheme.code):
            if scheme is NOTHING and self.scheme.code:
                self._fillers.end_step()
            self.scheme = scheme

    def _start_alert(self, now: float) -> None:
        """Copies and mixes can still protect what has already left, so they start at once."""
        self._review(now)
        self._follow_policy(now)
        if self.scheme.mix_share:
            self._mixer.timer.set_by(now + GRANULARITY / 2)
        if self.scheme.repeats:
            self._resender.timer.set(now)

    def _resend(self, now: float) -> None:
        path, resender, was_silent = self.path, self._resender, self._is_silent
        # A clearly slower path is better only while this one is silent, queued or lossy.
        scheduler, detour = self._scheduler, NEAR * self._deadline
        if scheduler.has_choice:
            detour += scheduler.delay(path, now) + scheduler.trouble(path, now)
        detour = detour if path.is_usable else max(detour, path.spare_time / 2)
        carriers = scheduler.detours(path, detour, now)
        # A path whose policer allows no copy now must not keep it from the others.
        carriers.sort(key=lambda each: bool(each.model.policer.rate and not each.model.room(now)))
        room = carriers[0].model.room(now)
        allowance = min(self._spare(now), room) if self._resends else 0.0
        first, further = resender.take_copies(carriers[0], allowance, self.scheme.repeats, 0.0, now)
        if first.size + further.size >= room:
            self._wait_for_room(resender.timer, now)
        # A copy that has not helped may have met trouble of its own, so the next goes two ways.
        both = carriers[:1] + [
            each for each in carriers[1:2] if each.model.room(now) > further.size
        ]
        if first:
            self._send_copies(first, carriers[:1] if carriers[0].is_usable else both, now)
        if further:
            self._send_copies(further, both, now)
        if self._is_silent and not was_silent:
            self._start_alert(now)

    def _hedge(self, now: float) -> None:
        """If the path stalls, its answer will be overdue too late for a copy. So each datagram
        takes a second path at once, while the budget holds more than copies on demand may need."""
        for via in self._scheduler.others(self.path, now):
            if via.priority is Priority.MAIN and via.has_room(now):
                reserve = self.meter.traffic.byte_rate * self._deadline
                allowance = min(self._spare(now) - reserve, via.model.room(now))
                twins, _ = self._resender.take_twins(0.0, NEAR * self._deadline, allowance, now)
                if twins:
                    self._send_copies(twins, [via], now)
                return

    def _try_shortcut(self, via: Path, now: float) -> None:
        """Each datagram gets the last copy that it would have had if there were only that path."""
        if self._scheduler.includes(via) and not via.has_failed(now):
            ages = via.last_age, self._deadline
            twins, next_at = self._resender.take_twins(*ages, self._spare(now), now)
            if twins:
                self._send_copies(twins, [via], now)
            if next_at < inf:
                self._last_chance.set(max(next_at, now + GRANULARITY / 8))

    def _send_copies(self, frames: Batch, carriers: list[Path], now: float) -> None:
        size = frames.size + len(frames) * (wire.SEAL_SIZE + self.path.coder.ip_overhead)
        for carrier in carriers:
            carrier.send_frames(frames, now)
            self._copied_bytes += size
            if self._fixed:
                self._budget.charge(size)

    def _take_mixes(self, rides: bool, now: float) -> wire.Datagrams:
        carrier, traffic = self._carrier(now), self.meter.traffic
        if not carrier.has_room(now):
            self._wait_for_room(self._mixer.timer, now)
            return []
        may_ride = self.scheme.rides and carrier is self.path
        patience = min(1 / traffic.batch_rate, NEAR * self._deadline) if may_ride else 0.0
        return self._mixer.take_mixes(self.scheme.mix_share, traffic.size, patience, rides, now)

    def _wait_for_room(self, timer: Timer, now: float) -> None:
        if self.path.is_repairable(now):
            timer.set_by(now + min(self._deadline / STEPS_PER_DEADLINE, LONG_QUEUE))
