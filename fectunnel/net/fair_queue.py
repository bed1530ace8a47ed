"""Shares out the CPU among senders, while more comes than there is time for.

All senders share one socket, whose buffer would drop anyone's packets. But to read is much cheaper
than to handle. So under load everything is read into a queue for each sender, and those take turns
by deficit round robin. Time here is CPU time, so that a stalled host is nobody's fault.
"""

import asyncio
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Hashable
from time import monotonic, thread_time
from typing import NamedTuple

from fectunnel import limits

_QUANTUM = 0.0005  # for which a sender is served in its turn
_SLICE = 0.002  # after which the sockets are read again
_JOB_BYTES = 512  # that a job takes besides its packets
# As in CoDel: a burst may wait, but a queue that stands this long is kept short.
_STANDING, _LONGEST_WAIT = 0.25, 0.03


class _Job(NamedTuple):
    run: Callable[[float], object]  # is given the time
    packets: int  # with none, it is never dropped
    size: int
    added_at: float


class _Queue:
    __slots__ = ("deficit", "jobs", "since", "size")

    def __init__(self, since: float) -> None:
        self.jobs: deque[_Job] = deque()
        self.since = since
        self.deficit = 0.0
        self.size = 0


class FairQueue:
    def __init__(self, drops: Counter[str], read: Callable[[], None]) -> None:
        """`read` is to add all that waits in the shared socket."""
        self.waiting: OrderedDict[Hashable, _Queue] = OrderedDict()  # in the order of their turns
        self._drops, self._read = drops, read
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.Handle | None = None
        self._size = 0
        self._clock = 0.0  # the time that all jobs have taken

    def add(
        self, sender: Hashable, run: Callable[[float], object], packets: int = 0, size: int = 0
    ) -> None:
        queue, size = self.waiting.get(sender), size + _JOB_BYTES
        if packets and not self._has_room(queue, size):
            self._drops["overload"] += packets
            return
        if queue is None:
            queue = self.waiting[sender] = _Queue(self._clock)
        queue.jobs.append(_Job(run, packets, size, self._clock))
        queue.size += size
        self._size += size
        if self._handle is None:
            self._handle = self._loop.call_soon(self._serve)

    def forget(self, sender: Hashable) -> None:
        if queue := self.waiting.pop(sender, None):
            self._size -= queue.size
            self._drops["overload"] += sum(job.packets for job in queue.jobs)

    def finish(self) -> None:
        """Serve all that waits."""
        while self.waiting:
            self._take_turn()
        if self._handle is not None:
            self._handle.cancel()
            self._handle = None

    def _has_room(self, queue: _Queue | None, size: int) -> bool:
        """The second half of the room is for those that have less than an equal share of it."""
        most = limits.MAX_QUEUED_BYTES
        has_its_share = queue is not None and queue.size * len(self.waiting) >= self._size
        return self._size + size <= (most // 2 if has_its_share else most)

    def _serve(self) -> None:
        try:
            self._read()
            until = self._clock + _SLICE
            while self.waiting and self._clock < until:
                self._take_turn()
        finally:
            self._handle = self._loop.call_soon(self._serve) if self.waiting else None

    def _take_turn(self) -> None:
        sender, queue = next(iter(self.waiting.items()))
        self.waiting.move_to_end(sender)
        queue.deficit += _QUANTUM
        started_at = thread_time()
        while queue.jobs and queue.deficit > 0:
            job = queue.jobs.popleft()
            queue.size -= job.size
            self._size -= job.size
            stands = self._clock - queue.since > _STANDING
            if job.packets and stands and self._clock - job.added_at > _LONGEST_WAIT:
                self._drops["overload"] += job.packets
                continue
            job.run(monotonic())
            ended_at = thread_time()
            queue.deficit -= ended_at - started_at
            self._clock += ended_at - started_at
            started_at = ended_at
        if not queue.jobs:
            self.waiting.pop(sender, None)
