"""The transport that listens. It stands in for `fectunnel recv` and its target at once."""

import asyncio
import errno
from dataclasses import dataclass
from typing import Any

from fectunnel import limits
from fectunnel.net.addresses import unpack_address
from fectunnel.net.flows import idle_flows, is_crowded
from fectunnel.net.server_link import ServerLink
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol.handshake.responder import Peer, Responder
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import FLOW_ID_BITS, Run
from fectunnel.transport.base import LinkTransport

_LAST_PORT = 65_535  # more than MAX_FLOWS, so one is always free


@dataclass(slots=True)
class _Flow:
    peer: Peer
    id: int
    addr: tuple[str, int]  # what the protocol knows it by
    used_at: float


class ServerTransport(LinkTransport):
    _link: ServerLink

    def __init__(
        self, protocol: asyncio.BaseProtocol, stats: Stats, responder: Responder, socket: UdpSocket
    ) -> None:
        super().__init__(protocol, stats)
        self._flows: dict[tuple[str, int], _Flow] = {}
        self._flows_of: dict[Peer, dict[int, _Flow]] = {}
        self._last_port = 0
        self._link = ServerLink(
            responder, socket, stats, self._readers, self._deliver, self._end_flows_of
        )

    def _check_address(self, addr: Any) -> None:
        if not isinstance(addr, tuple):
            raise ValueError("a server needs an address that datagram_received was given")

    def _send(self, datagram: bytes, addr: Any, now: float) -> None:
        if flow := self._flows.get(addr):
            flow.used_at = now
            self._link.send(flow.peer, [(flow.id, [datagram])], now)
        else:
            self._refuse("unknown_flow", errno.EHOSTUNREACH)

    def _deliver(self, peer: Peer, runs: list[Run], now: float) -> None:
        flows = self._flows_of.setdefault(peer, {})
        for flow_id, datagrams in runs:
            flow = flows.get(flow_id) or self._open_flow(peer, flow_id, now)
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
        count = len(self._flows)
        has_its_share = len(self._flows_of[peer]) >= limits.FLOWS_FOR_EVERY_PEER
        if count >= limits.MAX_FLOWS or (has_its_share and is_crowded(count, limits.MAX_FLOWS)):
            return "flow_limit"
        addr = self._free_address(unpack_address(peer.address)[0])
        flow = self._flows[addr] = self._flows_of[peer][flow_id] = _Flow(peer, flow_id, addr, now)
        return flow

    def _free_address(self, host: str) -> tuple[str, int]:
        """Ports go round, so that late replies to an old flow do not reach a new one."""
        while True:
            self._last_port = self._last_port % _LAST_PORT + 1
            if (host, self._last_port) not in self._flows:
                return host, self._last_port

    def _end_flows_of(self, peer: Peer) -> None:
        for flow in self._flows_of.pop(peer, {}).values():
            del self._flows[flow.addr]

    def _keep_up(self, now: float) -> None:
        for flow in idle_flows(self._flows.values(), limits.MAX_FLOWS, limits.FLOW_TIMEOUT, now):
            del self._flows[flow.addr], self._flows_of[flow.peer][flow.id]
