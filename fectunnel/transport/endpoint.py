"""`create_datagram_endpoint`: checks its arguments and makes a client or a server transport."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TypeVar

from pydantic import ValidationError

from fectunnel import limits
from fectunnel.codes.parameters import Code
from fectunnel.config.model import Config
from fectunnel.net.path_specs import PathSpec, parse_paths
from fectunnel.net.sockets import UdpSocket
from fectunnel.protocol.handshake.hello import DEFAULT_ROUTE, ROUTE_NAME
from fectunnel.protocol.handshake.keys import parse_key
from fectunnel.protocol.settings import LateMode, ReleaseMode, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.transport.base import LinkTransport
from fectunnel.transport.client import ClientTransport
from fectunnel.transport.lookup import GivenAddress, Lookup
from fectunnel.transport.server import ServerTransport

_Protocol = TypeVar("_Protocol", bound=asyncio.BaseProtocol)


async def create_datagram_endpoint(
    protocol_factory: Callable[[], _Protocol],
    local_addr: GivenAddress | None = None,
    remote_addr: GivenAddress | None = None,
    *,
    key: str,
    deadline: float | str | None = None,
    overhead: float | str | None = None,
    code: Code | str | None = None,
    mtu: int | None = None,
    release: ReleaseMode | None = None,
    route: str = DEFAULT_ROUTE,
    resend: bool | None = None,
    late: LateMode | None = None,
    paths: Sequence[str] = (),
    dscp: int | str | None = None,
    mark: int | str | None = None,
    family: int = 0,
    proto: int = 0,
    flags: int = 0,
    reuse_port: bool | None = None,
    allow_broadcast: bool | None = None,
    sock: None = None,
) -> tuple[asyncio.DatagramTransport, _Protocol]:
    """Like `loop.create_datagram_endpoint`, over an encrypted link that repairs loss.

    With `remote_addr` it is a client, like `fectunnel send`. With only `local_addr` it is a
    server, like `fectunnel recv`. `key` is the text of a key. The other settings are those of
    the daemons' flags; a `deadline` that is a number is in seconds. The arguments from `family` on
    are asyncio's. The link is unicast, so `allow_broadcast` has no effect.

    Raises ValueError for a bad setting, and OSError for an address that cannot be used.
    """
    secret = _read_key(key)
    if isinstance(deadline, int | float):
        deadline = f"{deadline}s"
    choices = _validated(
        deadline=deadline,
        overhead=overhead,
        code=code,
        mtu=mtu,
        release=release,
        resend=resend,
        late=late,
    ).choices
    options = _validated(dscp=dscp, mark=mark).link_options._replace(reuse_port=bool(reuse_port))
    options.check()
    if not (isinstance(route, str) and ROUTE_NAME.fullmatch(route)):
        raise ValueError(f"route: a name has 1 to {limits.MAX_ROUTE_NAME} letters, digits, - and _")
    specs = parse_paths(paths)
    if specs and (remote_addr is None or local_addr is not None):
        raise ValueError("paths need remote_addr, and take source= in place of local_addr")
    if sock is not None:
        raise ValueError("sock: the link makes its own sockets; give local_addr instead")
    look_up = Lookup(family, proto, flags)
    stats = Stats()
    transport: LinkTransport
    if remote_addr is not None:
        far_end, peername, source = await look_up.for_client(remote_addr, local_addr)
        # The link would only log a failure and try again; a caller expects the OSError.
        if not specs:
            UdpSocket.connect(peername, stats.drops, source=source, options=options).close()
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
            options,
        )
    elif local_addr is not None:
        listener = UdpSocket.listen(
            await look_up.for_server(local_addr), stats.drops, is_link=True, options=options
        )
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


def _validated(**settings: object) -> Config:
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        return Config.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
        cause = error["msg"].removeprefix("Value error, ")
        raise ValueError(": ".join([*map(str, error["loc"]), cause])) from None
