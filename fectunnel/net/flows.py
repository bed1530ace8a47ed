"""The table of flows, which the daemons, the transport and the emulator all use."""

import heapq
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, Generic, TypeVar

from fectunnel import limits

_ONE_EXCHANGE = 1.0  # seconds; a flow that was in use for longer is likely to be used again
_RANKING_LIFE = 1.0


@dataclass(slots=True, kw_only=True)
class Flow:
    key: Hashable
    used_at: float  # whoever moves its datagrams keeps this up
    answered_at: float = -inf  # and this, for those that go back to the client
    owner: Hashable = None  # the peer whose share it takes, if there are several
    opened_at: float = field(init=False, default=-inf)


_Flow = TypeVar("_Flow", bound=Flow)


class FlowTable(Generic[_Flow]):
    def __init__(self, limit: int, timeout: float, on_end: Callable[[_Flow], None]) -> None:
        self.limit = limit
        self.timeout = timeout
        self._on_end = on_end
        self._flows: dict[Hashable, _Flow] = {}
        self._counts: Counter[Hashable] = Counter()
        self._ranking: list[Hashable] = []  # keys of the flows to end for room, the first last
        self._ranked_at = -inf
        self._ranking_has_served = False
        self.get = self._flows.get
        self.all = self._flows.values

    def __len__(self) -> int:
        return len(self._flows)

    def make_room(self, now: float, owner: Hashable = None) -> bool:
        """Return whether `owner` may add a flow, for which one that rests may have been ended.

        The last eighth of the table is kept for owners that have few flows.
        """
        has_its_share = owner is not None and self._counts[owner] >= limits.FLOWS_FOR_EVERY_PEER
        if len(self) < self.limit - (self.limit // 8 if has_its_share else 0):
            return True
        while (flow := self._most_dispensable(now)) is not None:
            if has_its_share and flow.owner is not owner and self._is_within_share(flow):
                break
            self.end([flow])
            self._ranking_has_served = True
            if len(self) < self.limit:
                return True
        return False

    def add(self, flow: _Flow) -> _Flow:
        flow.opened_at = flow.used_at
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

    def end_idle(self, now: float, timeouts: Mapping[Any, float | None] | None = None) -> None:
        """`timeouts` is for the owners that have their own."""
        of_owner, usual = (timeouts or {}).get, self.timeout
        self.end(
            flow for flow in self.all() if now - flow.used_at > (of_owner(flow.owner) or usual)
        )
        if now - self._ranked_at > _RANKING_LIFE:
            self._ranking.clear()

    def _most_dispensable(self, now: float) -> _Flow | None:
        """Ranking walks the whole table, so one ranking serves many new flows."""
        is_due = now - self._ranked_at > limits.ANSWERED_FLOW_REST
        flow = self._first_in_ranking()
        # Short flows that have ended since the ranking go before any other kind.
        if (flow is None and self._ranking_has_served) or (is_due and not self._goes_first(flow)):
            resting = (flow for flow in self.all() if now - flow.used_at > _least_rest(flow))
            first = heapq.nsmallest(self.limit // 8 + 1, resting, key=self._rank)
            self._ranking = [flow.key for flow in reversed(first)]
            self._ranked_at, self._ranking_has_served = now, False
            flow = self._first_in_ranking()
        return flow

    def _first_in_ranking(self) -> _Flow | None:
        while self._ranking:
            flow = self.get(self._ranking[-1])
            if flow is not None and self._ranked_at - flow.used_at > _least_rest(flow):
                return flow
            self._ranking.pop()
        return None

    def _goes_first(self, flow: _Flow | None) -> bool:
        return flow is not None and _is_done(flow) and not self._is_within_share(flow)

    def _rank(self, flow: _Flow) -> tuple[bool, bool, bool, float]:
        return self._is_within_share(flow), not _is_done(flow), not _is_short(flow), flow.used_at

    def _is_within_share(self, flow: _Flow) -> bool:
        return flow.owner is not None and self._counts[flow.owner] <= limits.FLOWS_FOR_EVERY_PEER


def _is_short(flow: Flow) -> bool:
    return flow.used_at - flow.opened_at < _ONE_EXCHANGE


def _is_done(flow: Flow) -> bool:
    """Whether it looks like a query that has had its answer."""
    return flow.answered_at == flow.used_at and _is_short(flow)


def _least_rest(flow: Flow) -> float:
    return limits.ANSWERED_FLOW_REST if _is_done(flow) else limits.FLOW_REST
