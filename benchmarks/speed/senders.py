"""Stands in for many `fectunnel send` processes, which would not fit on a small machine.

Each sender is the product's own protocol, with a socket of its own. They take turns with the
datagrams that reach one port, and replies go to whoever sent there last. To cost less than `recv`,
they share a timer, and what comes back is read only once in a millisecond. Where nothing is lost
they need no timeouts, so their timers then run only once a second.
"""

import argparse
import asyncio
import gc
import os
import select
from collections import deque
from itertools import cycle
from math import inf
from time import monotonic

import uvloop

from fectunnel._native import Batch
from fectunnel.channels import Channel, parse_loss
from fectunnel.net.addresses import HostPort
from fectunnel.net.open_files import make_room_for_sockets
from fectunnel.net.shared_timer import SharedTimer
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers, Received, Timer
from fectunnel.protocol.handshake.initiator import Initiator
from fectunnel.protocol.handshake.keys import parse_key
from fectunnel.protocol.host import Host
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams, Run

_FLOW = 1
_IP_OVERHEAD = 28
_TICK = 0.0005  # the loop rounds it up to a millisecond
_PAUSE = 0.1  # in the traffic, which ends a run
# Small datagrams of flows that take turns: cheap to pack, but a system call each for `recv`.
_FLOOD = [(at % 8, Batch([bytes(32)])) for at in range(400)]


class Senders:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._stats = options, Stats()
        where = HostPort("127.0.0.1", options.listen_port)
        self._entrance = UdpSocket.listen(where, self._stats.drops)
        self._client, self._taken_at = None, -inf
        self._flooder: Initiator | None = None
        self._frame: list[bytes] = []
        self._replies: list[bytes] = []
        self._on_the_way = deque()  # for no longer than the round trip
        self._senders = {}  # by descriptor
        self._epoll = select.epoll()
        self._timers = SharedTimer(
            self._put_off, lambda each: each.handle_timer(monotonic()), self._read
        )
        self._ticker = Timer(self._tick)
        self._tick(monotonic())

    async def start(self) -> None:
        options = self._options
        self._turns = cycle([await self._connect("default") for _ in range(options.count)])
        self._flooder = await self._connect("flood") if options.flood else None
        gc.freeze()
        Readers().add(self._entrance, self._take)

    async def _connect(self, route: str) -> Initiator:
        """Replies are lost here too, so that to drop them costs `recv` nothing."""
        far_end, loss = ("127.0.0.1", self._options.to_port), self._options.loss
        socket = UdpSocket.connect(far_end, self._stats.drops, is_link=True)
        out, back = (loss and Channel(loss, 2 * len(self._senders) + way) for way in (0, 1))

        def transmit(packets: Datagrams, address: bytes, now: float) -> None:
            socket.send(out.survivors(list(packets), now) if out else packets)

        def wake_by(at: float, now: float) -> None:
            self._timers.wake_by(initiator, at if loss else initiator.timer_at, now)

        host = Host(transmit, self._keep, wake_by)
        key, now = parse_key(os.environ["FECTUNNEL_KEY"]), monotonic()
        initiator = Initiator(key, Settings(), host, self._stats, now, (route,))
        initiator.change_path(b"", _IP_OVERHEAD, now)
        self._senders[socket.fileno()] = socket, initiator, back
        self._epoll.register(socket.fileno(), select.EPOLLIN)
        while initiator.connection is None:
            await asyncio.sleep(0.002)
        return initiator

    def _put_off(self, initiator: Initiator, lateness: float, now: float) -> float:
        """Timers are late here only because the senders share a core, so they are not told."""
        connection = initiator.connection
        due_at = connection.put_off_timer(0.0, now) if connection else inf
        return min(due_at if self._options.loss else inf, initiator.timer_at)

    def _take(self, batch: Received, now: float) -> None:
        for source, datagrams in batch:
            self._client, self._taken_at = source, now
            for datagram in datagrams:
                self._frame.append(datagram)
                if len(self._frame) == self._options.frame:
                    next(self._turns).send([(_FLOW, self._frame)], now)
                    self._frame = []

    def _keep(self, runs: list[Run], now: float) -> None:
        for _, datagrams in runs:
            self._replies += datagrams

    def _tick(self, now: float) -> None:
        """Without traffic it waits for a packet instead, as other subjects need the core."""
        loop, has_traffic = asyncio.get_running_loop(), now - self._taken_at < _PAUSE
        self._read()
        if has_traffic or self._on_the_way:
            self._ticker.wake_by(now + _TICK, now)
            loop.remove_reader(self._epoll.fileno())
        else:
            loop.add_reader(self._epoll.fileno(), lambda: self._tick(monotonic()))
        if self._flooder and has_traffic:
            self._flooder.send(_FLOOD, monotonic())

    def _read(self) -> None:
        now, on_the_way = monotonic(), self._on_the_way
        for descriptor, _ in self._epoll.poll(0):
            socket, initiator, back = self._senders[descriptor]
            for _, packets in socket.receive(0.0, now):
                survivors = back.survivors(list(packets), now) if back else packets
                on_the_way.append((now + self._options.round_trip, initiator, survivors))
        while on_the_way and on_the_way[0][0] <= now:
            _, initiator, packets = on_the_way.popleft()
            initiator.handle_packets(b"", packets, monotonic())
        if self._replies:
            self._entrance.send(self._replies, self._client)
            self._replies = []


async def _serve(options: argparse.Namespace) -> None:
    make_room_for_sockets(options.count)
    await Senders(options).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("listen_port", "to_port", "count"):
        parser.add_argument(name, type=int)
    add = parser.add_argument
    add("--loss", type=parse_loss, help="a model, for each sender and each way")
    add("--round-trip", type=float, default=0.0, help="seconds, all of them on the way back")
    add("--frame", type=int, default=1, help="datagrams that leave together")
    add("--flood", action="store_true", help="one more sender overloads the route 'flood'")
    uvloop.run(_serve(parser.parse_args()))
