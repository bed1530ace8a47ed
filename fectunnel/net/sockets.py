"""Non-blocking UDP sockets that move datagrams in batches and count what they drop."""

import errno
import ipaddress
import os
import socket
import sys
from collections import Counter
from functools import partial
from typing import Self

from fectunnel._native import SOCKET_DROP_REASONS as DROP_REASONS
from fectunnel._native import Endpoint
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.multicast import Multicast

__all__ = ["DROP_REASONS", "UdpSocket"]

_MODES = ("offload", "batch", "plain")
_DEFAULT_MULTICAST = Multicast()
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)


class UdpSocket:
    """Made by `listen` or `connect`. Its drops reach `drops` when `count_drops` is called.

    `receive` and `send` are the endpoint's own, so that the hot path has no Python frame here.
    They do not keep the socket open: hold on to this object for as long as they are in use.
    """

    __slots__ = ("_drops", "_endpoint", "is_connected", "receive", "send", "socket")

    def __init__(
        self,
        sockaddr: SocketAddress,
        drops: Counter[str],
        *,
        connected: bool,
        is_link: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
        source: HostPort | None = None,
        interface: str | None = None,
    ) -> None:
        self.is_connected = connected
        self._drops = drops
        mode = _mode()
        ip = ipaddress.ip_address(sockaddr[0])
        family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.setblocking(False)
            if family == socket.AF_INET6:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self._endpoint = Endpoint(
                self.socket.fileno(),
                family,
                connected=connected,
                wildcard=ip.is_unspecified and not connected,
                is_link=is_link,
                batching=mode != "plain",
                offload=mode == "offload",
            )
            if ip.is_multicast and connected:
                multicast.aim(self.socket)
            elif ip.is_multicast:
                multicast.join(self.socket, ip.packed)
            if interface is not None:
                _bind_to_interface(self.socket, interface)
            if source is not None:
                self.socket.bind(source)
            if connected:
                self.socket.connect(sockaddr)
            else:
                self.socket.bind(sockaddr)
        except BaseException:
            self.socket.close()
            raise
        self.receive, self.send = self._endpoint.receive, self._endpoint.send

    @classmethod
    def listen(
        cls,
        where: HostPort,
        drops: Counter[str],
        *,
        is_link: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
    ) -> Self:
        """Bind to `where`. An empty host takes IPv4 and, where the system has it, IPv6."""
        bind = partial(cls, drops=drops, connected=False, is_link=is_link, multicast=multicast)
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
        is_link: bool = False,
        multicast: Multicast = _DEFAULT_MULTICAST,
        source: HostPort | None = None,
        interface: str | None = None,
    ) -> Self:
        """Talk to one resolved address, from `source` or else from a port of its own."""
        return cls(
            sockaddr,
            drops,
            connected=True,
            is_link=is_link,
            multicast=multicast,
            source=source,
            interface=interface,
        )

    @property
    def local_address(self) -> SocketAddress:
        address: SocketAddress = self.socket.getsockname()
        return address

    @property
    def uses_gso(self) -> bool:
        return self._endpoint.uses_gso

    def count_drops(self) -> None:
        for reason, count in self._endpoint.take_drops():
            self._drops[reason] += count

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.count_drops()
        self._endpoint.detach()
        self.socket.close()


def _bind_to_interface(bound: socket.socket, name: str) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "only Linux can choose an interface; give source= instead")
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    except PermissionError:
        raise OSError(errno.EPERM, "choosing an interface needs Linux 5.7 or CAP_NET_RAW") from None
    except OSError:
        raise OSError(errno.ENODEV, f"there is no interface {name!r}") from None


def _mode() -> str:
    mode = os.environ.get("FECTUNNEL_SOCKETS") or _MODES[0]
    if mode not in _MODES:
        raise ValueError(f"FECTUNNEL_SOCKETS is {mode!r}; it must be one of {', '.join(_MODES)}")
    return mode


def _resolve_local(where: HostPort) -> SocketAddress:
    found = socket.getaddrinfo(where.host, where.port, type=socket.SOCK_DGRAM)
    # Most applications take "localhost" to mean 127.0.0.1, so IPv4 wins where a name has both.
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
