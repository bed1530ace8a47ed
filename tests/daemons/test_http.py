"""The status server keeps to RFC 9110 and RFC 9112, within its limits."""

import asyncio
import socket
from contextlib import suppress
from email.utils import parsedate_to_datetime

import pytest
import uvloop
from prometheus_client import CollectorRegistry

from fectunnel import limits
from fectunnel.daemons.http_exchange import Page, exchange
from fectunnel.daemons.metrics_server import MetricsServer
from fectunnel.net.addresses import HostPort
from tests.support.endpoints import LOOPBACK
from tests.support.waiting import PATIENCE

LARGE = bytes(16 << 20)  # more than the sockets' buffers hold
PAGES = {"/": lambda: Page(b"front"), "/large": lambda: Page(LARGE)}
TOO_LONG = b"x" * limits.MAX_METRICS_REQUEST


@pytest.fixture(autouse=True)
def patient_server(monkeypatch, caplog):
    monkeypatch.setattr(limits, "METRICS_TIMEOUT", 2 * PATIENCE)
    yield
    assert not caplog.get_records("call")


def as_client(scenario):
    """Run `scenario(server, reader, writer)` on a connection to a new server."""

    async def main():
        server = MetricsServer(CollectorRegistry(), lambda: True, PAGES)
        reader, writer = await asyncio.open_connection(*await server.start(HostPort(LOOPBACK, 0)))
        try:
            return await asyncio.wait_for(scenario(server, reader, writer), PATIENCE)
        finally:
            writer.close()
            server.close()

    return uvloop.run(main())


def ask(*pieces):
    """Return the answer's status, headers and body."""

    async def scenario(server, reader, writer):
        for piece in pieces:
            writer.write(piece)
            await asyncio.sleep(0.001)
        return await reader.read()

    head, _, body = as_client(scenario).partition(b"\r\n\r\n")
    first, *lines = head.decode().split("\r\n")
    return int(first.split()[1]), dict(line.split(": ", 1) for line in lines), body


def request(line, headers=b"Host: any.example\r\n"):
    return line + b" HTTP/1.1\r\n" + headers + b"\r\n"


CASES = {
    "cookies": (request(b"GET /", b"Host: x\r\nCookie: " + b"c" * 32_000 + b"\r\n"), 200),
    "absolute form": (request(b"GET http://any.example:9464/healthz?probe"), 200),
    "absolute form with no path": (request(b"GET HTTP://[::1]"), 200),
    "escaped path": (request(b"GET /%68ealthz"), 200),
    "empty line first": (b"\r\n" + request(b"GET /"), 200),
    "bare line feeds": (b"GET / HTTP/1.1\nHost: x\n\n", 200),
    "HTTP 1.0 with no host": (b"GET / HTTP/1.0\r\n\r\n", 200),
    "path like a host": (request(b"GET //x/healthz"), 404),
    "POST to nowhere": (request(b"POST /nowhere"), 404),
    "OPTIONS for the server": (request(b"OPTIONS *"), 405),
    "no host": (request(b"GET /", b""), 400),
    "two hosts": (request(b"GET /", b"Host: x\r\nHost: y\r\n"), 400),
    "space before a colon": (request(b"GET /", b"Host : x\r\n"), 400),
    "bad length": (request(b"GET /", b"Host: x\r\nContent-Length: -1\r\n"), 400),
    "bad target": (request(b"GET healthz"), 400),
    "bad authority": (request(b"GET http://[/healthz"), 400),
    "TLS": (b"\x16\x03\x01\x02\x00\x01", 400),
    "long target": (request(b"GET /" + TOO_LONG), 414),
    "endless empty lines": (b"\n" * limits.MAX_METRICS_REQUEST, 414),
    "long headers": (request(b"GET /", b"Host: x\r\nCookie: " + TOO_LONG + b"\r\n"), 431),
    "unknown method": (request(b"BREW /"), 501),
    "later version": (b"GET / HTTP/2.0\r\nHost: x\r\n\r\n", 505),
}


@pytest.mark.parametrize("case", CASES)
def test_each_request_gets_its_status(case):
    sent, expected = CASES[case]
    status, headers, body = ask(sent)
    assert status == expected
    assert int(headers["Content-Length"]) == len(body)
    assert headers["Connection"] == "close"
    assert parsedate_to_datetime(headers["Date"]).tzinfo


def test_a_request_may_come_a_byte_at_a_time():
    assert ask(*(bytes([byte]) for byte in b"\r\n" + request(b"GET /")))[::2] == (200, b"front")


def test_a_post_is_told_what_is_allowed_although_its_body_is_not_read():
    head = request(b"POST /metrics", b"Host: x\r\nContent-Length: 900000\r\n")
    status, headers, _ = ask(head, *[bytes(100_000)] * 9)
    assert (status, headers["Allow"]) == (405, "GET, HEAD")


def test_head_gives_the_length_without_the_body():
    status, headers, body = ask(request(b"HEAD /"))
    assert (status, headers["Content-Length"], body) == (200, "5", b"")


def test_a_large_answer_arrives_whole():
    assert len(ask(request(b"GET /large"))[2]) == len(LARGE)


@pytest.mark.parametrize(("sent", "answer"), [(b"GET / HT", b"HTTP/1.1 408"), (b"", b"")])
def test_a_slow_client_times_out(monkeypatch, sent, answer):
    async def main(ours):
        reader, writer = await asyncio.open_connection(sock=ours)
        reader.feed_data(sent)  # so it has arrived before the time starts, on any machine
        with suppress(TimeoutError):
            await exchange(reader, writer, PAGES)
        writer.close()
        await writer.wait_closed()

    monkeypatch.setattr(limits, "METRICS_TIMEOUT", 0.01)
    ours, theirs = socket.socketpair()
    with theirs:
        uvloop.run(main(ours))
        assert theirs.recv(12) == answer


def test_a_client_that_does_not_read_is_dropped_with_its_answer(monkeypatch):
    async def scenario(server, reader, writer):
        writer.write(request(b"GET /large"))
        await reader.readexactly(1)
        while server._clients:
            await asyncio.sleep(0.01)
        return len(await reader.read())

    def large_page():
        monkeypatch.setattr(limits, "METRICS_TIMEOUT", 0.1)  # only now that it has asked
        return Page(LARGE)

    monkeypatch.setitem(PAGES, "/large", large_page)
    assert as_client(scenario) < len(LARGE)


def test_an_endless_body_is_cut_off():
    async def scenario(server, reader, writer):
        writer.write(request(b"POST /", b"Host: x\r\nContent-Length: 99999999999\r\n") + LARGE)
        await writer.drain()

    with pytest.raises(ConnectionError):
        as_client(scenario)
