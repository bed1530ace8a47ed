"""A subject's running processes, and the socket that traffic leaves from and comes back to."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from ipaddress import ip_address
from itertools import cycle
from pathlib import Path
from time import monotonic

from benchmarks.speed.load import ROOT, BenchError, Result, Traffic, run_load
from benchmarks.speed.subjects import ENTRANCE, Subject
from fectunnel.protocol.handshake.keys import generate_key

LOOPBACK = "127.0.0.1"
PATIENCE = 60.0

_PEER_RECOVERY = 0.5
_PROBE = Traffic("paced", size=172, rate=50, warm_up=0, seconds=0.01, tail=0.25)
# Below the ephemeral range, so that no flow's socket takes a port before its owner binds it.
_FIRST_PORT = 10_000 + os.getpid() % 40 * 500
_PORTS = cycle(range(_FIRST_PORT, _FIRST_PORT + 500))
_CORES = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
_OTHER_CORES = _CORES[:-1] or _CORES


def free_port() -> int:
    for _ in range(500):
        port = next(_PORTS)
        try:
            for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                with socket.socket(type=kind) as trial:
                    trial.bind((LOOPBACK, port))
        except OSError:
            continue
        return port
    raise BenchError(f"there is no free port from {_FIRST_PORT}")


def _bound_socket(cleanup: ExitStack) -> socket.socket:
    bound = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    bound.bind((LOOPBACK, 0))
    return bound


class Process:
    """Runs until `cleanup` is closed."""

    def __init__(self, cleanup: ExitStack, command, **variables: str) -> None:
        self._command = command
        self._log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("FECTUNNEL_")}
        self._process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=inherited | variables,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
        )
        self.pid = self._process.pid
        cleanup.callback(self.kill)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    @property
    def log(self) -> str:
        return os.pread(self._log.fileno(), 1 << 16, 0).decode(errors="replace")

    @property
    def resident_bytes(self) -> int:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def check(self) -> None:
        if self._process.poll() is not None or "Traceback" in self.log:
            raise BenchError(f"{' '.join(self._command)} failed:\n{self.log[-2000:]}")


class Tunnel:
    def __init__(self, cleanup: ExitStack, subject: Subject, traffic: Traffic) -> None:
        self.subject = subject
        self.traffic = traffic
        self.processes: list[Process] = []
        self._cleanup = cleanup
        self._sink = _bound_socket(cleanup)
        self._echo = _bound_socket(cleanup) if subject.is_two_way else None
        self._more_near_ends: list[Process] = []  # their CPU is not measured
        target = (self._echo or self._sink).getsockname()[1]
        self.ports = {name: free_port() for name in ("entrance", "far")}
        self.ports |= {"link": self.ports["far"], "target": target}
        self.ports["nowhere"] = _bound_socket(cleanup).getsockname()[1]

    def start(self) -> None:
        variables = {
            "FECTUNNEL_KEY": generate_key(),
            "FECTUNNEL_SOCKETS": "offload" if self.traffic.offload else "batch",
            **dict(self.subject.variables),
        }
        for template in (self.subject.far, self.subject.near):
            command = [word.format(size=self.traffic.size, **self.ports) for word in template]
            self.processes.insert(0, Process(self._cleanup, command, **variables))
        entrance = ENTRANCE.format(**self.ports)
        for number in range(1, self.subject.near_ends):
            own = entrance.replace(LOOPBACK, str(ip_address(LOOPBACK) + number))
            moved = [own if word == entrance else word for word in command]
            self._more_near_ends.append(Process(self._cleanup, moved, **variables))
        if self.subject.has_own_core:
            near, far = self.processes
            os.sched_setaffinity(far.pid, _CORES[-1:])
            for process in near, *self._more_near_ends:
                os.sched_setaffinity(process.pid, _OTHER_CORES)

    def wait_until_it_carries(self) -> None:
        if not self._carries_within(PATIENCE):
            logs = "\n".join(process.log[-1000:] for process in self.processes)
            raise BenchError(f"{self.subject.name} carries nothing:\n{logs}")

    def recover(self) -> None:
        """Wait out the backlog. An overload can stall a peer for good, so it may start afresh."""
        if self.subject.is_ours:
            self.wait_until_it_carries()
        elif not self._carries_within(_PEER_RECOVERY):
            for processes in self.processes, self._more_near_ends:
                while processes:
                    processes.pop().kill()
            self.start()
            self.wait_until_it_carries()

    def _carries_within(self, seconds: float) -> bool:
        give_up_at = monotonic() + seconds
        while not self.run(_PROBE).delivered:
            if monotonic() > give_up_at:
                return False
        return True

    def run(self, traffic: Traffic, on_mark=lambda: None) -> Result:
        pids = [process.pid for process in self.processes]
        traffic = replace(traffic, entrances=self.subject.near_ends)
        try:
            os.sched_setaffinity(0, _OTHER_CORES if self.subject.has_own_core else _CORES)
            port = self.ports["entrance"]
            result = run_load(traffic, port, self._sink, pids, on_mark, self._echo)
        finally:
            os.sched_setaffinity(0, _CORES)
            for process in self.processes:
                process.check()
        if self.subject.is_ours and (result.wrong or result.duplicates):
            raise BenchError(
                f"{self.subject.name} delivered {result.wrong} wrong datagrams "
                f"and {result.duplicates} duplicates"
            )
        return result
