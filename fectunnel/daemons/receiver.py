"""`fectunnel recv`: delivers each flow to its target from a port of its own, and takes replies."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from time import monotonic

from fectunnel import limits
from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.net.addresses import Address, HostPort
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.open_files import make_room_for_sockets
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.targets import Target, Way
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
    target: Target
    way: Way
    socket: UdpSocket
    to: Address | None  # None if the socket is connected


class Receiver(Daemon):
    role = "recv"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        self.link_address = config.listen_address()
        self._targets: dict[str, Target] = {}
        self._flows: FlowTable[_Flow] = FlowTable(config.max_flows, limits.FLOW_TIMEOUT, self._end)
        self._taking = True
        self._counted_at = monotonic()

    @property
    def is_ready(self) -> bool:
        targets = self._targets.values()
        return self._link is not None and all(target.resolver.addresses for target in targets)

    @property
    def listening_on(self) -> HostPort:
        return HostPort(*self._server.socket.local_address[:2])

    async def start(self) -> None:
        options, replies = self.config.application_options, self.config.replies
        for name, where in self.routes.items():
            self._targets[name] = Target(
                where, options, replies, self.stats.drops, self._follow_targets
            )
        socket = await self._listen(self.link_address, is_link=True)
        await asyncio.gather(
            *(target.resolver.wait(_FIRST_LOOK_UP) for target in self._targets.values())
        )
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
        config.listen_address()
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

    def _limit_flows(self) -> None:
        super()._limit_flows()
        self._flows.limit = make_room_for_sockets(self.config.max_flows)
        if self._flows.limit < self.config.max_flows:
            log.info("the limit on open files allows %d flows at once", self._flows.limit)

    def _flow_timeouts(self) -> Mapping[Peer, float | None]:
        return self._server.flow_timeouts()

    def _keep_up(self, now: float) -> None:
        super()._keep_up(now)
        for target in self._targets.values():
            target.watch()

    def _deliver(self, peer: Peer, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            flow = self._flows.get((peer, flow_id)) or self._open_flow(peer, flow_id, now)
            if isinstance(flow, str):
                self.stats.drops[flow] += len(datagrams)
            else:
                flow.used_at = now
                flow.socket.send(datagrams, flow.to)

    def _take(self, flow: _Flow, batch: Received, now: float) -> None:
        flow.used_at = flow.answered_at = now
        flow.owner.connection.send([(flow.id, datagrams) for _, datagrams in batch], now)

    def _take_and_follow(self, flow: _Flow, batch: Received, now: float) -> None:
        """Whoever answers first takes the target's place."""
        if flow.answered_at < flow.opened_at:
            flow.to = batch[0][0]
        self.stats.drops["other_source"] += sum(len(run) for at, run in batch if at != flow.to)
        if answers := [(source, run) for source, run in batch if source == flow.to]:
            self._take(flow, answers, now)

    def _open_flow(self, peer: Peer, flow_id: int, now: float) -> _Flow | str:
        """Return the new flow, or the reason for dropping its datagrams."""
        names, number = peer.connection.peer.routes, flow_id >> FLOW_ID_BITS
        if number >= len(names) or (target := self._targets.get(names[number])) is None:
            return "unknown_route"
        if not self._flows.make_room(now, peer):
            return "flow_limit"
        if isinstance(way := target.open(), str):
            return way
        flow = _Flow(
            key=(peer, flow_id),
            used_at=now,
            owner=peer,
            id=flow_id,
            target=target,
            way=way,
            socket=way.socket,
            to=way.to,
        )
        if self._taking:
            take = self._take_and_follow if self.config.replies == "follow" else self._take
            self._readers.add(flow.socket, partial(take, flow))
        return self._flows.add(flow)

    def _end(self, flow: _Flow) -> None:
        self._readers.discard(flow.socket)

    def _follow_targets(self) -> None:
        self._flows.end(flow for flow in self._flows.all() if not flow.target.is_current(flow.way))

    def _stop_taking(self) -> None:
        self._taking = False
        for flow in list(self._flows.all()):
            self._readers.finish(flow.socket)

    def _close(self) -> None:
        for target in self._targets.values():
            target.close()
