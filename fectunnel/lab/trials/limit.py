"""The fewest datagrams that any tunnel must leave missing, even one that knows the future.

That tunnel adds no header, since packing can make headers as rare as it likes, and it does not
compress. It holds datagrams back so that no queue overflows, and may split one over several links.
Loss by the packet spares it, and a narrow link keeps its room through an outage or a long delay.
The room of several links adds up, and a link's policer and capacity are taken one at a time.
Each of these only flatters it, so the count is a lower bound.
"""

from bisect import insort
from collections.abc import Sequence
from math import floor

from fectunnel.channels.way import Room, Way


class Limit:
    """Datagrams must be given in order of time."""

    def __init__(self, ways: Sequence[Way], allowed_delay: float) -> None:
        self._ways = [way for way in ways if way.impairments.least_delay <= allowed_delay]
        self._allowed_delay = allowed_delay
        self._cut_off = 0
        # A link with a policer and a capacity obeys both, so either gives a bound.
        has_both = any(way.impairments.policer and way.impairments.rate for way in self._ways)
        self._schedules = [Schedule() for _ in range(2 if has_both else 1)]

    @property
    def missing(self) -> int:
        return self._cut_off + max(schedule.dropped for schedule in self._schedules)

    def send(self, sizes: Sequence[int], now: float) -> None:
        due = now + self._allowed_delay
        by_link: list[list[Room]] = []
        is_reachable = False
        for way in self._ways:
            if rooms := way.rooms(now, due):
                by_link.append(rooms)
                is_reachable = is_reachable or way.could_deliver(now, due)
            elif way.could_deliver(now, due):
                return  # This link takes any amount, and leaves the narrow ones their room.
        if not is_reachable:
            self._cut_off += len(sizes)
            return
        for schedule, which in zip(self._schedules, (0, -1), strict=False):
            start = end = 0.0
            for rooms in by_link:
                start += rooms[which].start
                end += rooms[which].end
            schedule.add(sizes, floor(start), floor(end))


class Schedule:
    """Fits as many datagrams as can be into a stream of bytes, each between its start and its end.

    Neither starts nor ends may go back. Then it is best to send the smallest remainder first, and
    to drop the largest when they do not all fit. That keeps this true for every k: the k smallest
    remainders add up to the least backlog of any choice that saves k more than are already sent.

    Remainders are counted by size, so there are no more entries than a datagram has bytes.
    """

    def __init__(self) -> None:
        self.dropped = 0
        self._counts: dict[int, int] = {}
        self._sizes: list[int] = []  # the keys of `_counts`, in order
        self._backlog = 0
        self._position = 0

    def add(self, sizes: Sequence[int], start: int, end: int) -> None:
        self._send(start - self._position)
        self._position = start
        for size in sizes:
            self._put(size)
            if self._backlog > end - start:
                self._take(-1)
                self.dropped += 1

    def _send(self, room: int) -> None:
        if room >= self._backlog:
            self._counts.clear()
            self._sizes.clear()
            self._backlog = 0
            return
        while room > 0:
            room -= self._take(0)
        if room < 0:
            self._put(-room)

    def _put(self, size: int) -> None:
        if size not in self._counts:
            self._counts[size] = 0
            insort(self._sizes, size)
        self._counts[size] += 1
        self._backlog += size

    def _take(self, index: int) -> int:
        size = self._sizes[index]
        self._counts[size] -= 1
        if not self._counts[size]:
            del self._counts[size], self._sizes[index]
        self._backlog -= size
        return size
