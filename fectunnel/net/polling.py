"""Watches connected sockets, which are the ones that ICMP errors reach.

On Linux, uvloop silently stops watching a descriptor once it has polled with an error, so one
ICMP message would leave a socket deaf for good. These sockets go in an epoll set of our own,
and the loop watches only that.
"""

import asyncio
import select
import sys
from collections.abc import Callable

_SOCKETS_PER_WAKE_UP = 64  # epoll takes turns among the rest

if sys.platform == "linux":

    class Poller:
        def __init__(self) -> None:
            self._loop = asyncio.get_running_loop()
            self._epoll = select.epoll()
            self._reads: dict[int, Callable[[], object]] = {}
            self._loop.add_reader(self._epoll.fileno(), self._read_ready)

        def add_reader(self, descriptor: int, read: Callable[[], object]) -> None:
            self._epoll.register(descriptor, select.EPOLLIN)
            self._reads[descriptor] = read

        def remove_reader(self, descriptor: int) -> None:
            if self._reads.pop(descriptor, None):
                self._epoll.unregister(descriptor)

        def close(self) -> None:
            if not self._epoll.closed:
                self._loop.remove_reader(self._epoll.fileno())
                self._epoll.close()
                self._reads.clear()

        def _read_ready(self) -> None:
            for descriptor, _ in self._epoll.poll(0, _SOCKETS_PER_WAKE_UP):
                if read := self._reads.get(descriptor):  # an earlier read may have removed it
                    read()

else:

    class Poller:
        def __init__(self) -> None:
            loop = asyncio.get_running_loop()
            self.add_reader = loop.add_reader
            self.remove_reader = loop.remove_reader

        def close(self) -> None:
            pass
