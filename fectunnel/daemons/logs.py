"""Log lines for people, or JSON for machines."""

import json
import logging
import sys
from datetime import UTC, datetime
from time import monotonic

from fectunnel.protocol.handshake.keys import redact

_LINES_PER_WINDOW = 10  # of one kind of message
_WINDOW = 10.0
_MAX_KINDS = 256


class RateLimit(logging.Filter):
    """Lets a few lines of each kind through, and adds the number held back to the next."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind, now = (record.pathname, record.lineno), monotonic()
        if getattr(record, "paced", False):  # its source keeps to a rate of its own
            return True
        started, count = self._windows.pop(kind, (now, 0))
        if now - started > _WINDOW:
            record.held_back = max(count - _LINES_PER_WINDOW, 0)
            started, count = now, 0
        self._windows[kind] = started, count + 1
        if len(self._windows) > _MAX_KINDS:
            del self._windows[next(iter(self._windows))]
        return count < _LINES_PER_WINDOW


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        if held_back := getattr(record, "held_back", 0):
            message += f" ({held_back} similar lines held back)"
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        message = redact(message)
        if self._as_json:
            fields = getattr(record, "fields", {})
            return json.dumps({"time": time, "level": level, "message": message, **fields})
        # Escaped, so that no text from outside can start a line of its own.
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in message)
        return f"{time} {level:<7} {line}"


def set_up(log_format: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(Formatter(as_json=log_format == "json"))
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    logging.captureWarnings(True)
