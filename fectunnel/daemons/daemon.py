"""What `send` and `recv` have in common: starting, upkeep and stopping."""

import asyncio
import errno
import logging
from abc import ABC, abstractmethod
from time import monotonic
from typing import Any

from fectunnel.channels import Channel
from fectunnel.config.model import Config, Role
from fectunnel.net import sockets
from fectunnel.net.addresses import HostPort, describe, pack_address
from fectunnel.net.flows import FlowTable
from fectunnel.net.link import Link
from fectunnel.net.multicast import Multicast
from fectunnel.net.resolver import look_up
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Timer
from fectunnel.protocol import stats
from fectunnel.protocol.connection import Connection

log = logging.getLogger(__name__)

DROP_REASONS = (
    *stats.DROP_REASONS,
    *sockets.DROP_REASONS,
    "injected",
    "flow_limit",
    "unknown_flow",
    "unknown_route",
    "no_target",
)

_UPKEEP_INTERVAL = 1.0
_BIND_RETRY = 0.25
_NOT_THERE_YET = (errno.EADDRNOTAVAIL, errno.ENODEV)


class Daemon(ABC):
    role: Role
    _flows: FlowTable[Any]

    def __init__(self, config: Config, key: bytes) -> None:
        self.config = config
        self.stats = stats.Stats()
        self.routes = config.all_routes(self.role)
        self.key = key
        self._multicast = Multicast(config.multicast_interface, config.multicast_ttl)
        self._link: Link | None = None
        self._readers = Readers()
        self._upkeep_timer = Timer(self._keep_up)

    @property
    @abstractmethod
    def is_ready(self) -> bool:
        """Whether a datagram would get through now."""

    @property
    def flow_count(self) -> int:
        return len(self._flows)

    @property
    def link(self) -> Link | None:
        return self._link

    def connections(self) -> list[Connection]:
        return self._link.connections() if self._link else []

    @abstractmethod
    async def start(self) -> None:
        """Open the sockets. Raises ValueError if one cannot be had."""

    def configure(self, config: Config) -> None:
        """Take new values of the RELOADABLE settings."""
        earlier, self.config = self.config, config
        self._flows.limit, self._flows.timeout = config.max_flows, config.flow_timeout
        if (config.loss, config.seed) != (earlier.loss, earlier.seed):
            self._inject_loss()

    async def stop(self) -> None:
        """Take no more datagrams, but finish protecting and releasing those already taken."""
        self._stop_taking()
        if self._link is not None:
            await self._link.drain()
            self._link.close()
        self._upkeep_timer.cancel()
        self._close()
        self._readers.close()

    def count_drops(self) -> None:
        if self._link is not None:
            self._link.count_drops()

    @abstractmethod
    def _stop_taking(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    def _run_with(self, link: Link) -> None:
        self._link = link
        self._inject_loss()
        self._keep_up(monotonic())

    def _inject_loss(self) -> None:
        if self._link is not None:
            loss, seed = self.config.loss, self.config.seed
            self._link.channel = None if loss is None else Channel(loss, seed)

    def _keep_up(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + _UPKEEP_INTERVAL, now)
        self.count_drops()
        self._flows.end_idle(now)

    async def _listen(self, where: HostPort, *, is_link: bool = False) -> UdpSocket:
        """Bind, waiting for an address or a name that does not exist yet, as at boot."""
        complained = False
        while True:
            local = where
            if where.host:
                local = HostPort.parse(describe(pack_address(await look_up(where))))
            try:
                return UdpSocket.listen(
                    local, self.stats.drops, is_link=is_link, multicast=self._multicast
                )
            except OSError as error:
                cause = f"cannot listen on {where}: {error.strerror}"
                if error.errno not in _NOT_THERE_YET:
                    raise ValueError(cause) from None
                if not complained:
                    log.warning("%s; still trying", cause)
                complained = True
            await asyncio.sleep(_BIND_RETRY)
