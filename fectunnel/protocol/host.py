"""How the protocol acts on the world. Daemons, the transport and the simulator each supply this."""

from collections.abc import Callable
from typing import NamedTuple

from fectunnel.protocol.wire import Datagrams, Run

# An address means nothing to the protocol: it only hands back what packets came with.
Transmit = Callable[[Datagrams, bytes, float], None]


class Host(NamedTuple):
    """Each call ends with the time. None may call back into the protocol."""

    transmit: Transmit
    deliver: Callable[[list[Run], float], None]
    wake_by: Callable[[float, float], None]  # asks for `handle_timer`; a later time cancels nothing
