"""Runs one code over a link, a chunk of slots at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fectunnel.channels import LossModel
from fectunnel.codes.baselines import AnyCode, Midas, RepairCode
from fectunnel.codes.matrices import MAX_SPAN
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation.clusters import Clusters, Slots
from fectunnel.lab.simulation.interval import batch_count, confidence_interval
from fectunnel.lab.simulation.patterns import daemon_decoder, midas_decoder
from fectunnel.lab.simulation.repair_packets import RepairPackets
from fectunnel.lab.simulation.sampling import Losses, Mask

if TYPE_CHECKING:
    from galois import FieldArray

MAX_SLOTS = 10**13
MAX_DEADLINE = 4096

_CHUNK = 1 << 18
# A chunk is decoded with a margin on each side. One span makes that exact for streaming and block
# codes. MiDAS and RLC can pass a failure on, which is followed back this far.
_MARGIN_SPANS = 16


@dataclass(frozen=True)
class Result:
    """Counts source slots. `interval` holds the true residual loss with 95% confidence."""

    slots: int
    lost: int
    unrepaired: int
    interval: tuple[float, float]

    @property
    def raw_loss(self) -> float:
        return self.lost / self.slots

    @property
    def residual_loss(self) -> float:
        return self.unrepaired / self.slots


class Simulator:
    """A repair counts if it comes at most `deadline` source slots late; by default, the code's
    span. A streaming code must fit in the deadline, and has only its own span to repair in.

    `matrix` replaces a streaming code's GF(256) matrix, and must keep the code's promise.
    Decoded patterns are cached, so use one simulator for many runs.
    """

    def __init__(
        self, code: AnyCode, deadline: int | None = None, matrix: "FieldArray | None" = None
    ) -> None:
        self.code = code
        self.deadline = code.span if deadline is None else deadline
        if code.span > MAX_SPAN:
            raise ValueError(f"code {code}: a code can span at most {MAX_SPAN} slots")
        if not 0 <= self.deadline <= MAX_DEADLINE:
            raise ValueError(f"the deadline must be from 0 to {MAX_DEADLINE} slots, not {deadline}")
        if code.span > self.deadline and not isinstance(code, RepairCode):
            raise ValueError(
                f"code {code} needs {code.span} slots to repair, but the deadline is {deadline}"
            )
        self._decoder = _decoder(code, self.deadline, matrix)

    def run(
        self,
        model: LossModel,
        slots: int,
        seed: int = 0,
        rate: float | None = None,
        progress: Callable[[float], None] = lambda done: None,
    ) -> Result:
        """`rate`, in source slots a second, is for a model with a tick; by default 1/tick."""
        if not 1 <= slots <= MAX_SLOTS:
            raise ValueError(f"the number of slots must be from 1 to {MAX_SLOTS:.0e}")
        batches = np.zeros(batch_count(slots), np.int64)
        lost = 0
        for end, lost_here, unrepaired in self.chunks(model, slots, seed, rate):
            lost += lost_here
            batches += np.bincount(unrepaired * len(batches) // slots, minlength=len(batches))
            progress(end / slots)
        interval = confidence_interval(batches, slots, clump=self.deadline + 1)
        return Result(slots, lost, int(batches.sum()), interval)

    def chunks(
        self, model: LossModel, slots: int, seed: int = 0, rate: float | None = None
    ) -> Iterator[tuple[int, int, Slots]]:
        """For each chunk: where it ends, how many slots it lost, and which stay unrepaired."""
        per_packet = model.tick is None
        losses = Losses(model, seed, rate * model.tick if rate and model.tick else 1)
        period = steps = 1
        if isinstance(self.code, RepairCode):
            period = self.code.K
            steps = period + self.code.R if per_packet else period
        margin = _MARGIN_SPANS * max(self.code.span, self.deadline) // period + 1
        chunk = min(_CHUNK // steps, slots // period) + 1
        overlap = np.concatenate([np.zeros(margin * steps, bool), losses.take(margin * steps)])
        for start in range(0, slots, chunk * period):
            window = np.concatenate([overlap, losses.take(chunk * steps)])
            overlap = window[chunk * steps :]
            sources, unrepaired = self._decode(window, per_packet)
            first, count = margin * period, min(chunk * period, slots - start)
            inside = unrepaired[(unrepaired >= first) & (unrepaired < first + count)]
            lost = int(np.count_nonzero(sources[first : first + count]))
            yield start + count, lost, inside - first + start

    def _decode(self, window: Mask, per_packet: bool) -> tuple[Mask, Slots]:
        if isinstance(self._decoder, Clusters):
            return window, self._decoder.unrepaired(window)
        sources, repairs = self._decoder.split(window, per_packet)
        return sources, self._decoder.unrepaired(sources, repairs)


def _decoder(code: AnyCode, deadline: int, matrix: "FieldArray | None") -> Clusters | RepairPackets:
    if isinstance(code, RepairCode):
        return RepairPackets(code, deadline)
    if isinstance(code, Midas):
        return Clusters(Code(code.T, code.B, code.N), midas_decoder(code))
    if matrix is None:
        return Clusters(code, daemon_decoder(code))
    from fectunnel.lab.simulation.any_field import matrix_decoder  # galois takes seconds to load

    return Clusters(code, matrix_decoder(code, matrix))
