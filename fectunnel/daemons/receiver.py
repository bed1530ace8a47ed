"""`fectunnel recv`: delivers each flow to its target from a port of its own, and takes replies."""

import asyncio
import errno
import logging
from collections import Counter
from dataclasses import dataclass
from functools import partial

from fectunnel import limits
from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.net.addresses import HostPort, SocketAddress, ip_overhead
from fectunnel.net.flows import idle_flows, is_crowded
from fectunnel.net.resolver import Resolver
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Batch
from fectunnel.protocol.handshake.responder import Peer, Responder
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

log = logging.getLogger(__name__)

_FIRST_LOOK_UP = 0.3  # start-up waits this long for the targets' names
_RECENTLY = 2.0  # only a flow that was read since the last upkeep can have overflowed


@dataclass(slots=True)
class _Flow:
    peer: Peer
    id: int
    route: str
    target: SocketAddress
    socket: UdpSocket
    used_at: float


class Receiver(Daemon):
    role = "recv"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        self._responder = Responder(key, config.choices, self.stats, ip_overhead, self.routes)
        self._responder.max_peers = config.max_peers
        self._targets: dict[str, Resolver] = {}
        self._flows: dict[tuple[Peer, int], _Flow] = {}
        self._flows_of: Counter[Peer] = Counter()
        self._taking = True

    @property
    def is_ready(self) -> bool:
        return self._link is not None and all(target.addresses for target in self._targets.values())

    @property
    def flow_count(self) -> int:
        return len(self._flows)

    @property
    def listening_on(self) -> HostPort:
        return HostPort(*self._server.socket.local_address[:2])

    async def start(self) -> None:
        for name, target in self.routes.items():
            self._targets[name] = Resolver(target, self._follow_targets)
        socket = await self._listen(self.link_address, dont_fragment=True)
        await asyncio.gather(*(target.wait(_FIRST_LOOK_UP) for target in self._targets.values()))
        self._server = ServerLink(
            self._responder, socket, self.stats, self._readers, self._deliver, self._end_flows_of
        )
        self._run_with(self._server)
        log.info(
            "ready: delivering datagrams from senders on %s to %s; replies are protected as each "
            "sender asks, except for settings given here",
            self.listening_on,
            ", ".join(map(str, self.routes.values())),
        )

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._responder.choices = config.choices
        self._responder.max_peers = config.max_peers

    def _deliver(self, peer: Peer, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            flow = self._flows.get((peer, flow_id)) or self._open_flow(peer, flow_id, now)
            if isinstance(flow, str):
                self.stats.drops[flow] += len(datagrams)
            else:
                flow.used_at = now
                flow.socket.send(datagrams)

    def _take(self, flow: _Flow, batch: Batch, now: float) -> None:
        flow.used_at = now
        self._server.send(flow.peer, [(flow.id, datagrams) for _, datagrams in batch], now)

    def _open_flow(self, peer: Peer, flow_id: int, now: float) -> _Flow | str:
        """Return the new flow, or the reason for dropping its datagrams."""
        names, number = peer.connection.peer.routes, flow_id >> FLOW_ID_BITS
        if number >= len(names) or (target := self._targets.get(names[number])) is None:
            return "unknown_route"
        count, max_flows = len(self._flows), self.config.max_flows
        has_its_share = self._flows_of[peer] >= limits.FLOWS_FOR_EVERY_PEER
        if count >= max_flows or (has_its_share and is_crowded(count, max_flows)):
            return "flow_limit"
        if not target.addresses:
            return "no_target"
        address = target.addresses[0]
        try:
            socket = UdpSocket.connect(address, self.stats.drops, multicast=self._multicast)
        except OSError as error:
            return "flow_limit" if error.errno in (errno.EMFILE, errno.ENFILE) else "no_target"
        flow = self._flows[peer, flow_id] = _Flow(
            peer, flow_id, names[number], address, socket, now
        )
        self._flows_of[peer] += 1
        if self._taking:
            self._readers.add(socket, partial(self._take, flow))
        return flow

    def _end(self, flows: list[_Flow]) -> None:
        for flow in flows:
            del self._flows[flow.peer, flow.id]
            self._flows_of[flow.peer] -= 1
            self._readers.discard(flow.socket)

    def _end_flows_of(self, peer: Peer) -> None:
        if self._flows_of[peer]:
            self._end([flow for flow in self._flows.values() if flow.peer is peer])
        del self._flows_of[peer]

    def _follow_targets(self) -> None:
        targets, flows = self._targets, self._flows.values()
        self._end([flow for flow in flows if flow.target not in targets[flow.route].addresses])

    def _end_idle_flows(self, now: float) -> None:
        config = self.config
        for flow in self._flows.values():
            if now - flow.used_at < _RECENTLY:
                flow.socket.count_kernel_drops()
        self._end(idle_flows(self._flows.values(), config.max_flows, config.flow_timeout, now))

    def _stop_taking(self) -> None:
        self._taking = False
        for flow in list(self._flows.values()):
            self._readers.finish(flow.socket)

    def _close(self) -> None:
        for target in self._targets.values():
            target.close()
