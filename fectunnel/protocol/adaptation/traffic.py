"""What the application sends, and what that would look like in slots of different sizes."""

from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

from fectunnel.protocol.repair.coder import Coder
from fectunnel.protocol.repair.fillers import STEPS_PER_DEADLINE, usable_time
from fectunnel.protocol.wire import SOURCE_OVERHEAD

_MAX_SAMPLES = 128
_MAX_AGE = 8.0
_PACKED_OVERHEAD = 5  # of each further datagram in a slot


class Step(NamedTuple):
    time: float
    slot: int  # the first one sent
    batches: int
    datagrams: int
    size: int


@dataclass(frozen=True, slots=True)
class Layout:
    """The recent traffic in slots of at most some size. Sizes are sums over all of it."""

    times: list[float]  # of each step
    slots: int
    followers: list[int]  # slots that left within each step's deadline, where that has passed
    datagrams: int
    datagram_bytes: int
    source_bytes: int
    widest: float  # the mean, over slots, of the widest source that their parity covers
    window: float

    def usual_followers(self, quantile: float) -> int:
        ranked = sorted(self.followers)
        return ranked[int(quantile * len(ranked))] if ranked else 0

    def fillers(self, span: int) -> float:
        """Return how many parity-only slots a code of this span would need, at the least."""
        added = [0]  # running totals; each step's fillers leave at the end of its deadline
        for time, followers in zip(self.times, self.followers, strict=False):
            shared = added[-1] - added[bisect_right(self.times, time - self.window)]
            added.append(added[-1] + max(span - followers - shared, 0))
        return added[-1] * len(self.times) / max(len(self.followers), 1)


class Traffic:
    """Samples the sender's totals at the start of each step."""

    def __init__(self, outbound: Coder) -> None:
        self._outbound = outbound
        self._samples: deque[Step] = deque(maxlen=_MAX_SAMPLES)

    def sample(self, now: float) -> None:
        self._samples.append(self._totals(now))

    def sent_at(self, slot: int) -> float | None:
        return next((step.time for step in reversed(self._samples) if step.slot <= slot), None)

    def sent_from(self, slot: int) -> float | None:
        """Return a time by which `slot` had left."""
        return next((step.time for step in self._samples if step.slot >= slot), None)

    def rates(self, now: float) -> tuple[float, float]:
        """Return the recent datagrams and bytes a second."""
        first, last = self._samples[0], self._totals(now)
        seconds = max(now - first.time, 1e-6)
        return (last.datagrams - first.datagrams) / seconds, (last.size - first.size) / seconds

    def steps(self, now: float) -> list[Step]:
        """Return what was sent from each recent sample to the next."""
        samples = self._samples
        while len(samples) > STEPS_PER_DEADLINE and now - samples[0].time > _MAX_AGE:
            samples.popleft()
        return [
            Step(a.time, a.slot, b.batches - a.batches, b.datagrams - a.datagrams, b.size - a.size)
            for a, b in pairwise([*samples, self._totals(now)])
            if b.batches > a.batches
        ]

    def _totals(self, now: float) -> Step:
        outbound = self._outbound
        return Step(
            now,
            outbound.progress().next_slot,
            outbound.progress().batches,
            outbound.progress().datagrams,
            outbound.progress().datagram_bytes,
        )


def largest_datagram(steps: list[Step]) -> int:
    return max(step.size // step.datagrams for step in steps)


def slot_counts(steps: list[Step], capacity: int) -> tuple[int, ...]:
    room = capacity - SOURCE_OVERHEAD
    return tuple(
        batches * max(-(-(size + _PACKED_OVERHEAD * (datagrams - batches)) // (batches * room)), 1)
        for _, _, batches, datagrams, size in steps
    )


def lay_out(steps: list[Step], counts: tuple[int, ...], deadline: float, now: float) -> Layout:
    window = usable_time(deadline)
    times = [step.time for step in steps]
    step_length = deadline / STEPS_PER_DEADLINE
    finishes = [step.time + (step_length if step.batches > 1 else 0) for step in steps]
    ends = list(accumulate(counts))
    followers = [
        ends[max(bisect_right(finishes, time + window) - 1, at)] - ends[at]
        for at, time in enumerate(times)
        if time + window <= now
    ]
    sizes = [
        SOURCE_OVERHEAD + (step.size + _PACKED_OVERHEAD * max(step.datagrams - count, 0)) / count
        for step, count in zip(steps, counts, strict=True)
    ]
    widest = sum(
        count * max(sizes[bisect_left(times, time - window) : at + 1])
        for at, (time, count) in enumerate(zip(times, counts, strict=True))
    )
    return Layout(
        times,
        ends[-1],
        followers,
        sum(step.datagrams for step in steps),
        sum(step.size for step in steps),
        round(sum(size * count for size, count in zip(sizes, counts, strict=True))),
        widest / ends[-1],
        window,
    )
