"""What one end has counted, for logs and metrics to read."""

from collections import Counter, defaultdict
from typing import NamedTuple

from fectunnel._native import Counters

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
    "incomplete_part",  # of a copy or mix that was too large for one packet
    "no_peer",
    "would_be_late",  # with --late drop
)

_BURST_BOUNDS = (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 256)
_DELAY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0)


class Histogram(NamedTuple):
    """Counts values by upper bound. The last count is for values above every bound."""

    bounds: tuple[float, ...]
    counts: list[int]
    total: float


class Traffic(NamedTuple):
    packets: int = 0
    size: int = 0  # UDP payload bytes

    def plus(self, packet: bytes) -> "Traffic":
        return Traffic(self.packets + 1, self.size + len(packet))


class Wire(NamedTuple):
    """Packets on the link in one direction, by kind."""

    data: Traffic
    parity: Traffic  # slots with nothing else
    copy: Traffic
    repair: Traffic  # mixes
    control: Traffic
    handshake: Traffic

    def by_kind(self) -> dict[str, Traffic]:
        return self._asdict()


class _Total:
    """Reads the core's count of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, stats: "Stats", owner: type) -> int:
        return stats.counters.total(self._name)


class Stats:
    """Totals for one end of a tunnel, over all its connections."""

    taken = _Total()  # datagrams from the application
    application_bytes = _Total()  # their size, with IP and UDP headers
    repair_bytes = _Total()
    copies = _Total()
    delivered = _Total()
    repaired = _Total()
    lost = _Total()
    copies_received = _Total()
    needless_copies = _Total()  # of those
    slots_lost = _Total()

    def __init__(self) -> None:
        self.counters = Counters(_BURST_BOUNDS, _DELAY_BOUNDS)
        self.sessions = 0
        self.paths: defaultdict[str, Counter[str]] = defaultdict(Counter)  # by label
        self.reported: Counter[str] = Counter()  # by peers, of what was sent to them: see Tally
        self.handshakes_sent = self.handshakes_received = Traffic()
        self._drops: Counter[str] = Counter()

    @property
    def drops(self) -> Counter[str]:
        """Always the same Counter, which Python adds its own drops to."""
        for reason, count in self.counters.take_drops():
            self._drops[reason] += count
        return self._drops

    @property
    def sent(self) -> Wire:
        return _wire(self.counters.traffic()[0], self.handshakes_sent)

    @property
    def received(self) -> Wire:
        return _wire(self.counters.traffic()[1], self.handshakes_received)

    @property
    def burst_lengths(self) -> Histogram:
        return Histogram(_BURST_BOUNDS, *self.counters.histograms()[0])

    @property
    def repair_delays(self) -> Histogram:
        return Histogram(_DELAY_BOUNDS, *self.counters.histograms()[1])


def _wire(kinds: dict[str, tuple[int, int]], handshakes: Traffic) -> Wire:
    return Wire(handshake=handshakes, **{kind: Traffic(*counts) for kind, counts in kinds.items()})
