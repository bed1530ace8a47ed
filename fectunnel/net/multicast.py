"""Joining and sending to multicast groups on the application side."""

import errno
import ipaddress
import socket
import struct
import sys
from typing import NamedTuple, Self

from fectunnel.net.addresses import HostPort
from fectunnel.net.interfaces import routed_interface

IP_MREQN = struct.Struct("=4s4si")  # group, local address, interface index


class Multicast(NamedTuple):
    interface: str | None = None  # None leaves it to the routing table
    ttl: int = 1
    source: str | None = None  # the only sender to hear

    def taking_from(self, where: HostPort) -> tuple[HostPort, Self]:
        """Of SOURCE@GROUP%INTERFACE, leave only the group in the address."""
        source, _, host = where.host.rpartition("@")
        group, _, zone = host.partition("%")
        if not is_group(group):
            return where, self
        chosen = self._replace(interface=zone or self.interface, source=source or None)
        return HostPort(group, where.port), chosen

    def aim(self, sender: socket.socket) -> None:
        if sender.family == socket.AF_INET6:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self.ttl)
            if self.interface:
                sender.setsockopt(
                    socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self.interface_index()
                )
            return
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self.ttl)
        if self.interface:
            request = IP_MREQN.pack(bytes(4), bytes(4), self.interface_index())
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)

    def confine(self, member: socket.socket, group: str) -> int:
        """Keep out the group's traffic from other interfaces. Return the scope to bind with."""
        self.check_scope(group)
        index = self.interface_index()
        if sys.platform == "linux" and index and ":" in group:
            # Linux checks an IPv6 membership by its group alone.
            try:
                name = socket.if_indextoname(index).encode()
                member.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            except PermissionError:
                pass  # before Linux 5.7 it needs CAP_NET_RAW, and the group works without it
        return index

    def check_scope(self, host: str) -> None:
        if ":" not in host or not is_group(host) or self.interface not in (None, "0"):
            return
        if ipaddress.IPv6Address(host).packed[1] & 15 <= 2:
            raise OSError(errno.EINVAL, "a link-local group needs --multicast-interface")

    def interface_for(self, group: str) -> int:
        """Return the index of the named interface, or else of the routed one, or 0 if unknown."""
        return self.interface_index() or routed_interface(group)

    def interface_index(self) -> int:
        if self.interface is None:
            return 0
        try:
            return socket.if_nametoindex(self.interface)
        except OSError:
            if self.interface.isdecimal():  # as the zone of an IPv6 address may be
                return int(self.interface) & 0x7FFFFFFF
            raise OSError(errno.ENODEV, f"there is no interface {self.interface!r}") from None


def is_group(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False


def parse_with_source(text: str) -> HostPort:
    """Read HOST:PORT or SOURCE@GROUP:PORT. The source stays in the host."""
    source, at, rest = text.strip().rpartition("@")
    if not at:
        return HostPort.parse(text)
    where = HostPort.parse(rest)
    example = "like 192.0.2.1@232.1.2.3:5004 or [2001:db8::1]@[ff3e::1]:5004"
    if not is_group(where.host):
        raise ValueError(f"bad address {text!r}: only a multicast group can follow @, {example}")
    try:
        ip = (ipaddress.IPv6Address if ":" in where.host else ipaddress.IPv4Address)(
            source.strip("[]").partition("%")[0]
        )
    except ValueError:
        ip = None
    if ip is None or ip.is_multicast or ip.is_unspecified:
        raise ValueError(
            f"bad address {text!r}: the source must be one host's address, of the group's IP "
            f"version, {example}"
        )
    return HostPort(f"{ip}@{where.host}", where.port)
