"""The asyncio transport on both loops, against itself and against real daemons."""

import array
import asyncio
import errno
import functools
import logging
import os
import random
import signal
import socket
from math import inf

import pytest
import uvloop

import fectunnel
from fectunnel import limits
from fectunnel.codes.parameters import Code
from tests.support.endpoints import LOOPBACK, echo
from tests.support.processes import CODE
from tests.support.protocols import Echo, Endpoints, Recorder, until
from tests.support.relay import bursts, drop_first, drop_numbered


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def ends(request):
    ends = Endpoints()
    ends.runner = request.param
    return ends


def on_each_loop(test):
    @functools.wraps(test)
    def run(ends, **fixtures):
        ends.runner(ends.run(test(ends, **fixtures)))

    return run


def lossy_relay(bench, target):
    return bench.relay(target, drop_numbered(bursts(CODE)), drop_numbered(bursts(CODE)))


def some_datagrams():
    rng = random.Random(1)
    return [b"", *(rng.randbytes(rng.randrange(1400)) for _ in range(60))]


async def check_echo_is_repaired(client):
    datagrams = some_datagrams()
    for datagram in datagrams:
        client.transport.sendto(datagram)
    assert await client.wait_for(len(datagrams)) == datagrams
    counters = client.counters
    assert counters["sent"] == counters["delivered"] == len(datagrams)
    assert counters["repaired"] > counters["lost"] == 0


@on_each_loop
async def test_client_and_server_repair_both_ways(ends, bench):
    server = await ends.server()
    relay = lossy_relay(bench, server.address)
    client = await ends.client(relay.address)
    assert isinstance(client.transport, asyncio.DatagramTransport)
    await check_echo_is_repaired(client)
    assert server.counters["repaired"] > 0
    assert set(client.sources) == {client.transport.get_extra_info("peername")} == {relay.address}


@pytest.mark.parametrize(
    ("settings", "is_resent"),
    [
        ({"code": None}, True),
        ({"code": Code(1, 1, 1)}, False),
        ({"code": Code(1, 1, 1), "resend": True}, True),
    ],
    ids=str,
)
@on_each_loop
async def test_resend_is_on_unless_the_code_is_fixed(ends, bench, settings, is_resent):
    server = await ends.server(Recorder)
    relay = bench.relay(server.address, drop_numbered(lambda number: number < 2))
    client = await ends.client(relay.address, deadline="500ms", **settings)
    for count, datagram in enumerate((b"lost", b"lost too", b"last"), 1):
        client.transport.sendto(datagram)
        await until(lambda count=count: len(relay.forward.slots) >= count)
    await until(lambda: b"last" in server.received)
    assert (b"lost" in server.received) == is_resent


@on_each_loop
async def test_client_talks_to_recv(ends, bench):
    recv = bench.recv(None, route=f"voice={LOOPBACK}:{bench.application(echo).address[1]}")
    relay = lossy_relay(bench, recv.address)
    client = await ends.client(relay.address, key=bench.key_file.read_text(), route="voice")
    await check_echo_is_repaired(client)


@on_each_loop
async def test_server_tells_the_flows_of_send_apart(ends, bench):
    server = await ends.server(key=bench.key_file.read_text())
    send = await asyncio.to_thread(bench.send, lossy_relay(bench, server.address).address)
    applications = {b"a": bench.application(), b"b": bench.application()}
    expected = {name: [name + data for data in some_datagrams()[:30]] for name in applications}
    for name, application in applications.items():
        for datagram in expected[name]:
            application.send(datagram, send.address)
    await until(lambda: all(len(each.received) == 30 for each in applications.values()))
    assert {name: each.received for name, each in applications.items()} == expected
    assert len(set(server.sources)) == 2
    assert server.counters["repaired"] > 0


@on_each_loop
async def test_both_ends_advise_a_rate_and_replies_follow_late_drop(ends):
    server = await ends.server()
    client = await ends.client(server.address, late="drop")
    assert server.transport.get_extra_info("advised_rate") == 500_000
    client.transport.sendto(b"hello")
    await client.wait_for(1)
    rate = client.transport.get_extra_info("advised_rate")
    assert isinstance(rate, int)
    assert rate > 0
    (connection,) = server.transport._link.connections()
    assert connection.settings.late == "drop"


@on_each_loop
async def test_an_address_outlasts_roaming_but_not_its_client(ends, bench):
    server = await ends.server()
    relay = bench.relay(server.address)
    client = await ends.client(relay.address)
    for word in (b"here", b"there"):
        # Replies go to the old address until the new one is proved, so the first may be lost.
        await until(lambda word=word: client.transport.sendto(word) or word in client.received)
        relay.move()
    (address,) = set(server.sources)
    client.transport.close()
    await until(lambda: server.transport.sendto(b"still there?", address) or server.errors)
    assert server.errors[0].errno == errno.EHOSTUNREACH


@on_each_loop
async def test_flows_are_bounded_and_expire(ends, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FLOWS", 1)
    for rest in ("FLOW_REST", "ANSWERED_FLOW_REST"):
        monkeypatch.setattr(limits, rest, inf)  # so that only expiry can make room
    server = await ends.server()
    first, second = [await ends.client(server.address) for _ in range(2)]
    first.transport.sendto(b"first")
    await first.wait_for(1)
    second.transport.sendto(b"refused")
    await until(lambda: server.counters["dropped"].get("flow_limit"))
    server.transport._flows.timeout = 0
    await until(lambda: second.transport.sendto(b"second") or second.received)
    assert set(server.received) == {b"first", b"second"}


@on_each_loop
async def test_another_route_is_dropped(ends):
    server = await ends.server(route="video")
    (await ends.client(server.address)).transport.sendto(b"astray")
    await until(lambda: server.counters["dropped"].get("unknown_route"))
    assert not server.received


@on_each_loop
async def test_sendto_takes_what_asyncio_takes(ends):
    server = await ends.server()
    client = await ends.client(("localhost", server.address[1]))
    sendto, buffer, words = client.transport.sendto, bytearray(b"before"), array.array("I", [1, 2])
    sendto(buffer, server.address)
    buffer[:] = b"after"
    sendto(memoryview(words))
    sendto(bytes(limits.MAX_DATAGRAM + 1))
    assert [error.errno for error in client.errors] == [errno.EMSGSIZE]
    sendto(largest := bytes(limits.MAX_DATAGRAM))
    assert await client.wait_for(3) == [b"before", words.tobytes(), largest]
    with pytest.raises(TypeError, match="bytes-like"):
        sendto("text")
    with pytest.raises(ValueError, match="Invalid address"):
        sendto(b"", client.address)
    with pytest.raises(ValueError, match="needs an address"):
        server.transport.sendto(b"")


@on_each_loop
async def test_close_waits_for_the_handshake_and_finishes_the_parity(ends, bench):
    server = await ends.server()
    client = await ends.client(bench.relay(server.address, drop_first()).address)
    client.transport.sendto(b"last words")
    client.transport.close()
    assert client.transport.is_closing()
    client.transport.sendto(b"too late")
    await until(lambda: client.endings and server.received)
    assert (server.received, server.counters["repaired"]) == ([b"last words"], 1)
    assert (client.received, client.endings) == ([], [None])


@on_each_loop
async def test_abort_in_a_callback_ends_deliveries_once(ends):
    class Quitter(Recorder):
        def datagram_received(self, data, addr):
            super().datagram_received(data, addr)
            self.transport.close()
            self.transport.abort()
            self.transport.abort()

    server = await ends.server(Quitter)
    client = await ends.client(server.address)
    for datagram in (b"1", b"2"):
        client.transport.sendto(datagram)
    await until(lambda: server.endings)
    await asyncio.sleep(0.01)
    assert (server.received, server.endings) == ([b"1"], [None])


@on_each_loop
async def test_a_callback_that_raises_costs_no_datagram(ends):
    class Clumsy(Echo):
        def datagram_received(self, data, addr):
            super().datagram_received(data, addr)
            raise KeyError(data)

    client = await ends.client((await ends.server(Clumsy)).address)
    for datagram in (datagrams := [b"1", b"2", b"3"]):
        client.transport.sendto(datagram)
    assert await client.wait_for(3) == datagrams
    assert [error.args[0] for error in ends.exceptions] == datagrams
    ends.exceptions.clear()


@on_each_loop
async def test_a_wrong_key_is_reported_and_a_given_port_is_kept(ends):
    server = await ends.server()
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind((LOOPBACK, 0))
        local = holder.getsockname()
        for open_endpoint in (ends.server, functools.partial(ends.client, server.address)):
            with pytest.raises(OSError, match="in use"):
                await open_endpoint(local_addr=local)
    client = await ends.client(server.address, local_addr=local, key=fectunnel.generate_key())
    await until(lambda: client.errors)
    assert isinstance(client.errors[0], TimeoutError)
    assert client.address == local


def test_the_process_is_left_as_it_was(ends):
    def state():
        loggers = logging.getLogger(), logging.getLogger("fectunnel")
        return (
            len(os.listdir("/dev/fd")),
            [(logger.level, list(logger.handlers)) for logger in loggers],
            [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)],
        )

    async def close_and_leave():
        server = await ends.server()
        for end in (server, await ends.client(server.address)):
            end.transport.close()
        return server

    ends.runner(close_and_leave())  # uvloop keeps a few descriptors from its first run
    before = state()
    assert ends.runner(close_and_leave()).endings == [None]
    assert state() == before


@on_each_loop
async def test_a_client_whose_only_path_is_missing_starts_and_keeps_trying(ends, caplog):
    server = await ends.server()
    client = await ends.client(server.address, paths=["interface=no-such-link"])
    assert not client.transport.is_closing()
    assert client.transport.get_extra_info("sockname") is None
    assert "by path no-such-link" in caplog.text
    client.transport.close()
    await until(lambda: client.endings == [None])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"key": "secret"}, "key: a key is one line"),
        ({"key": b"secret"}, "key must be a str"),
        ({"deadline": 100}, "deadline: 100s is not between 5ms and 5s"),
        ({"overhead": 50}, "overhead: 50 is not between"),
        ({"code": "1,2,3"}, "code: .* cannot exceed"),
        ({"release": "soon"}, "release: .*'ordered'"),
        ({"route": "a,b"}, "route: a name has"),
        ({"route": None}, "route: a name has"),
        ({"local_addr": None}, "give remote_addr"),
        ({"local_addr": "127.0.0.1:0"}, "must be a pair"),
        ({"remote_addr": (LOOPBACK, 0)}, "needs a host and a port"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        asyncio.run(Endpoints().server(**settings))
