"""Arguments and methods that protocols expect of asyncio's own datagram transport."""

import asyncio
import socket

import pytest

from fectunnel import limits
from tests.support.protocols import Recorder, until
from tests.transport.test_transport import ends, on_each_loop

__all__ = ["ends"]

V4, V6 = socket.AF_INET, socket.AF_INET6


@pytest.mark.parametrize(
    "arguments",
    [
        {"local_addr": (None, 0), "family": V4},
        {"local_addr": (None, 0), "family": V6},
        {"local_addr": (None, 0), "family": V4, "flags": socket.AI_PASSIVE},
        {"local_addr": ("127.0.0.1", "0"), "proto": socket.IPPROTO_UDP, "allow_broadcast": True},
        {"remote_addr": (None, 9), "family": V6},
        {"remote_addr": ("127.0.0.1", "9"), "local_addr": (None, 0), "sock": None},
        {"remote_addr": ("::1", 9), "local_addr": (None, 0), "reuse_port": True},
    ],
    ids=str,
)
def test_a_transport_looks_like_asyncios_own(namespace, ends, arguments):
    async def observe(transport):
        seen = [transport.get_write_buffer_limits()]
        for given in ({"high": 400}, {"low": 10}, {"high": 0}):
            transport.set_write_buffer_limits(**given)
            seen.append(transport.get_write_buffer_limits())
        with pytest.raises(ValueError, match="must be >= low"):
            transport.set_write_buffer_limits(1, 2)
        udp = transport.get_extra_info("socket")
        seen += [udp.family, udp.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT)]
        name = transport.get_extra_info("sockname")
        transport.abort()
        await asyncio.sleep(0)
        assert transport.get_extra_info("sockname") == name
        assert transport.get_extra_info("socket").fileno() == -1
        return [*seen, name[0], transport.get_extra_info("peername")]

    async def plain():
        loop = asyncio.get_running_loop()
        return await observe((await loop.create_datagram_endpoint(Recorder, **arguments))[0])

    async def ours():
        protocol = await ends.server(**({"local_addr": None} | arguments))
        assert await observe(protocol.transport) == expected

    expected = asyncio.run(plain())
    ends.runner(ends.run(ours()))


@on_each_loop
async def test_servers_share_a_port_and_a_host_of_none_is_loopback(ends):
    first = await ends.server(local_addr=(None, 0), reuse_port=True)
    await ends.server(local_addr=first.address, reuse_port=True)
    client = await ends.client(first.address, local_addr=(None, 0), family=V4)
    client.transport.sendto(b"hello")
    assert await client.wait_for(1) == [b"hello"]


@on_each_loop
async def test_while_reading_is_paused_datagrams_wait_up_to_a_bound(ends, monkeypatch):
    server = await ends.server(Recorder)
    client = await ends.client(server.address)
    client.transport.sendto(b"first")
    await server.wait_for(1)
    monkeypatch.setattr(limits, "MAX_WAITING_DATAGRAMS", 3)
    server.transport.pause_reading()
    for number in range(5):
        client.transport.sendto(b"%d" % number)
    await until(lambda: server.counters["dropped"].get("paused") == 2)
    assert (server.received, server.transport.is_reading()) == ([b"first"], False)
    server.transport.resume_reading()
    assert await server.wait_for(4) == [b"first", b"0", b"1", b"2"]
