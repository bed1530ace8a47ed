"""Finds the rate of a link that drops what is too much without queueing it first.

That is a policer, or a queue too short to see. Its loss looks random, but it delivers no more when
it is given more. So when repair fails, and the link loses most of what repair adds, repair is held
to what the link delivered. If the loss then falls, the limit is real.
"""

from math import hypot, sqrt
from operator import add
from typing import NamedTuple

_TELLING_GAPS = 12
_SHORTEST_SPELL = 0.4  # seconds: what is given up is told a little after what is lost
_LONGEST_SPELL = 3.0  # with this and the next, fewer gaps are no sign of a full link
_MOST_SLOTS = 150
_COPING = 0.25  # repair that leaves less than this of the loss is doing its job
_HEADROOM = 0.95
_FIRST_HOLD = 4.0  # of a limit, before it starts to rise; it doubles each time that proves wrong
LONGEST_HOLD = 64.0
_RISE = 0.1  # a second
_TELLING = 5  # deviations: the loss that repair may have caused must be this far beyond chance
_LONGEST_DEBT = 0.25  # seconds: what a policer cannot take is dropped, not owed


class Spell(NamedTuple):
    """Some consecutive slots, and all else that was sent among them."""

    time: float = 0.0
    size: float = 0.0
    repair: float = 0.0
    slots: int = 0
    lost: int = 0
    gaps: int = 0
    given_up: float = 0.0  # of those lost

    @property
    def loss(self) -> float:
        return self.lost / self.slots

    @property
    def repair_share(self) -> float:
        return self.repair / self.size

    @property
    def deviation(self) -> float:
        """Of the loss, by chance."""
        return sqrt(self.loss * (1 - self.loss) / self.slots)

    @property
    def is_lean(self) -> bool:
        return self.repair_share < _COPING * self.loss

    @property
    def is_lossy(self) -> bool:
        return self.gaps >= _TELLING_GAPS and self.time >= _SHORTEST_SPELL

    @property
    def is_telling(self) -> bool:
        """Whether it is long enough for a trial to show any loss that its repair caused."""
        return self.is_lean or self.repair_share * (1 - self.loss) > _TELLING * self.deviation

    @property
    def delivery_rate(self) -> float:
        return self.size * (1 - self.loss) / self.time


class Policer:
    def __init__(self) -> None:
        self.rate: float | None = None  # bytes a second
        self.is_proved = False
        self.paid_until = 0.0  # when what has been sent will have been earned at that rate
        self._spell = Spell()
        self._suspect = Spell()  # the one that set the limit
        self._delivered = 0.0  # bytes a second, when the limit was last met
        self._innocent: Spell | None = None  # one that lost as much with less repair
        self._hold = _FIRST_HOLD
        self._changed_at = 0.0

    def charge(self, size: float, now: float) -> None:
        if self.rate is not None:
            self.paid_until = min(max(self.paid_until, now) + size / self.rate, now + _LONGEST_DEBT)

    def note(self, more: Spell, sent_at: float, now: float) -> bool:
        """Return True if this proves that repair caused the loss."""
        if self.rate is not None and self.is_proved and now > self._changed_at + self._hold:
            self.rate *= 1 + _RISE * min(more.time, 1.0)
            if self.rate * more.time > 2 * more.size:
                self.rate, self.is_proved = None, False
        if self.rate is not None and sent_at < self._changed_at:
            return False
        spell = self._spell = Spell(*map(add, self._spell, more))
        is_ripe = spell.is_lossy and (self.is_proved or spell.is_telling)
        if not (is_ripe or (spell.time > _LONGEST_SPELL and spell.slots > _MOST_SLOTS)):
            return False
        self._spell = Spell()
        if self.rate is not None and not self.is_proved:
            return self._judge(spell, now)
        if self._is_suspect(spell, now):
            self._limit(spell, now)
        elif self.rate is not None:
            self.rate = max(self.rate, _HEADROOM * spell.delivery_rate)
            if spell.delivery_rate > self._delivered / _HEADROOM:
                self._hold = _FIRST_HOLD  # the limit has moved
        elif self._innocent and spell.is_lean:
            self._innocent = spell
        return False

    def _is_suspect(self, spell: Spell, now: float) -> bool:
        """The more of its bytes the link loses, the less repair has to fail by."""
        if not spell.is_lossy or spell.is_lean or spell.repair_share > 2 * spell.loss:
            return False
        tolerated = _COPING * max(spell.repair_share / spell.loss, 1) * spell.lost
        if spell.given_up <= tolerated + 2 * sqrt(tolerated):
            return False
        innocent = self._innocent if now < self._changed_at + LONGEST_HOLD else None
        return innocent is None or _loses_more(spell, innocent)

    def _limit(self, spell: Spell, now: float) -> None:
        """A limit that is met again where it was needs no new trial."""
        self.rate, self._innocent, self._changed_at = _HEADROOM * spell.delivery_rate, None, now
        if self.is_proved and self.rate < self._delivered < spell.delivery_rate / _HEADROOM:
            self._hold = min(2 * self._hold, LONGEST_HOLD)
        else:
            self._suspect, self.is_proved = spell, False

    def _judge(self, lean: Spell, now: float) -> bool:
        self.is_proved = _loses_more(self._suspect, lean)
        if not self.is_proved:
            self.rate, self._innocent, self._changed_at = None, lean, now
            return False
        # While data alone meets the limit, it shows without any probing when that has moved.
        expected = self._suspect.delivery_rate
        is_met = lean.is_lossy and lean.delivery_rate > _HEADROOM**2 * expected
        self._delivered = lean.delivery_rate if is_met else expected
        self._hold = LONGEST_HOLD if is_met else _FIRST_HOLD
        return True


def _loses_more(padded: Spell, lean: Spell) -> bool:
    """Whether the loss is nearer to what a full link would give than to what a noisy one would."""
    caused = (1 - lean.loss) * (padded.repair_share - lean.repair_share)
    return padded.loss - lean.loss > max(caused / 2, 2 * hypot(padded.deviation, lean.deviation))
