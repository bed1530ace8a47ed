"""`fectunnel recv`: delivers each flow to its target from a port of its own, and takes replies."""

import asyncio
import errno
import logging
from dataclasses import dataclass
from functools import partial
from time import monotonic

from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.resolver import Resolver
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Received
from fectunnel.protocol.handshake.responder import Peer
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

log = logging.getLogger(__name__)

_FIRST_LOOK_UP = 0.3  # start-up waits this long for the targets' names
_RECENTLY = 1.0  # only a flow that was used can have dropped anything, or heard of it by ICMP


@dataclass(slots=True, kw_only=True)
class _Flow(Flow):
    owner: Peer
    id: int
    route: str
    target: SocketAddress
    socket: UdpSocket


class Receiver(Daemon):
    role = "recv"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        self.link_address = config.listen_address()
        self._targets: dict[str, Resolver] = {}
        self._flows: FlowTable[_Flow] = FlowTable(config.max_flows, config.flow_timeout, self._end)
        self._taking = True
        self._counted_at = monotonic()

    @property
    def is_ready(self) -> bool:
        return self._link is not None and all(target.addresses for target in self._targets.values())

    @property
    def listening_on(self) -> HostPort:
        return HostPort(*self._server.socket.local_address[:2])

    async def start(self) -> None:
        for name, target in self.routes.items():
            self._targets[name] = Resolver(target, self._follow_targets)
        socket = await self._listen(self.link_address, is_link=True)
        await asyncio.gather(*(target.wait(_FIRST_LOOK_UP) for target in self._targets.values()))
        self._server = ServerLink(
            self.key,
            self.config.choices,
            self.routes,
            socket,
            self.stats,
            self._readers,
            self._deliver,
            self._flows.end_those_of,
        )
        self._server.responder.max_peers = self.config.max_peers
        self._run_with(self._server)
        log.info(
            "ready: delivering datagrams from senders on %s to %s; replies are protected as each "
            "sender asks, except for settings given here",
            self.listening_on,
            ", ".join(map(str, self.routes.values())),
        )

    def configure(self, config: Config) -> None:
        super().configure(config)
        if self._link is not None:
            self._server.responder.choices = config.choices
            self._server.responder.max_peers = config.max_peers

    def count_drops(self) -> None:
        super().count_drops()
        since, self._counted_at = self._counted_at - _RECENTLY, monotonic()
        for flow in self._flows.all():
            if flow.used_at > since:
                flow.socket.count_drops()

    def _deliver(self, peer: Peer, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            flow = self._flows.get((peer, flow_id)) or self._open_flow(peer, flow_id, now)
            if isinstance(flow, str):
                self.stats.drops[flow] += len(datagrams)
            else:
                flow.used_at = now
                flow.socket.send(datagrams)

    def _take(self, flow: _Flow, batch: Received, now: float) -> None:
        flow.used_at = now
        flow.owner.connection.send([(flow.id, datagrams) for _, datagrams in batch], now)

    def _open_flow(self, peer: Peer, flow_id: int, now: float) -> _Flow | str:
        """Return the new flow, or the reason for dropping its datagrams."""
        names, number = peer.connection.peer.routes, flow_id >> FLOW_ID_BITS
        if number >= len(names) or (target := self._targets.get(names[number])) is None:
            return "unknown_route"
        if not self._flows.has_room_for(peer):
            return "flow_limit"
        if not target.addresses:
            return "no_target"
        address = target.addresses[0]
        try:
            socket = UdpSocket.connect(address, self.stats.drops, multicast=self._multicast)
        except OSError as error:
            return "flow_limit" if error.errno in (errno.EMFILE, errno.ENFILE) else "no_target"
        flow = _Flow(
            key=(peer, flow_id),
            used_at=now,
            owner=peer,
            id=flow_id,
            route=names[number],
            target=address,
            socket=socket,
        )
        if self._taking:
            self._readers.add(socket, partial(self._take, flow))
        return self._flows.add(flow)

    def _end(self, flow: _Flow) -> None:
        self._readers.discard(flow.socket)

    def _follow_targets(self) -> None:
        targets, flows = self._targets, self._flows
        flows.end(flow for flow in flows.all() if flow.target not in targets[flow.route].addresses)

    def _stop_taking(self) -> None:
        self._taking = False
        for flow in list(self._flows.all()):
            self._readers.finish(flow.socket)

    def _close(self) -> None:
        for target in self._targets.values():
            target.close()
