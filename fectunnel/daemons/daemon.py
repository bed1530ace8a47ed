"""What `send` and `recv` have in common: starting, upkeep and stopping."""

import asyncio
import errno
import logging
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from time import monotonic
from typing import Any

from fectunnel import limits
from fectunnel.channels import Channel
from fectunnel.config.model import Config, Role
from fectunnel.daemons.entrances import ClientFlow, Entrance, Entrances, Send
from fectunnel.daemons.exits import Exits, TargetFlow
from fectunnel.net import sockets
from fectunnel.net.addresses import HostPort, describe, pack_address
from fectunnel.net.capabilities import advice_for_port
from fectunnel.net.flows import FlowTable
from fectunnel.net.link import Link
from fectunnel.net.multicast import is_group
from fectunnel.net.open_files import make_room_for_sockets
from fectunnel.net.resolver import look_up
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Timer
from fectunnel.protocol import stats
from fectunnel.protocol.advised_rate import advised_rate
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.path.path import Path

log = logging.getLogger(__name__)

DROP_REASONS = (
    *stats.DROP_REASONS,
    *sockets.DROP_REASONS,
    "injected",
    "overload",
    "flow_limit",
    "unknown_flow",
    "unknown_route",
    "no_target",
    "no_subscriber",
    "other_source",
)

_UPKEEP_INTERVAL = 1.0
_BIND_RETRY = 0.25
_NOT_THERE_YET = (errno.EADDRNOTAVAIL, errno.ENODEV)


class Daemon(ABC):
    role: Role

    def __init__(self, config: Config, key: bytes) -> None:
        self.config = config
        self.stats = stats.Stats()
        self.routes = config.all_routes(self.role)
        self.key = key
        config.link_options.check()
        self._group_watchers: list[asyncio.Task[None]] = []
        self._link: Link | None = None
        self._readers = Readers()
        self._upkeep_timer = Timer(self._keep_up)
        self._flows = FlowTable(config.max_flows, limits.FLOW_TIMEOUT, self._end_flow)
        shared = self._flows, self._readers, self.stats.drops
        self._entrances, self._exits = Entrances(*shared), Exits(*shared, self._route_of)
        sides = self.routes, config.reverse_routes
        self._listening, self._targets = sides if self.role == "send" else sides[::-1]

    @property
    def is_ready(self) -> bool:
        """Whether a datagram would get through now."""
        is_listening = len(self._entrances.all) == len(self._listening)
        return self._link is not None and is_listening and self._exits.is_ready

    @property
    def flow_count(self) -> int:
        return len(self._flows)

    @property
    def path_labels(self) -> list[str]:
        """The paths that metrics tell of."""
        return sorted(self.stats.paths)

    def connections(self) -> list[Connection]:
        return self._link.connections() if self._link else []

    def advised_rate(self, now: float) -> int:
        return advised_rate(self.connections(), now)

    def working_paths(self, now: float) -> dict[str, list[Path]]:
        """Return those of all peers under each label, and bring `stats.paths` up to date."""
        for connection in self.connections():
            connection.count()
        working: dict[str, list[Path]] = {label: [] for label in self.path_labels}
        for connection in self.connections():
            for path in connection.paths.values():
                if path.is_working(now) and (label := connection.label_of(path)) in working:
                    working[label].append(path)
        return working

    @abstractmethod
    async def start(self) -> None:
        """Open the sockets. Raises ValueError if one cannot be had."""

    def configure(self, config: Config) -> None:
        """Take new values of the RELOADABLE settings."""
        earlier, self.config = self.config, config
        self._limit_flows()
        if (config.loss, config.seed) != (earlier.loss, earlier.seed):
            self._inject_loss()

    async def stop(self) -> None:
        """Take no more datagrams, but finish protecting and releasing those already taken."""
        for watcher in self._group_watchers:
            watcher.cancel()
        self._entrances.stop_taking()
        self._exits.stop_taking()
        if self._link is not None:
            await self._link.drain()
            self._link.close()
        self._upkeep_timer.cancel()
        self._entrances.close()
        self._exits.close()
        self._readers.close()

    def count_drops(self) -> None:
        if self._link is not None:
            self._link.count_drops()
        self._entrances.count_drops()
        self._exits.count_drops()

    @abstractmethod
    def _route_of(self, peer: Any, number: int) -> tuple[str, Send]:
        """Return the name of the target behind a route number, and what takes its replies."""

    @abstractmethod
    def _flow_timeouts(self) -> Mapping[Any, float | None]:
        """By the flows' owner, where the two ends have agreed on one."""

    def _limit_flows(self) -> None:
        self._flows.limit = self.config.max_flows
        self._flows.timeout = self.config.flow_timeout or limits.FLOW_TIMEOUT
        if self._targets:
            self._flows.limit = make_room_for_sockets(self.config.max_flows)
        if self._flows.limit < self.config.max_flows:
            log.info("the limit on open files allows %d flows at once", self._flows.limit)

    def _end_flow(self, flow: ClientFlow | TargetFlow) -> None:
        if isinstance(flow, ClientFlow):
            self._entrances.end(flow)
        else:
            self._exits.end(flow)

    def _run_with(self, link: Link) -> None:
        self._limit_flows()
        self._link = link
        self._inject_loss()
        self._keep_up(monotonic())

    def _inject_loss(self) -> None:
        if self._link is not None:
            loss, seed = self.config.loss, self.config.seed
            self._link.inject_loss(None if loss is None else Channel(loss, seed))

    def _keep_up(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + _UPKEEP_INTERVAL, now)
        self.count_drops()
        self._flows.end_idle(now, self._flow_timeouts())
        self._exits.watch()

    async def _open_entrance(
        self, number: int, where: HostPort, send: Send, owner: Hashable = None
    ) -> Entrance:
        entrance = Entrance(number, await self._listen(where), send, owner)
        self._entrances.add(entrance)
        if entrance.socket.membership:
            self._group_watchers.append(asyncio.create_task(self._stay_in_group(entrance, where)))
        return entrance

    async def _stay_in_group(self, entrance: Entrance, where: HostPort) -> None:
        """Make a new socket whenever the group's interface has changed."""
        while True:
            await asyncio.sleep(_BIND_RETRY)
            membership = entrance.socket.membership
            if membership and not membership.is_current():
                membership.forget_if_dead()
                try:
                    self._entrances.replace_socket(entrance, await self._listen(where))
                except ValueError as error:
                    log.error("%s", error)
                    return
                log.info("joined %s again", where)

    async def _listen(self, where: HostPort, *, is_link: bool = False) -> UdpSocket:
        """Bind, waiting for an address or a name that does not exist yet, as at boot."""
        options = self.config.link_options if is_link else self.config.application_options
        complained = False
        while True:
            local = where
            if where.host and not is_group(options.multicast.taking_from(where)[0].host):
                local = HostPort.parse(describe(pack_address(await look_up(where))))
            try:
                return UdpSocket.listen(local, self.stats.drops, is_link=is_link, options=options)
            except OSError as error:
                cause = f"cannot listen on {where}: {error.strerror}"
                if error.errno not in _NOT_THERE_YET:
                    raise ValueError(cause + advice_for_port(where.port, error)) from None
                if not complained:
                    log.warning("%s; still trying", cause)
                complained = True
            await asyncio.sleep(_BIND_RETRY)
