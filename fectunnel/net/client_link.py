"""The connecting end of the link: an initiator on a socket that follows the far end."""

import logging
from collections.abc import Callable
from math import inf
from time import monotonic

from fectunnel.net.addresses import HostPort, SocketAddress, ip_overhead, pack_address
from fectunnel.net.link import Link
from fectunnel.net.resolver import Resolver
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received, Timer
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.host import Host
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Run

log = logging.getLogger(__name__)

_ADDRESS = b""  # the socket is connected
_WATCH_INTERVAL = 0.25
_FIRST_PATIENCE = 1.0  # seconds of unanswered handshakes before trying another port and address
_LONGEST_PATIENCE = 4.0


class ClientLink(Link):
    def __init__(
        self,
        key: bytes,
        settings: Settings,
        routes: tuple[str, ...],
        far_end: HostPort,
        stats: Stats,
        readers: Readers,
        deliver: Callable[[list[Run], float], None],
        source: HostPort | None = None,
    ) -> None:
        super().__init__(stats, readers)
        self._source = source
        self._address: SocketAddress | None = None
        self._moved_at = -inf
        self._patience = _FIRST_PATIENCE
        self._complaints: set[str] = set()
        self._timer = Timer(self._on_timer)
        host = Host(self._transmit, deliver, self._timer.wake_by)
        self.initiator = Initiator(key, settings, host, stats, monotonic(), routes)
        self._watch_timer = Timer(self._watch)
        self._resolver = Resolver(far_end, self._follow_name)

    def start(self) -> None:
        self._watch(monotonic())

    @property
    def is_up(self) -> bool:
        silent_for = monotonic() - self.initiator.silent_since
        return self.initiator.connection is not None and silent_for < _FIRST_PATIENCE

    def connections(self) -> list[Connection]:
        return [self.initiator.connection] if self.initiator.connection else []

    def close(self) -> None:
        self.initiator.close(monotonic())
        self._timer.cancel()
        self._watch_timer.cancel()
        self._resolver.close()
        if self.socket is not None:
            self._readers.discard(self.socket)

    def _transmit(self, packets: Datagrams, _: bytes, now: float) -> None:
        if self.channel is not None:
            packets = self._survivors(self.channel, packets, now)
        if self.socket is not None:
            self.socket.send(packets)
        else:
            self.stats.drops["unreachable"] += len(packets)

    def _on_packets(self, received: Received, now: float) -> None:
        for _, packets in received:
            self.initiator.handle_packets(_ADDRESS, packets, now)

    def _on_timer(self, now: float) -> None:
        if self.initiator.connection:
            now = self._caught_up(self.initiator.connection, now)
        self.initiator.handle_timer(now)

    def _watch(self, now: float) -> None:
        self._watch_timer.wake_by(now + _WATCH_INTERVAL, now)
        silent_since = self.initiator.silent_since
        if self.socket is None:
            self._move(now)
        elif silent_since == inf:
            self._patience = _FIRST_PATIENCE
            if self._complaints:
                log.info("%s answers", self._resolver.name)
                self._complaints.clear()
        elif now - max(silent_since, self._moved_at) > self._patience:
            self._complain(
                f"no answer from {self._resolver.name}: check that `fectunnel recv` runs there "
                "with the same key, and that UDP gets through"
            )
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
            self._resolver.refresh()
            self._move(now)

    def _follow_name(self) -> None:
        if self._address not in self._resolver.addresses:
            self._move(monotonic())

    def _move(self, now: float) -> None:
        """Take the next address and a new source port: a NAT may have gone dark on the old."""
        addresses = self._resolver.addresses
        if not addresses:
            return
        at = addresses.index(self._address) + 1 if self._address in addresses else 0
        self._address = addresses[at % len(addresses)]
        self._moved_at = now
        if self.socket is not None and self._source is not None and self._source.port:
            self._readers.discard(self.socket)  # the new socket needs its port
            self.socket = None
        try:
            socket = UdpSocket.connect(
                self._address, self.stats.drops, is_link=True, source=self._source
            )
        except OSError as error:
            self._complain(f"cannot reach {self._resolver.name}: {error.strerror}")
            return
        if self.socket is not None:
            self._readers.discard(self.socket)
        self.socket = socket
        self._readers.add(socket, self._on_packets)
        self.initiator.change_path(_ADDRESS, ip_overhead(pack_address(self._address)), now)
        self._on_timer(now)

    def _complain(self, cause: str) -> None:
        if cause not in self._complaints:
            self._complaints.add(cause)
            log.warning("%s; still trying", cause)
