"""Shares out the CPU among senders, while more comes than there is time for.

All senders share one socket, whose buffer would drop anyone's packets. But to read is much cheaper
than to handle. So under load everything is read into a queue for each sender, and those take turns
by deficit round robin. To queue costs CPU too, and would keep a nearly full core from catching
up. So, as in FQ-CoDel, a sender that takes little is served at once. Time here is CPU time, so that
a stalled host is nobody's fault.
"""

import asyncio
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from time import monotonic, thread_time
from typing import Any

from fectunnel import limits

# Others wait for as long as a job lasts, so it holds no more than one send can take.
JOB_PACKETS, JOB_BYTES = 64, 64 << 10
_ITEM_BYTES = 256  # that each takes besides its packets
_QUANTUM = 0.00025  # for which a sender is served in its turn
_SLICE = 0.002  # after which the sockets are read again
# As in CoDel, a burst may wait. But once the backlog stands, what passes should still be in time.
_STANDING, _LONGEST_WAIT = 0.25, 0.08

Handler = Callable[[list[Any], float], object]  # is given a job's items, and the time


@dataclass(slots=True)
class _Job:
    kind: Hashable
    handle: Handler
    added_at: float
    items: list[Any]
    packets: int
    size: int


@dataclass(slots=True)
class _Queue:
    jobs: deque[_Job] = field(default_factory=deque)
    newest: dict[Hashable, _Job] = field(default_factory=dict)  # of each kind
    deficit: float = 0.0
    size: int = 0


class FairQueue:
    def __init__(self, drops: Counter[str], read: Callable[[], None]) -> None:
        """`read` is to add all that waits in the shared socket."""
        self.waiting: OrderedDict[Hashable, _Queue] = OrderedDict()  # in the order of their turns
        self._drops, self._read = drops, read
        self._loop = asyncio.get_running_loop()
        self._serving: asyncio.Handle | None = None
        self._size = 0
        self.may_jump = True  # the queue, by `offer`
        self._spent: dict[Hashable, float] = {}  # by those served at once, less a quantum a round
        self._turns_left = 0  # of this round
        self._clock = self._busy_since = 0.0  # in the time that all jobs have taken

    def offer(
        self, sender: Hashable, kind: Hashable, handle: Handler, item: Any, packets: int, size: int
    ) -> None:
        """Like `add`, but handle it now if its sender has none waiting, and has had no turn."""
        spent = self._spent.get(sender, 0.0)
        if spent >= _QUANTUM or sender in self.waiting or not self.may_jump:
            self.add(sender, kind, handle, item, packets, size)
            return
        started_at = thread_time()
        handle([item], monotonic())
        cost = thread_time() - started_at
        self._spent[sender] = spent + cost
        self._clock += cost

    def add(
        self, sender: Hashable, kind: Hashable, handle: Handler, item: Any, packets: int, size: int
    ) -> None:
        """Items of one kind share a job, so the longer the wait, the less each packet costs.
        One without packets is never dropped."""
        queue, size = self.waiting.get(sender), size + _ITEM_BYTES
        if packets and not self._has_room(queue, size):
            self._drops["overload"] += packets
            return
        if queue is None:
            queue = self.waiting[sender] = _Queue(deficit=-self._take_debt(sender))
        job = queue.newest.get(kind)
        if job and job.packets + packets <= JOB_PACKETS and job.size + size <= JOB_BYTES:
            job.items.append(item)
            job.packets += packets
            job.size += size
        else:
            job = queue.newest[kind] = _Job(kind, handle, self._clock, [item], packets, size)
            queue.jobs.append(job)
        queue.size += size
        self._size += size
        if self._serving is None:
            self._serving, self._busy_since = self._loop.call_soon(self._serve), self._clock

    def forget(self, sender: Hashable) -> None:
        self._spent.pop(sender, None)
        if queue := self.waiting.pop(sender, None):
            self._size -= queue.size
            self._drops["overload"] += sum(job.packets for job in queue.jobs)

    def finish(self) -> None:
        """Serve all that waits."""
        while self.waiting:
            self._take_turn()
        if self._serving is not None:
            self._serving.cancel()
            self._serving = None

    def _take_debt(self, sender: Hashable) -> float:
        """Return what it has had at once, beyond this round's quantum."""
        if (debt := self._spent.get(sender, 0.0) - _QUANTUM) <= 0:
            return 0.0
        self._spent[sender] = _QUANTUM
        return debt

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
            self._serving = self._loop.call_soon(self._serve) if self.waiting else None

    def _take_turn(self) -> None:
        sender, queue = next(iter(self.waiting.items()))
        self.waiting.move_to_end(sender)
        queue.deficit += _QUANTUM
        stands, started_at = self._clock - self._busy_since > _STANDING, thread_time()
        while queue.jobs and queue.deficit > 0:
            job = queue.jobs.popleft()
            if queue.newest.get(job.kind) is job:
                del queue.newest[job.kind]
            queue.size -= job.size
            self._size -= job.size
            if job.packets and stands and self._clock - job.added_at > _LONGEST_WAIT:
                self._drops["overload"] += job.packets
                continue
            job.handle(job.items, monotonic())
            ended_at = thread_time()
            queue.deficit -= ended_at - started_at
            self._clock += ended_at - started_at
            started_at = ended_at
        if not queue.jobs and queue.deficit >= 0:  # a debt must be paid first
            self.waiting.pop(sender, None)
        self._turns_left -= 1
        if self._turns_left <= 0:
            owing = (each for each in self._spent.items() if each[1] > _QUANTUM)
            self._spent = {sender: spent - _QUANTUM for sender, spent in owing}
            self._turns_left = len(self.waiting)
