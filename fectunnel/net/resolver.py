"""Keeps a host name's addresses up to date without ever blocking the event loop."""

import asyncio
import contextlib
import ipaddress
import logging
import threading
from collections.abc import Callable
from time import monotonic

from fectunnel.net.addresses import HostPort, SocketAddress, resolve
from fectunnel.net.timers import Timer

log = logging.getLogger(__name__)

REFRESH_INTERVAL = 30.0
_RETRY_INTERVAL = 0.5


class Resolver:
    """Calls `on_change` when the addresses change. A failed look-up keeps the last ones."""

    def __init__(self, name: HostPort, on_change: Callable[[], None]) -> None:
        self.name = name
        self.addresses: list[SocketAddress] = []
        self._on_change = on_change
        self._loop = asyncio.get_running_loop()
        self._timer = Timer(lambda _: self.refresh())
        self._tried = asyncio.Event()
        self._busy = self._failing = self._finished = False
        with contextlib.suppress(ValueError, OSError):
            ipaddress.ip_address(name.host)
            self.addresses = resolve(name)
            self._finished = True  # a literal address never changes
        self.refresh()

    def refresh(self) -> None:
        if not (self._busy or self._finished):
            self._busy = True
            # Not the loop's executor: that would make shutdown wait for a slow name server.
            threading.Thread(target=self._work, daemon=True).start()

    async def wait(self, timeout: float) -> None:
        """Wait until the first look-up has ended, but no longer than `timeout`."""
        if not self.addresses:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._tried.wait(), timeout)

    def close(self) -> None:
        self._finished = True
        self._timer.cancel()

    def _work(self) -> None:
        result: list[SocketAddress] | OSError
        try:
            result = resolve(self.name)
        except OSError as error:
            result = error
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._finish, result)

    def _finish(self, result: list[SocketAddress] | OSError) -> None:
        self._busy = False
        self._tried.set()
        if self._finished:
            return
        if isinstance(result, OSError):
            if not self._failing:
                log.warning("cannot look up %s: %s; still trying", self.name.host, result.strerror)
        elif set(result) != set(self.addresses):
            self.addresses = result
            self._on_change()
        self._failing = isinstance(result, OSError)
        now = monotonic()
        self._timer.wake_by(now + (REFRESH_INTERVAL if self.addresses else _RETRY_INTERVAL), now)


async def look_up(name: HostPort) -> SocketAddress:
    """Return the first address of `name`, however long it takes to get one."""
    found = asyncio.Event()
    with contextlib.closing(Resolver(name, found.set)) as resolver:
        if not resolver.addresses:
            await found.wait()
        return resolver.addresses[0]
