"""The transport that connects. To the far end it is a `fectunnel send` with one flow."""

import asyncio
import errno
from collections.abc import Sequence
from math import inf
from time import monotonic
from typing import Any

from fectunnel import limits
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.client_link import ClientLink
from fectunnel.net.path_specs import PathSpec
from fectunnel.net.socket_options import SocketOptions
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Run
from fectunnel.transport.base import LinkTransport

_FLOW = 1  # on the only route, which is number 0
_POLL = 0.005
_LOOK_UP_WAIT = 5.0
_SILENCE_TO_REPORT = 2.0


class ClientTransport(LinkTransport):
    _link: ClientLink

    def __init__(
        self,
        protocol: asyncio.BaseProtocol,
        stats: Stats,
        key: bytes,
        settings: Settings,
        route: str,
        far_end: HostPort,
        peername: SocketAddress,
        paths: Sequence[PathSpec],
        options: SocketOptions,
    ) -> None:
        super().__init__(protocol, stats)
        self._link = ClientLink(
            key, settings, (route,), far_end, stats, self._readers, self._deliver, paths, options
        )
        self._far_end = far_end
        self._peername = peername  # kept when the name moves, as protocols use it as a key
        self._waiting_until = -inf  # when the last datagram that found no connection expires
        self._reported_silence = inf

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._peername if name == "peername" else super().get_extra_info(name, default)

    async def _open(self) -> None:
        self._link.start()
        paths, give_up_at = self._link.paths.values(), monotonic() + _LOOK_UP_WAIT
        # The link looks names up for itself, and tries a blocked path until it works.
        while not (self._link.sockets() or all(path.is_blocked for path in paths)):
            if monotonic() > give_up_at:
                raise TimeoutError(errno.ETIMEDOUT, "cannot look up the far end's address")
            await asyncio.sleep(_POLL)

    def _check_address(self, addr: Any) -> None:
        if addr not in (None, self._peername, self._peername[:2], self._far_end):
            raise ValueError(f"Invalid address: must be None or {self._peername}")

    def _send(self, datagram: bytes, addr: Any, now: float) -> None:
        if self._link.initiator.connection is None:
            self._waiting_until = now + limits.FIRST_CONNECTION_WAIT
        self._link.initiator.send([(_FLOW, [datagram])], now)

    def _deliver(self, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            if flow_id == _FLOW:
                self._receive(datagrams, self._peername)
            else:
                self._stats.drops["unknown_flow"] += len(datagrams)

    def _keep_up(self, now: float) -> None:
        silent_since = self._link.initiator.silent_since
        if now - silent_since > _SILENCE_TO_REPORT and silent_since != self._reported_silence:
            self._reported_silence = silent_since
            message = f"no answer from {self._far_end}: is it running, with the same key?"
            self._tell("error_received", TimeoutError(errno.ETIMEDOUT, message))

    async def _drain(self) -> None:
        while self._link.initiator.connection is None and monotonic() < self._waiting_until:
            await asyncio.sleep(_POLL)
        await super()._drain()
