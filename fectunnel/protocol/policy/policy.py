"""What to send ahead of need: nothing, mixes, a streaming code, or a copy of everything.

Loss often comes in episodes, so the link is two links: one in the *alert* that follows any sign of
loss, and one in the *calm*. For each, the policy records the bursts and estimates what every scheme
would leave. It then buys the steps that save the most loss for their bytes, until the budget is
spent or the next step is not worth its price.
"""

from bisect import bisect_right
from collections import deque
from math import inf

from fectunnel.protocol.path.path import Losses
from fectunnel.protocol.policy import schemes
from fectunnel.protocol.policy.estimate import Bursts
from fectunnel.protocol.policy.evidence import Evidence
from fectunnel.protocol.policy.schemes import NOTHING, Scheme
from fectunnel.protocol.policy.traffic import Traffic
from fectunnel.protocol.repair.budget import AVERAGING_TIME

# Doubling the bytes must save at least this share of the datagrams, or it buys nothing.
PRICE = 0.001
# On recorded Wi-Fi, most losses come within two seconds of another. A slow stream must also see
# enough slots arrive to tell calm from luck.
ALERT_TIME = 2.0
ALERT_SLOTS = 100
# Evidence fades by e over this much of its phase, or over this many bursts, which tell the rate
# to a tenth.
MEMORY_TIME = 30.0
MEMORY_BURSTS = 100
FORGETTING_TIME = 4 * MEMORY_TIME  # without any loss: nothing is left of it to plan for
# Until an alert has its own evidence, it is taken to hold one outage of each of these lengths, in
# deadlines, in so many seconds. So the first loss gets the strongest answer.
ASSUMED_OUTAGES = (0.1, 0.4, 0.8)
ASSUMED_TIME = 2.0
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
# Savings below this many seconds' earnings buy no dearer scheme: it would soon be cut off, and
# each change of code leaves slots bare.
RESERVE = 1.0
# A mix that rides is lost with its data. That costs more than headers do, unless bursts are
# longer than this on average, and would take its own packet too.
BURSTY = 1.25
# A change of scheme must promise this much less loss, as estimates are rough and a code must drain.
LOYALTY = 0.9
# Estimates cost about a millisecond, so they are renewed this often, or on a quarter more bursts.
ESTIMATE_INTERVAL = 1.0
NEWS = 1.25

_CALM, _ALERT = 0, 1
_MAX_PHASE_CHANGES = 64

Ladder = list[tuple[Scheme, float]]  # by ascending cost, each with the loss that it leaves


class Policy:
    def __init__(self) -> None:
        self._evidence = Evidence(), Evidence()
        self._ladders: list[Ladder] = [[(NOTHING, 0.0)]] * 2
        self._chosen = [NOTHING, NOTHING]
        self._alarmed_at = self._lost_at = self._estimated_at = -inf
        self._alert_time = ALERT_TIME
        self._slot_rate = 1.0
        self._bursts_estimated = 0.0
        self._alert_share = 0.0
        self._phases = deque([(0, _CALM)], maxlen=_MAX_PHASE_CHANGES)  # from which slot on

    def scheme(self, next_slot: int, is_silent: bool, now: float) -> Scheme:
        """A peer that has fallen silent may be behind an outage, so that is an alert too."""
        phase = _ALERT if is_silent or now - self._alarmed_at < self._alert_time else _CALM
        if phase != self._phases[-1][1]:
            self._phases.append((next_slot, phase))
        return self._chosen[phase]

    def raise_alarm(self, now: float) -> bool:
        """Return whether this ends a calm."""
        was_calm = now - self._alarmed_at >= self._alert_time
        self._alarmed_at = now
        return was_calm

    def call_off_alarm(self) -> None:
        self._lost_at, self._alarmed_at = max(self._lost_at, self._alarmed_at), -inf

    def loss(self, now: float) -> float:
        """Return how often a burst starts, per slot, or 0 if none has for a long while."""
        if now - max(self._lost_at, self._alarmed_at) > MEMORY_TIME:
            return 0.0
        count = sum(evidence.count for evidence in self._evidence)
        return (count + 0.01) / (sum(evidence.slots for evidence in self._evidence) + ALERT_SLOTS)

    def note_losses(self, losses: Losses, now: float) -> None:
        """Credit each slot to the phase that it was sent in."""
        if losses.were_ours:
            self._evidence, self._estimated_at = (Evidence(), Evidence()), -inf
            return
        gaps = [] if losses.met_a_queue else losses.gaps  # repair cannot mend a full link
        self._lost_at = now if gaps else self._lost_at
        phases, first = self._phases, losses.first
        while first < losses.end:
            at = bisect_right(phases, (first, inf))
            end = min(phases[at][0], losses.end) if at < len(phases) else losses.end
            phase = phases[max(at - 1, 0)][1]
            lengths = [stop - start for start, stop in gaps if first <= start < end]
            seconds = (end - first) / self._slot_rate
            fading = max(seconds / MEMORY_TIME, len(lengths) / MEMORY_BURSTS)
            self._evidence[phase].record(end - first, lengths, fading)
            self._alert_share += (phase - self._alert_share) * min(seconds / SPENDING_TIME, 1)
            first = end

    def review(
        self,
        traffic: Traffic,
        overhead: float,
        savings: float,
        may_mix: bool,
        may_repeat: bool,
        room: float,
        is_silent: bool,
        now: float,
    ) -> None:
        """`savings` are the budget's, in seconds of traffic. For `room`, see the Resender."""
        self._slot_rate = traffic.slot_rate
        self._alert_time = max(ALERT_TIME, ALERT_SLOTS / traffic.slot_rate)
        if not is_silent and now - max(self._alarmed_at, self._lost_at) > FORGETTING_TIME:
            self._chosen = [NOTHING, NOTHING]
            return
        bursts = sum(evidence.count for evidence in self._evidence)
        if now - self._estimated_at > ESTIMATE_INTERVAL or bursts > NEWS * self._bursts_estimated:
            self._estimated_at, self._bursts_estimated = now, bursts
            for phase in (_CALM, _ALERT):
                link = self._link(phase, traffic)
                # A code protects only what follows its start, so it suits a phase that lasts.
                lasts = phase == _CALM or self._alert_share > 0.5
                offers = _offers(traffic, link, overhead, may_mix, may_repeat, room, lasts)
                self._ladders[phase] = _ladder(offers, traffic, link, room, self._chosen[phase])
        # A change of code pays for the old one too, for a deadline, and so does its end.
        reserve = (RESERVE + 2 * traffic.deadline) * overhead
        planned, savings = PLANNED_SHARE * overhead, max(savings - reserve, 0)
        dearest = planned + savings / ESTIMATE_INTERVAL
        scarcity = max(1 - savings / (overhead * AVERAGING_TIME), 0) if overhead else 1.0
        self._chosen = self._buy(planned + savings / SPENDING_TIME, dearest, scarcity)

    def _link(self, phase: int, traffic: Traffic) -> Bursts:
        if phase == _CALM:
            return self._evidence[phase].link({}, ALERT_SLOTS)
        span = traffic.slot_rate * traffic.deadline
        weight = ASSUMED_WEIGHT / (1 + self._evidence[phase].count)
        assumed = {max(int(span * length), 1): weight for length in ASSUMED_OUTAGES}
        return self._evidence[phase].link(assumed, weight * ASSUMED_TIME * traffic.slot_rate)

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
    traffic: Traffic,
    link: Bursts,
    overhead: float,
    may_mix: bool,
    may_repeat: bool,
    room: float,
    lasts: bool,
) -> list[Scheme]:
    shares = [*SHARES, PLANNED_SHARE * overhead] if overhead else []
    rides = traffic.is_tiny and link.mean_length > BURSTY
    offers = list(schemes.mixes(shares, rides)) if may_mix else []
    if room < 0:  # or copies on demand already deal with bursts, for fewer bytes
        if lasts or not may_repeat:
            offers += schemes.codes(traffic, shares, may_split=not may_mix)
        offers += [schemes.repetition(traffic)] if may_repeat else []
    return offers


def _ladder(
    offers: list[Scheme], traffic: Traffic, link: Bursts, room: float, current: Scheme
) -> Ladder:
    # What copies on demand leave: each try fails about as often as a burst starts.
    tries = 0 if room < 0 else 1 + (room > traffic.deadline / 10)
    unrepaired = sum(rate for _, rate in link.rates) ** tries
    ladder = [(NOTHING, link.loss_rate * unrepaired)]
    if ladder[0][1] < PRICE * SHARES[0]:
        return ladder
    for scheme in sorted(offers, key=lambda scheme: scheme.cost):
        left = scheme.loss_left(traffic, link)
        if scheme.code != current.code:
            left += (1 - LOYALTY) * min(left, link.loss_rate - left)
        ladder.append((scheme, left * unrepaired))
    return ladder
