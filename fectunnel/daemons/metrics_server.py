"""Serves /metrics, /healthz, /readyz and any further pages.

It runs on the event loop, so that /healthz fails if the loop is stuck. prometheus-client's own
server has no health routes, and starts a thread for every client without bound.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from fectunnel import limits
from fectunnel.net.addresses import HostPort

_TIMEOUT = 5.0
_MAX_REQUEST = 8_192


class Page(NamedTuple):
    body: bytes
    content_type: str = "text/plain; version=0.0.4; charset=utf-8"
    allowed: str = ""  # what a browser may load or run for it, as a content security policy


class MetricsServer:
    def __init__(
        self,
        collector: Collector,
        is_ready: Callable[[], bool],
        pages: Mapping[str, Callable[[], Page]] | None = None,
    ) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(collector)
        ProcessCollector(namespace="fectunnel", registry=self._registry)
        self._is_ready = is_ready
        self._pages = {"/metrics": lambda: Page(generate_latest(self._registry)), **(pages or {})}
        self._clients: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def start(self, where: HostPort) -> HostPort:
        try:
            self._server = await asyncio.start_server(
                self._serve, sock=_bind(where), limit=_MAX_REQUEST
            )
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ValueError(f"cannot serve metrics on {where}: {cause}") from None
        return HostPort(*self._server.sockets[0].getsockname()[:2])

    def close(self) -> None:
        self._server.close()
        for client in self._clients:
            client.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The oldest goes, so that idle clients cannot lock a health check out.
        if len(self._clients) >= limits.MAX_METRICS_CLIENTS:
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            oldest.close()
        self._clients[writer] = None
        try:
            with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
                request = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), _TIMEOUT)
                if not writer.is_closing():
                    writer.write(self._respond(request))
        finally:
            self._clients.pop(writer, None)
            writer.close()

    def _respond(self, request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        path = rest.partition(b" ")[0].partition(b"?")[0].decode("latin-1")
        status, page = HTTPStatus.OK, None
        if method not in (b"GET", b"HEAD"):
            status = HTTPStatus.METHOD_NOT_ALLOWED
        elif path in self._pages:
            page = self._pages[path]()
        elif path == "/readyz" and not self._is_ready():
            status = HTTPStatus.SERVICE_UNAVAILABLE
        elif path not in ("/healthz", "/readyz"):
            status = HTTPStatus.NOT_FOUND
        body, content_type, allowed = page or Page(f"{status.phrase}\n".encode())
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {content_type}\r\n"
            f"Content-Security-Policy: default-src 'none'; {allowed}\r\n"
            "X-Content-Type-Options: nosniff\r\nCache-Control: no-store\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)


def _bind(where: HostPort) -> socket.socket:
    if not where.host and socket.has_dualstack_ipv6():
        return socket.create_server(where, family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(
        where, family=socket.AF_INET6 if ":" in where.host else socket.AF_INET
    )
