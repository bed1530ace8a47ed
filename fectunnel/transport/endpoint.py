"""`create_datagram_endpoint`: checks its arguments and makes a client or a server transport."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

from pydantic import ValidationError

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.config.model import Config
from fectunnel.net.addresses import HostPort, SocketAddress
from fectunnel.net.path_specs import PathSpec, parse_paths
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol.handshake.hello import DEFAULT_ROUTE, ROUTE_NAME
from fectunnel.protocol.handshake.keys import parse_key
from fectunnel.protocol.settings import Choices, ReleaseMode, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.transport.base import LinkTransport
from fectunnel.transport.client import ClientTransport
from fectunnel.transport.server import ServerTransport

_Protocol = TypeVar("_Protocol", bound=asyncio.BaseProtocol)


async def create_datagram_endpoint(
    protocol_factory: Callable[[], _Protocol],
    local_addr: tuple[str, int] | None = None,
    remote_addr: tuple[str, int] | None = None,
    *,
    key: str,
    deadline: float | str | None = None,
    overhead: float | str | None = None,
    code: Code | str | None = None,
    mtu: int | None = None,
    release: ReleaseMode | None = None,
    route: str = DEFAULT_ROUTE,
    resend: bool | None = None,
    paths: Sequence[str] = (),
) -> tuple[asyncio.DatagramTransport, _Protocol]:
    """Like `loop.create_datagram_endpoint`, over an encrypted link that repairs loss.

    With `remote_addr` it is a client, like `fectunnel send`. With only `local_addr` it is a
    server, like `fectunnel recv`. `key` is the text of a key. The other settings are those of
    the daemons' flags; a `deadline` that is a number is in seconds.

    Raises ValueError for a bad setting, and OSError for an address that cannot be used.
    """
    secret = _read_key(key)
    if isinstance(deadline, int | float):
        deadline = f"{deadline}s"
    choices = _choices(
        deadline=deadline, overhead=overhead, code=code, mtu=mtu, release=release, resend=resend
    )
    if not ROUTE_NAME.fullmatch(route):
        raise ValueError(f"route: a name has 1 to {limits.MAX_ROUTE_NAME} letters, digits, - and _")
    specs = parse_paths(paths)
    if specs and (remote_addr is None or local_addr is not None):
        raise ValueError("paths need remote_addr, and take source= in place of local_addr")
    stats = Stats()
    transport: LinkTransport
    if remote_addr is not None:
        far_end = _host_port("remote_addr", remote_addr)
        if not (far_end.host and far_end.port):
            raise ValueError("remote_addr needs a host and a port")
        peername = await _resolve(far_end)
        source = None if local_addr is None else await _local(local_addr)
        # The link would only log a failure and try again; a caller expects the OSError.
        if not specs:
            UdpSocket.connect(peername, stats.drops, source=source).close()
        protocol = protocol_factory()
        transport = ClientTransport(
            protocol,
            stats,
            secret,
            choices.over(Settings()),
            route,
            far_end,
            peername,
            specs or [PathSpec(source=source)],
        )
    elif local_addr is not None:
        listener = UdpSocket.listen(await _local(local_addr), stats.drops, is_link=True)
        with ExitStack() as on_failure:
            on_failure.callback(listener.close)
            protocol = protocol_factory()
            transport = ServerTransport(protocol, stats, secret, choices, route, listener)
            on_failure.pop_all()
    else:
        raise ValueError("give remote_addr for a client, or local_addr for a server")
    await transport.start()
    return transport, protocol


def _read_key(key: object) -> bytes:
    if not isinstance(key, str):
        raise TypeError(f"key must be a str, as from generate_key(), not {type(key).__name__!r}")
    try:
        return parse_key(key)
    except ValueError as error:
        raise ValueError(f"key: {error}") from None


def _choices(**settings: object) -> Choices:
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        return Config.model_validate(given).choices
    except ValidationError as errors:
        error = errors.errors()[0]
        cause = error["msg"].removeprefix("Value error, ")
        raise ValueError(": ".join([*map(str, error["loc"]), cause])) from None


def _host_port(name: str, address: object) -> HostPort:
    match address:
        case (str(host), int(port)):
            return HostPort.parse(str(HostPort(host, port)))
    raise TypeError(f"{name} must be a pair (host, port), not {address!r}")


async def _local(address: tuple[str, int]) -> HostPort:
    where = _host_port("local_addr", address)
    if not where.host or ":" in where.host:  # an IPv6 address keeps its zone
        return where
    return HostPort((await _resolve(where))[0], where.port)


async def _resolve(where: HostPort) -> SocketAddress:
    found = await asyncio.get_running_loop().getaddrinfo(*where, type=socket.SOCK_DGRAM)
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]  # IPv4 first, as the link
