"""Plays one situation, and records what became of each datagram."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from random import Random
from typing import NamedTuple

from benchmarks.sweep.network import Way, least_delay
from benchmarks.sweep.situations import JUDGED, Situation, Traffic
from fectunnel.lab.virtual import IP_OVERHEAD, Delivery, Machine, VirtualTunnel
from fectunnel.protocol.settings import Choices, Settings

_SHORTEST_GAP = 0.002  # a busy daemon takes what has gathered as one batch
_LONGEST_STALL = 0.05
_FRAMES = 30
_KEY_FRAME = 5  # times the others, every two seconds


class Count(NamedTuple):
    sent: int
    lost: int
    missing: int

    def __str__(self) -> str:
        return f"{self.lost} lost and {self.missing} missing of {self.sent}"


class Outcome(NamedTuple):
    whole: Count
    last: Count  # of the datagrams of the last JUDGED seconds
    last_repair: float  # bytes, as a share of the application's
    overtaken: int  # datagrams that missed their deadline, and came after a later one


class Run:
    """With `restart_at`, both daemons start afresh at that time, on the link as it then is."""

    def __init__(
        self, situation: Situation, settings: Settings, restart_at: float | None = None
    ) -> None:
        self.situation, self._settings = situation, settings
        self.ways = [
            [
                Way(link, situation.traffic, name, f"{situation.seed} {number}", situation.duration)
                for name in ("out", "back")
            ]
            for number, link in enumerate(situation.links)
        ]
        tunnel = self.tunnel = VirtualTunnel(settings, *self.ways[0])
        self._add_links()
        while not tunnel.receiver.peers:
            tunnel.run_for(0.1)
        self.start = tunnel.now
        for way in (way for pair in self.ways for way in pair):
            way.start = self.start
        self.born: list[float] = []
        self._repair_before = 0, 0
        self.events: list[tuple[float, Callable[[], object]]] = [
            *self._trouble(),
            (situation.duration - JUDGED, self._note_repair),
        ]
        if restart_at is not None:
            self.events.append((restart_at, self._restart))

    def play(self) -> Outcome:
        situation, tunnel = self.situation, self.tunnel
        for time, act in sorted([*self.events, *self._traffic()], key=lambda event: event[0]):
            tunnel.run_until(self.start + time)
            act()
        repair, application = (
            now - then for now, then in zip(self._repair(), self._repair_before, strict=True)
        )
        longest = max(link.round_trip + 2 * link.queue for link in situation.all_links)
        tunnel.run_for(2 * self._settings.deadline + longest + 2)
        delays = self.delays(tunnel.delivered + tunnel.replies)
        last_from = self.start + situation.duration - JUDGED
        last = [delay for delay, born in zip(delays, self.born, strict=True) if born >= last_from]
        overtaken = self._overtaken(tunnel.delivered) + self._overtaken(tunnel.replies)
        share = repair / max(application, 1)
        return Outcome(self._count(delays), self._count(last), share, overtaken)

    def delays(self, deliveries: list[Delivery]) -> list[float | None]:
        delays: list[float | None] = [None] * len(self.born)
        for time, _, datagram in deliveries:
            number = int.from_bytes(datagram[:4])
            assert delays[number] is None, "a datagram came twice"
            delays[number] = time - self.born[number]
        return delays

    @property
    def allowed_delay(self) -> float:
        """Paced release adds the deadline by design, so it gets another."""
        situation = self.situation
        deadlines = 2 if self._settings.release == "paced" else 1
        least = min(least_delay(link, situation.traffic) for link in situation.links)
        return least + deadlines * situation.settings.deadline

    def _count(self, delays: list[float | None]) -> Count:
        lost, allowed = delays.count(None), self.allowed_delay
        late = sum(delay > allowed for delay in delays if delay is not None)
        return Count(len(delays), lost, lost + late)

    def _overtaken(self, deliveries: list[Delivery]) -> int:
        count, first_arrival, allowed = 0, inf, self.allowed_delay  # of any later datagram
        for time, _, data in sorted(deliveries, key=lambda each: each.datagram[:4], reverse=True):
            count += time > max(first_arrival, self.born[int.from_bytes(data[:4])] + allowed)
            first_arrival = min(first_arrival, time)
        return count

    def _add_links(self) -> None:
        for ways in self.ways[1:]:
            self.tunnel.add_link(*ways)

    def _restart(self) -> None:
        self.tunnel.start_receiver(Choices())
        self.tunnel.start_sender(self._settings)
        self.tunnel.more_links.clear()
        self._add_links()

    def _repair(self) -> tuple[int, int]:
        ends = self.tunnel.sender_stats, self.tunnel.receiver_stats
        return sum(end.repair_bytes for end in ends), sum(end.application_bytes for end in ends)

    def _note_repair(self) -> None:
        self._repair_before = self._repair()

    def _roam(self) -> None:
        tunnel = self.tunnel
        tunnel.sender_address += b" moved"
        tunnel.sender.change_path(b"", IP_OVERHEAD, tunnel.now)

    def _stalls(self) -> Iterator[tuple[float, float, Machine]]:
        trouble, rng = self.situation.trouble, Random(f"stalls {self.situation.seed}")
        machines = self.tunnel.sender_machine, self.tunnel.receiver_machine
        time = trouble.start if trouble and trouble.kind == "stalls" else None
        while trouble and time is not None and time < trouble.end:
            length = rng.uniform(0, _LONGEST_STALL)
            yield time, length, rng.choice(machines)
            time += length + rng.expovariate(3)

    def _trouble(self) -> Iterator[tuple[float, Callable[[], object]]]:
        if trouble := self.situation.trouble:
            for time, link in (trouble.start, trouble.link), (trouble.end, self.situation.links[0]):
                yield from ((time, partial(way.change, link)) for way in self.ways[0])
                if trouble.kind == "roaming":
                    yield time, self._roam
        for time, length, machine in self._stalls():
            yield time, partial(self.tunnel.stall, machine, length)

    def _traffic(self) -> Iterator[tuple[float, Callable[[], object]]]:
        situation, tunnel = self.situation, self.tunnel
        trouble = situation.trouble
        ends = {
            "out": (tunnel.send, tunnel.sender_machine),
            "back": (self._reply, tunnel.receiver_machine),
        }
        for name, (send, machine) in ends.items():
            if situation.traffic.ways not in (name, "both"):
                continue
            stalls = [(at, at + length) for at, length, on in self._stalls() if on is machine]
            for time, sizes in _batches(situation.traffic, Random(f"{name} {situation.seed}")):
                if time >= situation.duration:
                    break
                if trouble and trouble.kind == "idling" and trouble.start <= time < trouble.end:
                    continue
                first = len(self.born)
                self.born += [self.start + time] * len(sizes)
                taken_at = next((end for at, end in stalls if at <= time < end), time)
                yield taken_at, partial(_send, send, first, sizes)

    def _reply(self, *datagrams: bytes) -> None:
        if self.tunnel.receiver.peers:
            self.tunnel.reply(*datagrams)


def _send(send: Callable[..., None], first: int, sizes: list[int]) -> None:
    send(*[number.to_bytes(4).ljust(size, b"\0") for number, size in enumerate(sizes, first)])


def _batches(traffic: Traffic, rng: Random) -> Iterator[tuple[float, list[int]]]:
    time, owed, frame = rng.random() / 50, 0.0, 0
    interval = 1 / _FRAMES if traffic.kind == "video" else max(1 / traffic.rate, _SHORTEST_GAP)
    while True:
        share = 1.0
        if traffic.kind == "video":
            share = _KEY_FRAME if frame % (2 * _FRAMES) == 0 else rng.uniform(0.7, 1.3)
            share /= 1 + (_KEY_FRAME - 1) / (2 * _FRAMES)
        owed += traffic.rate * interval * share
        count = int(owed + 1e-9)
        owed -= count
        sizes = [traffic.size] * count
        if traffic.kind == "mixed":
            spread = min(traffic.size - 20, 1400 - traffic.size)
            sizes = [size + rng.randint(-spread, spread) for size in sizes]
        yield time, sizes
        frame += 1
        time += interval * (rng.expovariate(1) if traffic.kind == "random" else 1)
