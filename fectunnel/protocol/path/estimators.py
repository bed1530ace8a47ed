"""The figures of a path's model that take some care to measure."""

from math import exp, inf

from fectunnel.protocol.least_delay import STEADY_SECONDS, LeastDelay
from fectunnel.protocol.timing import GAIN, GRANULARITY, HEADROOM, LONG_QUEUE, TICK

_BUSY_MEMORY = 0.1  # the rate is measured over this much of the time that the link was busy
_DETOUR_SPELL = 0.5  # seconds: two reports


class RoundTrip:
    """As in RFC 6298, with the least one besides."""

    def __init__(self) -> None:
        self.smoothed = self.variation = self.least = 0.0
        self.samples = 0
        self._least: LeastDelay | None = None
        self._route_since: float | None = None
        self._quicker_since: float | None = None

    def forget_route(self, since: float) -> None:
        self._route_since = since
        if self._least:
            self._least.forget_route()

    def keep_least(self, now: float) -> None:
        """It is known to hold still, though no packet has been that quick."""
        if self._least:
            self._least.note(self.least, inf, now)

    def note(self, sample: float, tolerated: float, now: float) -> bool:
        """Return whether the sample can be believed. See LeastDelay for the delay `tolerated`."""
        is_outdated = self._route_since is not None and now - sample < self._route_since - TICK
        # Up to a tick of rounding at each end can make a very short one negative.
        if sample < 0 or is_outdated or self._may_span_a_sleep(sample, now):
            return False
        least = self._least = self._least or LeastDelay(sample, now)
        least.note(sample, tolerated, now)
        if not self.samples or least.value > self.least + LONG_QUEUE:
            self.smoothed = sample
        self.least, self.samples = least.value, self.samples + 1
        self.smooth(sample)
        return True

    def smooth(self, sample: float) -> None:
        # It falls slowly, or a few even samples would make the next one look overdue.
        change = abs(sample - self.smoothed) - self.variation
        self.variation += change * 2 * GAIN * (1 if change > 0 else GAIN)
        self.smoothed += (sample - self.smoothed) * GAIN

    def _may_span_a_sleep(self, sample: float, now: float) -> bool:
        """Our clock stands still in a sleep, so what was in flight then seems quick. A quicker
        route also shows in packets that left later."""
        since = self._quicker_since
        if since is not None and now - sample > since:
            self._quicker_since = None
            return False
        if sample >= (1 - GAIN) * self.least - TICK:
            return False
        self._quicker_since = now if since is None else since
        return True


class Detour:
    """How much slower than its best the route is. A queue of our own would grow or drain."""

    def __init__(self, now: float) -> None:
        self.seconds = 0.0
        self._before = self._least = 0.0  # delay, in the last spell and in this one
        self._ends_at = now

    def note(self, delay: float, may_grow: bool, now: float) -> bool:
        """Return whether a delay that has looked like a queue turns out to be none."""
        level, known = min(self._before, self._least, delay), self.seconds
        if now >= self._ends_at:
            is_steady = abs(self._least - self._before) < 2 * GRANULARITY
            if may_grow and is_steady and level > known + LONG_QUEUE / 2:
                self.seconds = level
            self._before, self._least, self._ends_at = self._least, delay, now + _DETOUR_SPELL
        self._least, self.seconds = min(self._least, delay), min(self.seconds, delay)
        return self.seconds > known


class Depth:
    """How long a queue the link holds. One that overflows loses packets only at its longest."""

    def __init__(self, now: float) -> None:
        self._seconds: float | None = None
        self._longest = self._last = 0.0  # delay
        self._noted_at = self._overflowed_at = now
        self._was_at_top = False

    def seconds(self, since: float) -> float | None:
        """Return it if the queue has overflowed since then."""
        return self._seconds if self._overflowed_at > since else None

    def note(self, delay: float, blur: float, follows_loss: bool, now: float) -> bool:
        """Return whether this is the first overflow that is known. A slot's own bytes and jitter
        `blur` its delay."""
        was_known = self._seconds is not None
        longest = max(self._longest * exp((self._noted_at - now) / STEADY_SECONDS), delay)
        near, self._last = max(self._last, delay), delay
        self._longest, self._noted_at = longest, now
        if follows_loss:
            is_at_top = HEADROOM * near + blur > longest and near > blur + 2 * GRANULARITY
            if is_at_top and self._was_at_top:  # once may be chance
                self._seconds, self._overflowed_at = longest, now
            self._was_at_top = is_at_top
        if self._seconds is not None:
            self._seconds = max(self._seconds, delay)
        return self._seconds is not None and not was_known


class Train:
    """Large pings that left together. The link carried them all within the last one's delay, and
    was no quicker than the spacing of their answers."""

    def __init__(self, sent_at: float, size: int, rate: float | None, now: float) -> None:
        self.sent_at = sent_at
        self._first, self._size, self._rate, self._first_at = size, size, rate, now

    def note(self, size: int, delay: float, now: float) -> float:
        """Take a further answer. Return the rate nearest to the known one that these allow."""
        self._size += size
        least = self._size / (delay + GRANULARITY / 2)
        most = (self._size - self._first) / max(now - self._first_at, TICK)
        return min(max(self._rate or 0.0, least), most)


class DeliveryRate:
    """Bytes a second. Silence changes nothing: it does not make a slow link fast."""

    def __init__(self, now: float) -> None:
        self.busy: float | None = None  # the bytes delivered, over the time that they took
        # Jitter and other people's queues count as busy time, and weigh least on large bursts.
        self.peak = 0.0  # so this is the best that the link has surely done of late
        self._bytes = self._time = 0.0
        self._peak_at = self._burst_at = now
        self._bursts = 0.0, 0.0  # the rates within the last two

    def burst_rate(self, now: float) -> float:
        """Return what bursts that came close together allow, however late they were. A radio
        delivers in clumps, so it is a quarter of their rate, and fades within seconds."""
        return min(self._bursts) / 4 * exp(self._burst_at - now)

    def note_burst(self, size: float, spread: float, now: float) -> None:
        """Take the bytes that came within so long of the packet before them."""
        self._bursts, self._burst_at = (self._bursts[1], size / (spread + GRANULARITY)), now

    def note(self, size: float, time: float) -> float:
        """Take the bytes that kept the link busy for so long. Return the new busy rate."""
        kept = max(1 - max(time / _BUSY_MEMORY, GAIN), 0.0)
        share = _BUSY_MEMORY / max(time, _BUSY_MEMORY)
        self._bytes = self._bytes * kept + size * share
        self._time = self._time * kept + max(time, TICK) * share
        self.busy = self._bytes / self._time
        return self.busy

    def note_surely(self, size: float, time: float, jitter: float, now: float) -> bool:
        """Take the bytes that are known to have come. Return whether they beat the busy rate."""
        sample = size / (max(time, 0.0) + min(jitter, LONG_QUEUE) + GRANULARITY)
        self.peak = max(self.peak * exp((self._peak_at - now) / STEADY_SECONDS), sample)
        self._peak_at = now
        return sample > HEADROOM * (self.busy or 0.0)
