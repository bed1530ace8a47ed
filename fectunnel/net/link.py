"""What both ends of the link share: sending, and stopping without loss."""

import asyncio
from abc import ABC, abstractmethod
from time import monotonic

from fectunnel.channels import Channel
from fectunnel.net.sockets import UdpSocket
from fectunnel.net.timers import Readers
from fectunnel.protocol.connection import Connection
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams

_LONGEST_DRAIN = 1.0
_DRAIN_POLL = 0.005


class Link(ABC):
    def __init__(self, stats: Stats, readers: Readers) -> None:
        self.stats = stats
        self._readers = readers
        self._channel: Channel | None = None  # injected loss

    @abstractmethod
    def sockets(self) -> list[UdpSocket]: ...

    @abstractmethod
    def connections(self) -> list[Connection]: ...

    @abstractmethod
    def close(self) -> None:
        """Send the parity still owed, release what is held and close the socket."""

    def inject_loss(self, channel: Channel | None) -> None:
        self._channel = channel
        for connection in self.connections():
            connection.end_step(monotonic())

    def count_drops(self) -> None:
        for socket in self.sockets():
            socket.count_drops()

    async def drain(self) -> None:
        """Give parity and repairs their time, since a last bunch could die in one outage."""
        self._catch_up()
        give_up_at = monotonic() + _LONGEST_DRAIN
        while monotonic() < give_up_at and self._is_busy():
            await asyncio.sleep(_DRAIN_POLL)

    def _is_busy(self) -> bool:
        return any(connection.is_busy for connection in self.connections())

    def _caught_up(self, connection: Connection, now: float) -> float:
        """Before giving up on a gap, read the socket: the repair may be there. Return the time."""
        if now < connection.release_at:
            return now
        self._catch_up()
        return monotonic()

    def _catch_up(self) -> None:
        for socket in self.sockets():
            self._readers.catch_up(socket)

    def _survivors(self, channel: Channel, packets: Datagrams, now: float) -> Datagrams:
        survivors = channel.survivors(list(packets), now)
        self.stats.drops["injected"] += len(packets) - len(survivors)
        return survivors
