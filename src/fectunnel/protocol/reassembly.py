"""Puts split datagrams together again."""

from collections import OrderedDict
from dataclasses import dataclass, field

from fectunnel import limits
from fectunnel.protocol.packing import LAST
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import ProtocolError

_FRAGMENT_COST = 256  # bytes of bookkeeping, so that empty fragments count too


@dataclass(slots=True)
class _Partial:
    flow: int
    fragments: dict[int, bytes] = field(default_factory=dict)
    count: int = 0  # known once the last fragment has come
    size: int = 0
    repaired: bool = False


class Reassembly:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self._partials: OrderedDict[int, _Partial] = OrderedDict()
        self._cost = 0

    def add(
        self, number: int, flow: int, fragment: int, data: bytes, repaired: bool
    ) -> tuple[bytes, bool] | None:
        """Once datagram `number` is whole, return it and whether it needed repair."""
        index = fragment & ~LAST
        partial = self._partials.get(number)
        if partial is None:
            partial = self._partials[number] = _Partial(flow)
        elif flow != partial.flow:
            self._remove(number)
            raise ProtocolError("a datagram's fragments name different flows")
        fragments = partial.fragments
        if index in fragments:
            self._stats.drops["duplicate"] += 1
            return None
        fragments[index] = data
        partial.size += len(data)
        partial.repaired |= repaired
        self._cost += len(data) + _FRAGMENT_COST
        if fragment & LAST:
            partial.count = index + 1
        if index >= limits.MAX_FRAGMENTS or partial.size > limits.MAX_DATAGRAM:
            self._remove(number)
            raise ProtocolError("a datagram is too long")
        if len(fragments) == partial.count:
            self._remove(number)
            if max(fragments) >= partial.count:
                raise ProtocolError("a fragment follows the last")
            return b"".join([fragments[at] for at in range(partial.count)]), partial.repaired
        while self._cost > limits.MAX_REASSEMBLY_BYTES:
            self._remove(next(iter(self._partials)))
            self._stats.drops["reassembly_limit"] += 1
        return None

    def forget(self, before: int) -> None:
        """Looks only at the oldest, or a peer could make every packet cost a search of all."""
        while self._partials and (oldest := next(iter(self._partials))) < before:
            self._remove(oldest)

    def _remove(self, number: int) -> None:
        partial = self._partials.pop(number)
        self._cost -= partial.size + _FRAGMENT_COST * len(partial.fragments)
