"""The collector and its HTTP server, on a stand-in for a daemon."""

import asyncio
from types import SimpleNamespace

import pytest
import uvloop

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.daemons.metrics import DaemonCollector
from fectunnel.daemons.metrics_server import MetricsServer
from fectunnel.net.addresses import HostPort
from fectunnel.protocol.stats import Stats
from tests.support.endpoints import LOOPBACK


def collector(codes=()):
    connections = [
        SimpleNamespace(
            round_trip=0.01, path=SimpleNamespace(mtu=1500), outbound=SimpleNamespace(code=code)
        )
        for code in codes
    ]
    daemon = SimpleNamespace(
        stats=Stats(),
        link=SimpleNamespace(connections=lambda: connections),
        is_ready=True,
        flow_count=0,
        count_kernel_drops=lambda: None,
    )
    return DaemonCollector(daemon)


def with_server(scenario):
    async def main():
        server = MetricsServer(collector(), lambda: False)
        where = await server.start(HostPort(LOOPBACK, 0))
        try:
            return await scenario(where)
        finally:
            server.close()

    return uvloop.run(main())


async def ask(where, request):
    reader, writer = await asyncio.open_connection(*where)
    writer.write(request)
    try:
        return await reader.read()
    except ConnectionResetError:
        return b""
    finally:
        writer.close()


def test_peers_with_many_codes_make_few_labels():
    codes = [Code(delay, 1, 1) for delay in range(1, 51)] + [Code(10, 5, 2)] * 3
    (family,) = [each for each in collector(codes).collect() if each.name.endswith("code_peers")]
    peers = {sample.labels["code"]: sample.value for sample in family.samples}
    assert len(peers) == 9
    assert (peers["10,5,2"], peers["other"], sum(peers.values())) == (3, 43, 53)


@pytest.mark.parametrize(
    ("line", "status", "body"),
    [
        (b"GET /healthz", b"200", b"OK\n"),
        (b"GET /healthz?probe=1", b"200", b"OK\n"),
        (b"HEAD /metrics", b"200", b""),
        (b"GET /readyz", b"503", b"Service Unavailable\n"),
        (b"GET /", b"404", b"Not Found\n"),
        (b"POST /metrics", b"405", b"Method Not Allowed\n"),
        (b"\xff\x00", b"405", b"Method Not Allowed\n"),
    ],
)
def test_requests_are_answered(line, status, body):
    response = with_server(lambda where: ask(where, line + b" HTTP/1.1\r\nHost: x\r\n\r\n"))
    assert (response.split()[1], response.partition(b"\r\n\r\n")[2]) == (status, body)


def test_an_overlong_request_is_cut_off():
    request = b"GET /healthz HTTP/1.1\r\nCookie: " + b"x" * 10_000 + b"\r\n\r\n"
    assert with_server(lambda where: ask(where, request)) == b""


def test_idle_clients_make_way_for_a_health_check(monkeypatch):
    monkeypatch.setattr("fectunnel.daemons.metrics_server._TIMEOUT", 600)
    surplus = 10

    async def scenario(where):
        count = limits.MAX_METRICS_CLIENTS + surplus
        idle = [await asyncio.open_connection(*where) for _ in range(count)]
        ended = [await asyncio.wait_for(reader.read(), 30) for reader, _ in idle[:surplus]]
        response = await ask(where, b"GET /healthz HTTP/1.1\r\n\r\n")
        for _, writer in idle:
            writer.close()
        return ended, response.split()[1]

    assert with_server(scenario) == ([b""] * surplus, b"200")


def test_a_metrics_port_in_use_is_named():
    with pytest.raises(ValueError, match=r"cannot serve metrics on .*Address already in use"):
        with_server(MetricsServer(collector(), lambda: True).start)
