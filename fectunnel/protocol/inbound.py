"""The receiving half of a connection: its limits, and how long it waits for what is missing."""

import logging
from functools import partial
from math import inf
from typing import NamedTuple

from fectunnel import limits
from fectunnel._native import Reader
from fectunnel.codes.stream import Description, describe
from fectunnel.protocol import wire
from fectunnel.protocol.bucket import TokenBucket
from fectunnel.protocol.host import Deliver
from fectunnel.protocol.peer_clock import PeerClock, Verdict
from fectunnel.protocol.playout import Playout
from fectunnel.protocol.reordering import Reordering
from fectunnel.protocol.settings import ReleaseMode, Settings
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import HEADROOM, Timer, Timers, margin
from fectunnel.protocol.wire import Feature
from fectunnel.units import format_duration

log = logging.getLogger(__name__)

DORMANT = 20.0  # seconds without a slot, after which nothing is left to forget or free
_LOOK_INTERVAL = 0.2  # at the peer's clock: a jump is known after four looks and a round trip


class _Timing(NamedTuple):
    """native/core/tunnel/intake.h and release.h explain each field."""

    ordered: bool
    paced: bool
    by_flow: bool
    hopeful_age: float
    deadline: float
    hold: float
    lag: float
    overtime: float
    pause_step: float
    patience: float
    reordering: float


class Inbound:
    def __init__(self, features: Feature, timers: Timers, deliver: Deliver, stats: Stats) -> None:
        self.timers = timers
        self.release_timer = Timer(timers)
        self._deliver = deliver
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
        self.reordering = Reordering()
        self.peer_clock = PeerClock()
        self._peer = Settings()
        self._mode: ReleaseMode = "ordered"
        self._is_by_flow = False
        self._has_paths = False
        self._lost = 0
        self._vain_looks = 0  # those that have lately found more datagrams given up
        self._vain_until = 0.0
        self._lag = self._logged_reordering = self._longer_until = 0.0
        self._looked_at: float | None = None
        self._transits: list[int] = []  # one for each look since the last rest
        self._playout = Playout()

    def configure(self, peer: Settings, ours: Settings, now: float) -> None:
        """Slots in flight keep a longer deadline, and for a second the peer may send more."""
        if peer.deadline < self.deadline:
            self._longer_until = now + self.deadline + 1
        self._peer, self._mode, self._is_by_flow = peer, ours.release, ours.is_release_by_flow
        self.deadline = max(peer.deadline, self.deadline)
        self._apply()

    def release(self, until: float, now: float) -> None:
        """Give up on the gaps whose time passes by then."""
        if runs := self.reader.expire(until):
            self._deliver(runs, now)
        if (release_at := self.reader.wake_at()) < inf:
            self.release_timer.set(release_at)

    def note_paths(self, count: int) -> None:
        """On a lone path, gaps that stay open are waited for only while repair is coming."""
        self._has_paths = count > 1
        self._apply()

    def note_overtaken(self, seconds: float, slots: int, now: float) -> None:
        self._vain_looks = 0
        self.reordering.note(seconds, slots, self.deadline, now)
        self._apply()
        wait = self.reordering.seconds
        if wait > max(self.deadline, 2 * self._logged_reordering) and self._mode == "ordered":
            self._logged_reordering = wait
            log.info(
                "the link reorders packets by up to %s, so ordered release waits that long for a "
                "gap; `--release immediate` would not wait",
                format_duration(seconds),
            )

    def note_lag(self, lag: float) -> None:
        """A path that takes so much longer than the quickest has brought slots."""
        self._lag = max(self._lag, lag)
        self._apply()

    def look(self, now: float) -> Verdict | None:
        """Call when slots have come. A verdict of IN_DOUBT asks for a ping."""
        elapsed = _LOOK_INTERVAL if self._looked_at is None else now - self._looked_at
        if elapsed < _LOOK_INTERVAL or (transit := self.reader.take_least_transit()) is None:
            return None
        self._looked_at, lost, self._lost = now, self._lost, self.reader.lost()
        if self._lost > lost:
            self._vain_looks, self._vain_until = self._vain_looks + 1, now + self.deadline + 1
            self._apply()
        # What clocks have drifted by in a long silence is taken as a jump.
        verdict = self.peer_clock.judge(transit, self.deadline, min(elapsed, 1.0), now)
        if verdict is Verdict.JUMPED:
            self._playout, self._transits = Playout(), [transit]
            self._steer_playout(now)
            self.reader.set_least_transit(None)
        if verdict is not Verdict.IN_DOUBT and (least := self.peer_clock.least_transit):
            floor = round(least.value * wire.CLOCK_HZ) & 0xFFFF
            self.reader.set_least_transit(floor)
            # A delay with loss, or past the deadline, may be a queue: pacing must not add to it.
            is_late = wire.seconds_near(transit, least.value) > least.value + self.deadline
            self._transits.append(floor if self._vain_looks or is_late else transit)
        return verdict

    def forget_route(self) -> None:
        if least := self.peer_clock.least_transit:
            least.forget_route()

    def is_dormant(self, now: float) -> bool:
        """Whether `rest` has nothing to do."""
        is_silent = self._looked_at is None or now - self._looked_at > DORMANT
        return is_silent and self.deadline == self._peer.deadline

    def rest(self, lag: float, now: float) -> None:
        """Call about once a second. `lag` is that of the slowest path that has brought slots."""
        if now > self._longer_until:
            self.deadline = self._peer.deadline
        if now > self._vain_until:
            self._vain_looks = 0
        self.reordering.rest(now)
        self._lag = 0.0
        self.note_lag(lag)
        self.reader.rest(now)
        self._steer_playout(now)

    def _steer_playout(self, now: float) -> None:
        transits, self._transits, playout = self._transits, [], self._playout
        if self._mode == "paced":
            since_first = partial(wire.distance, reference=sum(transits[:1]), bits=wire.CLOCK_BITS)
            playout.note(min(transits, key=since_first, default=None), self.deadline, now)
            if playout.offset is not None:
                self.reader.set_playout(playout.offset * wire.CLOCK_HZ, playout.rate, now)

    def _apply(self) -> None:
        deadline, is_ordered = self.deadline, self._mode != "immediate"
        # Our timer may be late, so a gap is given up that much sooner.
        # A fixed code's last parity is timed without knowing of our slack.
        hold = deadline - margin(deadline) - (0.0 if self._peer.code else self.timers.slack)
        reordering = self.reordering.seconds
        # A queue that has taken half the time would take the rest of a copy's.
        hopeful_age = hold / 2 if self._vain_looks < 2 else 0.0
        lag = min(HEADROOM * self._lag + reordering, limits.MAX_REORDERING)
        timing = _Timing(
            ordered=is_ordered,
            paced=self._mode == "paced",
            by_flow=self._is_by_flow,
            hopeful_age=hold if self._has_paths else hopeful_age,
            deadline=deadline,
            hold=hold,
            lag=lag if self._lag > hold else 0.0,
            overtime=min(deadline, limits.MAX_REORDERING) if self._has_paths else 0.0,
            pause_step=self._peer.deadline / wire.PAUSE_STEPS,
            # Immediate release delays nobody by waiting, so it allows for any reordering.
            patience=reordering if is_ordered else max(deadline, limits.MAX_REORDERING),
            reordering=reordering,
        )
        self.reader.set_timing(*timing)


def _find_code(creations: TokenBucket, stats: Stats, word: int, now: float) -> Description | None:
    if (code := wire.read_code(word)) is None:
        stats.drops["unknown_code"] += 1
    elif not creations.take(now):
        stats.drops["decoder_rate"] += 1
    else:
        return describe(code)
    return None
