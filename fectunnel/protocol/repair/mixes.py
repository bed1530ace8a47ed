"""Window repair: sends mixes of the sources that are within their deadline, evenly in time."""

from fectunnel._native import Batch, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.timing import GRANULARITY, STEPS_PER_DEADLINE, Timer, margin

MAX_MIXED = 48  # sources in one mix; more cost CPU and gain little


class Mixer:
    """Each source earns its share of repair bit by bit over its deadline, so mixes also fill the
    time between frames and after the last datagram, and one outage takes few of them."""

    def __init__(self, writer: Writer, path: Path) -> None:
        self.timer = Timer(path.timers)
        self._writer, self._path = writer, path
        self._credit = self._rate = self._earned_at = 0.0  # bytes, and bytes a second

    def take_mixes(
        self, share: float, size: float, patience: float, rides: bool, now: float
    ) -> Batch:
        """`size` is that of a usual datagram. A mix that is due waits `patience` for a ride."""
        path, deadline = self._path, self._path.settings.deadline
        delay = path.model.usual_delay + path.timers.slack
        window = max(deadline - 2 * margin(deadline) - delay, deadline / 2)
        step = deadline / STEPS_PER_DEADLINE
        # After a stall, mixes for all that time would only be a flood.
        self._credit += self._rate * min(now - self._earned_at, 3 * step)
        self._earned_at = now
        ip_overhead = path.coder.ip_overhead
        overhead = wire.U16.size if rides else wire.SEAL_SIZE + ip_overhead
        kept = 0.0 if rides else self._rate * patience
        frames, credit, cost, window_bytes = self._writer.mixes(
            path.number, now - window, MAX_MIXED, overhead, self._credit - kept
        )
        self._credit = credit + kept
        with_headers = (size + ip_overhead) / (size + wire.SOURCE_OVERHEAD)
        self._rate = share * window_bytes * with_headers / window
        due_in = (cost - self._credit) / self._rate + patience if self._rate else None
        self.timer.set(None if due_in is None else now + min(max(due_in, GRANULARITY / 2), step))
        return frames
