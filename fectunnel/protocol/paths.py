"""A connection's paths: how they come and go, prove themselves and are kept under watch."""

import logging
from collections.abc import Container
from math import inf

from fectunnel.protocol import wire
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.repair.acks import CHEAP
from fectunnel.protocol.timing import LONG_QUEUE, NEAR, Timer
from fectunnel.protocol.wire import Feature, Frame, Priority, ProtocolError

log = logging.getLogger(__name__)

_BACKUP, _CLOSED, _STANDBY = 1, 2, 4  # the flags of a PATH frame
_PROBE_BYTES = 2 * (28 + wire.PING_SIZE)  # there and back, with IPv4's and UDP's headers
_PROBE_SHARE = 0.004  # of the traffic, for each path that carries none of it
_TRAIN = 4  # large pings in a row, which show a path's rate
_SHORTEST_INTERVAL = 0.1  # of probes, and of challenges
_LONGEST_INTERVAL = 2.0  # after this long without datagrams, only keepalives are sent


class Paths:
    def __init__(self, is_initiator: bool, features: Feature, timer: Timer) -> None:
        self.by_number: dict[int, Path] = {}
        self.available: dict[int, Path] = {}  # all but those that stand by
        self.at_address: dict[bytes, int] = {}  # a bit for each path
        self.timer = timer
        self.leaving: set[int] = set()  # each stays until another can take over
        self.ever_used: set[int] = set()
        self._is_initiator = is_initiator
        self._describes = is_initiator and Feature.PATHS in features
        self._has_standby = Feature.STANDBY in features
        self._challenges: dict[int, tuple[bytes, float]] = {}  # the address, and since when
        self._challenge_from: dict[int, float] = {}
        self._trained_at: dict[int, tuple[float, float]] = {}  # first and last
        self._failed: set[int] = set()

    @property
    def addresses(self) -> list[bytes]:
        return [*self.at_address, *(address for address, _ in self._challenges.values())]

    def spread(self, carrying: Container[int]) -> float:
        """Return how far slots on those paths can be overtaken, also by a path that returns."""
        proved = [path for path in self.by_number.values() if path.is_proved]
        in_use = [path.model.least_round_trip for path in proved if path.number in carrying]
        main = [path.model.least_round_trip for path in proved if path.priority is Priority.MAIN]
        return (max(in_use) - min(in_use + main)) / 2 if in_use else 0.0

    def add(self, path: Path, is_proved: bool) -> Path:
        self.by_number[path.number] = self.available[path.number] = path
        self.ever_used.add(path.number)
        path.is_proved = is_proved
        self.index()
        return path

    def review(self, now: float) -> bool:
        """A standby is available only while all others are down. Return whether that changed."""
        paths = self.by_number
        others = {n: path for n, path in paths.items() if path.priority is not Priority.STANDBY}
        wanted = others if any(path.is_working(now) for path in others.values()) else paths
        if has_changed := wanted.keys() != self.available.keys():
            self.available.clear()
            self.available.update(wanted)
        for path in paths.values():
            path.model.is_bonded = len(wanted) > 1
        return has_changed

    def closable(self) -> list[int]:
        """Return the leaving paths that can go now: a connection always keeps a proved one."""
        proved = {number for number, path in self.by_number.items() if path.is_proved}
        return sorted(self.leaving if proved - self.leaving else self.leaving - proved)

    def close(self, number: int, now: float) -> None:
        path = self.by_number.pop(number)
        if self._describes:
            path.send_frames([self._description(path, _CLOSED)], now)
        self.available.pop(number, None)
        self.leaving.discard(number)
        self._failed.discard(number)
        self._trained_at.pop(number, None)
        self._challenges.pop(number, None)
        self.index()

    def index(self) -> None:
        self.at_address.clear()
        for path in self.by_number.values():
            if path.is_proved or self._is_initiator:
                bits = self.at_address.get(path.address, 0)
                self.at_address[path.address] = bits | 1 << path.number

    def challenge(self, path: Path, address: bytes, now: float) -> None:
        """Anyone can copy a packet, so an address gets nothing but this until it has answered."""
        if now >= self._challenge_from.get(path.number, now):
            self._challenge_from[path.number] = now + _SHORTEST_INTERVAL
            if self._challenges.get(path.number, (None,))[0] != address:
                self._challenges[path.number] = address, now
            path.send_frames([wire.ping(wire.CHALLENGE_SIZE, now)], now, address)

    def is_proof(self, path: Path, address: bytes, asked_at: float, size: int) -> bool:
        """Whether a PONG from `address` answers a challenge that was sent only there."""
        challenged, since = self._challenges.get(path.number, (None, asked_at))
        is_proof = challenged == address and size == wire.CHALLENGE_SIZE and asked_at >= since
        if is_proof:
            del self._challenges[path.number]
        return is_proof

    def describe(self, path: Path, body: bytes) -> None:
        """Take the initiator's word on one of its paths."""
        name = body[1:].decode("latin-1")
        if not body or not wire.PATH_NAME.fullmatch(name):
            raise ProtocolError("a bad description of a path")
        is_standby = self._has_standby and body[0] & _STANDBY
        path.priority = Priority.STANDBY if is_standby else Priority(body[0] & _BACKUP)
        path.name = name
        if body[0] & _CLOSED:
            self.leaving.add(path.number)
        else:
            self.leaving.discard(path.number)

    def probe(self, path: Path, now: float) -> None:
        is_news = self._describes and len(self.ever_used) > 1
        path.ping(now, frames=[self._description(path)] if is_news else [])

    def send_due_feedback(self, now: float) -> None:
        for path in self.by_number.values():
            if path.feedback.timer.fires(now):
                self._send_feedback(path, now)

    def watch(self, byte_rate: float, sent_at: float | None, now: float) -> None:
        """While there is traffic, keep every path measured, so that it can take over at once."""
        self.timer.set(None)
        usual = _PROBE_BYTES / (_PROBE_SHARE * byte_rate)
        usual = min(max(usual, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
        has_traffic = sent_at is not None and now - sent_at < _LONGEST_INTERVAL
        for path in self.by_number.values():
            if (path.is_proved or self._is_initiator) and path.number not in self.leaving:
                self._note_state(path, now)
                is_choice = len(self.available) > 1 and path.number in self.available
                is_main = path.priority is Priority.MAIN  # or its bytes are dear
                if is_choice and ((has_traffic and is_main) or path.number not in self._trained_at):
                    self._measure_rate(path, byte_rate, now)
                if is_choice and has_traffic:
                    self._keep_measured(
                        path, usual if is_main else min(2 * usual, _LONGEST_INTERVAL), now
                    )
                elif path.is_working(now) and path.awaits_pong:
                    self._keep_measured(path, _LONGEST_INTERVAL, now)  # one lost ping is no failure

    def _send_feedback(self, path: Path, now: float) -> None:
        """News of trouble goes by every path, as its own may be the one that has failed."""
        is_urgent = path.feedback.is_urgent or not path.is_proved
        frames = path.feedback.take_frames(now)
        for carrier in self.by_number.values():
            is_wanted = carrier is path or (is_urgent and carrier.number in self.available)
            if carrier.is_proved and is_wanted:
                carrier.send_frames(frames, now)

    def _measure_rate(self, path: Path, byte_rate: float, now: float) -> None:
        """A path that looks slow gets no datagrams, and so could never show that it is not."""
        if not path.is_usable or path.mtu.probing:
            return
        first, last = self._trained_at.get(path.number, (now, None))
        used_at, rate = path.coder.progress().last_data_at, path.model.rate or inf
        interval = _TRAIN * path.mtu.mtu / min(_PROBE_SHARE / 2 * byte_rate, CHEAP * rate)
        if rate < byte_rate:  # it may only have stalled, so ask soon, and then ever more slowly
            interval = min(interval, (now - max(used_at, first)) / 2)
        is_due = last is None or now - last > max(interval, _LONGEST_INTERVAL)
        if is_due and now - used_at > _LONGEST_INTERVAL:
            self._trained_at[path.number] = first, now
            for _ in range(_TRAIN):
                path.send_frames([wire.ping(path.mtu.mtu - path.coder.ip_overhead, now)], now)

    def _keep_measured(self, path: Path, interval: float, now: float) -> None:
        last = path.answered_at if path.pinged_at is None else path.pinged_at
        if path.awaits_pong:
            if now >= (overdue_at := last + path.ping_timeout):
                path.note_silence(now)
            else:
                self.timer.set_by(overdue_at)
        is_idle = path.model.heard_end == path.coder.next_slot()  # or answers show its queue
        if not path.is_usable or (
            is_idle and max(path.model.queue, path.model.delay(now)) > LONG_QUEUE
        ):
            # Most outages are short, so it is asked again soon, and then ever more slowly.
            since = path.suspect_since or path.coder.progress().last_data_at
            interval = min(
                interval, NEAR * max(now - since, _SHORTEST_INTERVAL, path.model.round_trip)
            )
        else:
            last = max(last, path.answered_at)
        if now >= last + interval:
            self.probe(path, now)
            last = now
        self.timer.set_by(last + interval)

    def _note_state(self, path: Path, now: float) -> None:
        has_failed = path.has_failed(now)
        if has_failed and path.number not in self._failed:
            self._failed.add(path.number)
            others = [each.name for each in self.by_number.values() if each.is_working(now)]
            unproved = "does not answer (it must work in both directions)"
            log.warning(
                "path %s %s; %s",
                path.name,
                "has failed" if path.is_proved else unproved,
                f"still working: {', '.join(others)}" if others else "no other is working",
            )
        elif not has_failed and path.number in self._failed:
            self._failed.remove(path.number)
            path.start_afresh(now - path.model.round_trip, now)
            milliseconds = path.model.round_trip * 1e3
            log.info("path %s is working; its round trip is %.0f ms", path.name, milliseconds)

    def _description(self, path: Path, flags: int = 0) -> bytes:
        flags |= _BACKUP * (path.priority is not Priority.MAIN)
        flags |= _STANDBY * (path.priority is Priority.STANDBY and self._has_standby)
        return wire.frame(Frame.PATH, bytes([flags]) + path.name.encode())
