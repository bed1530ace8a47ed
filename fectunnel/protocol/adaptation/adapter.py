"""Steers one direction's code: takes reports, keeps the plan fresh and holds to the budget."""

import logging
from collections.abc import Generator
from math import inf, isclose

from fectunnel.codes.parameters import Code
from fectunnel.protocol import wire
from fectunnel.protocol.adaptation.budget import ALLOWANCE, Budget
from fectunnel.protocol.adaptation.evidence import PHASES, Evidence
from fectunnel.protocol.adaptation.governor import Governor
from fectunnel.protocol.adaptation.options import UNCODED, Conditions, Option
from fectunnel.protocol.adaptation.plan import Ladder
from fectunnel.protocol.adaptation.planner import Plan, Planner
from fectunnel.protocol.adaptation.rhythm import SHORTEST_OUTAGE, Rhythm
from fectunnel.protocol.adaptation.splitting import SplitTrial
from fectunnel.protocol.adaptation.traffic import Traffic
from fectunnel.protocol.path.path import Losses
from fectunnel.protocol.path.reports import Report
from fectunnel.protocol.repair.coder import Coder
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_share

log = logging.getLogger(__name__)

# Until the traffic has shown its rate: repetition, whose cost is the same on any traffic.
_FIRST_OPTION = Option(1.0, Code(4, 4, 1))
_FIRST_LADDER = Ladder(_FIRST_OPTION, _FIRST_OPTION, _FIRST_OPTION)
_FIRST_PLAN = Plan([_FIRST_LADDER] * PHASES, _FIRST_LADDER, _FIRST_LADDER, 0.0)

_PLAN_INTERVAL = 1.0
_LONGEST_PLAN_AGE = 10.0
_RATE_TOLERANCE = 0.05
_SETTLING_TIME = 2.0
_LEAST_STEPS = 8
_WORK_INTERVAL = 0.001
_RICHEST_IN_EPISODES = 1.0
_MAX_OUTAGES_PER_REPORT = 8
_JITTER = 0.015
_FEEDBACK_TIMEOUT = 1.5
_PLANNED = 0.99  # of the budget: parity that is already promised is still to come


class Adapter:
    def __init__(self, outbound: Coder, settings: Settings, now: float) -> None:
        self.wake_at = inf
        self._outbound = outbound
        self._settings = settings
        self._traffic = Traffic(outbound)
        self._evidence = Evidence(now)
        self._budget = Budget(outbound, now)
        self._governor = Governor()
        self._cap = inf
        self._splitting = SplitTrial()
        self._rhythm = Rhythm()
        self._planner = Planner()
        self._plan = _FIRST_PLAN
        self._planning: Generator[None, None, Plan] | None = None
        self._plan_at = inf
        self._planned_at = -inf
        self._planned_rates = 0.0, 0.0
        self._started_at = inf
        self._option = UNCODED
        self._explained = False
        self._alarmed = outbound.progress().next_slot

    def configure(self, settings: Settings, now: float) -> None:
        if settings != self._settings:
            self._settings = settings
            self._explained = False
            self._plan_soon(now)

    def review(self, answer_overdue_at: float, cap: float, now: float) -> None:
        """Choose the code for the step that starts now."""
        outbound, settings = self._outbound, self._settings
        if cap < self._cap or cap == inf > self._cap:
            self._plan_soon(now)
        self._cap = cap
        if self._started_at == inf:
            self._started_at, self._plan_at = now, now + 1.5 * settings.deadline
        elif now >= self._plan_at and self._planning is None:
            self._start_planning(now)
        self._traffic.sample(now)
        phase = self._evidence.phase(outbound.progress().next_slot, now)
        if now > answer_overdue_at + _FEEDBACK_TIMEOUT:
            ladder = self._plan.no_feedback
        elif phase == PHASES - 1 and self._evidence.is_long_clean(now):
            ladder = self._plan.long_clean
        else:
            ladder = self._plan.phases[phase]
        overhead = settings.overhead
        spare, lump = self._budget.spare(overhead, self._plan is not _FIRST_PLAN, now)
        option = self._governor.choose(ladder, overhead, spare, lump, self._rhythm.rank(now), now)
        if outbound.change_code(option.code, option.source_limit):
            self._option = option

    def handle_timer(self, now: float) -> None:
        self.wake_at = inf
        if self._planning is not None:
            try:
                next(self._planning)
                self.wake_at = now + _WORK_INTERVAL
            except StopIteration as finished:
                self._plan, self._planning = finished.value, None
                self._explain_shortfall(now)

    def note_report(self, report: Report, losses: Losses | None, now: float) -> None:
        gaps = report.gaps()
        if gaps and gaps[-1][1] > self._alarmed:
            self._time_outages([gap for gap in gaps if gap[1] > self._alarmed], now)
            self._alarmed = gaps[-1][1]
            self._evidence.note_alarm(now)
        elif self._shows_outage(report):
            self._evidence.note_alarm(now)
        if losses:
            first, end, gaps, were_ours = losses
            self._evidence.record(first, end, gaps, now)
            if self._splitting.note(
                self._option, first, gaps, self._outbound.progress().next_slot, now
            ):
                self._evidence = Evidence(now)
                self._plan_soon(now)
            elif were_ours:
                self._evidence = Evidence(now)

    def _explain_shortfall(self, now: float) -> None:
        least, overhead = self._plan.least_cost, self._settings.overhead
        if 0 < overhead < least and now - self._started_at > _SETTLING_TIME and not self._explained:
            self._explained = True
            log.info(
                "the cheapest code adds %s to this traffic, so an overhead of %s protects it only "
                "part of the time; a longer deadline or a higher overhead would help",
                format_share(least),
                format_share(overhead),
            )

    def _shows_outage(self, report: Report) -> bool:
        """Whether the receiver has waited so long that later slots should have reached it."""
        newest = self._traffic.sent_at(report.end - 1)
        missing = self._traffic.sent_from(report.end)
        if newest is None or missing is None:
            return False
        return report.clocks.delay / wire.CLOCK_HZ > missing - newest + _JITTER

    def _time_outages(self, gaps: list[tuple[int, int]], now: float) -> None:
        for first, end in gaps[-_MAX_OUTAGES_PER_REPORT:]:
            start, stop = self._traffic.sent_at(first), self._traffic.sent_at(end - 1)
            if start is not None and stop is not None and stop - start >= SHORTEST_OUTAGE:
                self._rhythm.note_outage(max(start, stop - self._settings.deadline), stop, now)

    def _plan_soon(self, now: float) -> None:
        self._planning = None
        self._planned_at = -inf
        self._plan_at = min(self._plan_at, now)

    def _start_planning(self, now: float) -> None:
        outbound, settings, cap = self._outbound, self._settings, self._cap
        # At first often, as the little that is known of the traffic soon doubles.
        self._plan_at = now + min(max(now - self._started_at, settings.deadline), _PLAN_INTERVAL)
        if self._is_plan_fresh(now):
            return
        steps = self._traffic.steps(now)
        if len(steps) >= _LEAST_STEPS or (
            steps and outbound.progress().repair_bytes > ALLOWANCE / 2
        ):
            conditions = Conditions(
                settings.deadline,
                outbound.packet_size,
                outbound.ip_overhead,
                max(settings.overhead, _RICHEST_IN_EPISODES),
                self._splitting.is_allowed(now),
            )
            budget = _PLANNED * min(settings.overhead, cap)
            self._planning = self._planner.work(
                steps, self._evidence, conditions, budget, cap, outbound.code, now
            )
            self._planned_at, self._planned_rates = now, self._traffic.rates(now)
            self.wake_at = now

    def _is_plan_fresh(self, now: float) -> bool:
        age = now - self._planned_at
        return (
            age < min(_LONGEST_PLAN_AGE, self._planned_at - self._started_at)
            and not self._evidence.has_news
            and all(
                isclose(rate, planned, rel_tol=_RATE_TOLERANCE)
                for rate, planned in zip(self._traffic.rates(now), self._planned_rates, strict=True)
            )
        )
