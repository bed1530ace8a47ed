"""The listening end of the link: a responder on a socket, with a timer for each peer."""

import logging
from collections.abc import Callable
from functools import partial
from time import monotonic

from fectunnel.net.addresses import describe
from fectunnel.net.link import Link
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Batch, Readers, Timer
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.responder import UPKEEP_INTERVAL, Peer, Responder
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Run

log = logging.getLogger(__name__)


class ServerLink(Link):
    socket: UdpSocket

    def __init__(
        self,
        responder: Responder,
        socket: UdpSocket,
        stats: Stats,
        readers: Readers,
        deliver: Callable[[Peer, list[Run], float], None],
        on_peer_end: Callable[[Peer], None],
    ) -> None:
        super().__init__(stats, readers)
        self.responder = responder
        self.socket = socket
        self._deliver = deliver
        self._on_peer_end = on_peer_end
        self._timers: dict[Peer, Timer] = {}
        readers.add(socket, self._on_packets)
        self._upkeep_timer = Timer(self._keep_up)
        self._keep_up(monotonic())

    def connections(self) -> list[Connection]:
        return [peer.connection for peer in self._timers]

    def send(self, peer: Peer, runs: list[Run], now: float) -> None:
        connection = peer.connection
        if now < connection.step_until:
            self._transmit(connection.outbound.write(runs, now), peer.address, now)
        else:
            connection.send(runs, now)
            self._flush(peer, now)

    def close(self) -> None:
        now = monotonic()
        for peer in list(self._timers):
            peer.connection.close(now)
            self._flush(peer, now)
            self._end(peer)
        self._upkeep_timer.cancel()
        self._readers.discard(self.socket)

    def _on_packets(self, batch: Batch, now: float) -> None:
        responder = self.responder
        for address, packets in batch:
            peer = responder.at_address.get(address)
            if (
                peer is not None
                and (runs := peer.connection.inbound.read(packets, now)) is not None
            ):
                self._deliver(peer, runs, now)
                continue
            for peer in responder.handle_packets(address, packets, now):
                self._flush(peer, now)
            if responder.responses:
                self._transmit(responder.responses, address, now)
                responder.responses = []

    def _on_timer(self, peer: Peer, now: float) -> None:
        now = self._caught_up(peer.connection, now)
        peer.connection.handle_timer(now)
        self._flush(peer, now)

    def _flush(self, peer: Peer, now: float) -> None:
        connection = peer.connection
        timer = self._timers.get(peer)
        if timer is None:
            timer = self._timers[peer] = Timer(partial(self._on_timer, peer))
            log.info("%s connected; replies: %s", describe(peer.address), connection.settings)
        if packets := connection.take_packets():
            self._transmit(packets, peer.address, now)
        timer.wake_by(connection.wake_at, now)
        if deliveries := connection.take_deliveries():
            self._deliver(peer, deliveries, now)

    def _keep_up(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + UPKEEP_INTERVAL, now)
        for peer in self.responder.keep_up(now):
            self._flush(peer, now)
            if peer.id not in self.responder.peers:
                ending = "left" if peer.connection.closed else "timed out"
                log.info("%s %s", describe(peer.address), ending)
                self._end(peer)

    def _end(self, peer: Peer) -> None:
        self._timers.pop(peer).cancel()
        self._on_peer_end(peer)
