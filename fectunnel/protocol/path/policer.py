"""Finds the rate of a link that drops what is too much without queueing it first.

That is a policer, or a queue too short to see. Its loss looks random, but it delivers no more when
it is given more. So when repair fails, and the link loses most of what repair adds, repair stops
for a trial. What the link loses then is its noise, and the rest was the rate's doing.

A *spaced* slot follows a pause in which the link could have sent it, so only noise can take it.
If those are still spared in the trial, data alone is too much. With another path to take its
excess, data alone can also start a trial.
"""

from math import exp, sqrt
from typing import NamedTuple

from fectunnel.protocol.least_delay import STEADY_SECONDS
from fectunnel.protocol.timing import HEADROOM

FEW_SLOTS = 50  # loss is judged over at least this many, and a second
_TOLERATED = 0.025  # of the datagrams: repair that leaves less is doing its job
_TELLING_LOSSES = 6  # that a verdict needs
_LONGEST_HOLD = 64.0  # seconds before a limit starts to rise
_RISE = 0.1  # a second


class Spell(NamedTuple):
    """Some consecutive slots, and all else that was sent among them."""

    time: float = 0.0
    size: float = 0.0
    repair: float = 0.0
    slots: float = 0.0
    lost: float = 0.0  # in proportion to the bytes lost, if the peer counts those
    given_up: float = 0.0  # datagrams, in the same measure
    spaced: float = 0.0  # slots that followed a pause, which a full link would have let through
    spaced_lost: float = 0.0
    gaps: float = 0.0

    @property
    def loss(self) -> float:
        return self.lost / self.slots if self.slots else 0.0

    @property
    def delivery_rate(self) -> float:
        return self.size * (1 - self.loss) / self.time if self.time else 0.0

    @property
    def noise(self) -> float:
        """The loss that no rate accounts for."""
        return self.spaced_lost / (self.spaced + 2)

    @property
    def spares_spaced(self) -> bool:
        return _is_clearly_over(self.loss * self.spaced, self.spaced_lost)

    def then(self, more: "Spell", kept: float = 1.0) -> "Spell":
        return Spell(*[old * kept + new for old, new in zip(self, more, strict=True)])


class Policer:
    def __init__(self) -> None:
        self.rate: float | None = None  # bytes a second
        self.recent = Spell()  # or all of the trial
        self._longer = Spell()  # shows milder harm
        self.is_proved = False
        self.may_divert = False  # data that exceeds a limit can take another path
        self._suspect: Spell | None = None  # while it is on trial
        self.noise = self._cut_at = 0.0
        self._hold: float = STEADY_SECONDS

    def is_on_trial(self, now: float) -> bool:
        """A trial of thin traffic may never tell, so it lasts no longer than a limit is held."""
        return self._suspect is not None and now < self._cut_at + self._hold

    @property
    def tries_data(self) -> bool:
        """Whether the limit is on trial for what data did to the link, and so spares repair."""
        suspect = self._suspect
        return suspect is not None and suspect.repair < suspect.loss / 4 * suspect.size

    def note(self, more: Spell, sent_at: float, now: float, is_far: bool = False) -> bool:
        """Return True if this proves that repair caused the loss.

        On a near link, copies follow loss at once, and so crowd into its bursts. Only on one that
        `is_far` does it mean something that spaced slots are spared.
        """
        if self._suspect is not None:
            return sent_at >= self._cut_at and self._try(self._suspect, more, now)
        is_rising = self.rate is not None and now > self._cut_at + self._hold
        if self.rate is not None and is_rising:
            rate = self.rate * (1 + _RISE * min(more.time, 1.0))
            self._limit(rate if rate * self.recent.time <= 2 * self.recent.size else None)
        if now > self._cut_at + self._hold + _LONGEST_HOLD:
            self.noise, self._hold = 0.0, STEADY_SECONDS
        fading = min(more.time, more.slots / FEW_SLOTS)
        has_changed = _is_clearly_over(more.lost, 2 * self.recent.loss * more.slots)
        recent = self.recent = self.recent.then(more, 0.0 if has_changed else exp(-fading))
        self._longer = self._longer.then(more, exp(-fading / STEADY_SECONDS))
        if self.rate is not None and recent.delivery_rate > HEADROOM * self.rate:
            self._limit(None)  # data alone has shown that the limit is gone
        if _is_clearly_over(self.noise * recent.slots, recent.lost):
            self.noise = recent.loss
        spells = (recent, self._longer) if is_far else (recent,)
        if suspect := next((each for each in spells if self._is_suspect(each, is_far)), None):
            if self.is_proved and is_rising:
                self._hold = min(2 * self._hold, _LONGEST_HOLD)
            self._suspect, self._cut_at = suspect, now
            self.recent = self._longer = Spell()
            self._limit(suspect.delivery_rate)
        return False

    def _is_suspect(self, spell: Spell, is_far: bool) -> bool:
        if not (self._optional(spell) and spell.time and spell.loss < 1):
            return False
        if spell.lost < _TELLING_LOSSES:  # a trial would find chance guilty, as it rarely repeats
            return False
        noise = max(self.noise, spell.noise)
        excess = (spell.loss - noise) / (1 - noise)
        share = self._optional(spell)
        spares = spell.spares_spaced
        is_telling = is_far and spares
        tolerated = min(spell.loss / 4, _TOLERATED) / (4 if is_telling else 1)
        fails = _is_clearly_over(spell.given_up, max(tolerated, noise / 2) * spell.slots)
        fails |= _is_clearly_over(spell.lost, spell.slots / 2)  # a long deadline hides it at first
        fails |= self._diverts(spell) and _is_clearly_over(spell.lost, 2 * _TOLERATED * spell.slots)
        return (
            ((excess > share / 2 and (fails or spares)) or (is_telling and fails))
            and share > spell.loss / 4
            and _is_clearly_over(spell.lost, noise * spell.slots)
        )

    def _optional(self, spell: Spell) -> float:
        """Return the share of its bytes that a trial could keep off the link."""
        repair = spell.repair / spell.size if spell.size else 0.0
        return max(repair, spell.loss) if self._diverts(spell) else repair

    def _diverts(self, spell: Spell) -> bool:
        """A few gaps may be short outages."""
        return self.may_divert and spell.gaps >= _TELLING_LOSSES

    def _try(self, suspect: Spell, more: Spell, now: float) -> bool:
        share = self._optional(suspect)
        if more.repair <= share / 2 * more.size:  # or a code is still draining
            self.recent = self.recent.then(more)
        lean, most_caused = self.recent, min(share, suspect.loss)
        expected = suspect.loss * lean.slots  # if it were all noise
        # Data alone may be too much. That is no noise, unless repair had mended most of it.
        is_full = lean.spares_spaced and suspect.given_up > lean.loss / 2 * suspect.slots
        noise = min(lean.noise if is_full else lean.loss, suspect.loss)
        passed = (1 - suspect.loss) / (1 - noise)  # the share that the rate let through
        is_guilty = is_full or _is_clearly_over(expected, lean.lost)
        is_innocent = passed > 1 - most_caused / 4 and lean.lost >= _TELLING_LOSSES
        has_told = expected >= _TELLING_LOSSES and (is_guilty or is_innocent)
        if not has_told and expected < FEW_SLOTS and self.is_on_trial(now):
            return False
        self._suspect, self.recent, self.noise, self._cut_at = None, Spell(), noise, now
        is_proof = is_guilty and passed < 1 - most_caused / 2
        self.is_proved |= is_proof
        # Bursts can fill a short queue at less than its rate, so repair that did harm stays off.
        if suspect.given_up > noise * suspect.slots:
            passed, is_guilty = min(passed, 1 - share), not is_innocent
        self._limit(passed * suspect.size / suspect.time if is_guilty else None)
        return is_proof

    def _limit(self, rate: float | None) -> None:
        self.rate = rate
        self.is_proved &= rate is not None


def _is_clearly_over(count: float, expected: float) -> bool:
    return count > expected + 2 * sqrt(expected) + 2
