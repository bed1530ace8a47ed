"""A lossy path that weighs the packets put on it, without trusting the sender's own counters."""

from collections.abc import Callable
from math import exp

from fectunnel.lab.virtual import IP_OVERHEAD, Path
from fectunnel.protocol import wire
from fectunnel.protocol.adaptation.budget import ALLOWANCE, AVERAGING_TIME
from fectunnel.protocol.outbound import PACKET_OVERHEAD

HEADERS = PACKET_OVERHEAD + IP_OVERHEAD  # of a slot with one datagram
START_UP = 10.0  # seconds in which the average is of so few bytes that one frame moves it far
_SHARING_HEADER = 5  # of each further datagram in a slot: its flow and a length
_KIND_SHIFT = 24

# Told of each slot whether it is lost.
Watch = Callable[[bool], None]


class Meter:
    """Repair bytes are all the bytes of slots, less the datagrams and their own headers."""

    def __init__(self, path: Path, overhead: float, now: float, watch: Watch | None = None) -> None:
        self.application_bytes = self.repair_bytes = self.wire_bytes = 0
        self.data_slots = self.data_slots_lost = 0
        self.highest_average = self.highest_settled = 0.0
        self._settled_at = now + START_UP
        self._path = path
        self._watch = watch
        # The budget treats less traffic than this as if it were this much.
        self._least_application = ALLOWANCE / overhead if overhead else 1.0
        self._is_data = False
        self._slots_before = 0
        self._averaged_at = self._recent_application = self._recent_repair = 0.0

    def __call__(self, packet: bytes, now: float) -> tuple[float, ...]:
        delays = tuple(self._path(packet, now))
        size = len(packet) + IP_OVERHEAD
        self.wire_bytes += size
        if packet[0] << _KIND_SHIFT & wire.KIND_MASK == wire.SLOT:
            self.repair_bytes += size
            self._recent_repair += size
            if self._is_data:
                self.data_slots += 1
                self.data_slots_lost += not delays
            if self._watch:
                self._watch(not delays)
        return delays

    def start_batch(self, now: float) -> None:
        self.note_average(now)
        self._is_data, self._slots_before = True, self.data_slots

    def end_batch(self, sizes: list[int]) -> None:
        self._is_data = False
        count, payload = len(sizes), sum(sizes)
        with_headers = min(self.data_slots - self._slots_before, count)
        carried = payload + with_headers * HEADERS + (count - with_headers) * _SHARING_HEADER
        self.repair_bytes -= carried
        self._recent_repair -= carried
        self.application_bytes += payload + count * IP_OVERHEAD
        self._recent_application += payload + count * IP_OVERHEAD

    def note_average(self, now: float) -> None:
        """It peaks just before a batch, when all the parity-only slots of a pause have left."""
        average = self._recent_repair / max(self._recent_application, self._least_application)
        if average > self.highest_average:
            self.highest_average = average
        if average > self.highest_settled and now >= self._settled_at:
            self.highest_settled = average
        kept = exp((self._averaged_at - now) / AVERAGING_TIME)
        self._averaged_at = now
        self._recent_application *= kept
        self._recent_repair *= kept
