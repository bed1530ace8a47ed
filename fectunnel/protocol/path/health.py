"""Whether a path is delivering now, and how well it has lately."""

from math import exp, inf

_MEMORY = 4.0  # seconds: trouble comes in episodes of about this length
_SILENCE = 0.3  # the trouble that one silence counts as
_LOSS_WEIGHT = 5  # a path that loses a fifth has all the trouble there is


class Health:
    def __init__(self, now: float) -> None:
        self.suspect_since = inf  # an answer was overdue, and nothing has arrived since
        self.answered_at = now
        self.awaiting_since = inf  # when the oldest packet that should be answered left
        self._trouble = 0.0
        self._troubled_at = now

    def trouble(self, now: float) -> float:
        """From 0 to 1."""
        return self._trouble * exp((self._troubled_at - now) / _MEMORY)

    def note_silence(self, now: float) -> None:
        if self.suspect_since == inf:
            self.suspect_since = now
            self._set_trouble(self.trouble(now) + _SILENCE, now)

    def note_loss(self, share: float, now: float) -> None:
        self._set_trouble(max(self.trouble(now), _LOSS_WEIGHT * share), now)

    def note_answer(self, is_news: bool, now: float) -> None:
        """An answer has come back over this path. It is news if it tells of a further packet."""
        self.awaiting_since, self.answered_at = inf, now
        if is_news:
            self.suspect_since = inf

    def _set_trouble(self, trouble: float, now: float) -> None:
        self._trouble, self._troubled_at = min(trouble, 1.0), now
