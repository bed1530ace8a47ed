"""Plain counters that the hot path adds to, and that logs and metrics read."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

DROP_REASONS = (
    "malformed",  # not a fectunnel packet
    "unknown_session",
    "bad_authentication",
    "bad_handshake",
    "replayed",
    "handshake_rate",
    "other_version",
    "peer_limit",
    "protocol_violation",  # authentic, but nonsense
    "unknown_code",  # parity that this release cannot use; the slot's own data is delivered
    "unknown_chunk",
    "decoder_rate",
    "repair_budget",
    "duplicate",
    "late",
    "reassembly_limit",
    "no_peer",
)
PACKET_KINDS = ("data", "parity", "control", "handshake")


class Histogram:
    """Counts values by upper bound. The last count is for values above every bound."""

    def __init__(self, *bounds: float) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@dataclass(slots=True)
class Traffic:
    packets: int = 0
    size: int = 0  # UDP payload bytes

    def add(self, size: int) -> None:
        self.packets += 1
        self.size += size


@dataclass(slots=True)
class Wire:
    """Packets on the link in one direction, by kind."""

    data: Traffic = field(default_factory=Traffic)
    parity: Traffic = field(default_factory=Traffic)
    control: Traffic = field(default_factory=Traffic)
    handshake: Traffic = field(default_factory=Traffic)

    def by_kind(self) -> dict[str, Traffic]:
        return {kind: getattr(self, kind) for kind in PACKET_KINDS}


def _burst_lengths() -> Histogram:
    return Histogram(1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 256)


def _repair_delays() -> Histogram:
    return Histogram(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0)


@dataclass(slots=True)
class Stats:
    """Totals for one end of a tunnel, over all its connections."""

    taken: int = 0  # datagrams from the application
    application_bytes: int = 0  # their size, with IP and UDP headers
    delivered: int = 0
    repaired: int = 0
    lost: int = 0
    sent: Wire = field(default_factory=Wire)
    received: Wire = field(default_factory=Wire)
    repair_bytes: int = 0
    slots_lost: int = 0
    burst_lengths: Histogram = field(default_factory=_burst_lengths)
    repair_delays: Histogram = field(default_factory=_repair_delays)
    sessions: int = 0
    drops: Counter[str] = field(default_factory=Counter)
