"""Resolves `local_addr` and `remote_addr` as asyncio does, except that IPv4 comes first."""

import asyncio
import socket
from typing import NamedTuple, TypeAlias

from fectunnel.net.addresses import HostPort, SocketAddress, ipv4_first

GivenAddress: TypeAlias = tuple[str | None, int | str | None]


class Lookup(NamedTuple):
    family: int
    proto: int
    flags: int

    async def for_server(self, local: GivenAddress) -> HostPort:
        found = await self._resolve("local_addr", local)
        if local[0] == "" and not self.family:  # both families
            return HostPort("", found[0][1])
        return _host_port(found[0])

    async def for_client(
        self, remote: GivenAddress, local: GivenAddress | None
    ) -> tuple[HostPort, SocketAddress, HostPort | None]:
        """Return the name for the link to follow, its present address, and where to bind."""
        peers = await self._resolve("remote_addr", remote)
        if remote[0] == "" or not peers[0][1]:
            raise ValueError("remote_addr needs a host and a port")
        if local is None and self.family:
            local = "", 0  # the source's family keeps the link to it when the name changes
        peer, source = peers[0], None
        if local is not None:
            sources = await self._resolve("local_addr", local)
            pairs = [(to, at) for to in peers for at in sources if len(to) == len(at)]
            if not pairs:
                raise ValueError("local_addr and remote_addr have no address family in common")
            peer, source = pairs[0][0], _host_port(pairs[0][1])
        return HostPort(remote[0] or peer[0], peer[1]), peer, source

    async def _resolve(self, name: str, address: object) -> list[SocketAddress]:
        match address:
            case (str() | None as host, int() | str() | None as port):
                # The resolver would wrap a port that is too large.
                HostPort.parse(str(HostPort(host or "", port if isinstance(port, int) else 0)))
            case _:
                raise TypeError(f"{name} must be a pair (host, port), not {address!r}")
        if self.family not in (socket.AF_UNSPEC, socket.AF_INET, socket.AF_INET6):
            raise ValueError("family must be AF_INET or AF_INET6")
        found = await asyncio.get_running_loop().getaddrinfo(
            host or None,
            port or 0,
            family=self.family,
            type=socket.SOCK_DGRAM,
            proto=self.proto,
            flags=self.flags | (socket.AI_PASSIVE if host == "" else 0),
        )
        return ipv4_first(found)


def _host_port(address: SocketAddress) -> HostPort:
    """An IPv6 address keeps its zone."""
    host, port, *rest = address
    return HostPort(f"{host.partition('%')[0]}%{rest[-1]}" if rest and rest[-1] else host, port)
