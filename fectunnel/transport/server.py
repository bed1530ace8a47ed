"""The transport that listens. It stands in for `fectunnel recv` and its target at once."""

import asyncio
import errno
from dataclasses import dataclass
from typing import Any

from fectunnel import limits
from fectunnel.net.addresses import unpack_address
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol.handshake.responder import Peer
from fectunnel.protocol.settings import Choices
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import FLOW_ID_BITS, Run
from fectunnel.transport.base import LinkTransport

_LAST_PORT = 65_535  # more than MAX_FLOWS, so one is always free


@dataclass(slots=True, kw_only=True)
class _Flow(Flow):
    owner: Peer
    id: int
    addr: tuple[str, int]  # what the protocol knows it by


class ServerTransport(LinkTransport):
    _link: ServerLink

    def __init__(
        self,
        protocol: asyncio.BaseProtocol,
        stats: Stats,
        key: bytes,
        choices: Choices,
        route: str,
        socket: UdpSocket,
    ) -> None:
        super().__init__(protocol, stats)
        self._flows: FlowTable[_Flow] = FlowTable(limits.MAX_FLOWS, limits.FLOW_TIMEOUT, self._end)
        self._by_addr: dict[tuple[str, int], _Flow] = {}
        self._last_port = 0
        self._link = ServerLink(
            key,
            choices,
            (route,),
            socket,
            stats,
            self._readers,
            self._deliver,
            self._flows.end_those_of,
        )

    def _check_address(self, addr: Any) -> None:
        if not isinstance(addr, tuple):
            raise ValueError("a server needs an address that datagram_received was given")

    def _send(self, datagram: bytes, addr: Any, now: float) -> None:
        if flow := self._by_addr.get(addr):
            flow.used_at = flow.answered_at = now
            flow.owner.connection.send([(flow.id, [datagram])], now)
        else:
            self._refuse("unknown_flow", errno.EHOSTUNREACH)

    def _deliver(self, peer: Peer, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            flow = self._flows.get((peer, flow_id)) or self._open_flow(peer, flow_id, now)
            if isinstance(flow, str):
                self._stats.drops[flow] += len(datagrams)
            else:
                flow.used_at = now
                self._receive(datagrams, flow.addr)

    def _open_flow(self, peer: Peer, flow_id: int, now: float) -> _Flow | str:
        """Return the new flow, or the reason for dropping its datagrams."""
        names, number = peer.connection.peer.routes, flow_id >> FLOW_ID_BITS
        if number >= len(names) or names[number] not in self._link.responder.routes:
            return "unknown_route"
        if not self._flows.make_room(now, peer):
            return "flow_limit"
        addr = self._free_address(unpack_address(peer.address)[0])
        flow = _Flow(key=(peer, flow_id), used_at=now, owner=peer, id=flow_id, addr=addr)
        self._by_addr[addr] = flow
        return self._flows.add(flow)

    def _free_address(self, host: str) -> tuple[str, int]:
        """Ports go round, so that late replies to an old flow do not reach a new one."""
        while True:
            self._last_port = self._last_port % _LAST_PORT + 1
            if (host, self._last_port) not in self._by_addr:
                return host, self._last_port

    def _end(self, flow: _Flow) -> None:
        del self._by_addr[flow.addr]

    def _keep_up(self, now: float) -> None:
        self._flows.end_idle(now, self._link.flow_timeouts())
