"""Says why a path carries none of this end's datagrams, in a word for the page and metrics."""

from collections import Counter
from math import inf

from fectunnel.daemons.daemon import Daemon
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.timing import GRANULARITY, LONG_QUEUE

_LATELY = 1.0  # seconds
_NOTABLE_LOSS = 0.01


def unused_paths(daemon: Daemon, now: float) -> dict[str, Counter[str]]:
    """Return the peers by reason, under each label."""
    reasons: dict[str, Counter[str]] = {label: Counter() for label in daemon.path_labels}
    for connection in daemon.connections():
        for path in connection.paths.values():
            label = connection.label_of(path)
            if label in reasons and (reason := why_unused(path, connection, now)):
                reasons[label][reason] += 1
    return reasons


def why_unused(path: Path, connection: Connection, now: float) -> str | None:
    if not path.is_working(now):
        return "down"
    if path.number not in connection.available:
        return "standby"
    if _carries(path, now) or not _carries(connection.path, now):
        return None
    model, chosen = path.model, connection.path.model
    reasons = {
        "backup": path.priority > connection.path.priority,
        "narrow": 2 * (model.capacity or inf) < connection.protection.meter.traffic.wire_rate,
        "silent": not path.is_usable,
        "queue": model.delay(now) > chosen.delay(now) + LONG_QUEUE,
        "loss": model.noise(now) > chosen.noise(now) + _NOTABLE_LOSS,
        "slower": model.least_round_trip > chosen.least_round_trip + GRANULARITY,
    }
    return next((reason for reason, holds in reasons.items() if holds), "spare")


def _carries(path: Path, now: float) -> bool:
    sent = path.coder.progress()
    return sent.datagrams > 0 and now - sent.last_data_at < _LATELY
