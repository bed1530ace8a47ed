"""One subject on one row: its processes, and what came of its traffic."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from heapq import merge
from operator import itemgetter
from statistics import median

from benchmarks.live.emulator import Emulator
from benchmarks.live.ends import Ends
from benchmarks.live.results import Outcome
from benchmarks.live.rows import DEADLINE, Row
from benchmarks.live.script import TAIL, Script, least_delay, link_seed
from benchmarks.live.subjects import ON_THE_SECOND_LINK
from benchmarks.speed.load import BenchError
from benchmarks.speed.subjects import Subject
from benchmarks.speed.tunnel import LOOPBACK, Process, free_port
from fectunnel.channels.link import Link
from fectunnel.protocol.handshake.keys import generate_key

_DRAIN_EVERY = 0.05  # seconds
_READ_AHEAD = 0.003  # the counters are read just before a frame, and not in the middle of one

Event = tuple[float, Callable[[], None]]


@dataclass(frozen=True)
class Job:
    row: Row
    links: list[Link]
    script: Script
    subject: Subject

    @property
    def key(self) -> tuple:
        """The fields that its outcome starts with."""
        row, script = self.row, self.script
        length = script.seconds, script.clean_for
        return row.link, row.traffic, self.subject.name, script.seed, *length


class Cell:
    """`lead` is the seconds from the start of its clock to its traffic. It connects in them."""

    def __init__(self, cleanup: ExitStack, job: Job, lead: float) -> None:
        self.job = job
        self.traffic_at = 0.0
        self._cleanup, self._lead = cleanup, lead
        self._key = generate_key()
        self._ends = Ends(cleanup, job.script)
        is_bare = not job.subject.far
        far = self._ends.port if is_bare else free_port()
        self._emulators = [
            Emulator(
                cleanup, link, link_seed(job.script.seed, at), far, lead + job.script.clean_for
            )
            for at, link in enumerate(job.links)
            if not is_bare or at == (job.subject.name == ON_THE_SECOND_LINK)
        ]
        self.processes = [emulator.process for emulator in self._emulators]
        self._entrance = self._emulators[0].port if is_bare else free_port()
        self._ports = {
            "entrance": self._entrance,
            "near": free_port(),
            "link": self._emulators[0].port,
            "second_link": self._emulators[-1].port,
            "far": far,
            "target": self._ends.port,
        }

    def start(self, template: tuple[str, ...]) -> None:
        if template:
            words = [word.format(size=self.job.script.largest, **self._ports) for word in template]
            self.processes.append(Process(self._cleanup, words, FECTUNNEL_KEY=self._key))

    def start_clock(self) -> None:
        self.traffic_at = min(each.start_clock() for each in self._emulators) + self._lead

    def check(self) -> None:
        for process in self.processes:
            process.check()

    def carries(self) -> bool:
        """Whether a probe has come through. If not, it sends another."""
        self.check()
        self._ends.drain()
        if not self._ends.has_heard_probe:
            self._ends.probe((LOOPBACK, self._entrance))
        return self._ends.has_heard_probe

    def events(self) -> Iterator[Event]:
        """What to do, and when on the monotonic clock."""
        script = self.job.script
        turns = range(round((script.clean_for + script.seconds + TAIL) / _DRAIN_EVERY))
        events = merge(
            ((time, self._send) for time, _ in script.datagrams),
            ((turn * _DRAIN_EVERY - script.clean_for, self._ends.drain) for turn in turns),
            ((time - _READ_AHEAD, self._read_counters) for time in (0, script.seconds)),
            key=itemgetter(0),
        )
        return ((self.traffic_at + script.clean_for + time, act) for time, act in events)

    def _send(self) -> None:
        self._ends.send_next((LOOPBACK, self._entrance))

    def _read_counters(self) -> None:
        try:
            for emulator in self._emulators:
                emulator.read_counters()
        except OSError:
            self.check()
            raise

    def delays(self) -> list[float]:
        """Of the counted datagrams that arrived, beyond the least that the links take."""
        self._ends.drain()
        delays, least = self._ends.delays, least_delay(self.job.links)
        return [delays[number] - least for number in self.job.script.counted if number in delays]

    def outcome(self, **conditions) -> Outcome:
        self.check()
        job, delays = self.job, self.delays()
        if job.subject.is_ours and self._ends.wrong_or_doubled:
            raise BenchError(f"{self._ends.wrong_or_doubled} datagrams were wrong or doubled")
        sent = len(job.script.counted)
        return Outcome(
            *job.key,
            sent=sent,
            missing=sent - sum(delay <= DEADLINE for delay in delays),
            never_delivered=sent - len(delays),
            hopeless=job.script.hopeless(job.links),
            wrong_or_doubled=self._ends.wrong_or_doubled,
            bare_bytes=job.script.bare_bytes,
            wire_bytes=sum(emulator.wire_bytes() for emulator in self._emulators),
            median_delay_ms=round(1e3 * median(delays or [0]), 1),
            **conditions,
        )
