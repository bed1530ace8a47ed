"""What to send ahead of need: nothing, mixes, a streaming code, or a copy of everything.

Loss often comes in episodes, so the link is two links: one in the *alert* that follows any sign of
loss, and one in the *calm*. For each, the policy records the bursts and estimates what every scheme
would leave. It then buys the steps that save the most loss for their bytes, until the budget is
spent or the next step is not worth its price.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from functools import partial
from math import ceil, exp
from typing import NamedTuple

from fectunnel import limits
from fectunnel.protocol.path.losses import Losses
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.policy import schemes
from fectunnel.protocol.policy.alarm import Alarm
from fectunnel.protocol.policy.estimate import Bursts
from fectunnel.protocol.policy.evidence import Evidence
from fectunnel.protocol.policy.schemes import NOTHING, Scheme
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.repair.budget import AVERAGING_TIME
from fectunnel.protocol.timing import GAIN, HEADROOM

# Doubling the bytes must save at least this share of the datagrams, or it buys nothing.
PRICE = 0.001
# On recorded Wi-Fi, most losses come within two seconds of another.
ALERT_TIME = 2.0
# So many bursts tell their rate to a tenth, and so many slots tell calm from luck.
SAMPLE = 100
# Evidence fades by e over this much of its phase, or over a sample of bursts.
MEMORY_TIME = 30.0
# Until an alert has its own evidence, it is taken to hold one outage of each of these lengths, in
# deadlines, with this weight. So the first loss gets the strongest answer.
ASSUMED_OUTAGES = (0.1, 0.4, 0.8)
ASSUMED_WEIGHT = 0.3
# The budget's savings are spent over this long, a little more than one alert.
SPENDING_TIME = 3.0
# Bytes spent in a calm may be missed in the next alert. So while the savings are low, they must
# gain this share of what an alert's bytes do.
THRIFT = 0.25
# The costs to consider, besides the budget itself. Each is about 1.5 times the last.
SHARES = (0.05, 0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 1.0)
# Planning for the whole budget would overdraw it now and then, and leave moments bare.
PLANNED_SHARE = 0.98
# Estimates cost about a millisecond, so they are renewed this often, or on clearly more to go by.
ESTIMATE_INTERVAL = 1.0

_CALM, _ALERT = range(2)

Ladder = list[tuple[Scheme, float]]  # by ascending cost, each with the loss that it leaves


class Means(NamedTuple):
    """What repair ahead of need may use. Shares are of the application's bytes."""

    overhead: float
    savings: float  # the budget's, in seconds of traffic
    room: float  # the share that the link can take
    may_mix: bool
    may_code: bool
    may_repeat: bool
    spare_time: float | None  # the path's, if copies on demand come in time


class Policy:
    def __init__(self, model: PathModel) -> None:
        self.alarm = Alarm(model)
        self._model = model
        self._evidence = Evidence(), Evidence()
        self._ladders: list[Ladder] = [[(NOTHING, 0.0)]] * 2
        self._chosen = [NOTHING, NOTHING]
        self._estimated_at: float | None = None
        self._slot_rate = self._markup = 1.0
        self._basis = 0.0, 0.0  # of the last estimate: the bursts, and the share to spend
        self._alert_share = 0.0
        self._gaps_end = 0
        self._phases = deque([(0, _CALM)], maxlen=limits.MAX_PHASES)  # from which slot on

    def choose(self, next_slot: int, is_silent: bool, now: float) -> Scheme:
        """A peer that has fallen silent may be behind an outage, so that is an alert too."""
        self.alarm.note_queue(now)
        phase = _ALERT if is_silent or self.alarm.is_on(now) else _CALM
        if phase != self._phases[-1][1]:
            self._phases.append((next_slot, phase))
        return self._chosen[phase]

    def loss(self, now: float) -> float:
        """Return how often a burst starts, per slot, or 0 if none has for a long while."""
        if self.alarm.lost_at is None or now - self.alarm.lost_at > MEMORY_TIME:
            return 0.0
        count = sum(evidence.count for evidence in self._evidence)
        return (count + 0.01) / (sum(evidence.slots for evidence in self._evidence) + SAMPLE)

    def note_losses(self, losses: Losses, now: float) -> None:
        """Credit each slot to the phase that it was sent in."""
        if losses.were_ours:
            self._evidence, self._estimated_at = (Evidence(), Evidence()), None
            return
        gaps = [] if self._model.met_a_queue(now) else losses.gaps  # repair cannot mend a full link
        # No scheme repairs more of an outage than its last deadline, however long it is.
        longest = ceil(2 * self._model.deadline * self._slot_rate)
        phases, first = self._phases, losses.first
        while first < losses.end:
            at = bisect_right(phases, (first, _ALERT))
            end = min(phases[at][0], losses.end) if at < len(phases) else losses.end
            phase = phases[max(at - 1, 0)][1]
            lengths, near = [], 0
            for start, stop in (gap for gap in gaps if first <= gap[0] < end):
                lengths.append(min(stop - start, longest))
                near, self._gaps_end = near + (start - self._gaps_end <= self._reach), stop
            seconds = (end - first) / self._slot_rate
            fading = max(seconds / MEMORY_TIME, len(lengths) / SAMPLE)
            self._evidence[phase].record(end - first, lengths, near, fading)
            self._alert_share += (phase - self._alert_share) * min(seconds / SPENDING_TIME, 1)
            first = end

    def note_cost(self, scheme: Scheme, share: float, seconds: float) -> None:
        """Take the share that it added to so many seconds of traffic. Uneven sizes widen a code's
        parity, and uneven times add fillers. While no code runs, that is slowly forgotten."""
        if scheme.code and scheme.cost:
            weight = min(seconds / ESTIMATE_INTERVAL, 2 * GAIN)
            self._markup = max(self._markup * (1 + (share / scheme.cost - 1) * weight), 1.0)
        else:
            self._markup = 1 + (self._markup - 1) * exp(-seconds / MEMORY_TIME)

    def review(self, traffic: Traffic, means: Means, is_silent: bool, now: float) -> None:
        self._slot_rate = traffic.slot_rate
        self.alarm.duration = max(ALERT_TIME, SAMPLE / traffic.slot_rate)
        lost_at, estimated_at = self.alarm.lost_at, self._estimated_at
        if not is_silent and (lost_at is None or now - lost_at > 4 * MEMORY_TIME):
            self._chosen = [NOTHING, NOTHING]  # nothing is left of the last loss to plan for
            return
        bursts = sum(evidence.count for evidence in self._evidence)
        is_fresh = estimated_at is not None and now - estimated_at <= ESTIMATE_INTERVAL
        news = bursts, min(means.room, means.overhead)
        if not is_fresh or any(
            new > HEADROOM * old for new, old in zip(news, self._basis, strict=True)
        ):
            self._estimated_at, self._basis = now, news
            for phase in (_CALM, _ALERT):
                link = self._link(phase, traffic)
                # A code protects only what follows its start, so it suits a phase that lasts.
                lasts = phase == _CALM or self._alert_share > 0.5
                offers = partial(_offers, traffic, link, means, lasts, self._markup)
                self._ladders[phase] = _ladder(offers, traffic, link, means, self._chosen[phase])
        if all(len(ladder) == 1 for ladder in self._ladders):
            self._chosen = [NOTHING, NOTHING]
            return
        overhead, savings = means.overhead, means.savings
        # Savings that would not last until the next estimate buy no dearer scheme. A change of
        # code pays for the old one too, for a deadline, and so does its end.
        reserve = (ESTIMATE_INTERVAL + 2 * traffic.deadline) * overhead
        planned, savings = PLANNED_SHARE * overhead, max(savings - reserve, 0)
        dearest = min(planned + savings / ESTIMATE_INTERVAL, means.room)
        # Beyond about a copy of everything, bytes gain too little to be worth the savings.
        dearest = min(dearest, max(overhead, HEADROOM * SHARES[-1]))
        scarcity = max(1 - savings / (overhead * AVERAGING_TIME), 0) if overhead else 1.0
        self._chosen = self._buy(planned + savings / SPENDING_TIME, dearest, scarcity)

    @property
    def _reach(self) -> float:
        """The slots within which one burst can spoil the repair of another."""
        return 3 * self._model.deadline * self._slot_rate

    def _link(self, phase: int, traffic: Traffic) -> Bursts:
        calm, alert = self._evidence
        if phase == _CALM:
            # A calm has too few bursts to show their lengths, and at first even their rate.
            both = (calm + alert).link({}, SAMPLE, self._reach)
            return both.at_rate((calm.count + SAMPLE * both.burst_rate) / (calm.slots + SAMPLE))
        span = traffic.slot_rate * traffic.deadline
        weight = ASSUMED_WEIGHT / (1 + alert.count)
        assumed = {max(int(span * length), 1): weight for length in ASSUMED_OUTAGES}
        return alert.link(assumed, weight * ALERT_TIME * traffic.slot_rate, self._reach)

    def _buy(self, affordable: float, dearest: float, scarcity: float) -> list[Scheme]:
        """The mean cost must be `affordable`, and no scheme may cost more than `dearest`."""
        ladders, places = self._ladders, [0, 0]
        weights = 1 - self._alert_share, self._alert_share
        prices = max(PRICE, THRIFT * scarcity * _mean_gain(ladders[_ALERT])), PRICE
        while True:
            steps = [(*_best_step(ladders[at], places[at], dearest), at) for at in (_CALM, _ALERT)]
            worthwhile = [step for step in steps if step[0] >= prices[step[2]]]
            if not worthwhile:
                break
            _, place, phase = max(worthwhile)
            ladder = ladders[phase]
            affordable -= weights[phase] * (ladder[place][0].cost - ladder[places[phase]][0].cost)
            if affordable < -1e-9:
                break
            places[phase] = place
        return [ladder[place][0] for ladder, place in zip(ladders, places, strict=True)]


def _mean_gain(ladder: Ladder) -> float:
    """Return the loss saved per byte by the scheme that leaves least."""
    scheme, left = min(ladder, key=lambda rung: rung[1])
    return (ladder[0][1] - left) / scheme.cost if scheme.cost else 0.0


def _best_step(ladder: Ladder, place: int, dearest: float) -> tuple[float, int]:
    """Return the most loss saved per byte by a dearer scheme, and its place."""
    scheme, left = ladder[place]
    steps = (
        ((left - dearer_left) / (dearer.cost - scheme.cost), at)
        for at, (dearer, dearer_left) in enumerate(ladder)
        if scheme.cost < dearer.cost <= dearest
    )
    return max(steps, default=(0.0, place))


def _offers(
    traffic: Traffic, link: Bursts, means: Means, lasts: bool, markup: float
) -> list[Scheme]:
    most = PLANNED_SHARE * min(means.overhead, means.room)
    shares = [*SHARES, most] if most else []
    offers = schemes.mixes(traffic, link, shares) if means.may_mix else []
    if means.spare_time is None:  # or copies on demand already deal with bursts, for fewer bytes
        if means.may_code and (lasts or not means.may_repeat):
            costs = [*SHARES, most / markup] if most else []
            codes = schemes.codes(traffic, link, costs, not means.may_mix)
            offers += [scheme._replace(cost=scheme.cost * markup) for scheme in codes]
        offers += [schemes.repetition(traffic)] if means.may_repeat else []
    return offers


def _ladder(
    offers: Callable[[], list[Scheme]],
    traffic: Traffic,
    link: Bursts,
    means: Means,
    current: Scheme,
) -> Ladder:
    # What copies on demand leave: each try fails about as often as a burst starts.
    tries = 0 if means.spare_time is None else 1 + (means.spare_time > traffic.deadline / 10)
    unrepaired = link.burst_rate**tries
    ladder = [(NOTHING, link.loss_rate * unrepaired)]
    if ladder[0][1] < PRICE * SHARES[0]:
        return ladder
    for scheme in sorted(offers(), key=lambda scheme: scheme.cost):
        left = scheme.loss_left(traffic, link)
        if scheme.code != current.code:  # estimates are rough, and a code must drain
            left += GAIN * min(left, link.loss_rate - left)
        ladder.append((scheme, left * unrepaired))
    return ladder
