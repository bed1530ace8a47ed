"""The listening end of the link: a responder on a socket, with one timer for all its peers."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from itertools import chain
from time import monotonic

from fectunnel._native import Batch
from fectunnel.net.addresses import Address, describe, ip_overhead
from fectunnel.net.fair_queue import JOB_BYTES, JOB_PACKETS, FairQueue
from fectunnel.net.link import Link
from fectunnel.net.shared_timer import SharedTimer
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received, Timer
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.handshake.responder import UPKEEP_INTERVAL, Peer, Responder
from fectunnel.protocol.host import Host, Outlet
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Run

log = logging.getLogger(__name__)

_BEHIND = 0.005  # seconds of backlog, after which senders take turns
_FAR_BEHIND = 0.04  # after which all wait their turn, or the socket would drop anyone's packets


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
        self._timer = SharedTimer(self._put_off_timer, self._on_timer, self._catch_up)
        self.queue = FairQueue(stats.drops, self._catch_up)
        readers.gate.yield_to(self.queue.waiting)
        readers.add_link(
            socket, self._on_packets, self.responder.inlets, self.responder.handle_events
        )
        self._upkeep_timer = Timer(self._keep_up)
        self._keep_up(monotonic())

    def sockets(self) -> list[UdpSocket]:
        return [self.socket]

    def connections(self) -> list[Connection]:
        return [peer.connection for peer in self.responder.peers.values()]

    def flow_timeouts(self) -> dict[Peer, float | None]:
        peers = self.responder.peers.values()
        return {peer: peer.connection.settings.flow_timeout for peer in peers}

    def close(self) -> None:
        self.queue.finish()
        self.responder.close(monotonic())
        self._timer.close()
        self._upkeep_timer.cancel()
        self._readers.discard(self.socket)

    def transmit(self, packets: Datagrams, address: Address, now: float) -> None:
        if self._channel is not None:
            packets = self._survivors(self._channel, packets, now)
        self.socket.send(packets, address)

    def ip_overhead(self, address: Address) -> int:
        return ip_overhead(address)

    def welcome(self, peer: Peer, address: Address, settings: Settings, cipher: str) -> Host:
        log.info("%s connected; replies: %s; cipher: %s", describe(address), settings, cipher)
        wake_by = partial(self._timer.wake_by, peer)
        return Host(
            self.transmit, partial(self._deliver, peer), wake_by, peer.flows, self._socket_for
        )

    def farewell(self, peer: Peer) -> None:
        log.info("%s %s", describe(peer.address), "left" if peer.connection.closed else "timed out")
        self._timer.forget(peer)
        self.queue.forget(peer)
        self._on_peer_end(peer)

    def _socket_for(self, address: Address) -> Outlet | None:
        return None if self._channel else (self.socket.endpoint, address)

    def _is_busy(self) -> bool:
        return bool(self.queue.waiting) or super()._is_busy()

    def _on_packets(self, received: Received, now: float) -> None:
        since = self.socket.backlog_since()
        behind_for = 0.0 if since is None else now - since
        if self.queue.waiting or self._must_share(received, behind_for):
            self.queue.may_jump = behind_for < _FAR_BEHIND
            self._queue_up(received)
        else:
            for address, packets in received:
                self.responder.handle_packets(address, packets, now)

    def _must_share(self, received: Received, behind_for: float) -> bool:
        """A sender that is alone has nobody to take turns with."""
        return behind_for > _BEHIND and (len(self.responder.peers) > 1 or len(received) > 1)

    def _queue_up(self, received: Received) -> None:
        """Strangers count as one sender."""
        for address, packets in received:
            peer, handle = self.responder.peer_at(address), partial(self._handle_queued, address)
            for part in _parts_for_jobs(packets):
                # Or it would keep the other senders' packets in memory too.
                own = part if len(received) == 1 else list(part)
                self.queue.offer(peer, address, handle, own, len(part), part.size)

    def _handle_queued(self, address: Address, parts: list[Datagrams], now: float) -> None:
        packets = parts[0] if len(parts) == 1 else list(chain.from_iterable(parts))
        self.responder.handle_packets(address, packets, now)

    def _put_off_timer(self, peer: Peer, lateness: float, now: float) -> float:
        """To set timers earlier for a delay of our own making would only add to the load."""
        return peer.connection.put_off_timer(0.0 if self.queue.waiting else lateness, now)

    def _on_timer(self, peer: Peer) -> None:
        now = self._caught_up(peer.connection, monotonic())
        if self.queue.waiting:  # what is overdue may be in there
            self.queue.offer(
                peer, None, lambda _, now: peer.connection.handle_timer(now), None, 0, 0
            )
        else:
            peer.connection.handle_timer(now)

    def _keep_up(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + UPKEEP_INTERVAL, now)
        self.responder.keep_up(now)


def _parts_for_jobs(packets: Batch) -> list[Batch]:
    parts = []
    while len(packets) > JOB_PACKETS or packets.size > JOB_BYTES:
        size = min(JOB_PACKETS * (packets.size / len(packets) + 1), JOB_BYTES)
        part, packets = packets.split(size)
        parts.append(part)
    return [*parts, packets] if packets else parts
