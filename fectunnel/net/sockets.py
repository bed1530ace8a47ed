"""Non-blocking UDP sockets that move datagrams in batches and count what they drop."""

import errno
import ipaddress
import os
import socket
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self

from fectunnel._native import SOCKET_DROP_REASONS as DROP_REASONS
from fectunnel._native import Endpoint
from fectunnel.net.addresses import HostPort, SocketAddress, resolve
from fectunnel.net.capabilities import how_to_get
from fectunnel.net.membership import Membership
from fectunnel.net.multicast import is_group
from fectunnel.net.socket_options import SocketOptions

__all__ = ["DROP_REASONS", "UdpSocket", "socket_mode"]

_MODES = ("offload", "batch", "plain")
_NO_OPTIONS = SocketOptions()
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)


class UdpSocket:
    """Made by `listen`, `connect` or `open_to`. `count_drops` adds its drops to `drops`.

    `receive`, `send` and `backlog_since` are the endpoint's own, so that the hot path has no Python
    frame here. They do not keep the socket open: hold on to this object while they are in use.
    """

    __slots__ = (
        "_drops",
        "backlog_since",
        "endpoint",
        "is_connected",
        "membership",
        "receive",
        "send",
        "socket",
    )

    def __init__(
        self,
        sockaddr: SocketAddress,
        drops: Counter[str],
        *,
        connected: bool,
        is_link: bool = False,
        options: SocketOptions = _NO_OPTIONS,
        source: HostPort | None = None,
        interface: str | None = None,
    ) -> None:
        self.is_connected = connected
        self._drops = drops
        self.membership: Membership | None = None
        mode = socket_mode(os.environ)
        ip = ipaddress.ip_address(sockaddr[0])
        family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.setblocking(False)
            if family == socket.AF_INET6:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self.endpoint = Endpoint(
                self.socket.fileno(),
                family,
                connected=connected,
                wildcard=ip.is_unspecified and not connected,
                is_link=is_link,
                batching=mode != "plain",
                offload=mode == "offload",
            )
            options.apply(self.socket)
            if connected and not is_link:
                _aim(self.socket, sockaddr, options)
            elif ip.is_multicast and not connected:
                # A player on the same host may be listening to the group too.
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                scope = options.multicast.confine(self.socket, sockaddr[0])
                sockaddr = (*sockaddr[:2], 0, scope) if ip.version == 6 else sockaddr
                self.membership = Membership(
                    self.socket, self.endpoint, sockaddr[0], options.multicast
                )
            if interface is not None:
                _bind_to_interface(self.socket, interface)
            if source is not None:
                self.socket.bind(resolve(source)[0] if "%" in source.host else source)
            if connected:
                self.socket.connect(sockaddr)
            else:
                self.socket.bind(sockaddr)
        except BaseException:
            self.socket.close()
            raise
        self.receive, self.send = self.endpoint.receive, self.endpoint.send
        self.backlog_since = self.endpoint.backlog_since

    @classmethod
    def listen(
        cls,
        where: HostPort,
        drops: Counter[str],
        *,
        is_link: bool = False,
        options: SocketOptions = _NO_OPTIONS,
    ) -> Self:
        """Bind to `where`. An empty host takes IPv4 and, where the system has it, IPv6."""
        where, multicast = options.multicast.taking_from(where)
        options = options._replace(multicast=multicast)
        bind = partial(cls, drops=drops, connected=False, is_link=is_link, options=options)
        if where.host:
            return bind(resolve(where)[0])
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
        options: SocketOptions = _NO_OPTIONS,
        source: HostPort | None = None,
        interface: str | None = None,
        beside: Sequence["UdpSocket"] = (),
    ) -> Self:
        """Talk to one resolved address, from `source` or else from a port of its own.

        The sockets `beside` it already have the port of `source`, and let only this one share it.
        """
        sharing = [each.socket for each in beside if not options.reuse_port]
        try:
            _share_port(sharing, True)
            made = cls(
                sockaddr,
                drops,
                connected=True,
                is_link=is_link,
                options=options._replace(reuse_port=True) if sharing else options,
                source=source,
                interface=interface,
            )
        finally:
            _share_port(sharing, False)
        if sharing:
            _share_port([made.socket], False)
        return made

    @classmethod
    def open_to(cls, sockaddr: SocketAddress, drops: Counter[str], options: SocketOptions) -> Self:
        """Like `connect`, but it hears anyone, and `send` needs the address."""
        anywhere = "::" if ":" in sockaddr[0] else "0.0.0.0"
        opened = cls((anywhere, 0), drops, connected=False, options=options)
        try:
            _aim(opened.socket, sockaddr, options)
        except OSError:
            opened.close()
            raise
        return opened

    @property
    def local_address(self) -> SocketAddress:
        address: SocketAddress = self.socket.getsockname()
        return address

    @property
    def uses_gso(self) -> bool:
        return self.endpoint.uses_gso

    def count_drops(self) -> None:
        for reason, count in self.endpoint.take_drops():
            self._drops[reason] += count

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.count_drops()
        self.endpoint.detach()
        self.socket.close()


def _aim(sender: socket.socket, target: SocketAddress, options: SocketOptions) -> None:
    if is_group(target[0]):
        options.multicast.aim(sender)
    else:  # only the routing table knows whether an address is a broadcast address
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)


def _share_port(sockets: list[socket.socket], is_shared: bool) -> None:
    for each in sockets:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, is_shared)


def _bind_to_interface(bound: socket.socket, name: str) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "only Linux can choose an interface; give source= instead")
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    except PermissionError:
        cause = f"choosing an interface needs Linux 5.7 or {how_to_get('NET_RAW')}"
        raise OSError(errno.EPERM, cause) from None
    except OSError:
        raise OSError(errno.ENODEV, f"there is no interface {name!r}") from None


def socket_mode(environment: Mapping[str, str]) -> str:
    mode = environment.get("FECTUNNEL_SOCKETS") or _MODES[0]
    if mode not in _MODES:
        raise ValueError(f"FECTUNNEL_SOCKETS is {mode!r}; it must be one of {', '.join(_MODES)}")
    return mode
