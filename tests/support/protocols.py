"""Plain asyncio protocols, and library endpoints that end with the test."""

import asyncio
import time

import fectunnel
from tests.support.processes import ANY_PORT, CODE, DEADLINE
from tests.support.waiting import PATIENCE


async def until(condition):
    give_up_at = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < give_up_at, f"gave up after {PATIENCE:g} s"
        await asyncio.sleep(0.005)


class Recorder(asyncio.DatagramProtocol):
    def __init__(self):
        self.received, self.sources, self.errors, self.endings = [], [], [], []

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, addr):
        self.received.append(data)
        self.sources.append(addr)

    def error_received(self, exc):
        self.errors.append(exc)

    def connection_lost(self, exc):
        self.endings.append(exc)

    @property
    def address(self):
        return self.transport.get_extra_info("sockname")[:2]

    @property
    def counters(self):
        return self.transport.get_extra_info("counters")

    async def wait_for(self, count):
        await until(lambda: len(self.received) >= count)
        return self.received


class Echo(Recorder):
    def datagram_received(self, data, addr):
        super().datagram_received(data, addr)
        self.transport.sendto(data, addr)


class Endpoints:
    def __init__(self):
        self.key = fectunnel.generate_key()
        self.exceptions = []  # what reached the loop's exception handler
        self._transports = []

    async def server(self, factory=Echo, **settings):
        return await self._open(factory, {"local_addr": ANY_PORT} | settings)

    async def client(self, to, factory=Recorder, **settings):
        usual = {"remote_addr": to, "code": CODE, "deadline": DEADLINE}
        return await self._open(factory, usual | settings)

    async def run(self, test):
        asyncio.get_running_loop().set_exception_handler(
            lambda _, context: self.exceptions.append(context.get("exception"))
        )
        try:
            await test
        finally:
            for transport in self._transports:
                transport.abort()
        assert not self.exceptions

    async def _open(self, factory, settings):
        settings = {"key": self.key} | settings
        transport, protocol = await fectunnel.create_datagram_endpoint(factory, **settings)
        self._transports.append(transport)
        return protocol
