"""`dscp` and `mark` are on every socket that the library makes."""

import asyncio
import os
import socket
import sys

import pytest

import fectunnel
from tests.support.endpoints import LOOPBACK
from tests.support.waiting import PATIENCE

KEY = fectunnel.generate_key()
OPTIONS = [
    pytest.param({"dscp": "EF"}, "IPPROTO_IP", "IP_TOS", 46 << 2, id="dscp by name"),
    pytest.param({"dscp": 34}, "IPPROTO_IP", "IP_TOS", 34 << 2, id="dscp by number"),
    pytest.param(
        {"mark": 0xCA6C},
        *("SOL_SOCKET", "SO_MARK", 0xCA6C),
        id="mark",
        marks=pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="needs root"),
    ),
]


def endpoint(**arguments):
    return fectunnel.create_datagram_endpoint(asyncio.DatagramProtocol, key=KEY, **arguments)


@pytest.mark.parametrize(("given", "level", "option", "value"), OPTIONS)
def test_an_option_outlasts_the_socket(bench, given, level, option, value):
    def read(link):
        return link.getsockopt(getattr(socket, level), getattr(socket, option))

    async def main():
        server, _ = await endpoint(local_addr=(LOOPBACK, 0), **given)
        client, _ = await endpoint(remote_addr=bench.application().address, **given)
        first = client.get_extra_info("socket")
        values = [read(server.get_extra_info("socket")), read(first)]
        while first.fileno() >= 0:  # nobody answers, so the client takes another
            await asyncio.sleep(0.01)
        values.append(read(client.get_extra_info("socket")))
        client.abort()
        server.abort()
        return values

    assert asyncio.run(asyncio.wait_for(main(), PATIENCE)) == [value] * 3


@pytest.mark.parametrize("given", [{"dscp": 184}, {"dscp": True}, {"mark": -1}, {"mark": "red"}])
def test_a_bad_option_is_named(given):
    (name,) = given
    with pytest.raises(ValueError, match=f"^{name}: .* is not a"):
        asyncio.run(endpoint(local_addr=(LOOPBACK, 0), **given))
