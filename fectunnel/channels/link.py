"""A description of both directions of a link."""

from dataclasses import KW_ONLY, dataclass, replace

from fectunnel.channels.capacity import CapacityTrace
from fectunnel.channels.delays import DelayTrace
from fectunnel.channels.models import LossModel
from fectunnel.channels.periodic import Trace
from fectunnel.channels.policer import Policer
from fectunnel.channels.timeline import Timeline, tick_of
from fectunnel.channels.way import NO_LOSS, Impairments
from fectunnel.units import format_duration

# Cellular links, where capacity is recorded, queue deeply: they stall and then deliver everything.
RECORDED_QUEUE_TIME = 1.0


@dataclass(frozen=True)
class Link:
    """Times are in seconds. What is not named as both ways or reverse acts on the way out."""

    loss: LossModel = NO_LOSS
    round_trip: float = 0.0  # on top of `delays`
    reverse_loss: LossModel = NO_LOSS
    _: KW_ONLY
    outages: LossModel | None = None  # both ways at once; it needs a tick
    delays: DelayTrace | None = None
    policer: Policer | None = None
    capacity: float | CapacityTrace | None = None  # bits of whole IP packets per second
    queue: int | None = None  # packets
    queue_time: float | None = None  # in place of `queue`
    queue_bytes: int | None = None  # likewise
    jitter: float = 0.0
    reverse_jitter: float = 0.0
    reorder: float = 0.0
    reorder_delay: float = Impairments.reorder_delay
    start: float = 0.0  # how far into its recordings the link begins
    clean_for: float = 0.0  # until then it has only its least delay

    def __post_init__(self) -> None:
        if self.queue_time is not None and self.queue_bytes is not None:
            raise ValueError("a queue is bounded in time or in bytes, and not both")
        for model in self.models:
            if model is self.outages or (self.start and isinstance(model, Trace)):
                tick_of(model)

    @property
    def forward(self) -> Impairments:
        queue_time = self.queue_time
        has_queue = (self.queue, self.queue_time, self.queue_bytes) != (None, None, None)
        if isinstance(self.capacity, CapacityTrace) and not has_queue:
            queue_time = RECORDED_QUEUE_TIME
        return Impairments(
            loss=self.loss,
            policer=self.policer,
            rate=self.capacity,
            queue=self.queue or Impairments.queue,
            queue_time=queue_time,
            queue_bytes=self.queue_bytes,
            delays=self.delays,
            delay=self.round_trip / 2,
            jitter=self.jitter,
            reorder=self.reorder,
            reorder_delay=self.reorder_delay,
        )

    @property
    def reverse(self) -> Impairments:
        delay = self.forward.clean_delay
        return Impairments(loss=self.reverse_loss, delay=delay, jitter=self.reverse_jitter)

    @property
    def models(self) -> list[LossModel]:
        return [model for model in (self.loss, self.reverse_loss, self.outages) if model]

    @property
    def length(self) -> float:
        """The seconds in its longest recording, or 0 if none plays by the clock."""
        traces = [model for model in self.models if isinstance(model, Trace)]
        lengths = [len(trace.steps) * (trace.tick or 0.0) for trace in traces]
        for recording in (self.delays, self.capacity):
            if isinstance(recording, DelayTrace | CapacityTrace):
                lengths.append(recording.length)
        return max(lengths, default=0.0)

    def timeline(self, seed: int | str) -> Timeline:
        return Timeline(self.outages, self.start, self.clean_for, seed)

    def __str__(self) -> str:
        forward = replace(self.forward, delay=0.0)
        parts = (
            forward != Impairments() and forward,
            self.reverse_loss != NO_LOSS and f"reverse loss {self.reverse_loss}",
            self.reverse_jitter and f"reverse jitter {format_duration(self.reverse_jitter)}",
            str(self.timeline(0)),
            f"round trip {format_duration(2 * self.forward.clean_delay)}",
        )
        return ", ".join(str(part) for part in parts if part)
