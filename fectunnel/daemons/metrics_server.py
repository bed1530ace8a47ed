"""Serves /metrics, /healthz, /readyz and any further pages.

It runs on the event loop, so that /healthz fails if the loop is stuck. prometheus-client's own
server has no health routes, and starts a thread for every client without bound.
"""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from http import HTTPStatus

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from fectunnel import limits
from fectunnel.daemons.http_exchange import Page, Pages, exchange
from fectunnel.net.addresses import HostPort
from fectunnel.net.capabilities import advice_for_port


class MetricsServer:
    def __init__(
        self, collector: Collector, is_ready: Callable[[], bool], pages: Pages | None = None
    ) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(collector)
        ProcessCollector(namespace="fectunnel", registry=self._registry)
        self._pages: Pages = {
            "/metrics": lambda: Page(generate_latest(self._registry)),
            "/healthz": lambda: _health(True),
            "/readyz": lambda: _health(is_ready()),
            **(pages or {}),
        }
        self._clients: dict[asyncio.StreamWriter, None] = {}  # oldest first

    async def start(self, where: HostPort) -> HostPort:
        try:
            self._server = await asyncio.start_server(self._serve, sock=_bind(where))
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            advice = advice_for_port(where.port, error)
            raise ValueError(f"cannot serve metrics on {where}: {cause}{advice}") from None
        return HostPort(*self._server.sockets[0].getsockname()[:2])

    def close(self) -> None:
        self._server.close()
        for client in self._clients:
            _hang_up(client)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # The oldest goes, so that idle clients cannot lock a health check out.
        if len(self._clients) >= limits.MAX_METRICS_CLIENTS:
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            _hang_up(oldest)
        self._clients[writer] = None
        try:
            with contextlib.suppress(OSError):
                await exchange(reader, writer, self._pages)
        finally:
            self._clients.pop(writer, None)
            _hang_up(writer)


def _health(is_good: bool) -> Page:
    return Page.of_status(HTTPStatus.OK if is_good else HTTPStatus.SERVICE_UNAVAILABLE)


def _hang_up(client: asyncio.StreamWriter) -> None:
    """A plain close would keep the socket and the answer for as long as the client did not read."""
    client.transport.abort()


def _bind(where: HostPort) -> socket.socket:
    if not where.host and socket.has_dualstack_ipv6():
        return socket.create_server(where, family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(
        where, family=socket.AF_INET6 if ":" in where.host else socket.AF_INET
    )
