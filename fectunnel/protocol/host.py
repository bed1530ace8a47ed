"""How the protocol acts on the world. Daemons, the transport and the simulator each supply this."""

from collections.abc import Callable
from typing import NamedTuple

from fectunnel.protocol.wire import Datagrams, Run

_GAIN = 1 / 16
_MOST_SLACK = 0.04  # of the deadline; a stall cannot be allowed for

# An address means nothing to the protocol: it only hands back what packets came with.
Transmit = Callable[[Datagrams, bytes, float], None]


class Lateness:
    """How late the host's timers run. What must happen by a deadline is set that much earlier."""

    def __init__(self) -> None:
        self.slack = 0.0
        self._mean = self._deviation = 0.0

    def note(self, seconds: float, deadline: float) -> None:
        seconds = min(seconds, _MOST_SLACK * deadline)
        self._deviation += (abs(seconds - self._mean) - self._deviation) * _GAIN
        self._mean += (seconds - self._mean) * _GAIN
        self.slack = min(self._mean + 2 * self._deviation, _MOST_SLACK * deadline)


class Host(NamedTuple):
    """Each call ends with the time. None may call back into the protocol."""

    transmit: Transmit
    deliver: Callable[[list[Run], float], None]
    wake_by: Callable[[float, float], None]  # asks for `handle_timer`; a later time cancels nothing
