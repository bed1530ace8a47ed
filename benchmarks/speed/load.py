"""Builds and runs the load generator, load.c."""

import json
import os
import shlex
import subprocess
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

_HERE = Path(__file__).parent
ROOT = _HERE.parents[1]


class BenchError(Exception):
    """The run cannot go on."""


@dataclass(frozen=True)
class Traffic:
    """The generator's flags. Times are in seconds."""

    pattern: str = "saturate"
    size: int = 1200
    rate: float = 2000
    flows: int = 1
    entrances: int = 1
    offload: bool = True
    warm_up: float = 0.3
    seconds: float = 1.0
    tail: float = 0.25
    deadline: float = 0.1


@dataclass(frozen=True)
class Result:
    """`sent` to `in_time` and the delays are of datagrams sent in the measured time.

    `arrivals` and the CPU seconds are what happened during it. `wrong` and `duplicates` cover
    the whole run.
    """

    seconds: float
    sent: int
    delivered: int
    in_time: int
    wrong: int
    duplicates: int
    arrivals: int
    median_us: int
    p99_us: int
    own_cpu: float
    cpu: list[float]


@cache
def generator() -> Path:
    program = ROOT / "build" / "load"
    newest = max(path.stat().st_mtime for path in _HERE.glob("*.[ch]"))
    if not program.exists() or program.stat().st_mtime < newest:
        program.parent.mkdir(exist_ok=True)
        fresh = program.with_suffix(f".{os.getpid()}")
        compiler = shlex.split(f"{os.getenv('CC', 'cc')} {os.getenv('CFLAGS', '')}")
        flags = ["-std=c11", "-O2", "-Wall", "-Wextra", "-o", str(fresh)]
        if subprocess.run([*compiler, *flags, *_HERE.glob("*.c")]).returncode:
            raise BenchError("the load generator did not compile")
        fresh.replace(program)
    return program


def run_load(traffic, port, sink, pids=(), on_mark=lambda: None, echo=None) -> Result:
    """Send to `port`, and receive on `sink`. `on_mark` is called as measuring begins and ends.
    What comes to the socket `echo` is sent back."""
    descriptors = [each.fileno() for each in (sink, echo) if each]
    command = [generator(), f"--to={port}", f"--sink-fd={sink.fileno()}"]
    command += [f"--echo-fd={echo.fileno()}"] if echo else []
    command += [f"--pid={pid}" for pid in pids]
    for name, value in asdict(traffic).items():
        command.append(f"--{name.replace('_', '-')}={int(value) if name == 'offload' else value}")
    with subprocess.Popen(
        command, pass_fds=descriptors, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            for line in process.stdout:
                if line.startswith("{"):
                    return Result(**json.loads(line))
                on_mark()
        finally:
            process.kill()
    raise BenchError("the load generator failed")
