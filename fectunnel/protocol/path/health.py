"""Whether a path is answering."""


class Health:
    def __init__(self, now: float) -> None:
        self.answered_at = now
        self.awaiting_since: float | None = None  # when the oldest unanswered packet left
        self.suspect_since: float | None = None  # an answer was overdue, and nothing has arrived

    def expect_answer(self, now: float) -> None:
        if self.awaiting_since is None:
            self.awaiting_since = now

    def note_answer(self, is_news: bool, now: float) -> None:
        """An answer has come back over this path. It is news if it tells of a further packet."""
        self.awaiting_since, self.answered_at = None, now
        if is_news:
            self.suspect_since = None
