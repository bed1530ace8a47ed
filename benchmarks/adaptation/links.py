"""The links of the benchmark, by name. Their round trip is set later."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from fectunnel.channels import parse_loss, read_trace
from fectunnel.channels.capacity import read_capacity
from fectunnel.channels.delays import read_delays
from fectunnel.channels.link import Link

Links = dict[str, Link]

TEST_OUTAGES = "ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms"
TEST = {"test link": Link(outages=parse_loss(TEST_OUTAGES))}
CLEAN = {"clean": Link()}
FULL = {"2.4 Mbit/s, 100 ms queue": Link(capacity=2.4e6, queue_time=0.1)}
WIFI_TICK = 0.01


def independent(*shares: str) -> Links:
    models = [parse_loss(f"iid:{share}") for share in shares]
    return {f"`{model}` each way": Link(model, reverse_loss=model) for model in models}


class Recordings:
    """They are not distributed with the project, so any of them may be missing."""

    def __init__(self, directory: Path | None) -> None:
        self.missing: set[str] = set()
        self._directory = directory

    def wifi(self, *loads: int) -> Links:
        """Down both ways at once."""
        names = [f"wifi-{load}.loss" for load in loads]
        return self._read(
            names, lambda path: Link(outages=replace(read_trace(path), tick=WIFI_TICK))
        )

    def cellular(self) -> Links:
        names = ["verizon-lte-up.mahimahi", "nyc-timessquare.mahimahi"]
        return self._read(names, lambda path: Link(capacity=read_capacity(str(path))))

    def starlink(self) -> Links:
        names = ["starlink-up.delay", "starlink-victoria.delay"]
        return self._read(names, lambda path: Link(delays=read_delays(str(path))))

    def drive(self) -> Links:
        """Two carriers, recorded in one car."""
        names = ["drive-atnt.delay", "drive-tmobile.delay"]
        return self._read(names, lambda path: Link(delays=read_delays(str(path))))

    def _read(self, names: list[str], link_of: Callable[[Path], Link]) -> Links:
        links = {}
        for name in names:
            if self._directory and (path := self._directory / name).is_file():
                links[path.stem] = link_of(path)
            else:
                self.missing.add(name)
        return links
