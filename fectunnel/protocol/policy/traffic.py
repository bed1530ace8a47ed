"""What the application has lately been sending."""

from math import exp
from typing import NamedTuple

from fectunnel.protocol.path.coder import PACKET_OVERHEAD, Coder
from fectunnel.protocol.path.feedback import REPORT_INTERVAL
from fectunnel.protocol.path.policer import FEW_SLOTS
from fectunnel.protocol.timing import HEADROOM, STEPS_PER_DEADLINE

MEMORY = 2.0  # seconds of sending; a key frame comes about that often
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
    def wire_rate(self) -> float:
        return self.byte_rate + self.slot_rate * PACKET_OVERHEAD

    @property
    def is_small(self) -> bool:
        """Whether a repair fits beside later data, and saves much by riding there."""
        return self.size < min(_SMALL, self.packet_size / 3)

    @property
    def is_dense(self) -> bool:
        """Whether every step has slots, so that no gap goes unnoticed for long."""
        return self.batch_rate * self.deadline * HEADROOM > STEPS_PER_DEADLINE

    @property
    def is_thin(self) -> bool:
        """Whether it is like a call or a game, whose packets say little of the link's rate."""
        return self.is_small and self.slot_rate * REPORT_INTERVAL < FEW_SLOTS

    @property
    def is_tiny(self) -> bool:
        return self.is_small and self.size < _SMALL / 2


class TrafficMeter:
    def __init__(self, coder: Coder) -> None:
        self.review_interval = 0.0
        self._coder = coder
        self._before = coder.progress()
        self._sums = [0.0] * 5
        self.traffic = Traffic(0.1, 1.0, 1.0, 1.0, 0.0, coder.packet_size, coder.ip_overhead)

    def measure(self, deadline: float, has_detour: bool) -> Traffic:
        coder = self._coder
        sent, before = coder.progress(), self._before
        if sent.bursts > before.bursts:
            elapsed = sent.busy_time - before.busy_time
            new = (
                elapsed,
                sent.data_slots - before.data_slots,
                sent.bursts - before.bursts,
                sent.application_bytes - before.application_bytes,
                sent.datagram_bytes - before.datagram_bytes,
            )
            kept = exp(-elapsed / MEMORY)
            self._sums = [old * kept + added for old, added in zip(self._sums, new, strict=True)]
            self._before = sent
            time, slots, batches, application_bytes, datagram_bytes = self._sums
            self.traffic = Traffic(
                deadline,
                slots / time,
                batches / time,
                application_bytes / time,
                datagram_bytes / slots,
                coder.packet_size,
                coder.ip_overhead,
                has_detour,
            )
            self.review_interval = time / 2  # at first often, as what is known soon doubles
        return self.traffic
