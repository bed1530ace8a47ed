"""How the protocol acts on the world. Daemons, the transport and the simulator each supply this."""

from collections.abc import Callable
from typing import NamedTuple

from fectunnel._native import Endpoint, FlowEntry
from fectunnel.protocol.wire import Datagrams, Run

# An address means nothing to the protocol: it only hands back what packets came with.
Transmit = Callable[[Datagrams, bytes, float], None]
Deliver = Callable[[list[Run], float], None]
Outlet = tuple[Endpoint, bytes | None]  # a socket, and where it sends unless it is connected


class Host(NamedTuple):
    """Each call ends with the time. None may call back into the protocol."""

    transmit: Transmit
    deliver: Deliver
    wake_by: Callable[[float, float], None]  # asks for `handle_timer`; a later time cancels nothing
    # A host on sockets may name them, and the core then sends in place of `deliver` and `transmit`.
    flows: dict[int, FlowEntry] = {}  # noqa: RUF012 - nothing adds to this one
    socket_for: Callable[[bytes], Outlet | None] = lambda address: None
