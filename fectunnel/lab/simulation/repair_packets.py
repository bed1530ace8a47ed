"""Finds what Reed-Solomon and sliding-window codes lose, by counting the packets that arrive."""

import numpy as np

from fectunnel.codes.baselines import ReedSolomon, RepairCode
from fectunnel.lab.simulation.clusters import Slots
from fectunnel.lab.simulation.sampling import Mask


class RepairPackets:
    """Works on whole periods, of K sources and the R repair packets that leave among them."""

    def __init__(self, code: RepairCode, deadline: int) -> None:
        self._code = code
        self._deadline = deadline
        self._repair_slots = np.array([code.repair_slot(column) for column in range(code.R)])
        self._lags, phases = np.divmod(self._repair_slots, code.K)
        slots = np.concatenate([np.arange(code.K), phases])
        # In one slot the source leaves first, then the repairs from the oldest block on.
        ranks = np.concatenate([np.zeros(code.K), self._lags.max() + 1 - self._lags])
        self._slot_columns = slots
        self._packet_columns = np.argsort(np.lexsort((ranks, slots)))

    def split(self, lost: Mask, per_packet: bool) -> tuple[Mask, Mask]:
        """The lost sources and repairs, each by number, given lost packets or else lost slots."""
        K, R = self._code.K, self._code.R
        periods = lost.reshape(-1, K + R if per_packet else K)
        columns = self._packet_columns if per_packet else self._slot_columns
        repairs = np.ones((len(periods), R), bool)
        for lag in np.unique(self._lags):
            chosen = np.flatnonzero(self._lags == lag)
            sent = periods[lag:, columns[K + chosen]]
            repairs[: len(sent), chosen] = sent
        return periods[:, columns[:K]].ravel(), repairs.ravel()

    def unrepaired(self, sources: Mask, repairs: Mask) -> Slots:
        find = self._in_blocks if isinstance(self._code, ReedSolomon) else self._in_windows
        return find(np.flatnonzero(sources), repairs)

    def _in_blocks(self, lost: Slots, repairs: Mask) -> Slots:
        K, R = self._code.K, self._code.R
        blocks, block_of, needed = np.unique(lost // K, return_inverse=True, return_counts=True)
        arrived = np.cumsum(~repairs.reshape(-1, R)[blocks], axis=1, dtype=np.int16)
        in_time = np.searchsorted(self._repair_slots, lost % K + self._deadline, side="right")
        is_repaired = (in_time > 0) & (arrived[block_of, in_time - 1] >= needed[block_of])
        unrepaired: Slots = lost[~is_repaired]
        return unrepaired

    def _in_windows(self, lost: Slots, repairs: Mask) -> Slots:
        """Takes the weights to be ideal: over GF(256) about one equation in 256 tells nothing new.

        Each repair that arrives then serves the oldest lost source in its window. Those served
        are solved together as soon as none waits, or never if one leaves the window unserved.
        """
        lost_repairs = np.flatnonzero(repairs)

        def arrived_before(slots: Slots) -> list[int]:
            sent = np.minimum(slots * self._code.R // self._code.K, len(repairs))
            counts: list[int] = (sent - np.searchsorted(lost_repairs, sent)).tolist()
            return counts

        first = [*arrived_before(lost), len(repairs)]
        too_late = arrived_before(lost + self._deadline + 1)
        unrepaired: list[int] = []
        oldest = unused = 0
        for at, beyond_window in enumerate(arrived_before(lost + self._code.span + 1)):
            serving = max(unused, first[at])
            if serving >= beyond_window:
                unrepaired += range(oldest, at + 1)
                oldest = at + 1
                continue
            unused = serving + 1
            if first[at + 1] > serving:
                while oldest <= at and too_late[oldest] <= serving:
                    unrepaired.append(oldest)
                    oldest += 1
                oldest = at + 1
        return lost[np.array(unrepaired, np.intp)]
