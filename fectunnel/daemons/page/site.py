"""Makes the answers to /, /status, /history and /rate."""

import hashlib
import json
from base64 import b64encode
from collections import Counter, deque
from collections.abc import Callable
from functools import cache
from importlib import resources
from time import monotonic
from typing import Any

from fectunnel import limits
from fectunnel.daemons.daemon import Daemon
from fectunnel.daemons.http_exchange import Page
from fectunnel.daemons.page.advice import advise
from fectunnel.daemons.page.measures import SHARES, Readings, Recent, read_totals
from fectunnel.daemons.unused import unused_paths
from fectunnel.net.timers import Timer
from fectunnel.protocol.advised_rate import advised_rate, peers_in_use
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.path.path import Path

_SAMPLE_INTERVAL = 1.0
_JSON = "application/json"


class Site:
    def __init__(self, daemon: Daemon) -> None:
        self.pages: dict[str, Callable[[], Page]] = {
            "/": _front_page,
            "/status": self._status,
            "/history": lambda: Page(b"[%b]" % b",".join(self._history), _JSON),
            "/rate": self._rate,
        }
        self._daemon = daemon
        self._started_at = monotonic()
        self._readings = Readings(self._started_at)
        # Each is encoded once, so that to ask for all of them holds up no datagram.
        self._history: deque[bytes] = deque(maxlen=limits.HISTORY_SAMPLES)
        self._timer = Timer(self._sample)
        self._sample(self._started_at)

    def close(self) -> None:
        self._timer.cancel()

    def _sample(self, now: float) -> None:
        self._timer.wake_by(now + _SAMPLE_INTERVAL, now)
        totals = read_totals(self._daemon.stats)
        self._readings.note(totals, now)
        # To ask every idle peer's model would cost more than those peers do.
        in_use = peers_in_use(self._daemon.connections(), now)
        advised = advised_rate(in_use, now) if in_use else None
        sample = self._plotted(totals, in_use, now) | {"advised_rate": advised}
        self._history.append(json.dumps(sample).encode())

    def _plotted(
        self, totals: Counter[str], in_use: list[Connection], now: float
    ) -> dict[str, Any]:
        """Return the keys that /status shares with /history."""
        figures: dict[str, Any] = {
            "uptime_seconds": now - self._started_at,
            "queue_seconds": max((each.path.model.delay(now) for each in in_use), default=None),
        }
        for direction, shares in SHARES.items():
            figures[direction] = {"datagrams": totals[direction]} | {
                name: {"part": totals[part], "whole": totals[whole]}
                for name, (part, whole) in shares.items()
            }
        return figures

    def _rate(self) -> Page:
        return Page(b"%d\n" % self._daemon.advised_rate(monotonic()), "text/plain; charset=utf-8")

    def _status(self) -> Page:
        daemon, now = self._daemon, monotonic()
        daemon.count_drops()
        connections, paths = daemon.connections(), daemon.working_paths(now)
        totals = read_totals(daemon.stats)
        recent = self._readings.recent(totals, now)
        status: dict[str, Any] = self._plotted(totals, peers_in_use(connections, now), now) | {
            "role": daemon.role,
            "ready": daemon.is_ready,
            "recent_seconds": recent.seconds,
            "peers": len(connections),
            "flows": daemon.flow_count,
            "advice": advise(connections, recent, now)._asdict(),
            "advised_rate": daemon.advised_rate(now),
            "paths": _describe_paths(paths, unused_paths(daemon, now), recent, now),
            "drops": +daemon.stats.drops,
        }
        for direction, shares in SHARES.items():
            for name in shares:
                status[direction][name]["recent"] = recent.share(direction, name)
        return Page(json.dumps(status).encode(), _JSON)


def _describe_paths(
    paths: dict[str, list[Path]], unused: dict[str, Counter[str]], recent: Recent, now: float
) -> list[dict[str, object]]:
    """A share is of the packets with data, both ways together."""
    carried = {
        label: recent.counts[f"{label} slots"] + recent.counts[f"{label} slots_in"]
        for label in paths
    }
    total = sum(carried.values())
    return [
        {
            "name": _name(label, working),
            "state": _state(working),
            "round_trip_seconds": max((path.model.round_trip for path in working), default=None),
            "mtu": min((path.mtu.mtu for path in working), default=None),
            "share": carried[label] / total if total else None,
            "loss_out": recent.ratio(f"{label} lost", f"{label} slots"),
            "rate_bytes_per_second": min(
                filter(None, (path.model.capacity for path in working)), default=None
            ),
            "queue_seconds": max((path.model.delay(now) for path in working), default=None),
            "unused": _reason(working, unused[label]),
        }
        for label, working in paths.items()
    ]


def _name(label: str, working: list[Path]) -> str:
    """`recv` knows paths by number, and by name if all its senders agree on that."""
    names = {path.name for path in working}
    return names.pop() if len(names) == 1 else label


def _reason(working: list[Path], reasons: Counter[str]) -> str | None:
    """On `recv`, the commonest, if it is used for no peer."""
    if not working:
        return "down"
    reasons = reasons - Counter(down=reasons["down"])
    return reasons.most_common(1)[0][0] if reasons.total() == len(working) else None


def _state(working: list[Path]) -> str:
    if not working:
        return "down"
    priority = min(path.priority for path in working)
    return priority.name.lower() if priority else "up"


@cache
def _front_page() -> Page:
    """One document, whose policy lets it run only its own script and ask only this daemon."""
    folder = resources.files(__package__)
    html, policy = (folder / "page.html").read_text("utf-8"), "connect-src 'self'; img-src data:"
    for tag, file in ("style", "page.css"), ("script", "page.js"):
        text = (folder / file).read_text("utf-8")
        html = html.replace(f"<{tag}></{tag}>", f"<{tag}>{text}</{tag}>")
        digest = b64encode(hashlib.sha256(text.encode()).digest()).decode()
        policy += f"; {tag}-src 'sha256-{digest}'"
    return Page(html.encode(), "text/html; charset=utf-8", policy)
