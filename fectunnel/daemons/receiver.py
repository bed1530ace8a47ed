"""`fectunnel recv`: listens. Its routes have targets here, and its reverse routes clients."""

import asyncio
import logging
from collections.abc import Mapping
from functools import partial

from fectunnel.config.model import Config
from fectunnel.daemons.daemon import Daemon
from fectunnel.daemons.entrances import Send
from fectunnel.net.addresses import HostPort
from fectunnel.net.server_link import ServerLink
from fectunnel.protocol.handshake.responder import Peer
from fectunnel.protocol.wire import FLOW_ID_BITS, Run

log = logging.getLogger(__name__)

_ID_MASK = (1 << FLOW_ID_BITS) - 1


class Receiver(Daemon):
    role = "recv"

    def __init__(self, config: Config, key: bytes) -> None:
        super().__init__(config, key)
        self.link_address = config.listen_address()
        self._reverse_numbers = {name: number for number, name in enumerate(self._listening)}

    @property
    def listening_on(self) -> HostPort:
        return HostPort(*self._server.socket.local_address[:2])

    async def start(self) -> None:
        await self._exits.open(self._targets, self.config)
        socket = await self._listen(self.link_address, is_link=True)
        self._server = ServerLink(
            self.key,
            self.config.choices,
            self.routes,
            socket,
            self.stats,
            self._readers,
            self._deliver_both_ways if self._listening else self._exits.deliver,
            self._flows.end_those_of,
            self._listening,
        )
        self._server.responder.max_peers = self.config.max_peers
        self._exits.queue = self._server.queue
        self._run_with(self._server)
        await asyncio.gather(*map(self._open_reverse_route, self._listening))
        targets = ", ".join(map(str, self._targets.values()))
        log.info(
            "ready: %s; replies are protected as each sender asks, except for settings given here",
            f"delivering datagrams from senders on {self.listening_on} to {targets}"
            if targets
            else f"waiting on {self.listening_on} for senders",
        )

    def configure(self, config: Config) -> None:
        config.listen_address()
        super().configure(config)
        if self._link is not None:
            self._server.responder.choices = config.choices
            self._server.responder.max_peers = config.max_peers

    async def _open_reverse_route(self, name: str) -> None:
        send = partial(self._send_to_all, self._server.responder.subscribers[name])
        # With an owner, the route's clients cannot crowd out all of the senders' flows.
        number = self._reverse_numbers[name]
        entrance = await self._open_entrance(number, self._listening[name], send, owner=name)
        log.info("reverse route %s: listening on %s", name, entrance.address)

    def _route_of(self, peer: Peer, number: int) -> tuple[str, Send]:
        names = peer.connection.peer.routes
        return names[number] if number < len(names) else "", peer.connection.send

    def _flow_timeouts(self) -> Mapping[Peer | str, float | None]:
        """A reverse route keeps its flows for as long as any of its senders does."""
        of_peers = self._server.flow_timeouts()
        timeouts: dict[Peer | str, float | None] = dict(of_peers.items())
        for name, peers in self._server.responder.subscribers.items():
            wanted = (of_peers.get(peer) or self._flows.timeout for peer in peers)
            timeouts[name] = max(wanted, default=None)
        return timeouts

    def _send_to_all(self, subscribers: dict[Peer, int], runs: list[Run], now: float) -> None:
        is_wanted = False
        for peer, number in subscribers.items():
            if not peer.connection.closed:
                is_wanted = True
                peer.connection.send([_on_route(number, run) for run in runs], now)
        if not is_wanted:
            self.stats.drops["no_subscriber"] += sum(len(datagrams) for _, datagrams in runs)

    def _deliver_both_ways(self, peer: Peer, runs: list[Run], now: float) -> None:
        for run in runs:
            name = peer.connection.peer.reverse_route(run[0] >> FLOW_ID_BITS)
            if (number := self._reverse_numbers.get(name)) is None:
                self._exits.deliver(peer, [run], now)
            else:
                self._entrances.deliver([_on_route(number, run)], now)


def _on_route(number: int, run: Run) -> Run:
    """Each sender has its own number for a reverse route, and so has this end."""
    return number << FLOW_ID_BITS | run[0] & _ID_MASK, run[1]
