"""The listening end of the link: a responder on a socket, with a timer for each peer."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from time import monotonic

from fectunnel.net.addresses import Address, describe, ip_overhead
from fectunnel.net.link import Link
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received, Timer
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.responder import UPKEEP_INTERVAL, Peer, Responder
from fectunnel.protocol.host import Host
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Run

log = logging.getLogger(__name__)


class ServerLink(Link):
    def __init__(
        self,
        key: bytes,
        choices: Choices,
        routes: Collection[str],
        socket: UdpSocket,
        stats: Stats,
        readers: Readers,
        deliver: Callable[[Peer, list[Run], float], None],
        on_peer_end: Callable[[Peer], None],
        reverse_routes: Collection[str] = (),
    ) -> None:
        super().__init__(stats, readers)
        self.responder = Responder(key, choices, self, stats, routes, reverse_routes=reverse_routes)
        self.socket = socket
        self._deliver = deliver
        self._on_peer_end = on_peer_end
        self._timers: dict[Peer, Timer] = {}
        readers.add(socket, self._on_packets)
        self._upkeep_timer = Timer(self._keep_up)
        self._keep_up(monotonic())

    def sockets(self) -> list[UdpSocket]:
        return [self.socket]

    def connections(self) -> list[Connection]:
        return [peer.connection for peer in self._timers]

    def flow_timeouts(self) -> dict[Peer, float | None]:
        return {peer: peer.connection.settings.flow_timeout for peer in self._timers}

    def close(self) -> None:
        self.responder.close(monotonic())
        self._upkeep_timer.cancel()
        self._readers.discard(self.socket)

    def transmit(self, packets: Datagrams, address: Address, now: float) -> None:
        if self.channel is not None:
            packets = self._survivors(self.channel, packets, now)
        self.socket.send(packets, address)

    def ip_overhead(self, address: Address) -> int:
        return ip_overhead(address)

    def welcome(self, peer: Peer, address: Address, settings: Settings, cipher: str) -> Host:
        log.info("%s connected; replies: %s; cipher: %s", describe(address), settings, cipher)
        timer = self._timers[peer] = Timer(partial(self._on_timer, peer))
        return Host(self.transmit, partial(self._deliver, peer), timer.wake_by)

    def farewell(self, peer: Peer) -> None:
        log.info("%s %s", describe(peer.address), "left" if peer.connection.closed else "timed out")
        self._timers.pop(peer).cancel()
        self._on_peer_end(peer)

    def _on_packets(self, received: Received, now: float) -> None:
        for address, packets in received:
            self.responder.handle_packets(address, packets, now)

    def _on_timer(self, peer: Peer, now: float) -> None:
        peer.connection.handle_timer(self._caught_up(peer.connection, now))

    def _keep_up(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + UPKEEP_INTERVAL, now)
        self.responder.keep_up(now)
