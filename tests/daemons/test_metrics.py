"""The collector and its HTTP server."""

import asyncio

import pytest
import uvloop
from prometheus_client import CollectorRegistry

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.daemons.metrics_server import MetricsServer
from fectunnel.net.addresses import HostPort
from tests.support.endpoints import LOOPBACK, echo
from tests.support.in_process import scrape

NO_SERIES = CollectorRegistry()


def with_server(scenario):
    async def main():
        server = MetricsServer(NO_SERIES, lambda: False)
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


def test_peers_with_many_codes_make_few_labels(in_process, bench):
    recv, client = in_process.recv(bench.application(echo).address), bench.application()
    codes = [Code(delay, 1, 1) for delay in range(1, 13)] + [Code(10, 5, 2)] * 3
    for code in codes:
        client.send(b"hello", in_process.send(recv.listening_on, code=code).listening_on[0])
    client.wait_for(len(codes))
    samples = in_process.call(lambda: scrape(recv)).samples
    peers = {each.labels["code"]: each.value for each in samples if "code" in each.labels}
    assert len(peers) == 9
    assert (peers["10,5,2"], peers["other"], sum(peers.values())) == (3, 5, 15)


@pytest.mark.parametrize(
    ("line", "status", "body"),
    [
        (b"GET /healthz", b"200", b"OK\n"),
        (b"GET /healthz?probe=1", b"200", b"OK\n"),
        (b"HEAD /metrics", b"200", b""),
        (b"GET /readyz", b"503", b"Service Unavailable\n"),
        (b"GET /", b"404", b"Not Found\n"),
        (b"POST /metrics", b"405", b"Method Not Allowed\n"),
        (b"\xff\x00", b"400", b"Bad Request\n"),
    ],
)
def test_requests_are_answered(line, status, body):
    response = with_server(lambda where: ask(where, line + b" HTTP/1.1\r\nHost: x\r\n\r\n"))
    assert (response.split()[1], response.partition(b"\r\n\r\n")[2]) == (status, body)


def test_idle_clients_make_way_for_a_health_check(monkeypatch):
    monkeypatch.setattr(limits, "METRICS_TIMEOUT", 3600)
    surplus, request = 10, b"GET /healthz HTTP/1.0\r\n\r\n"

    async def scenario(where):
        count = limits.MAX_METRICS_CLIENTS + surplus
        idle = [await asyncio.open_connection(*where) for _ in range(count)]
        ended = [await asyncio.wait_for(reader.read(), 30) for reader, _ in idle[:surplus]]
        reader, writer = idle[-1]
        await asyncio.sleep(0.2)
        writer.write(request)
        responses = [await ask(where, request), await reader.read()]
        for _, writer in idle:
            writer.close()
        return ended, [response[:12] for response in responses]

    assert with_server(scenario) == ([b""] * surplus, [b"HTTP/1.1 200"] * 2)


def test_a_metrics_port_in_use_is_named():
    with pytest.raises(ValueError, match=r"cannot serve metrics on .*Address already in use"):
        with_server(MetricsServer(NO_SERIES, lambda: True).start)
