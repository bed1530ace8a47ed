"""Window repair: sends mixes of the sources that are within their deadline, evenly in time."""

from math import inf

from fectunnel._native import Batch, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.model import LONG_QUEUE
from fectunnel.protocol.path.path import Path

MAX_MIXED = 48  # sources in one mix; more cost CPU and gain little
_MARGIN = 0.03  # of the deadline: an older source could not be repaired in time
_LOOKS_PER_DEADLINE = 12  # at what the window holds


class Mixer:
    """Each source earns its share of repair bit by bit over its deadline, so mixes also fill the
    time between frames and after the last datagram, and one outage takes few of them."""

    def __init__(self, writer: Writer, path: Path) -> None:
        self.wake_at = inf
        self._writer = writer
        self._path = path
        self._credit = 0.0  # bytes
        self._rate = 0.0
        self._earned_at = -inf

    def expect_sources(self, now: float) -> None:
        self.wake_at = min(self.wake_at, now + 1e-3)

    def hold(self, now: float) -> None:
        """The link has no room. Look again soon, unless all sources are past their deadline."""
        deadline = self._path.settings.deadline
        is_wanted = now - self._path.coder.progress().last_data_at < deadline
        self.wake_at = (
            now + min(deadline / _LOOKS_PER_DEADLINE, LONG_QUEUE / 3) if is_wanted else inf
        )

    def take_mixes(
        self, share: float, size: float, patience: float, rides: bool, now: float
    ) -> Batch:
        """`size` is that of a usual datagram. A mix that is due waits `patience` for a ride."""
        path, deadline = self._path, self._path.settings.deadline
        delay = path.model.usual_queue + path.lateness.slack
        window = max(deadline * (1 - _MARGIN) - delay, deadline / 2)
        look = deadline / _LOOKS_PER_DEADLINE
        # After a stall, mixes for all that time would only be a flood.
        self._credit += self._rate * min(now - self._earned_at, 2 * look)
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
        self.wake_at = inf
        if self._rate:
            due_in = (cost - self._credit) / self._rate + patience
            self.wake_at = now + min(max(due_in, 1e-3), look)
        return frames
