"""The receiving half of a connection: its deadlines, its decoders and their budget."""

from fectunnel import limits
from fectunnel._native import coding
from fectunnel.codes.stream import describe
from fectunnel.protocol import wire
from fectunnel.protocol.arrivals import Arrivals
from fectunnel.protocol.bucket import RepairBudget, TokenBucket
from fectunnel.protocol.stats import Stats

# Held datagrams leave this much before their own deadline, to allow for a late timer.
_HOLD_MARGIN = 0.015
_LEAST_HOLD_MARGIN = 0.001
# Immediate release delays nobody by waiting, so it allows for longer reordering.
_IMMEDIATE_PATIENCE = 1.0
_REKEY_TIME = 1.0  # for which the peer may still be sending under its old settings
_EFFORT_PER_MATRIX_ENTRY = 40  # in the decoder's steps


class _Decoders:
    def __init__(self, budget: RepairBudget, stats: Stats) -> None:
        self.by_code: dict[int, coding.Decoder] = {}  # least recently used first
        self._budget = budget
        self._drops = stats.drops
        self._creations = TokenBucket(limits.NEW_DECODERS_PER_SECOND)

    def find(self, word: int, now: float) -> coding.Decoder | None:
        decoder = self.by_code.pop(word, None) or self._create(word, now)
        if decoder is not None:
            self.by_code[word] = decoder
            if len(self.by_code) > limits.MAX_DECODERS:
                del self.by_code[next(iter(self.by_code))]
        return decoder

    def _create(self, word: int, now: float) -> coding.Decoder | None:
        if (code := wire.read_code(word)) is None:
            self._drops["unknown_code"] += 1
        elif self._budget.in_debt:
            self._drops["repair_budget"] += 1
        elif not self._creations.take(now):
            self._drops["decoder_rate"] += 1
        else:
            self._budget.spend(code.k * code.B * _EFFORT_PER_MATRIX_ENTRY, now)
            return coding.Decoder(describe(code), limits.MAX_MTU)
        return None


class Inbound(coding.SlotReader):
    def __init__(self, arrivals: Arrivals, stats: Stats) -> None:
        self._budget = RepairBudget()
        self._decoders = _Decoders(self._budget, stats)
        super().__init__(
            stats,
            arrivals,
            self._decoders.find,
            max_datagram=limits.MAX_DATAGRAM,
            max_fragments=limits.MAX_FRAGMENTS,
            max_held=limits.MAX_HELD_DATAGRAMS,
            max_held_bytes=limits.MAX_HELD_BYTES,
            max_partial_bytes=limits.MAX_REASSEMBLY_BYTES,
        )
        self._peer_deadline = self._longer_until = 0.0

    def set_deadline(self, deadline: float, now: float) -> None:
        """Slots in flight under a longer deadline keep it for a while."""
        if deadline < self._peer_deadline:
            self._longer_until = now + self.deadline + _REKEY_TIME
        self._peer_deadline = deadline
        self.pause_step = deadline / wire.PAUSE_STEPS
        self._wait_for(max(deadline, self.deadline))

    def settle_effort(self, now: float) -> None:
        """Charge the repair work since the last call to the connection's budget."""
        budget = self._budget
        budget.slots += self.slots
        if self.effort or budget.in_debt:
            budget.spend(self.effort, now)
            self.skips_parity = budget.in_debt
        self.slots = self.effort = 0

    def rest(self, now: float) -> None:
        """Call now and then. Frees memory once slots stop and nothing can be repaired in time."""
        if now > self._longer_until:
            self._wait_for(self._peer_deadline)
        if now - self.clock_at > 2 * self.deadline:
            self._decoders.by_code.clear()
            self.free_buffers()

    def _wait_for(self, deadline: float) -> None:
        self.deadline = deadline
        self.hold = deadline - max(deadline * _HOLD_MARGIN, _LEAST_HOLD_MARGIN)
        self.patience = max(deadline, _IMMEDIATE_PATIENCE)
