"""Shows how far a long command has come, on standard error."""

import sys
from time import monotonic
from typing import Self

_WIDTH = 30
_TERMINAL_INTERVAL = 0.1
_LOG_INTERVAL = 2.0


class Progress:
    """A bar on a terminal; elsewhere a line now and then."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._on_terminal = sys.stderr.isatty()
        self._shown_at = monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._on_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def update(self, done: float, note: str = "") -> None:
        """`done` goes from 0 to 1."""
        now = monotonic()
        if now - self._shown_at < (_TERMINAL_INTERVAL if self._on_terminal else _LOG_INTERVAL):
            return
        self._shown_at = now
        line = (
            f"{self._title} [{'#' * round(done * _WIDTH):<{_WIDTH}}] {done:4.0%}  {note}".rstrip()
        )
        if self._on_terminal:
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
