"""The totals that the status page shows, and what they came to lately."""

from collections import Counter, deque
from typing import NamedTuple

from fectunnel.protocol.stats import Stats

WINDOW = 60.0

# Each share is one total divided by another.
SHARES = {
    "out": {
        "loss_before": ("lost", "slots"),
        "loss_after": ("given_up", "datagrams"),
        "bytes_added": ("repair_bytes", "application_bytes"),
    },
    "in": {
        "loss_before": ("missed_in", "in"),
        "loss_after": ("given_up_in", "in"),
        "bytes_added": ("repair_bytes_in", "data_bytes_in"),
    },
}


def read_totals(stats: Stats) -> Counter[str]:
    received = stats.received
    totals = stats.reported + Counter(
        {
            "out": stats.taken,
            "application_bytes": stats.application_bytes,
            "repair_bytes": stats.repair_bytes,
            "in": stats.delivered + stats.lost,
            "missed_in": stats.repaired + stats.lost,
            "given_up_in": stats.lost,
            "data_bytes_in": received.data.size,
            "repair_bytes_in": received.parity.size + received.copy.size + received.repair.size,
        }
    )
    for label, path in stats.paths.items():
        totals.update({f"{label} {name}": count for name, count in path.items()})
    return totals


class Recent(NamedTuple):
    """How much each total has grown in so many seconds."""

    seconds: float
    counts: Counter[str]

    def ratio(self, part: str, whole: str) -> float | None:
        return self.counts[part] / self.counts[whole] if self.counts[whole] else None

    def share(self, direction: str, name: str) -> float | None:
        """Losses are told a little after their datagrams, so they can seem to outnumber them."""
        share = self.ratio(*SHARES[direction][name])
        return min(share, 1.0) if share and name != "bytes_added" else share


class Readings:
    """The totals of the last WINDOW."""

    def __init__(self, now: float) -> None:
        self._readings: deque[tuple[float, Counter[str]]] = deque([(now, Counter())])

    def note(self, totals: Counter[str], now: float) -> None:
        """Call about once a second."""
        self._readings.append((now, totals))
        while now - self._readings[0][0] > WINDOW:
            self._readings.popleft()

    def recent(self, totals: Counter[str], now: float) -> Recent:
        then, earlier = self._readings[0]
        return Recent(now - then, totals - earlier)
