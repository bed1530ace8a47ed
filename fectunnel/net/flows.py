"""When flows end: the rule that both daemons follow."""

from collections.abc import Collection
from typing import Protocol, TypeVar

from fectunnel import limits


class _Used(Protocol):
    used_at: float


_Flow = TypeVar("_Flow", bound=_Used)


def is_crowded(count: int, max_flows: int) -> bool:
    return count >= max_flows - max_flows // 8


def idle_flows(flows: Collection[_Flow], max_flows: int, timeout: float, now: float) -> list[_Flow]:
    """Return the flows to end. A table that is nearly full also loses its least recently used."""
    idle = [flow for flow in flows if now - flow.used_at > timeout]
    if not is_crowded(len(flows) - len(idle), max_flows):
        return idle
    resting = [flow for flow in flows if now - flow.used_at > limits.CROWDED_FLOW_TIMEOUT]
    resting.sort(key=lambda flow: flow.used_at)
    return resting[: len(flows) - max_flows // 2] or idle
