"""The application at both ends of a tunnel: it sends a script, and times what comes out."""

import socket
import struct
from contextlib import ExitStack, suppress
from time import time_ns

from benchmarks.live.script import NUMBER_SIZE, PROBE, Script
from benchmarks.speed.tunnel import LOOPBACK

_SO_TIMESTAMPNS = 35  # Linux's
_TIMESPEC = struct.Struct("ll")
_BUFFER = 4 << 20


class Ends:
    """Arrival times are the kernel's, so the socket need only be drained now and then."""

    def __init__(
        self,
        cleanup: ExitStack,
        script: Script,
        address: tuple[str, int] = (LOOPBACK, 0),
        source: socket.socket | None = None,
    ) -> None:
        self.delays: dict[int, float] = {}  # in seconds, by the datagram's number
        self.wrong_or_doubled = 0
        self.has_heard_probe = False
        self._script = script
        self._sent_at: list[int] = []
        self._socket = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._socket.bind(address)
        self._source = source or self._socket
        self.port = self._socket.getsockname()[1]

    def probe(self, to: tuple[str, int]) -> None:
        self._source.sendto(PROBE, to)

    def send_next(self, to: tuple[str, int]) -> None:
        datagram = self._script.payload(len(self._sent_at))
        self._sent_at.append(time_ns())
        self._source.sendto(datagram, to)

    def drain(self) -> None:
        room = socket.CMSG_SPACE(_TIMESPEC.size)
        with suppress(BlockingIOError):
            while True:
                datagram, stamps, _, _ = self._socket.recvmsg(1 << 16, room, socket.MSG_DONTWAIT)
                seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
                self._take(datagram, seconds * 10**9 + nanoseconds)

    def _take(self, datagram: bytes, arrived_at: int) -> None:
        number = int.from_bytes(datagram[:NUMBER_SIZE])
        is_awaited = number < len(self._sent_at) and number not in self.delays
        if is_awaited and datagram == self._script.payload(number):
            self.delays[number] = (arrived_at - self._sent_at[number]) / 1e9
        elif datagram == PROBE:
            self.has_heard_probe = True
        elif datagram:  # an empty one started an emulator's clock
            self.wrong_or_doubled += 1
