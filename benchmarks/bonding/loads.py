"""One subject on one row: a stream of datagrams, or one TCP transfer."""

import socket
import threading
from contextlib import ExitStack, suppress
from statistics import median
from time import monotonic, sleep
from typing import NamedTuple

from benchmarks.bonding.network import LEAD, Network
from benchmarks.bonding.subjects import PORT, STREAM, SUBJECTS, Stage
from benchmarks.live.ends import Ends
from benchmarks.live.rows import DEADLINE
from benchmarks.live.script import Script, least_delay
from benchmarks.speed.load import BenchError
from fectunnel.channels.link import Link

SLOW_START = 3.0  # of a transfer, which is left out
_DRAIN = 2.0
_IPPROTO_MPTCP = 262


class Job(NamedTuple):
    row: str
    links: list[Link]
    stream: str
    load: str
    subject: str
    seed: int
    seconds: float
    is_down: bool


class Outcome(NamedTuple):
    megabits: float  # a second, that arrived at all
    link_bytes: list[int]  # both ways
    missing: float | None = None  # this and the rest are of a stream
    added: float | None = None
    median_delay: float | None = None


def measure(job: Job) -> Outcome:
    with ExitStack() as cleanup:
        starts_at = monotonic() + LEAD
        network = Network(cleanup, job.links, job.seed, starts_at, job.is_down)
        stage = Stage(cleanup, network, job.load)
        entrance = SUBJECTS[job.subject].start(stage)
        outcome = (_stream if job.load == STREAM else transfer)(job, stage, entrance, starts_at)
        for process in stage.processes:
            process.check()
        return outcome


def _sleep_until(time: float) -> None:
    sleep(max(time - monotonic(), 0))


def _since(before: list[int], network: Network) -> list[int]:
    return [new - old for new, old in zip(network.bytes_on_links(), before, strict=True)]


def _stream(job: Job, stage: Stage, entrance: tuple[str, int], starts_at: float) -> Outcome:
    script = Script(job.stream, job.seed, 0.0, job.seconds)
    with stage.near.entered():
        source = stage.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    with stage.far.entered():
        ends = Ends(stage.cleanup, script, ("", PORT), source)
    while not ends.has_heard_probe:
        if monotonic() > starts_at:
            raise BenchError(f"it carried nothing within {LEAD:g} s")
        with suppress(OSError):  # a VPN has no route at first
            ends.probe(entrance)
        sleep(0.1)
        ends.drain()
    _sleep_until(starts_at - 0.1)
    before, link_bytes = stage.network.bytes_on_links(), None
    for time, _ in script.datagrams:
        if time >= job.seconds and link_bytes is None:
            link_bytes = _since(before, stage.network)
        if starts_at + time > monotonic():
            ends.drain()
            _sleep_until(starts_at + time)
        ends.send_next(entrance)
    sleep(_DRAIN)
    ends.drain()
    link_bytes, least = link_bytes or _since(before, stage.network), least_delay(job.links)
    arrived = [number for number in script.counted if number in ends.delays]
    delays = [ends.delays[number] - least for number in arrived]
    return Outcome(
        sum(script.datagrams[number][1] for number in arrived) * 8e-6 / job.seconds,
        link_bytes,
        1 - sum(delay <= DEADLINE for delay in delays) / len(script.counted),
        sum(link_bytes) / script.bare_bytes - 1,
        median(delays or [0.0]),
    )


def transfer(job: Job, stage: Stage, server: tuple[str, int], starts_at: float) -> Outcome:
    protocol, ends = _IPPROTO_MPTCP * SUBJECTS[job.subject].is_mptcp, []
    for host in stage.far, stage.near:
        with host.entered():
            ends.append(stage.cleanup.enter_context(socket.socket(proto=protocol)))
        ends[-1].setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        ends[-1].settimeout(LEAD)
    listener, near = ends
    listener.bind(("", PORT))
    listener.listen()
    _sleep_until(starts_at)
    near.connect(server)
    far = stage.cleanup.enter_context(listener.accept()[0])
    source, sink = (far, near) if job.is_down else (near, far)
    counts_from = starts_at + SLOW_START
    ends_at, before, received = counts_from + job.seconds, None, 0
    sender = threading.Thread(target=_fill, args=(source, ends_at))
    sender.start()
    sink.settimeout(0.1)
    while (now := monotonic()) < ends_at:
        if before is None and now >= counts_from:
            before, received = stage.network.bytes_on_links(), 0
        with suppress(TimeoutError):
            received += len(sink.recv(1 << 20))
    sender.join()
    return Outcome(received * 8e-6 / job.seconds, _since(before, stage.network))


def _fill(source: socket.socket, until: float) -> None:
    source.settimeout(0.1)
    while monotonic() < until:
        with suppress(TimeoutError):
            source.send(bytes(1 << 16))
