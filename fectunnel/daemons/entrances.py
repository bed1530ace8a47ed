"""Where datagrams enter the tunnel: listening sockets, with a flow for each client."""

import secrets
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fectunnel._native import FlowEntry, Step
from fectunnel.net.addresses import Address, HostPort
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

Send = Callable[[list[Run], float], Step | None]


@dataclass(slots=True)
class Entrance:
    number: int  # of its route
    socket: UdpSocket
    send: Send
    owner: Hashable  # whose share of the table its flows take
    clients: dict[Address, FlowEntry] = field(default_factory=dict)

    @property
    def address(self) -> HostPort:
        return HostPort(*self.socket.local_address[:2])


@dataclass(slots=True, kw_only=True)
class ClientFlow(Flow):
    key: int  # the entrance's number and an id, as in a run
    entrance: Entrance
    client: Address


class Entrances:
    def __init__(self, flows: FlowTable[Any], readers: Readers, drops: Counter[str]) -> None:
        self.all: list[Entrance] = []  # by ascending number
        self.entries: dict[int, FlowEntry] = {}  # by id, for replies
        self._flows = flows
        self._readers = readers
        self._drops = drops
        # The far end may still have the flows of an earlier run, and reply on them.
        self._last_id = secrets.randbits(FLOW_ID_BITS)

    def add(self, entrance: Entrance) -> None:
        self.all.append(entrance)
        self.all.sort(key=lambda each: each.number)
        self._read(entrance)

    def replace_socket(self, entrance: Entrance, socket: UdpSocket) -> None:
        self._readers.discard(entrance.socket)
        entrance.socket = socket
        for entry in entrance.clients.values():
            self._enter(entry.flow)
        self._read(entrance)

    def deliver(self, runs: list[Run], now: float) -> None:
        """Give replies to their clients."""
        for flow_id, datagrams in runs:
            if flow := self._flows.get(flow_id):
                flow.used_at = flow.answered_at = now
                flow.entrance.socket.send(datagrams, flow.client)
            else:
                self._drops["unknown_flow"] += len(datagrams)

    def end(self, flow: ClientFlow) -> None:
        del flow.entrance.clients[flow.client], self.entries[flow.key]

    def count_drops(self) -> None:
        for entrance in self.all:
            entrance.socket.count_drops()

    def stop_taking(self) -> None:
        for entrance in self.all:
            self._readers.finish(entrance.socket)

    def close(self) -> None:
        for entrance in self.all:
            entrance.socket.close()

    def _read(self, entrance: Entrance) -> None:
        take = partial(self._take, entrance)
        self._readers.add_application(entrance.socket, take, entrance.clients)

    def _take(self, entrance: Entrance, batch: Received, now: float) -> Step | None:
        runs: list[Run] = []
        for client, datagrams in batch:
            entry = entrance.clients.get(client)
            if flow := entry.flow if entry else self._open_flow(entrance, client, now):
                flow.used_at = now
                runs.append((flow.key, datagrams))
            else:
                self._drops["flow_limit"] += len(datagrams)
        return entrance.send(runs, now) if runs else None

    def _open_flow(self, entrance: Entrance, client: Address, now: float) -> ClientFlow | None:
        if not self._flows.make_room(now, entrance.owner):
            return None
        while True:
            # Ids go round, so that an old flow's late replies do not reach a new client.
            self._last_id = (self._last_id + 1) % (1 << FLOW_ID_BITS)
            flow_id = entrance.number << FLOW_ID_BITS | self._last_id
            if self._flows.get(flow_id) is None:
                break
        flow = ClientFlow(
            key=flow_id, used_at=now, owner=entrance.owner, entrance=entrance, client=client
        )
        self._enter(flow)
        self._flows.add(flow)
        return flow

    def _enter(self, flow: ClientFlow) -> None:
        entrance = flow.entrance
        entry = FlowEntry(flow, flow.key, entrance.socket.endpoint, flow.client, is_client=True)
        entrance.clients[flow.client] = self.entries[flow.key] = entry
