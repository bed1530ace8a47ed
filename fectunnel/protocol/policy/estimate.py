"""Estimates the loss that repair leaves on a link, in microseconds rather than by simulation."""

from collections import defaultdict
from dataclasses import dataclass, replace
from math import exp, sqrt

from fectunnel.codes.parameters import Code

# Fitted to the real decoder, which does better than the guarantee. They only need to rank codes.
_BLOCK_WINDOWS = 2.4
_BLOCK_PER_SOURCE, _BLOCK_PER_PARITY = 0.95, -0.45
_DEADLINE_SLOTS, _DEADLINE_PER_SCATTERED = 2.2, -0.7
_MIXES_LOST_WITH_A_BURST = 0.7  # all in an outage, but none where loss goes by the packet
_LOGISTIC_SCALE = 2.0  # fitted to the real decoder
_ROUNDING = 1 / 12  # the variance that whole numbers of mixes add


@dataclass(frozen=True, slots=True)
class Bursts:
    """A link on which bursts start independently: how many of each length start per slot."""

    rates: tuple[tuple[int, float], ...]  # by ascending length
    crowding: float = 1.0  # below 1, one starts near another that much less often than by chance

    @property
    def loss_rate(self) -> float:
        return sum(length * rate for length, rate in self.rates)

    @property
    def burst_rate(self) -> float:
        return sum([rate for _, rate in self.rates])

    @property
    def mean_length(self) -> float:
        return self.loss_rate / self.burst_rate if self.rates else 1.0

    def at_rate(self, burst_rate: float) -> "Bursts":
        """Return the link with the same lengths, and so many bursts for each slot."""
        whole = self.burst_rate
        return replace(self, rates=tuple((b, r * burst_rate / whole) for b, r in self.rates))

    def up_to(self, longest: int) -> "Bursts":
        rates: defaultdict[int, float] = defaultdict(float)
        for length, rate in self.rates:
            rates[min(length, longest)] += rate
        return replace(self, rates=tuple(rates.items()))

    def in_lane(self, lanes: int) -> "Bursts":
        """Return the link as one of `lanes` interleaved lanes sees it."""
        if lanes == 1:
            return self
        rates: defaultdict[int, float] = defaultdict(float)
        for length, rate in self.rates:
            each, longer = divmod(length, lanes)
            rates[each] += rate * (lanes - longer)
            rates[each + 1] += rate * longer
        kept = sorted(item for item in rates.items() if item[0] and item[1])
        return replace(self, rates=tuple(kept))


def loss_left(code: Code | None, link: Bursts) -> float:
    """Return the share of slots that are not repaired in time."""
    if code is None:
        return link.loss_rate
    link = link.in_lane(code.lanes)
    if code.B == code.T and code.N == 1:
        return left_by_repetition(link, code.T)
    # A burst that fits is still lost if its neighbours overfill the block, or take the few
    # parities that its first symbols get before their deadline.
    block = _BLOCK_PER_SOURCE * code.k + _BLOCK_PER_PARITY * code.B
    in_block = _at_most(link, max(block, 0.5), code.B)
    exposed = code.T - code.B + _DEADLINE_SLOTS + _DEADLINE_PER_SCATTERED * code.N
    in_deadline = _at_most(link, max(exposed, code.N), code.N)
    left = 0.0
    for length, rate in link.rates:
        if length > code.B:
            left += rate * (length - code.T if code.B == code.T else length)
            continue
        repaired = in_block[code.B - length] ** _BLOCK_WINDOWS
        if code.B > code.N:
            repaired *= in_deadline[max(code.N - length, 0)]
        left += rate * length * max(1 - repaired, 0)
    return left


def left_by_repetition(link: Bursts, span: float) -> float:
    """Only losing both copies hurts."""
    both = link.loss_rate * link.crowding
    return sum(rate * (max(b - span, 0) + min(b, span) * both) for b, rate in link.rates)


def left_by_mixes(link: Bursts, span: float, mixes_per_slot: float) -> float:
    """A burst is repaired if the mixes that arrive within its deadline outnumber it and the other
    losses in the window. Those are taken to follow a bell curve with heavy tails."""
    loss = link.loss_rate * link.crowding
    mixes = mixes_per_slot * span
    nearby = [(b, rate * span * link.crowding) for b, rate in link.rates if b <= mixes + 1]
    spare = mixes * (1 - loss) - sum(b * count for b, count in nearby) + 0.5
    spread = sqrt(sum(b * b * count for b, count in nearby) + mixes * loss + _ROUNDING)
    left = 0.0
    for length, rate in link.rates:
        needed = length + (length - 1) * mixes_per_slot * _MIXES_LOST_WITH_A_BURST
        repaired = 1 / (1 + exp(min(_LOGISTIC_SCALE * (needed - spare) / spread, 50)))
        # With under one mix in a window, only so many sources are in any.
        left += rate * length * (1 - min(repaired, mixes / length))
    return left


def _at_most(link: Bursts, slots: float, count: int) -> list[float]:
    """Return the chance of at most 0, 1, ... count-1 losses in `slots` (Panjer's recursion)."""
    slots *= link.crowding
    weights = [(length, length * rate * slots) for length, rate in link.rates if length < count]
    exactly = [exp(-slots * link.burst_rate)]
    at_most = exactly[:]
    for total in range(1, count):
        ways = [weight * exactly[total - length] for length, weight in weights if length <= total]
        exactly.append(sum(ways) / total)
        at_most.append(at_most[-1] + exactly[-1])
    return at_most
