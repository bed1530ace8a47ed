"""`fectunnel send`: takes datagrams from local clients, and gives them their replies."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from time import monotonic

from fectunnel import limits
from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.net.addresses import Address, HostPort
from fectunnel.net.client_link import ClientLink
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.path_specs import PathSpec
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Received
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import FLOW_ID_BITS, Run
from fectunnel.units import format_duration

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Route:
    number: int
    socket: UdpSocket
    clients: dict[Address, "_Flow"]


@dataclass(slots=True, kw_only=True)
class _Flow(Flow):
    key: int  # its id on the wire
    route: _Route
    client: Address


class Sender(Daemon):
    role = "send"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        settings = config.choices.over(Settings())
        self._client = ClientLink(
            key,
            settings,
            tuple(self.routes),
            config.far_end(),
            self.stats,
            self._readers,
            self._deliver,
            config.paths,
            config.link_options,
        )
        self._send = self._client.initiator.send
        self._routes: list[_Route] = []
        self._flows: FlowTable[_Flow] = FlowTable(config.max_flows, limits.FLOW_TIMEOUT, _forget)
        self._timeout_reported: float | None = None
        self._last_id = 0

    @property
    def is_ready(self) -> bool:
        return self._client.is_up and len(self._routes) == len(self.routes)

    @property
    def listening_on(self) -> list[HostPort]:
        return [HostPort(*route.socket.local_address[:2]) for route in self._routes]

    @property
    def path_labels(self) -> list[str]:
        return [path.label for path in self.config.paths or [PathSpec()]]

    async def start(self) -> None:
        self._run_with(self._client)
        self._client.start()
        # Side by side, so that a route whose address is not there yet holds up no other.
        await asyncio.gather(*starmap(self._open_route, enumerate(self.routes.values())))
        log.info(
            "ready: sending datagrams from %s to %s; %s",
            ", ".join(map(str, self.listening_on)),
            self.config.describe_far_end(),
            self._client.initiator.settings,
        )

    def configure(self, config: Config) -> None:
        config.far_end()
        super().configure(config)
        self._client.set_paths(config.paths)
        self._client.initiator.configure(config.choices.over(Settings()), monotonic())

    def count_drops(self) -> None:
        super().count_drops()
        for route in self._routes:
            route.socket.count_drops()

    async def _open_route(self, number: int, where: HostPort) -> None:
        route = _Route(number, await self._listen(where), {})
        self._routes.append(route)
        self._routes.sort(key=lambda route: route.number)
        self._readers.add(route.socket, partial(self._take, route))
        self._stay_in_group(where, route.socket, partial(self._replace_socket, route))

    def _replace_socket(self, route: _Route, socket: UdpSocket) -> None:
        self._readers.discard(route.socket)
        route.socket = socket
        self._readers.add(socket, partial(self._take, route))

    def _flow_timeouts(self) -> Mapping[None, float | None]:
        if (connection := self._client.initiator.connection) is None:
            return {}
        ours, theirs = connection.settings.flow_timeout, connection.peer.settings.flow_timeout
        # Release 0.1.0 neither takes ours nor tells its own, which is likely to be the default.
        is_shorter_there = ours and round(theirs or limits.FLOW_TIMEOUT, 3) < round(ours, 3)
        if is_shorter_there and ours != self._timeout_reported:
            self._timeout_reported = ours
            log.warning(
                "the far end %s, so it may end quiet flows sooner: give it the same --flow-timeout",
                f"has its own flow timeout of {format_duration(theirs)}"
                if theirs
                else "is too old to take the flow timeout from here",
            )
        return {None: ours or theirs}

    def _take(self, route: _Route, batch: Received, now: float) -> None:
        runs: list[Run] = []
        for client, datagrams in batch:
            if flow := route.clients.get(client) or self._open_flow(route, client, now):
                flow.used_at = now
                runs.append((flow.key, datagrams))
            else:
                self.stats.drops["flow_limit"] += len(datagrams)
        if runs:
            self._send(runs, now)

    def _deliver(self, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            if flow := self._flows.get(flow_id):
                flow.used_at = flow.answered_at = now
                flow.route.socket.send(datagrams, flow.client)
            else:
                self.stats.drops["unknown_flow"] += len(datagrams)

    def _open_flow(self, route: _Route, client: Address, now: float) -> _Flow | None:
        if not self._flows.make_room(now):
            return None
        while True:
            # Ids go round, so that an old flow's late replies do not reach a new client.
            self._last_id = (self._last_id + 1) % (1 << FLOW_ID_BITS)
            flow_id = route.number << FLOW_ID_BITS | self._last_id
            if self._flows.get(flow_id) is None:
                break
        route.clients[client] = _Flow(key=flow_id, used_at=now, route=route, client=client)
        return self._flows.add(route.clients[client])

    def _stop_taking(self) -> None:
        for route in self._routes:
            self._readers.finish(route.socket)

    def _close(self) -> None:
        for route in self._routes:
            route.socket.close()


def _forget(flow: _Flow) -> None:
    del flow.route.clients[flow.client]
