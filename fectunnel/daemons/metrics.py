"""A daemon's counters as Prometheus series. All the work is done when they are scraped."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from math import inf
from time import monotonic

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from fectunnel.daemons.daemon import DROP_REASONS, Daemon
from fectunnel.daemons.unused import unused_paths
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.repair.protection import METHODS
from fectunnel.protocol.stats import Histogram

_MAX_CODE_LABELS = 8
_PATH_TOTALS = (
    ("sent_bytes", "bytes", "Bytes sent on a path, with IP and UDP headers."),
    ("reported_packets", "slots", "Packets sent on a path whose fate the peer has reported."),
    ("lost_packets", "lost", "Those of them that were lost."),
)


def counter(
    name: str, meaning: str, labels: Iterable[str], rows: Iterable[tuple[Iterable[str], float]]
) -> Metric:
    family = CounterMetricFamily(f"fectunnel_{name}", meaning, labels=list(labels))
    for values, count in rows:
        family.add_metric(list(values), count)
    return family


def _total(name: str, meaning: str, value: float) -> Metric:
    return counter(name, meaning, (), [((), value)])


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"fectunnel_{name}", meaning, value)


def _path_gauge(
    name: str,
    meaning: str,
    paths: dict[str, list[Path]],
    value: Callable[[list[Path]], float],
) -> Metric:
    """A value that is not known is inf, and has no series."""
    family = GaugeMetricFamily(f"fectunnel_path_{name}", meaning, labels=["path"])
    for label, group in paths.items():
        if (number := value(group)) < inf:
            family.add_metric([label], number)
    return family


def _histogram(name: str, meaning: str, histogram: Histogram) -> Metric:
    bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(f"fectunnel_{name}", meaning, buckets, histogram.total)


class DaemonCollector(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        self._daemon.count_drops()
        yield from self._datagrams()
        yield from self._wire()
        yield from self._state()
        yield from self._paths(monotonic())

    def _datagrams(self) -> Iterator[Metric]:
        stats = self._daemon.stats
        yield _total("datagrams_in", "Datagrams put into the tunnel here.", stats.taken)
        yield _total("datagrams_delivered", "Datagrams that came out here.", stats.delivered)
        yield _total(
            "datagrams_repaired", "Delivered datagrams that needed repair.", stats.repaired
        )
        yield _total("datagrams_lost", "Datagrams sent to here, but given up on.", stats.lost)
        yield _total(
            "application_bytes",
            "Bytes of the datagrams put in, with their IP and UDP headers.",
            stats.application_bytes,
        )
        yield _total("repair_bytes", "Bytes sent for repair, with headers.", stats.repair_bytes)
        yield _total("copies_sent", "Copies of what the peer had not confirmed.", stats.copies)
        yield _total("copies_received", "Copies that arrived here.", stats.copies_received)
        yield _total(
            "copies_needless", "Those of them that were not missing.", stats.needless_copies
        )
        yield _histogram("repair_delay_seconds", "Delay that repair added.", stats.repair_delays)
        drops = [((reason,), stats.drops[reason]) for reason in DROP_REASONS]
        yield counter("drops", "Packets and datagrams dropped here.", ["reason"], drops)

    def _wire(self) -> Iterator[Metric]:
        stats = self._daemon.stats
        traffic = {
            (direction, kind): counts
            for direction, wire in (("sent", stats.sent), ("received", stats.received))
            for kind, counts in wire.by_kind().items()
        }
        labels = "direction", "kind"
        packets = [(key, counts.packets) for key, counts in traffic.items()]
        yield counter("wire_packets", "Packets on the link.", labels, packets)
        sizes = [(key, counts.size) for key, counts in traffic.items()]
        yield counter("wire_bytes", "UDP payload bytes on the link.", labels, sizes)
        yield _total(
            "link_lost_packets", "Data and parity packets that never came.", stats.slots_lost
        )
        yield _histogram("link_burst_packets", "Lengths of bursts of loss.", stats.burst_lengths)
        yield _total("handshakes", "Handshakes completed, rekeying included.", stats.sessions)

    def _state(self) -> Iterator[Metric]:
        daemon = self._daemon
        connections = daemon.connections()
        yield _gauge("ready", "1 if a datagram would get through.", daemon.is_ready)
        yield _gauge("peers", "Connections.", len(connections))
        yield _gauge("flows", "Flows.", daemon.flow_count)
        round_trip = max(
            (connection.path.model.round_trip for connection in connections), default=0
        )
        yield _gauge("round_trip_seconds", "The longest round trip to a peer.", round_trip)
        mtu = min((connection.path.mtu.mtu for connection in connections), default=0)
        yield _gauge("path_mtu_bytes", "The smallest path MTU to a peer.", mtu)
        yield _gauge(
            "advised_rate_bytes_per_second",
            "What the application can send now and still be in time, to the slowest peer.",
            daemon.advised_rate(monotonic()) / 8,
        )
        in_use = Counter(connection.protection.method for connection in connections)
        methods = GaugeMetricFamily(
            "fectunnel_repair_peers", "Peers sent to with a way of repair.", labels=["method"]
        )
        for method in METHODS:
            methods.add_metric([method], in_use[method])
        yield methods
        in_force = Counter(str(connection.path.coder.code or "none") for connection in connections)
        codes = GaugeMetricFamily(
            "fectunnel_code_peers", "Peers sent to with a code.", labels=["code"]
        )
        for code, count in in_force.most_common(_MAX_CODE_LABELS):
            codes.add_metric([code], count)
            del in_force[code]
        if in_force:
            codes.add_metric(["other"], in_force.total())
        yield codes

    def _paths(self, now: float) -> Iterator[Metric]:
        daemon = self._daemon
        working = daemon.working_paths(now)
        yield _path_gauge("up", "Peers that a path works with.", working, len)
        yield _path_gauge(
            "round_trip_seconds",
            "The longest round trip on a path.",
            working,
            lambda paths: max((path.model.round_trip for path in paths), default=inf),
        )
        yield _path_gauge(
            "packet_limit_bytes",
            "The smallest MTU on a path.",
            working,
            lambda paths: min((path.mtu.mtu for path in paths), default=inf),
        )
        yield _path_gauge(
            "capacity_packets_per_second",
            "The lowest rate at which a path has lately delivered while full.",
            working,
            lambda paths: min((path.packet_rate(now) or inf for path in paths), default=inf),
        )
        yield _path_gauge(
            "rate_bytes_per_second",
            "The lowest rate that a path has shown it can carry.",
            working,
            lambda paths: min((path.model.capacity or inf for path in paths), default=inf),
        )
        yield _path_gauge(
            "queue_seconds",
            "The longest that a packet sent now would be held up on a path.",
            working,
            lambda paths: max((path.model.delay(now) for path in paths), default=inf),
        )
        unused = GaugeMetricFamily(
            "fectunnel_path_unused",
            "Peers that a path carries nothing to, by reason.",
            labels=["path", "reason"],
        )
        for label, reasons in unused_paths(daemon, now).items():
            for reason, count in reasons.items():
                unused.add_metric([label, reason], count)
        yield unused
        for name, total, meaning in _PATH_TOTALS:
            rows = [((label,), daemon.stats.paths[label][total]) for label in working]
            yield counter(f"path_{name}", meaning, ["path"], rows)
