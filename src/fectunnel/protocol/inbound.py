"""The receiving half of a connection: coded slots in, datagrams out."""

from collections import deque
from struct import Struct

from fectunnel import limits
from fectunnel._native import coding
from fectunnel.codes.stream import CODED_HEADER_SIZE, describe
from fectunnel.protocol import packing, wire
from fectunnel.protocol.bucket import RepairBudget, TokenBucket
from fectunnel.protocol.reassembly import Reassembly
from fectunnel.protocol.release import Release
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import NUMBER_BITS, STAMP, U16, WORD, Frame, ProtocolError

_CODED_HEADER = Struct(">BH")  # age, length of the source

# Held datagrams leave this much before their own deadline, to allow for a late timer.
_HOLD_MARGIN = 0.015
_LEAST_HOLD_MARGIN = 0.001
# Immediate release delays nobody by waiting, so it allows for longer reordering.
_IMMEDIATE_PATIENCE = 1.0
_REKEY_TIME = 1.0  # for which the peer may still be sending under its old settings

# Work outside the decoder, in its steps
_EFFORT_PER_REPAIR = 2_000
_EFFORT_PER_MATRIX_ENTRY = 40


class Inbound:
    def __init__(self, deadline: float, ordered: bool, stats: Stats) -> None:
        self.release = Release(ordered, stats)
        self.deadline = deadline
        self._grace = self._grace_until = 0.0
        # The newest slot's clock, and when it arrived, place the sender's times on our clock.
        self.clock = 0
        self.clock_at = 0.0
        self._stats = stats
        self._reassembly = Reassembly(stats)
        self._gaps_seen: deque[tuple[int, float]] = deque(maxlen=limits.REMEMBERED_LOSSES)
        self._decoders: dict[int, coding.Decoder] = {}  # least recently used first
        self._new_decoders = TokenBucket(limits.NEW_DECODERS_PER_SECOND)
        self._budget = RepairBudget()

    def set_deadline(self, deadline: float, now: float) -> None:
        """Slots in flight under a longer deadline keep it."""
        if deadline < self.deadline:
            self._grace += self.deadline - deadline
            self._grace_until = now + deadline + self._grace + _REKEY_TIME
        self.deadline = deadline

    def handle_slot(self, index: int, slot: bytes, ahead: int, now: float) -> None:
        """`ahead` is how many slots this one skips, or negative if it was overtaken."""
        (word,) = wire.unpack(WORD, slot)
        at = stamp_at = WORD.size
        frames = b""
        if word & wire.HAS_STAMP:
            at += STAMP.size
        if word & wire.HAS_FRAMES:
            (size,) = wire.unpack(U16, slot, at)
            at += U16.size + size
            frames = slot[at - size : at]
        _, size = wire.unpack(_CODED_HEADER, slot, at)
        if size:
            stamp_at = at + CODED_HEADER_SIZE
        if bool(size) == bool(word & wire.HAS_STAMP) or stamp_at + size > len(slot):
            raise ProtocolError("a slot has either a source or a stamp")
        if ahead > 0:
            self._gaps_seen.append((index, now))
        if ahead >= 0:
            self.clock, _ = wire.unpack(STAMP, slot, stamp_at)
            self.clock_at = now
        received = self._stats.received
        (received.data if size else received.parity).add(len(slot) + wire.SEAL_SIZE)
        self._budget.slots += 1
        # Repairs go first: they are older, so this slot's datagrams need not be held for them.
        if frames:
            self._take_drains(index, frames, now)
        self._repair(word & wire.CODE_MASK, index, slot, at, now)
        self._take(slot, stamp_at, stamp_at + (size or STAMP.size), now, now, repaired=False)

    def expire(self, now: float) -> None:
        self.release.expire(now)
        self._reassembly.forget(self.release.next)

    def rest(self, now: float) -> None:
        """Free the decoders if slots have stopped, and nothing could be repaired in time."""
        if now > self._grace_until:
            self._grace = 0.0
        if now - self.clock_at > 2 * (self.deadline + self._grace):
            self._decoders.clear()

    def _take_drains(self, index: int, frames: bytes, now: float) -> None:
        drains = [body for kind, body in wire.read_frames(frames) if kind == Frame.DRAIN]
        if len(drains) > limits.MAX_DRAINING_CODES:
            raise ProtocolError("too many codes drain at once")
        for body in drains:
            self._repair(wire.unpack(WORD, body)[0], index, body, WORD.size, now)

    def _repair(self, word: int, index: int, buffer: bytes, at: int, now: float) -> None:
        if word == wire.UNCODED or (decoder := self._decoder(word, now)) is None:
            return
        if self._budget.in_debt and self._is_over_budget(now):
            # At age 0 the parity is ignored but the source is kept, so no false gap is left.
            buffer, at = b"\0" + buffer[at + 1 :], 0
        try:
            repairs = decoder.decode(index, buffer, at)
        except ValueError as error:
            self._budget.spend(decoder.take_effort(), now)
            raise ProtocolError(str(error)) from None
        if effort := decoder.take_effort():
            self._budget.spend(effort + len(repairs) * _EFFORT_PER_REPAIR, now)
            for repaired, source in sorted(repairs):
                if source:
                    due = self._due(repaired, source)
                    self._take(source, 0, len(source), due, now, repaired=True)

    def _is_over_budget(self, now: float) -> bool:
        self._budget.spend(0, now)
        if self._budget.in_debt:
            self._stats.drops["repair_budget"] += 1
        return self._budget.in_debt

    def _due(self, index: int, source: bytes) -> float:
        """Estimate when a lost slot would have arrived: no later than the slots after it did."""
        clock, _ = wire.unpack(STAMP, source)
        before = wire.distance(self.clock, clock, wire.CLOCK_BITS) / wire.CLOCK_HZ
        due = self.clock_at - max(before, 0)
        for after, seen_at in reversed(self._gaps_seen):
            if after <= index:
                break
            due = min(due, seen_at)
        return due

    def _decoder(self, word: int, now: float) -> coding.Decoder | None:
        decoders = self._decoders
        decoder = decoders.pop(word, None)
        if decoder is None:
            if (code := wire.read_code(word)) is None:
                self._stats.drops["unknown_code"] += 1
                return None
            if self._is_over_budget(now):
                return None
            if not self._new_decoders.take(now):
                self._stats.drops["decoder_rate"] += 1
                return None
            decoder = coding.Decoder(describe(code), limits.MAX_MTU)
            self._budget.spend(code.k * code.B * _EFFORT_PER_MATRIX_ENTRY, now)
            if len(decoders) == limits.MAX_DECODERS:
                del decoders[next(iter(decoders))]
        decoders[word] = decoder
        return decoder

    def _take(
        self, buffer: bytes, at: int, end: int, due: float, now: float, repaired: bool
    ) -> None:
        """Take the source at `buffer[at:end]`, which would have arrived at `due` if not lost."""
        if end - at < STAMP.size:
            raise ProtocolError("a source has no stamp")
        _, first = STAMP.unpack_from(buffer, at)
        release, stats, deadline = self.release, self._stats, self.deadline + self._grace
        number = release.next + wire.distance(first, release.next, NUMBER_BITS)
        own_expiry = due + deadline - max(deadline * _HOLD_MARGIN, _LEAST_HOLD_MARGIN)
        pause = self.deadline * (first >> NUMBER_BITS) / wire.PAUSE_STEPS
        expiry = min(own_expiry, due + deadline - pause)
        if not release.ordered:
            expiry = own_expiry = due + max(deadline, _IMMEDIATE_PATIENCE)
        chunks = packing.unpack(buffer, at + STAMP.size, end)
        if not chunks:
            release.expect(number, expiry)
        for flow, fragment, data in chunks:
            whole: tuple[bytes, bool] | None = data, repaired
            if not release.wants(number):
                stats.drops["late" if repaired or release.gave_up_on(number) else "duplicate"] += 1
                whole = None
            elif now - due > deadline:
                stats.drops["late"] += 1
                whole = None
            elif fragment != packing.WHOLE:
                whole = self._reassembly.add(number, flow, fragment, data, repaired)
                if whole is None and fragment == 0:
                    release.expect(number, expiry)
            if whole is not None:
                if whole[1]:
                    stats.repaired += 1
                    stats.repair_delays.observe(now - due)
                release.add(number, flow, whole[0], expiry)
            number += 1
            expiry = own_expiry
        if release.wake_at <= now:
            self.expire(now)
