"""Addresses as users write them, and as sockets pass them around."""

import ipaddress
import socket
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeAlias

Address: TypeAlias = bytes
"""A peer and, if it came from a wildcard socket, the local address that the peer reached."""

SocketAddress: TypeAlias = tuple[Any, ...]
"""What the socket module uses: (host, port) or (host, port, flow label, scope)."""

# IP address (IPv4 is v4-mapped), port and scope. See native/udp/address.h.
_PEER = struct.Struct("!16sHI")
_V4_MAPPED = bytes(10) + b"\xff\xff"
_MAX_PORT = 65535


class HostPort(NamedTuple):
    """A name or IP address, and a port. An empty host means every local address."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, colon, port = text.strip().rpartition(":")
        if not colon or port.endswith("]"):
            raise ValueError(
                f"{text!r} is not HOST:PORT; write it like 127.0.0.1:7000, [::1]:7000 or :7000"
            )
        try:
            return cls(_parse_host(host), _parse_port(port))
        except ValueError as error:
            raise ValueError(f"bad address {text!r}: {error}") from None

    def __str__(self) -> str:
        if "@" in self.host and ":" in self.host:  # a source and an IPv6 group
            return f"[{self.host.replace('@', ']@[')}]:{self.port}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _parse_host(host: str) -> str:
    if host.startswith("[") and host.endswith("]"):
        try:
            ipaddress.IPv6Address(host[1:-1])
        except ValueError:
            raise ValueError(f"{host[1:-1]!r} is not an IPv6 address") from None
        return host[1:-1]
    if "://" in host:
        raise ValueError(f"leave out {host.partition('://')[0]}://")
    if ":" in host:
        raise ValueError("an IPv6 address goes in brackets, like [::1]:7000")
    if not _is_host_name(host):
        raise ValueError(f"{host!r} is not a host name or IP address")
    return host


def _is_host_name(host: str) -> bool:
    try:
        host.encode("idna")  # The resolver does this too, and its error is obscure.
    except UnicodeError:
        return False
    return host.isprintable() and not set(host) & set(" []/@")


def _parse_port(port: str) -> int:
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= _MAX_PORT):
        raise ValueError(f"the port must be a number from 0 to {_MAX_PORT}")
    return int(port)


def ipv4_first(found: Iterable[tuple[Any, ...]]) -> list[SocketAddress]:
    """Return the addresses in an answer of getaddrinfo.

    Most applications take "localhost" to mean 127.0.0.1, and UDP cannot tell that nobody listens
    on ::1.
    """
    return [entry[4] for entry in sorted(found, key=lambda entry: entry[0] != socket.AF_INET)]


def resolve(name: HostPort) -> list[SocketAddress]:
    """Blocks, unless the host is an IP address."""
    return ipv4_first(socket.getaddrinfo(name.host, name.port, type=socket.SOCK_DGRAM))


def pack_address(sockaddr: SocketAddress) -> Address:
    """Turn a resolved address, as from getaddrinfo, into one that any UdpSocket can send to."""
    host, _, zone = sockaddr[0].partition("%")
    ip = ipaddress.ip_address(host)
    if ip.version == 4:
        return _PEER.pack(_V4_MAPPED + ip.packed, sockaddr[1], 0)
    scope = sockaddr[3] if len(sockaddr) > 3 else 0
    if zone and not scope:
        scope = int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
    return _PEER.pack(ip.packed, sockaddr[1], scope)


def unpack_address(address: Address) -> SocketAddress:
    """The peer's socket address. An IPv4 peer is a pair, even on a dual-stack socket."""
    ip, port, scope = _PEER.unpack_from(address)
    if ip.startswith(_V4_MAPPED):
        return socket.inet_ntop(socket.AF_INET, ip[len(_V4_MAPPED) :]), port
    return socket.inet_ntop(socket.AF_INET6, ip), port, 0, scope


def describe(address: Address) -> str:
    host, port, *ipv6_fields = unpack_address(address)
    if ipv6_fields and (scope := ipv6_fields[-1]):
        host = f"{host}%{scope}"
    return str(HostPort(host, port))


def ip_overhead(address: Address) -> int:
    """Bytes of IP and UDP header on a packet to this peer."""
    return 28 if address.startswith(_V4_MAPPED) else 48
