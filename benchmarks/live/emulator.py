"""A `fectunnel emulate` process whose link turns bad at a known moment."""

import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from time import monotonic

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.live.script import IP_HEADERS
from benchmarks.speed.load import BenchError
from benchmarks.speed.subjects import FECTUNNEL
from benchmarks.speed.tunnel import LOOPBACK, PATIENCE, Process, free_port
from fectunnel.channels.link import Link

# As in virtual time, the link turns bad half a tick early, so that steady datagrams fall within
# ticks and not on their edges.
_EARLY = 0.005


def _queue(link: Link) -> str | int | None:
    if link.queue_time is not None:
        return f"{link.queue_time:f}s"
    return link.queue if link.queue_bytes is None else f"{link.queue_bytes}B"


class Emulator:
    def __init__(self, cleanup: ExitStack, link: Link, seed: int, to: int, clean_for: float):
        self.port, self._metrics_port = free_port(), free_port()
        self._cleanup = cleanup
        self._readings: list[HTTPConnection] = []
        flags = {
            "listen": f"{LOOPBACK}:{self.port}",
            "to": f"{LOOPBACK}:{to}",
            "metrics": f"{LOOPBACK}:{self._metrics_port}",
            "seed": seed,
            "clean-for": f"{clean_for - _EARLY:f}s",
            "delay": f"{link.round_trip / 2:f}s",
            "loss": link.loss,
            "reverse-loss": link.reverse_loss,
            "outages": link.outages,
            "delays": link.delays,
            "capacity": f"{link.capacity:f}bit"
            if isinstance(link.capacity, float)
            else link.capacity,
            "queue": _queue(link),
            "policer": link.policer and f"{link.policer.rate:f}bit,depth={link.policer.depth}B",
            "start": f"{link.start:f}s",
        }
        words = [f"--{name}={value}" for name, value in flags.items() if value is not None]
        self.process = Process(cleanup, [*FECTUNNEL, "emulate", *words])

    def start_clock(self) -> float:
        """Its clock starts with the first packet, which must not be a tunnel's to time."""
        with socket.socket(type=socket.SOCK_DGRAM) as primer:
            now = monotonic()
            primer.sendto(b"", (LOOPBACK, self.port))
        return now

    def read_counters(self) -> None:
        """The answer waits in its socket, so that asking holds up no traffic."""
        connection = HTTPConnection(LOOPBACK, self._metrics_port, timeout=PATIENCE)
        self._readings.append(self._cleanup.enter_context(closing(connection)))
        connection.request("GET", "/metrics")

    def wire_bytes(self) -> int:
        """IP bytes that entered the link, in both directions, between the two readings."""
        try:
            before, after = (_wire_bytes(each.getresponse().read()) for each in self._readings)
        except (OSError, HTTPException) as error:
            raise BenchError(f"its emulator gave no counters: {error}") from None
        return after - before


def _wire_bytes(page: bytes) -> int:
    weights = {"bytes_in_total": 1, "datagrams_in_total": IP_HEADERS}
    total = 0.0
    for metric in text_string_to_metric_families(page.decode()):
        for sample in metric.samples:
            total += sample.value * weights.get(sample.name.removeprefix("fectunnel_emulator_"), 0)
            if sample.labels.get("reason") == "kernel" and sample.value:
                raise BenchError("its emulator could not keep up: lower --jobs")
    return round(total)
