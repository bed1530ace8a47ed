"""A connection's paths: how they come and go, prove themselves and are kept under watch."""

import logging
from collections.abc import Container
from math import inf

from fectunnel.protocol import wire
from fectunnel.protocol.path.model import LONG_QUEUE
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.wire import Feature, Frame, ProtocolError

log = logging.getLogger(__name__)

_BACKUP = 1  # this and the next are the flags of a PATH frame
_CLOSED = 2
_CHALLENGE_INTERVAL = 0.1
_PROBE_BYTES = 140  # there and back
_PROBE_SHARE = 0.005  # of the traffic, for each path that carries none of it
_SHORTEST_PROBE_INTERVAL = 0.1
_LONGEST_PROBE_INTERVAL = 2.0
_FIRST_RETRY = 0.02  # most outages are short, so a suspect path is asked again this soon
_RETRY_SHARE = 0.25  # of its silence so far
_IDLE = 2.0  # seconds without datagrams, after which only keepalives are sent


class Paths:
    def __init__(self, is_initiator: bool, features: Feature) -> None:
        self.by_number: dict[int, Path] = {}
        self.at_address: dict[bytes, int] = {}  # a bit for each path
        self.wake_at = inf
        self.leaving: set[int] = set()  # each stays until another can take over
        self.ever_used: set[int] = set()
        self._is_initiator = is_initiator
        self._describes = is_initiator and Feature.PATHS in features
        self._challenges: dict[int, tuple[bytes, float]] = {}  # the address, and since when
        self._challenged_at: dict[int, float] = {}
        self._failed: set[int] = set()

    @property
    def addresses(self) -> list[bytes]:
        return [*self.at_address, *(address for address, _ in self._challenges.values())]

    def spread(self, carrying: Container[int]) -> float:
        """Return how far slots on those paths can be overtaken, also by a path that returns."""
        proved = [path for path in self.by_number.values() if path.is_proved]
        quickest = min((path.model.least_round_trip for path in proved), default=0.0)
        in_use = [path.model.least_round_trip for path in proved if path.number in carrying]
        return (max(in_use, default=quickest) - quickest) / 2

    def add(self, path: Path, is_proved: bool) -> Path:
        self.by_number[path.number] = path
        self.ever_used.add(path.number)
        path.is_proved = is_proved
        self.index()
        return path

    def closable(self) -> list[int]:
        """Return the leaving paths that can go now: a connection always keeps a proved one."""
        proved = {number for number, path in self.by_number.items() if path.is_proved}
        return sorted(self.leaving if proved - self.leaving else self.leaving - proved)

    def close(self, number: int, now: float) -> None:
        path = self.by_number.pop(number)
        if self._describes:
            path.send_frames([_description(path, _CLOSED)], now)
        self.wake_at = inf  # `watch` sets it again, while there are several
        self.leaving.discard(number)
        self._failed.discard(number)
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
        if now - self._challenged_at.get(path.number, -inf) >= _CHALLENGE_INTERVAL:
            self._challenged_at[path.number] = now
            if self._challenges.get(path.number, (None,))[0] != address:
                self._challenges[path.number] = address, now
            path.challenge(address, now)

    def is_proof(self, path: Path, address: bytes, asked_at: float, size: int) -> bool:
        """Whether a PONG from `address` answers a challenge that was sent only there."""
        challenged, since = self._challenges.get(path.number, (None, inf))
        is_proof = challenged == address and size == wire.CHALLENGE_SIZE and asked_at >= since
        if is_proof:
            del self._challenges[path.number]
        return is_proof

    def describe(self, path: Path, body: bytes) -> None:
        """Take the initiator's word on one of its paths."""
        name = body[1:].decode("latin-1")
        if not body or not wire.PATH_NAME.fullmatch(name):
            raise ProtocolError("a bad description of a path")
        path.is_backup, path.name = bool(body[0] & _BACKUP), name
        if body[0] & _CLOSED:
            self.leaving.add(path.number)
        else:
            self.leaving.discard(path.number)

    def probe(self, path: Path, now: float) -> None:
        is_news = self._describes and len(self.ever_used) > 1
        path.ping(now, frames=[_description(path)] if is_news else [])

    def watch(self, byte_rate: float, sent_at: float, now: float) -> None:
        """While there is traffic, keep every path measured, so that it can take over at once."""
        self.wake_at = inf
        if len(self.by_number) < 2:
            return
        usual = _PROBE_BYTES / (_PROBE_SHARE * byte_rate)
        usual = min(max(usual, _SHORTEST_PROBE_INTERVAL), _LONGEST_PROBE_INTERVAL)
        for path in self.by_number.values():
            if (path.is_proved or self._is_initiator) and path.number not in self.leaving:
                self._note_state(path, now)
                if now - sent_at < _IDLE:
                    self.wake_at = min(self.wake_at, self._keep_measured(path, usual, now))

    def _keep_measured(self, path: Path, interval: float, now: float) -> float:
        """Return when to look again."""
        health = path.health
        overdue_at = path.pinged_at + path.patience if health.answered_at < path.pinged_at else inf
        if now >= overdue_at:
            path.note_silence(now)
        is_idle = path.model.heard_end == path.coder.next_slot()  # or answers show its queue
        if not path.is_usable or (is_idle and path.model.queue > LONG_QUEUE):
            silence = 0.0 if health.suspect_since is None else now - health.suspect_since
            interval = min(interval, max(_RETRY_SHARE * silence, _FIRST_RETRY))
            due = path.pinged_at + interval
        else:
            due = max(path.pinged_at, health.answered_at) + interval
        if now >= due:
            self.probe(path, now)
            due = now + interval
        return min(due, overdue_at if overdue_at > now else inf)

    def _note_state(self, path: Path, now: float) -> None:
        has_failed = now > path.answer_overdue_at
        if has_failed and path.number not in self._failed:
            self._failed.add(path.number)
            others = [each.name for each in self.by_number.values() if each.is_working(now)]
            log.warning(
                "path %s %s; %s",
                path.name,
                "has failed" if path.is_proved else "does not answer",
                f"still working: {', '.join(others)}" if others else "no other is working",
            )
        elif not has_failed and path.number in self._failed:
            self._failed.remove(path.number)
            path.start_afresh(now)
            milliseconds = path.model.round_trip * 1e3
            log.info("path %s is working; its round trip is %.0f ms", path.name, milliseconds)


def _description(path: Path, flags: int = 0) -> bytes:
    return wire.frame(Frame.PATH, bytes([flags | _BACKUP * path.is_backup]) + path.name.encode())
