"""Timers and socket readers on the event loop."""

import asyncio
from collections.abc import Callable
from math import ceil, inf
from time import monotonic
from typing import Any

from fectunnel._native import Batch, FlowEntry, Forwarder, Gate, Inlet, Step
from fectunnel.net.addresses import Address
from fectunnel.net.polling import Poller
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol.events import Events

Received = list[tuple[Address, Batch]]
_Handler = Callable[[Received, float], Step | None]

_CATCH_UP_BATCHES = 64
_TICK = 0.5
_PAUSE = 1.0  # a tick this late means that the process was stopped
_STALE_AFTER = 0.25  # of what queued up meanwhile, only this much is kept


class Timer:
    """Wakes no later than asked. Moving it costs more than waking early, so it is never put off."""

    __slots__ = ("_callback", "_handle", "_loop", "at")

    def __init__(self, callback: Callable[[float], None]) -> None:
        self.at = inf
        self._loop = asyncio.get_running_loop()
        self._callback = callback
        self._handle: asyncio.TimerHandle | None = None

    def wake_by(self, at: float, now: float) -> None:
        if at < self.at:
            self.cancel()
            self.at = at
            # uvloop rounds to milliseconds, and would spin on a delay that rounds to zero.
            self._handle = self._loop.call_later(ceil(max(at - now, 0) * 1e3) / 1e3, self._fire)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle = None
        self.at = inf

    def _fire(self) -> None:
        self._handle = None
        self.at = inf
        self._callback(monotonic())


class Readers:
    """Reads sockets as they become ready.

    What queued up in the kernel while the process was paused is long past its deadline, and
    would only be a flood, so it is dropped. The kernel's timestamps follow the wall clock: they
    are consulted only just after a pause, and by a socket with a lasting backlog, so that a step
    of that clock has no effect otherwise.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._poller = Poller()
        self._reads: dict[UdpSocket, Callable[[], bool]] = {}
        self.gate = Gate(monotonic)
        self._awake_from = -inf
        self._awake_until = inf
        self._timer = Timer(self._tick)
        self._tick(monotonic())

    def add(self, socket: UdpSocket, handle: _Handler) -> None:
        self._watcher(socket).add_reader(socket.fileno(), self._reader(socket, handle))

    def add_application(
        self, socket: UdpSocket, handle: _Handler, flows: dict[Any, FlowEntry], key: object = None
    ) -> None:
        """Datagrams of those `flows` follow the step that `handle` last returned, while it lasts.
        They are found by their source, or else all by one `key`."""
        self._forward(socket, handle, flows, key, None)

    def add_link(
        self,
        socket: UdpSocket,
        handle: _Handler,
        inlets: dict[bytes, Inlet],
        handle_events: Callable[[bytes, Events, float], None],
        key: bytes | None = None,
    ) -> None:
        """Likewise, packets go straight to those `inlets` while the socket is not behind."""
        self._forward(socket, handle, inlets, key, handle_events)

    def _forward(
        self,
        socket: UdpSocket,
        handle: _Handler,
        table: dict[Any, Any],
        key: object,
        handle_events: Callable[[bytes, Events, float], None] | None,
    ) -> None:
        read = self._reader(socket, handle)
        forwarder = Forwarder(socket.endpoint, self.gate, read, handle, table, key, handle_events)
        self._watcher(socket).add_reader(socket.fileno(), forwarder.run)

    def _reader(self, socket: UdpSocket, handle: _Handler) -> Callable[[], bool]:
        self._remove(socket)
        receive = socket.receive

        def read() -> bool:
            now = monotonic()
            max_age = 0.0 if self._awake_from < now < self._awake_until else _STALE_AFTER
            if batch := receive(max_age, now):
                handle(batch, now)
                return True
            return False

        self._reads[socket] = read
        return read

    def catch_up(self, socket: UdpSocket) -> None:
        """Handle what is already waiting, up to a bound."""
        for _ in range(_CATCH_UP_BATCHES):
            if socket not in self._reads or not self._reads[socket]():
                break

    def finish(self, socket: UdpSocket) -> None:
        """Handle what is already waiting, then stop reading."""
        self.catch_up(socket)
        self._remove(socket)

    def discard(self, socket: UdpSocket) -> None:
        self._remove(socket)
        socket.close()

    def _remove(self, socket: UdpSocket) -> None:
        if self._reads.pop(socket, None):
            self._watcher(socket).remove_reader(socket.fileno())

    def _watcher(self, socket: UdpSocket) -> Poller | asyncio.AbstractEventLoop:
        return self._poller if socket.is_connected else self._loop

    def close(self) -> None:
        self._timer.cancel()
        self._poller.close()

    def _tick(self, now: float) -> None:
        if now > self._awake_until:
            self._awake_from = now + _PAUSE
        self._awake_until = now + _TICK + _PAUSE
        self.gate.open_between(self._awake_from, self._awake_until)
        self._timer.wake_by(now + _TICK, now)
