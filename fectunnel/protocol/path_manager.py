"""Opens, moves and closes a connection's paths, and tells its two halves of each change."""

from collections.abc import Callable
from typing import NamedTuple

from fectunnel.protocol import wire
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.paths import Paths
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import TICK


class Origin(NamedTuple):
    """Where a connection's handshake took place, which proves that address."""

    is_initiator: bool
    path: int
    address: bytes
    ip_overhead: Callable[[bytes], int]


class PathManager:
    def __init__(
        self,
        paths: Paths,
        make_path: Callable[[int, bytes, Settings, float], Path],
        inbound: Inbound,
        outbound: Outbound,
        origin: Origin,
        stats: Stats,
    ) -> None:
        self.paths, self.origin = paths, origin
        self._make_path = make_path
        self._inbound, self._outbound = inbound, outbound
        self._stats = stats

    def place(self, number: int, address: bytes, now: float) -> Path:
        """Open a path of the initiator's, or give it a new address."""
        if (path := self.paths.by_number.get(number)) is None:
            return self._open(number, address, now)
        self.paths.leaving.discard(number)
        self._move(path, address, now)
        return path

    def challenge(self, number: int, address: bytes, now: float) -> None:
        """The responder has had a path's newest packet from an address that is not proved."""
        path = self.paths.by_number.get(number) or self._open(number, address, now)
        self.paths.challenge(path, address, now)

    def note_pong(self, path: Path, address: bytes, asked_at: float, size: int, now: float) -> None:
        if self.origin.is_initiator:
            path.is_proved = True
        elif self.paths.is_proof(path, address, asked_at + TICK, size):
            was_proved, path.is_proved = path.is_proved, True
            if was_proved or address != path.address:
                self._move(path, address, now)
            self.paths.index()

    def close_leaving(self, now: float) -> None:
        for number in self.paths.closable():
            self.count()
            self.paths.close(number, now)
            self.paths.review(now)
            self._outbound.forget(number, now)
            self.paths.timer.set(None)
            self._inbound.note_paths(len(self.paths.available))

    def review(self, now: float) -> None:
        if self.paths.review(now):
            self._inbound.note_paths(len(self.paths.available))

    def watch(self, now: float) -> None:
        if len(self.paths.by_number) > 1:
            self.review(now)
            byte_rate = self._outbound.protection.meter.traffic.byte_rate
            self.paths.watch(byte_rate, self._outbound.stepped_at, now)

    def tell_every_path(self, kind: wire.Frame, now: float) -> None:
        for path in self.paths.by_number.values():
            if path.is_proved:
                path.send_frames([wire.frame(kind)], now)

    def count(self) -> None:
        """Bring the totals by path up to date."""
        for path in self.paths.by_number.values():
            self._stats.paths[self.label_of(path)].update(path.take_totals())

    def label_of(self, path: Path) -> str:
        """A responder counts by number, as its peers could make up any number of names."""
        return path.name if self.origin.is_initiator else str(path.number)

    def _open(self, number: int, address: bytes, now: float) -> Path:
        settings = self._outbound.scheduler.current.settings  # every path has the same
        path = self.paths.add(self._make_path(number, address, settings, now), False)
        self._outbound.adopt(path)
        self._inbound.note_paths(len(self.paths.available))
        return path

    def _move(self, path: Path, address: bytes, now: float) -> None:
        path.move(address, self.origin.ip_overhead(address), now)
        self.paths.index()
        if path is self._outbound.scheduler.current:
            self._inbound.forget_route()
