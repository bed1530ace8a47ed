"""Acts on what the core has found in a connection's packets, besides datagrams."""

from fectunnel.protocol import wire
from fectunnel.protocol.inbound import Inbound
from fectunnel.protocol.outbound import Outbound
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack, Ask, Report
from fectunnel.protocol.path_manager import PathManager
from fectunnel.protocol.peer_clock import Verdict
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.timing import GRANULARITY
from fectunnel.protocol.wire import Event, Feature, Frame, ProtocolError

Events = list[tuple[int, int, float, bytes]]  # kind, path, value, bytes


class EventHandler:
    def __init__(
        self, manager: PathManager, inbound: Inbound, outbound: Outbound, stats: Stats
    ) -> None:
        self.rekey_requested = False
        self.closed = False
        self.carrying: set[int] = set()  # the paths that have brought slots since the last rest
        self._manager, self._paths = manager, manager.paths
        self._by_number = manager.paths.by_number
        self._inbound, self._outbound, self._stats = inbound, outbound, stats
        self._features = inbound.features
        self._has_copies = Feature.COPIES in inbound.features

    def handle(self, address: bytes, events: Events, now: float) -> list[bytes]:
        """Return the packets that are not of this connection."""
        foreign, timers = [], self._inbound.timers
        if len(events) > 2:
            events = _without_older_acks(events)
        for kind, number, value, body in events:
            if kind == Event.ARRIVED:
                self._note_arrival(number, now)
            elif kind == Event.FOREIGN:
                foreign.append(body)
            elif kind == Event.HOLDING:
                self._inbound.release_timer.set_by(value)
            elif kind == Event.MOVED:
                self._handle_move(number, address, now)
            elif path := self._by_number.get(number):
                try:
                    self._handle_on_path(path, address, kind, value, body, now)
                except ProtocolError:
                    self._stats.drops["protocol_violation"] += 1
        if len(self._by_number) > 1:
            self._outbound.end_step(now)
            if self._paths.leaving:
                self._manager.close_leaving(now)
            self._manager.review(now)
        # A timer lets one answer cover a whole burst. But on a busy host it would be late.
        if timers.slack > GRANULARITY:
            self._paths.send_due_feedback(now)
        timers.ask_host(now)
        return foreign

    def _note_arrival(self, number: int, now: float) -> None:
        if (path := self._by_number.get(number)) is None:
            return
        path.feedback.note_arrival(now)
        if len(self._by_number) > 1 and number not in self.carrying:
            self.carrying.add(number)
            self._inbound.note_lag(self._paths.spread(self.carrying))
        if self._inbound.look(now) is Verdict.IN_DOUBT and path.is_proved:
            path.send_frames([wire.ping(wire.CLOCK_CHECK_SIZE, now)], now)

    def _handle_move(self, number: int, address: bytes, now: float) -> None:
        if not self._manager.origin.is_initiator:
            self._outbound.end_step(now)
            self._manager.challenge(number, address, now)

    def _handle_on_path(
        self, path: Path, address: bytes, kind: int, value: float, body: bytes, now: float
    ) -> None:
        if kind == Event.URGENT:
            path.feedback.note_urgent(now)
            return
        self._outbound.end_step(now)
        if kind == Event.OVERTAKEN:
            slots = sum(map(self._inbound.reader.next_slot, self._paths.ever_used))
            self._inbound.note_overtaken(value, slots, now)
        elif kind == Frame.ACK and self._has_copies:
            self._outbound.handle_ack(Ack.decode(body), path, now)
        elif kind == Frame.REPORT:
            self._outbound.handle_report(Report.decode(body, self._features), path, now)
        elif kind == Frame.ASK and self._has_copies:
            path.feedback.ask = Ask.decode(body)._replace(path=path.number)
            path.feedback.note_arrival(now)
        elif kind == Frame.PING:
            path.handle_ping(body, int(value), address, now)
            if value == wire.PING_SIZE:
                self._inbound.peer_clock.note_ping(wire.clock(now) - int.from_bytes(body))
        elif kind == Frame.PONG:
            self._handle_pong(path, address, body, now)
        elif kind == Frame.PATH and Feature.PATHS in self._features:
            if not self._manager.origin.is_initiator:
                self._paths.describe(path, body)
        elif kind == Frame.REKEY:
            self.rekey_requested = True
        elif kind == Frame.CLOSE:
            self.closed = True

    def _handle_pong(self, path: Path, address: bytes, body: bytes, now: float) -> None:
        clock, size = wire.unpack(wire.PONG, body)
        asked_at = wire.time_of(clock, now)
        self._inbound.peer_clock.note_round_trip(now - asked_at)
        if size == wire.CLOCK_CHECK_SIZE:
            return
        self._manager.note_pong(path, address, asked_at, size, now)
        if path.is_proved:
            path.mtu.timer.set(path.mtu.timer.at)  # it has been left alone until now
            path.handle_pong(clock, size, now)


def _without_older_acks(events: Events) -> Events:
    """A later ACK says all that an earlier one does, and each costs a walk over the store."""
    newest = {event[3][:1]: event for event in events if event[0] == Frame.ACK}
    return [event for event in events if event[0] != Frame.ACK or newest[event[3][:1]] is event]
