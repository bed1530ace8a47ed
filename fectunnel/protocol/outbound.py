"""The sending half of a connection: places datagrams on paths, and keeps each path protected."""

from math import inf

from fectunnel._native import Writer
from fectunnel.protocol import wire
from fectunnel.protocol.path.path import Path
from fectunnel.protocol.path.reports import Ack, Report
from fectunnel.protocol.repair.budget import Budget
from fectunnel.protocol.repair.protection import Protection
from fectunnel.protocol.scheduler import Scheduler
from fectunnel.protocol.session import Session
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.tally import Tally
from fectunnel.protocol.wire import Feature, Run


class Outbound:
    def __init__(
        self, writer: Writer, paths: dict[int, Path], first: Path, features: Feature, tally: Tally
    ) -> None:
        self.scheduler = Scheduler(paths, first)
        self.protections: dict[int, Protection] = {}
        self.stepped_at: float | None = None
        self._writer = writer
        self._features = features
        self._tally = tally
        self._budget = Budget(writer.totals)
        self._datagrams_confirmed = 0
        self._confirm_datagrams()
        self.adopt(first)

    def adopt(self, path: Path) -> None:
        self.protections[path.number] = Protection(
            self._writer, path, self.scheduler, self._features, self._budget
        )
        self.scheduler.has_choice = len(self.protections) > 1

    def forget(self, number: int, now: float) -> Path:
        """Return the path that is in use from now on."""
        self.protections.pop(number).finish(now)
        self.scheduler.has_choice = len(self.protections) > 1
        return self.scheduler.choose(now)

    def configure(self, session: Session, settings: Settings, now: float) -> None:
        self._budget.overhead = settings.overhead
        for protection in self.protections.values():
            protection.path.configure(settings, now)
            protection.configure()
        copies = settings.resends and Feature.COPIES in self._features
        mixes = settings.code is None and Feature.MIXES in self._features
        self._writer.set_session(
            session.their_id, session.sealer, settings.deadline, copies or mixes
        )

    def send(self, runs: list[Run], now: float) -> tuple[Path, float]:
        """Return the path in use, and until when the next batches may simply follow on it."""
        scheduler = self.scheduler
        self.stepped_at = now
        while True:
            path = scheduler.choose(now)
            room = scheduler.room(now)
            taken, runs = scheduler.split(runs, room) if room < inf else (runs, [])
            protection = self.protections[path.number]
            frames = protection.start_step(now)
            feedback = path.feedback
            if feedback.ride_from is not None and now >= feedback.ride_from:
                frames += feedback.take_frames(now)
            path.send_datagrams(taken, frames, now)
            if not runs:
                # Each batch is placed by itself while a key frame, which may hold the bytes of two
                # deadlines, could fill the path.
                traffic = protection.meter.traffic
                has_room = room > 2 * traffic.deadline * traffic.byte_rate
                until = now + protection.step_length * has_room
                return path, until if feedback.ride_from is None else min(until, feedback.ride_from)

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
                self._tally.note_datagrams(report, self._writer.totals()[0])
                if losses.end > losses.first:
                    self._confirm_datagrams()

    def finish(self, now: float) -> None:
        for protection in self.protections.values():
            protection.finish(now)

    def _confirm_datagrams(self) -> None:
        """A short slot has only the low bits of its number, so the peer must be keeping up."""
        if Feature.COPIES in self._features:
            self._writer.allow_short(self._datagrams_confirmed + wire.SHORT_REACH)
            self._datagrams_confirmed = self._writer.totals()[0]
