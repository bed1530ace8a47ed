"""The emulator's counters as Prometheus series."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fectunnel.daemons.metrics import counter
from fectunnel.lab.emulator.relay import DROP_REASONS, Emulator

_COUNTERS = (
    ("datagrams_in", "taken", "Datagrams that entered the link."),
    ("datagrams_out", "passed", "Datagrams that left the link, copies included."),
    ("bytes_in", "taken_bytes", "UDP payload bytes that entered the link."),
    ("bytes_out", "passed_bytes", "UDP payload bytes that left the link."),
    ("duplicated", "duplicated", "Copies made."),
    ("reordered", "reordered", "Datagrams held back for later ones to overtake."),
)


class EmulatorCollector(Collector):
    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator

    def collect(self) -> Iterator[Metric]:
        links = self._emulator.links
        for name, field, meaning in _COUNTERS:
            rows = [([way], getattr(link.counts, field)) for way, link in links.items()]
            yield counter(f"emulator_{name}", meaning, ["direction"], rows)
        drops = [
            ([way, reason], counts[reason])
            for way, counts in self._emulator.drops().items()
            for reason in DROP_REASONS
        ]
        yield counter("emulator_drops", "Datagrams dropped.", ["direction", "reason"], drops)
        held = GaugeMetricFamily(
            "fectunnel_emulator_held_datagrams", "Queued or delayed now.", labels=["direction"]
        )
        for way, link in links.items():
            held.add_metric([way], link.held)
        yield held
        yield GaugeMetricFamily(
            "fectunnel_emulator_clients", "Clients with a port.", self._emulator.client_count
        )
