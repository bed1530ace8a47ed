"""An asyncio datagram transport over a link: what its client and server have in common."""

import asyncio
import errno
import os
from abc import ABC, abstractmethod
from asyncio.trsock import TransportSocket
from collections import deque
from itertools import repeat
from time import monotonic
from typing import Any

from fectunnel import limits
from fectunnel.net.addresses import SocketAddress
from fectunnel.net.link import Link
from fectunnel.net.timers import Readers, Timer
from fectunnel.protocol.advised_rate import advised_rate
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Datagrams

_UPKEEP_INTERVAL = 1.0
_USUAL_HIGH_WATER = 64 << 10  # asyncio's


class LinkTransport(asyncio.DatagramTransport, ABC):
    """The link never calls the protocol, so that a callback may send, close or raise freely."""

    _link: Link

    def __init__(self, protocol: asyncio.BaseProtocol, stats: Stats) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._protocol = protocol
        self._stats = stats
        self._readers = Readers()
        self._upkeep_timer = Timer(self._on_upkeep)
        # One turn of the loop's reads, or what has come while reading is paused.
        self._inbox: deque[tuple[bytes, SocketAddress]] = deque()
        self._is_paused = False
        self._paused_bytes = 0
        self._last_socket: dict[str, object] = {}
        self.set_write_buffer_limits()
        self._is_started = self._is_finished = False
        self._closing: asyncio.Task[None] | None = None

    async def start(self) -> None:
        try:
            await self._open()
        except BaseException:
            self._finish()
            raise
        self._is_started = True
        self._on_upkeep(monotonic())
        self._tell("connection_made", self)

    def sendto(self, data: bytes | bytearray | memoryview, addr: Any = None) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"data must be a bytes-like object, not {type(data).__name__!r}")
        self._check_address(addr)
        datagram = bytes(data)
        if self.is_closing():
            self._stats.drops["closed"] += 1
        elif len(datagram) > limits.MAX_DATAGRAM:
            self._refuse("too_large", errno.EMSGSIZE)
        else:
            self._send(datagram, addr, monotonic())

    def close(self) -> None:
        if not self.is_closing():
            self._closing = self._loop.create_task(self._drain())
            # Also if the task is cancelled before it starts, as when asyncio.run ends.
            self._closing.add_done_callback(lambda _: self._finish())

    def abort(self) -> None:
        if self._closing is not None:
            self._closing.cancel()
        self._finish()

    def is_closing(self) -> bool:
        return self._is_finished or self._closing is not None

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol

    def get_write_buffer_size(self) -> int:
        """Not in the base class, but both loops offer it. A full socket drops; it never queues."""
        return 0

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._write_limits

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        """They are never reached."""
        if high is None:
            high = _USUAL_HIGH_WATER if low is None else 4 * low
        if low is None:
            low = high // 4
        if not high >= low >= 0:
            raise ValueError(f"high ({high!r}) must be >= low ({low!r}) must be >= 0")
        self._write_limits = low, high

    def is_reading(self) -> bool:
        return not (self._is_paused or self.is_closing())

    def pause_reading(self) -> None:
        """The link must go on, so datagrams wait here as they would in a socket's buffer."""
        self._is_paused = True

    def resume_reading(self) -> None:
        if self._is_paused:
            self._is_paused = False
            self._loop.call_soon(self._empty_inbox)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        if name == "counters":
            stats = self._stats
            self._link.count_drops()
            return {
                "sent": stats.taken,
                "delivered": stats.delivered,
                "repaired": stats.repaired,
                "lost": stats.lost,
                "dropped": dict(+stats.drops),
            }
        if name == "advised_rate":
            return advised_rate(self._link.connections(), monotonic())
        if not self._is_finished:
            self._note_socket()
        return self._last_socket.get(name, default)

    @abstractmethod
    def _check_address(self, addr: Any) -> None:
        """Raise ValueError if `sendto` could never take this."""

    @abstractmethod
    def _send(self, datagram: bytes, addr: Any, now: float) -> None: ...

    @abstractmethod
    def _keep_up(self, now: float) -> None: ...

    async def _open(self) -> None:
        """Return once the link has a socket, if it can have one."""

    async def _drain(self) -> None:
        await self._link.drain()

    def _on_upkeep(self, now: float) -> None:
        self._upkeep_timer.wake_by(now + _UPKEEP_INTERVAL, now)
        self._keep_up(now)

    def _note_socket(self) -> None:
        for link in self._link.sockets()[:1]:
            self._last_socket = {
                "sockname": link.local_address,
                "socket": TransportSocket(link.socket),
            }

    def _finish(self) -> None:
        if not self._is_finished:
            self._is_finished = True
            self._note_socket()
            self.resume_reading()  # so that what waits is counted
            self._link.close()
            self._upkeep_timer.cancel()
            self._readers.close()
            if self._is_started:
                self._loop.call_soon(self._tell, "connection_lost", None)

    def _receive(self, datagrams: Datagrams, addr: SocketAddress) -> None:
        if self._is_paused:
            self._keep_for_later(datagrams, addr)
            return
        if not self._inbox:
            self._loop.call_soon(self._empty_inbox)
        self._inbox.extend(zip(datagrams, repeat(addr)))

    def _keep_for_later(self, datagrams: Datagrams, addr: SocketAddress) -> None:
        for datagram in datagrams:
            size = self._paused_bytes + len(datagram)
            if len(self._inbox) < limits.MAX_WAITING_DATAGRAMS and size <= limits.MAX_WAITING_BYTES:
                self._inbox.append((datagram, addr))
                self._paused_bytes = size
            else:
                self._stats.drops["paused"] += 1

    def _empty_inbox(self) -> None:
        inbox = self._inbox
        while inbox and not self._is_paused:
            datagram, addr = inbox.popleft()
            if self.is_closing():
                self._stats.drops["closed"] += 1
            else:
                self._tell("datagram_received", datagram, addr)
        self._paused_bytes = sum(len(datagram) for datagram, _ in inbox)

    def _refuse(self, reason: str, error_number: int) -> None:
        self._stats.drops[reason] += 1
        self._tell("error_received", OSError(error_number, os.strerror(error_number)))

    def _tell(self, callback: str, *arguments: object) -> None:
        try:
            getattr(self._protocol, callback)(*arguments)
        except Exception as error:
            self._loop.call_exception_handler(
                {
                    "message": f"Exception in protocol.{callback}()",
                    "exception": error,
                    "transport": self,
                    "protocol": self._protocol,
                }
            )
