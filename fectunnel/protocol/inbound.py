"""The receiving half of a connection: its limits, and how long it waits for what is missing."""

import logging
from functools import partial
from math import inf

from fectunnel import limits
from fectunnel._native import Reader
from fectunnel.codes.stream import Description, describe
from fectunnel.protocol import wire
from fectunnel.protocol.bucket import TokenBucket
from fectunnel.protocol.host import Lateness
from fectunnel.protocol.least_delay import MOST_DRIFT, NEAR, LeastDelay
from fectunnel.protocol.peer_clock import PeerClock, Verdict
from fectunnel.protocol.playout import Playout
from fectunnel.protocol.reordering import Reordering
from fectunnel.protocol.settings import ReleaseMode, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.wire import Feature
from fectunnel.units import format_duration

log = logging.getLogger(__name__)

# Held datagrams leave this much before their own deadline, to allow for a late timer.
_HOLD_MARGIN = 0.015
_LEAST_HOLD_MARGIN = 0.001
_REKEY_TIME = 1.0  # for which the peer may still be sending under its old settings
_LAG_MARGIN = 1.25
_LOOK_INTERVAL = 0.2  # at the peer's clock: a jump is known after three looks and a round trip
# Once gaps have gone unmended at so many looks, with no repair in sight, none is waited for.
_UNMENDED_LOOKS = 2
_UNMENDED_MEMORY = 1.0


class Inbound:
    def __init__(self, features: Feature, lateness: Lateness, stats: Stats) -> None:
        self.lateness = lateness
        self.reader = Reader(
            stats.counters,
            partial(_find_code, TokenBucket(limits.NEW_DECODERS_PER_SECOND), stats),
            has_copies=Feature.COPIES in features,
            has_mixes=Feature.MIXES in features,
            has_paths=Feature.PATHS in features,
            max_datagram=limits.MAX_DATAGRAM,
            max_fragments=limits.MAX_FRAGMENTS,
            max_held=limits.MAX_HELD_DATAGRAMS,
            max_held_bytes=limits.MAX_HELD_BYTES,
            max_partial_bytes=limits.MAX_REASSEMBLY_BYTES,
            max_slot_gaps=limits.MAX_SLOT_GAPS,
            max_control_gaps=limits.MAX_CONTROL_GAPS,
            max_stored=limits.MAX_STORED_SOURCES,
            max_stored_bytes=limits.MAX_STORED_BYTES,
            effort=(
                limits.REPAIR_EFFORT_PER_SLOT,
                limits.REPAIR_EFFORT_PER_SECOND,
                limits.REPAIR_EFFORT_RESERVE,
            ),
        )
        self.features = features
        self.deadline = 0.0
        self.has_several_paths = False  # then a gap may be on its way by another
        self.reordering = Reordering()
        self._logged_reordering = 0.0
        self._lag = 0.0
        self._release: ReleaseMode = "ordered"
        self.peer_clock = PeerClock()
        self._looked_at = self._lost_at = -inf
        self._lost = self._repairs = self._unmended = 0
        self._floor: LeastDelay | None = None
        self._least_transit: int | None = None  # since the last rest, and while not in doubt
        self._playout = Playout()
        self._has_fixed_code = False
        self._peer_deadline = self._longer_until = 0.0

    def configure(self, peer: Settings, release: ReleaseMode, now: float) -> None:
        """Slots in flight under a longer deadline keep it for a while."""
        deadline, self._has_fixed_code = peer.deadline, peer.code is not None
        if deadline < self._peer_deadline:
            self._longer_until = now + self.deadline + _REKEY_TIME
        self._peer_deadline = deadline
        self._release = release
        self.deadline = max(deadline, self.deadline)
        self._apply()

    def note_overtaken(self, seconds: float, slots: int, now: float) -> None:
        self._unmended = 0
        has_grown = self.reordering.note(seconds, slots, self.deadline, now)
        self._apply()
        wait = self.reordering.seconds
        is_news = has_grown and wait > max(self.deadline, 2 * self._logged_reordering)
        if is_news and self._release == "ordered":
            self._logged_reordering = wait
            log.info(
                "the link reorders packets by up to %s, so ordered release waits that long for a "
                "gap; `--release immediate` would not wait",
                format_duration(seconds),
            )

    def note_lag(self, lag: float) -> None:
        """A path that takes so much longer than the quickest has brought slots."""
        self._lag = max(self._lag, min(_LAG_MARGIN * lag, limits.MAX_REORDERING))
        self._apply()

    def look(self, now: float) -> Verdict | None:
        """Call when slots have come. A verdict of IN_DOUBT asks for a ping."""
        elapsed = now - self._looked_at
        if elapsed < _LOOK_INTERVAL or (transit := self.reader.take_least_transit()) is None:
            return None
        self._looked_at = now
        self._watch_repair(now)
        # What clocks have drifted by in a long silence is taken as a jump.
        elapsed = min(elapsed, 1.0)
        verdict = self.peer_clock.judge(transit, NEAR * self.deadline, elapsed)
        if verdict is Verdict.JUMPED:
            self.forget_route()
            self._playout, self._least_transit = Playout(), transit
            self._steer_playout(now)
        if verdict is not Verdict.IN_DOUBT:
            self._note_transit(transit, elapsed, now)
        return verdict

    def forget_route(self) -> None:
        self._floor = None
        self.reader.set_least_transit(None)

    def _note_transit(self, transit: int, elapsed: float, now: float) -> None:
        least = self._least_transit
        if least is None or wire.distance(transit, least, wire.CLOCK_BITS) < 0:
            self._least_transit = transit
        floor = self._floor = self._floor or LeastDelay(transit / wire.CLOCK_HZ, now)
        near = round(floor.value * wire.CLOCK_HZ)
        ticks = near + wire.distance(transit, near, wire.CLOCK_BITS)
        sample = ticks / wire.CLOCK_HZ
        if sample - floor.value < NEAR * self.deadline:
            floor.raise_to(min(sample, floor.value + MOST_DRIFT * elapsed))
        floor.note(sample, self.deadline, True, now)
        self.reader.set_least_transit(round(floor.value * wire.CLOCK_HZ) & 0xFFFF)

    def _watch_repair(self, now: float) -> None:
        lost, repairs = self.reader.lost(), self.reader.repairs()
        unmended = self._unmended
        if repairs > self._repairs or now - self._lost_at > _UNMENDED_MEMORY:
            self._unmended = 0
        if lost > self._lost and repairs == self._repairs:
            self._unmended, self._lost_at = self._unmended + 1, now
        self._lost, self._repairs = lost, repairs
        if self._unmended != unmended:
            self._apply()

    def rest(self, lag: float, now: float) -> None:
        """`lag` is how much longer the slowest path takes than the quickest."""
        if now > self._longer_until:
            self.deadline = self._peer_deadline
        self.reordering.rest(now)
        self._lag = 0.0
        self.note_lag(lag)
        self.reader.rest(now)
        self._steer_playout(now)

    def _steer_playout(self, now: float) -> None:
        least_transit, self._least_transit = self._least_transit, None
        if self._release == "paced":
            self._playout.note(least_transit, self.deadline, now)
            self.reader.set_playout(self._playout.offset, self._playout.rate, now)

    def _apply(self) -> None:
        deadline, is_ordered = self.deadline, self._release != "immediate"
        hold = deadline - max(deadline * _HOLD_MARGIN, _LEAST_HOLD_MARGIN)
        # A fixed code's last parity is timed without knowing of our slack.
        hold -= 0.0 if self._has_fixed_code else self.lateness.slack
        if is_ordered and self._unmended >= _UNMENDED_LOOKS and not self.has_several_paths:
            hold = 0.0
        reordering = self.reordering.seconds
        # Immediate release delays nobody by waiting, so it allows for any reordering.
        patience = reordering + self._lag if is_ordered else max(deadline, limits.MAX_REORDERING)
        pause_step = self._peer_deadline / wire.PAUSE_STEPS
        self.reader.set_timing(
            is_ordered, self._release == "paced", deadline, hold, pause_step, patience, reordering
        )


def _find_code(creations: TokenBucket, stats: Stats, word: int, now: float) -> Description | None:
    if (code := wire.read_code(word)) is None:
        stats.drops["unknown_code"] += 1
    elif not creations.take(now):
        stats.drops["decoder_rate"] += 1
    else:
        return describe(code)
    return None
