"""Daemons on a thread of the test's own process, with real sockets."""

import asyncio
import threading
from concurrent.futures import wait

import uvloop

from fectunnel.config.model import Config
from fectunnel.daemons.metrics import DaemonCollector
from fectunnel.daemons.receiver import Receiver
from fectunnel.daemons.sender import Sender
from fectunnel.net.addresses import HostPort
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from tests.support.processes import ANY_PORT, CODE, DEADLINE, Metrics
from tests.support.waiting import wait_for


def scrape(daemon):
    """Only on the daemons' thread."""
    return Metrics(DaemonCollector(daemon).collect())


class InProcess:
    def __init__(self):
        self._daemons = []
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def recv(self, to, listen=ANY_PORT, **settings):
        """`settings` are fields of Config, and skip its checks, so that times can be short."""
        return self._start(Receiver, {"to": HostPort(*to), "listen": HostPort(*listen)}, settings)

    def send(self, to, listen=ANY_PORT, **settings):
        addresses = {"to": HostPort(*to), "listen": HostPort(*listen)}
        return self._start(Sender, addresses | {"code": CODE, "deadline": DEADLINE}, settings)

    def call(self, function):
        """Run `function` on the daemons' thread."""

        async def call():
            return function()

        return self.run(call())

    def run(self, coroutine):
        """Run `coroutine` on the daemons' loop."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            wait_for(lambda: wait([future], timeout=1).done, coroutine.__qualname__)
        finally:
            future.cancel()
        return future.result()

    def metric(self, daemon, name, **labels):
        return self.call(lambda: scrape(daemon)).value(name, **labels)

    def close(self):
        self.run(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _start(self, daemon_type, fields, settings):
        async def start():
            daemon = daemon_type(Config(**fields).model_copy(update=settings), INSECURE_KEY)
            self._daemons.append(daemon)
            await daemon.start()
            return daemon

        return self.run(start())

    async def _stop(self):
        await asyncio.gather(*(daemon.stop() for daemon in self._daemons))
