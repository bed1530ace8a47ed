"""The sending half of a connection: places datagrams on paths, and keeps each path protected."""

from math import ceil, inf

from fectunnel._native import Batch, Reader, Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack, Report
from fectunnel.protocol.repair.budget import Budget
from fectunnel.protocol.repair.coalescing import Coalescing
from fectunnel.protocol.repair.protection import Protection
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.shedder import Shedder
from fectunnel.protocol.stats import Stats
from fectunnel.protocol.tally import Tally
from fectunnel.protocol.wire import Feature, ProtocolError, Run


class Outbound:
    def __init__(
        self,
        writer: Writer,
        reader: Reader,
        paths: dict[int, Path],
        first: Path,
        features: Feature,
        stats: Stats,
    ) -> None:
        self.scheduler = Scheduler(paths, first)
        self.protections: dict[int, Protection] = {}
        self.stepped_at: float | None = None
        self.coalescing: Coalescing | None = None
        self.step = first.step  # the last that was started
        self._writer, self._reader, self._stats = writer, reader, stats
        self._features = features
        self._tally = Tally(stats.reported)
        self._shedder = Shedder(self.scheduler, stats)
        self.budget = Budget(writer.totals)
        self._datagrams_confirmed = 0
        self._confirm_datagrams()
        self.adopt(first)

    @property
    def protection(self) -> Protection:
        """That of the path in use."""
        return self.protections[self.scheduler.current.number]

    def adopt(self, path: Path) -> None:
        self.protections[path.number] = Protection(
            self._writer, path, self.scheduler, self._features, self.budget
        )

    def forget(self, number: int, now: float) -> None:
        self.scheduler.place(0, now)
        self.protections.pop(number).hand_over(self.scheduler.current, now)

    def configure(self, session: Session, settings: Settings, now: float) -> None:
        self.budget.settings = settings
        for protection in self.protections.values():
            protection.path.configure(settings, now)
            protection.configure()
        copies = settings.resends and Feature.COPIES in self._features
        mixes = settings.code is None and Feature.MIXES in self._features
        self._writer.set_session(
            session.their_id, session.sealer, settings.deadline, copies or mixes
        )

    def start_step(self, runs: list[Run], now: float) -> None:
        """Decide for this batch, and for those that follow soon."""
        self.end_step(now)
        self.stepped_at = now
        while True:
            room = self.scheduler.place(_usual_size(runs) if self.scheduler.has_choice else 0, now)
            path = self.scheduler.current
            taken, runs, room = (runs, [], inf) if room is None else _split(runs, room)
            protection = self.protections[path.number]
            traffic = protection.meter.traffic  # no size until it is measured
            if path.settings.late == "drop" and traffic.size and self._shedder.watches(path, now):
                self._shedder.pass_on(taken, path, traffic.byte_rate, self._send, now)
            else:
                self._send(taken, path, now)
                if not runs:
                    self.coalescing = protection.coalesce_acks(self._reader, now)
                    self.step = path.start_step(now + protection.step_length, room)
            if not runs:
                return

    def end_step(self, now: float) -> None:
        """Call before anything that the next decision could depend on."""
        self.step.end()
        if coalescing := self.coalescing:
            self.coalescing, path = None, coalescing.path
            if newest := coalescing.finish():
                try:
                    self.handle_ack(Ack.decode(newest[0]), path, newest[1])
                except ProtocolError:
                    self._stats.drops["protocol_violation"] += 1
            flight = path.model.flight
            if (unanswered_at := flight.sent_at(flight.end_at(path.answered_at))) is not None:
                path.expect_answer(unanswered_at)

    def _send(self, runs: list[Run], path: Path, now: float) -> None:
        path.send_datagrams(runs, self.protections[path.number].start_step(now), now)

    def handle_timer(self, now: float) -> None:
        for protection in self.protections.values():
            protection.handle_timer(now)

    def handle_ack(self, ack: Ack, carrier: Path, now: float) -> None:
        if protection := self.protections.get(ack.path):
            path = protection.path
            ack = ack.expanded(path.coder.next_slot())
            path.model.reordering = ack.reordering
            path.note_clocks(ack, path is carrier, now)
            protection.handle_ack(ack, now)

    def handle_report(self, report: Report, carrier: Path, now: float) -> None:
        if protection := self.protections.get(report.path):
            path = protection.path
            report = report.expanded(path.coder.next_slot())
            if losses := path.handle_report(report, path is carrier, now):
                protection.handle_losses(losses, now)
                self._tally.note_slots(path, losses, now)
                self._tally.note_datagrams(report, self._datagrams_sent)
                if losses.end > losses.first:
                    self._confirm_datagrams()

    def finish(self, now: float) -> None:
        for protection in self.protections.values():
            protection.finish(now)

    @property
    def _datagrams_sent(self) -> int:
        datagrams, _, _ = self._writer.totals()
        return datagrams

    def _confirm_datagrams(self) -> None:
        """A short slot has only the low bits of its number, so the peer must be keeping up."""
        if Feature.COPIES in self._features:
            self._writer.allow_short(self._datagrams_confirmed + wire.SHORT_REACH)
            self._datagrams_confirmed = self._datagrams_sent


def _usual_size(runs: list[Run]) -> int:
    batch = Batch(runs[0][1] if runs else [])
    return ceil(batch.size / max(len(batch), 1))


def _split(runs: list[Run], room: float) -> tuple[list[Run], list[Run], float]:
    """Return the datagrams that fit in so many bytes, the rest, and the room that is left."""
    for at, (flow, datagrams) in enumerate(runs):
        batch = Batch(datagrams)
        if batch.size > room:
            head, tail = batch.split(room)
            rest: list[Run] = [(flow, tail)] if tail else []
            return [*runs[:at], (flow, head)], rest + runs[at + 1 :], 0.0
        room -= batch.size
    return runs, [], room
