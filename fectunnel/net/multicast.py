"""Joining and sending to multicast groups on the application side."""

import errno
import socket
import struct
import sys
from typing import NamedTuple

_IP_MREQN = struct.Struct("=4s4si")  # group, local address, interface index
_IP_MULTICAST_ALL = 49  # Linux


class Multicast(NamedTuple):
    interface: str | None = None  # None leaves it to the routing table
    ttl: int = 1

    def join(self, member: socket.socket, group: bytes) -> None:
        # A player on the same host may be listening to the group too.
        member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if member.family == socket.AF_INET6:
            request = group + struct.pack("=I", self._index())
            member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
            return
        request = _IP_MREQN.pack(group, bytes(4), self._index())
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        if sys.platform == "linux":
            # Or the group's traffic would also come from interfaces that others joined on.
            member.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)

    def aim(self, sender: socket.socket) -> None:
        if sender.family == socket.AF_INET6:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self.ttl)
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self._index())
            return
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self.ttl)
        if self.interface:
            request = _IP_MREQN.pack(bytes(4), bytes(4), self._index())
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)

    def _index(self) -> int:
        try:
            return socket.if_nametoindex(self.interface) if self.interface else 0
        except OSError:
            raise OSError(errno.ENODEV, f"there is no interface {self.interface!r}") from None
