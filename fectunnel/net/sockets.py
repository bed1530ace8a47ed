"""Non-blocking UDP sockets that move datagrams in batches and count what they drop."""

import errno
import ipaddress
import os
import socket
from collections import Counter
from functools import partial
from typing import Self

from fectunnel._native.udp import DROP_REASONS, Endpoint
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.multicast import Multicast

__all__ = ["DROP_REASONS", "UdpSocket"]

_MODES = ("offload", "batch", "plain")
_DEFAULT_MULTICAST = Multicast()
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)


class UdpSocket(Endpoint):
    """Made by `listen` or `connect`.

    `receive`, `send` and `count_kernel_drops` are inherited, so that the hot path enters C
    without a Python frame in between.
    """

    __slots__ = ("is_connected", "socket")

    def __init__(
        self,
        sockaddr: SocketAddress,
        drops: Counter[str],
        *,
        connected: bool,
        dont_fragment: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
        source: HostPort | None = None,
    ) -> None:
        self.is_connected = connected
        mode = _mode()
        ip = ipaddress.ip_address(sockaddr[0])
        family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.setblocking(False)
            if family == socket.AF_INET6:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            super().__init__(
                self.socket.fileno(),
                family,
                drops,
                connected=connected,
                wildcard=ip.is_unspecified and not connected,
                dont_fragment=dont_fragment,
                batching=mode != "plain",
                offload=mode == "offload",
            )
            if ip.is_multicast and connected:
                multicast.aim(self.socket)
            elif ip.is_multicast:
                multicast.join(self.socket, ip.packed)
            if source is not None:
                self.socket.bind(source)
            if connected:
                self.socket.connect(sockaddr)
            else:
                self.socket.bind(sockaddr)
        except BaseException:
            self.close()
            raise

    @classmethod
    def listen(
        cls,
        where: HostPort,
        drops: Counter[str],
        *,
        dont_fragment: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
    ) -> Self:
        """Bind to `where`. An empty host takes IPv4 and, where the system has it, IPv6."""
        bind = partial(
            cls, drops=drops, connected=False, dont_fragment=dont_fragment, multicast=multicast
        )
        if where.host:
            return bind(_resolve_local(where))
        try:
            return bind(("::", where.port))
        except OSError as error:
            if error.errno not in _NO_IPV6:
                raise
        return bind(("0.0.0.0", where.port))

    @classmethod
    def connect(
        cls,
        sockaddr: SocketAddress,
        drops: Counter[str],
        *,
        dont_fragment: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
        source: HostPort | None = None,
    ) -> Self:
        """Talk to one resolved address, from `source` or else from a port of its own."""
        return cls(
            sockaddr,
            drops,
            connected=True,
            dont_fragment=dont_fragment,
            multicast=multicast,
            source=source,
        )

    @property
    def local_address(self) -> SocketAddress:
        address: SocketAddress = self.socket.getsockname()
        return address

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.count_kernel_drops()
        self._detach()
        self.socket.close()


def _mode() -> str:
    mode = os.environ.get("FECTUNNEL_SOCKETS") or _MODES[0]
    if mode not in _MODES:
        raise ValueError(f"FECTUNNEL_SOCKETS is {mode!r}; it must be one of {', '.join(_MODES)}")
    return mode


def _resolve_local(where: HostPort) -> SocketAddress:
    found = socket.getaddrinfo(where.host, where.port, type=socket.SOCK_DGRAM)
    # Most applications take "localhost" to mean 127.0.0.1, so IPv4 wins where a name has both.
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
