"""When a sign of loss starts an alert."""

from math import inf

from fectunnel.protocol.path.losses import Losses
from fectunnel.protocol.path.model import PathModel
from fectunnel.protocol.timing import LONG_QUEUE


class Alarm:
    """A gap raises it at first sight, unless the last one that did so filled by itself."""

    def __init__(self, model: PathModel) -> None:
        self.duration = 0.0  # of an alert
        self.raised_at: float | None = None
        self.lost_at: float | None = None  # the last sign of loss
        self._model = model
        self._gaps_end = 0  # of the newest gap that has raised it
        self._is_wary = False

    def is_on(self, now: float) -> bool:
        return self.raised_at is not None and now - self.raised_at < self.duration

    def holds_until(self, now: float) -> float:
        """Return until when it stays on or off, if there is no news."""
        return self.raised_at + self.duration if self.raised_at and self.is_on(now) else inf

    def note_queue(self, now: float) -> None:
        if self._model.queue > LONG_QUEUE and self._model.met_a_queue(now):
            self.raised_at = None  # the link is full, and more bytes would only hurt

    def note_gap(self, end: int, now: float) -> bool:
        """Take the newest gap of an answer. Return whether it ends a calm."""
        is_doubted = self._is_wary or self._model.reordering or end > self._model.settled_end
        return not is_doubted and self._raise(end, now)

    def note_losses(self, losses: Losses, now: float) -> bool:
        """Return whether they end a calm."""
        recent, end = losses.recent_gaps, self._gaps_end
        if losses.gaps:
            self._is_wary = False
        elif losses.first < end and not any(a < end <= b for a, b in recent):
            self._is_wary, self.raised_at = True, None
        is_new = bool(recent) and self.note_gap(recent[-1][1], now)
        return (bool(losses.gaps) and self._raise(losses.gaps[-1][1], now)) or is_new

    def _raise(self, end: int, now: float) -> bool:
        is_new, self._gaps_end = end > self._gaps_end, max(end, self._gaps_end)
        if not is_new or self._model.met_a_queue(now):  # repair cannot mend a full link
            return False
        was_on, self.raised_at, self.lost_at = self.is_on(now), now, now
        return not was_on
