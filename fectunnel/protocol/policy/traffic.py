"""What the application has lately been sending."""

from math import exp
from typing import NamedTuple

from fectunnel.protocol.path.coder import Coder
from fectunnel.protocol.repair.fillers import STEPS_PER_DEADLINE

_MEMORY = 2.0  # seconds of sending; a key frame comes about that often
_SMALL = 500  # bytes: a packet of its own would add over a tenth to a repair of this size


class Traffic(NamedTuple):
    """Rates are per second of sending: a silence counts as one deadline at most."""

    deadline: float
    slot_rate: float
    batch_rate: float  # a video frame is one batch, however it is read
    byte_rate: float  # with IP and UDP headers
    size: float  # of the datagrams in a usual slot
    packet_size: int  # the most that the path carries
    ip_overhead: int
    has_detour: bool = False  # repair can take another path

    @property
    def is_small(self) -> bool:
        """Whether a repair fits beside later data, and saves much by riding there."""
        return self.size < min(_SMALL, self.packet_size / 3)

    @property
    def is_dense(self) -> bool:
        """Whether every step has slots, so that no gap goes unnoticed for long."""
        return self.batch_rate * self.deadline > 0.875 * STEPS_PER_DEADLINE

    @property
    def is_tiny(self) -> bool:
        return self.is_small and self.size < _SMALL / 2


class TrafficMeter:
    def __init__(self, coder: Coder) -> None:
        self.review_interval = 0.0
        self._coder = coder
        self._before = coder.progress()
        self._stepped_at = -_MEMORY
        self._deadline = self._time = 0.0
        self._steps = 0.0
        self._sums = [0.0] * 5
        self.traffic = Traffic(0.1, 1.0, 1.0, 1.0, 0.0, coder.packet_size, coder.ip_overhead)

    def note_step(self, deadline: float, last_length: float, now: float) -> None:
        elapsed, usual = now - self._stepped_at, deadline / STEPS_PER_DEADLINE
        if elapsed < usual:
            return  # an event cut that step short
        if self._deadline:
            self._time += min(elapsed, deadline)
            self._steps += max(min(elapsed, last_length) / usual, 1)
        self._stepped_at, self._deadline = now, deadline

    def measure(self, has_detour: bool) -> Traffic:
        coder = self._coder
        sent, before = coder.progress(), self._before
        if self._time and sent.data_slots > before.data_slots:
            new = (
                self._time,
                sent.data_slots - before.data_slots,
                self._steps,
                sent.application_bytes - before.application_bytes,
                sent.datagram_bytes - before.datagram_bytes,
            )
            kept = exp(-self._time / _MEMORY)
            self._sums = [old * kept + added for old, added in zip(self._sums, new, strict=True)]
            self._before, self._time, self._steps = sent, 0.0, 0
            time, slots, batches, application_bytes, datagram_bytes = self._sums
            self.traffic = Traffic(
                self._deadline,
                slots / time,
                min(batches, slots) / time,
                application_bytes / time,
                datagram_bytes / slots,
                coder.packet_size,
                coder.ip_overhead,
                has_detour,
            )
            self.review_interval = time / 2  # at first often, as what is known soon doubles
        return self.traffic
