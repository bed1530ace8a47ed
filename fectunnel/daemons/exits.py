"""Where datagrams leave the tunnel: each flow goes to its target from a port of its own."""

import asyncio
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any, Protocol

from fectunnel._native import FlowEntry, Step
from fectunnel.config.model import Config
from fectunnel.daemons.entrances import Send
from fectunnel.net.addresses import Address, HostPort
from fectunnel.net.fair_queue import FairQueue
from fectunnel.net.flows import Flow, FlowTable
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.targets import Target, Way
from fectunnel.net.timers import Readers, Received
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

_FIRST_LOOK_UP = 0.3  # start-up waits this long for the targets' names
_RECENTLY = 1.0  # only a flow that was used can have dropped anything, or heard of it by ICMP


class Owner(Hashable, Protocol):
    """The far end of some flows."""

    flows: dict[int, FlowEntry]  # by id


@dataclass(slots=True, kw_only=True)
class TargetFlow(Flow):
    owner: Owner
    id: int
    reply: Send
    target: Target
    way: Way
    socket: UdpSocket
    to: Address | None  # None if the socket is connected


class Exits:
    def __init__(
        self,
        flows: FlowTable[Any],
        readers: Readers,
        drops: Counter[str],
        route_of: Callable[[Any, int], tuple[str, Send]],
    ) -> None:
        """`route_of` gives the name behind a peer's route number, and what takes the replies."""
        self.queue: FairQueue | None = None  # if peers share the CPU: replies take from it too
        self._flows = flows
        self._readers = readers
        self._drops = drops
        self._route_of = route_of
        self._targets: dict[str, Target] = {}
        self._follows_replies = False
        self._taking = True
        self._counted_at = monotonic()

    @property
    def is_ready(self) -> bool:
        return all(target.resolver.addresses for target in self._targets.values())

    async def open(self, routes: Mapping[str, HostPort], config: Config) -> None:
        self._follows_replies = config.replies == "follow"
        for name, where in routes.items():
            self._targets[name] = Target(
                where, config.application_options, config.replies, self._drops, self._follow_targets
            )
        targets = self._targets.values()
        await asyncio.gather(*(target.resolver.wait(_FIRST_LOOK_UP) for target in targets))

    def deliver(self, peer: Owner, runs: list[Run], now: float) -> None:
        for flow_id, datagrams in runs:
            if (flow := self._flows.get((peer, flow_id))) is None:
                flow = self._open_flow(peer, flow_id, now)
                if isinstance(flow, str):
                    self._drops[flow] += len(datagrams)
                    continue
            flow.used_at = now
            flow.socket.send(datagrams, flow.to)

    def end(self, flow: TargetFlow) -> None:
        flow.owner.flows.pop(flow.id, None)
        self._readers.discard(flow.socket)

    def watch(self) -> None:
        for target in self._targets.values():
            target.watch()

    def count_drops(self) -> None:
        since, self._counted_at = self._counted_at - _RECENTLY, monotonic()
        for flow in self._own_flows():
            if flow.used_at > since:
                flow.socket.count_drops()

    def stop_taking(self) -> None:
        self._taking = False
        for flow in list(self._own_flows()):
            self._readers.finish(flow.socket)

    def close(self) -> None:
        self._flows.end(self._own_flows())
        for target in self._targets.values():
            target.close()

    def _own_flows(self) -> Iterator[TargetFlow]:
        flows = self._flows.all() if self._targets else ()
        return (flow for flow in flows if isinstance(flow, TargetFlow))

    def _take(self, flow: TargetFlow, batch: Received, now: float) -> Step | None:
        flow.used_at = flow.answered_at = now
        if self.queue is None or not self.queue.waiting:
            return flow.reply([(flow.id, datagrams) for _, datagrams in batch], now)
        for _, datagrams in batch:
            run, count = (flow.id, datagrams), len(datagrams)
            self.queue.offer(flow.owner, "replies", flow.reply, run, count, datagrams.size)
        return None

    def _take_and_follow(self, flow: TargetFlow, batch: Received, now: float) -> None:
        """Whoever answers first takes the target's place."""
        if flow.answered_at < flow.opened_at:
            flow.to = batch[0][0]
        self._drops["other_source"] += sum(len(run) for at, run in batch if at != flow.to)
        if answers := [(source, run) for source, run in batch if source == flow.to]:
            self._take(flow, answers, now)

    def _open_flow(self, peer: Owner, flow_id: int, now: float) -> TargetFlow | str:
        """Return the new flow, or the reason for dropping its datagrams."""
        name, reply = self._route_of(peer, flow_id >> FLOW_ID_BITS)
        if (target := self._targets.get(name)) is None:
            return "unknown_route"
        if not self._flows.make_room(now, peer):
            return "flow_limit"
        if isinstance(way := target.open(), str):
            return way
        flow = TargetFlow(
            key=(peer, flow_id),
            used_at=now,
            owner=peer,
            id=flow_id,
            reply=reply,
            target=target,
            way=way,
            socket=way.socket,
            to=way.to,
        )
        if self._taking:
            self._read_replies(flow)
        self._flows.add(flow)
        return flow

    def _read_replies(self, flow: TargetFlow) -> None:
        if self._follows_replies:  # its address may change, so it gets no entry
            self._readers.add(flow.socket, partial(self._take_and_follow, flow))
            return
        entries = flow.owner.flows
        entries[flow.id] = FlowEntry(flow, flow.id, flow.socket.endpoint, flow.to, is_client=False)
        self._readers.add_application(flow.socket, partial(self._take, flow), entries, flow.id)

    def _follow_targets(self) -> None:
        self._flows.end(flow for flow in self._own_flows() if not flow.target.is_current(flow.way))
