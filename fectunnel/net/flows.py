"""The table of flows, which the daemons, the transport and the emulator all use."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from fectunnel import limits


@dataclass(slots=True, kw_only=True)
class Flow:
    key: Hashable
    used_at: float  # whoever moves its datagrams keeps this up
    owner: Hashable = None  # the peer whose share it takes, if there are several


_Flow = TypeVar("_Flow", bound=Flow)


class FlowTable(Generic[_Flow]):
    def __init__(self, limit: int, timeout: float, on_end: Callable[[_Flow], None]) -> None:
        self.limit = limit
        self.timeout = timeout
        self._on_end = on_end
        self._flows: dict[Hashable, _Flow] = {}
        self._counts: Counter[Hashable] = Counter()
        self.get = self._flows.get
        self.all = self._flows.values

    def __len__(self) -> int:
        return len(self._flows)

    def has_room_for(self, owner: Hashable = None) -> bool:
        """The last eighth of the table is kept for owners that have few flows."""
        has_its_share = owner is not None and self._counts[owner] >= limits.FLOWS_FOR_EVERY_PEER
        return len(self) < self.limit and not (has_its_share and self._is_crowded(len(self)))

    def add(self, flow: _Flow) -> _Flow:
        self._flows[flow.key] = flow
        self._counts[flow.owner] += 1
        return flow

    def end(self, flows: Iterable[_Flow]) -> None:
        for flow in list(flows):
            del self._flows[flow.key]
            self._counts[flow.owner] -= 1
            if not self._counts[flow.owner]:
                del self._counts[flow.owner]
            self._on_end(flow)

    def end_those_of(self, owner: Hashable) -> None:
        if owner in self._counts:
            self.end(flow for flow in self.all() if flow.owner is owner)

    def end_idle(self, now: float) -> None:
        """A table that is nearly full also loses its least recently used."""
        self.end(flow for flow in self.all() if now - flow.used_at > self.timeout)
        if self._is_crowded(len(self)):
            resting = [f for f in self.all() if now - f.used_at > limits.CROWDED_FLOW_TIMEOUT]
            resting.sort(key=lambda flow: flow.used_at)
            self.end(resting[: len(self) - self.limit // 2])

    def _is_crowded(self, count: int) -> bool:
        return count >= self.limit - self.limit // 8
