"""What the recipes' benchmarks share: a bench for daemons, and other programs beside them."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.processes import Bench

TEST_LINK = "ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms"
IP_AND_UDP_BYTES = 28


def require(parser, *programs):
    if sys.platform != "linux":
        parser.error("this needs Linux")
    if missing := [program for program in programs if not shutil.which(program)]:
        parser.error(f"this needs {' and '.join(missing)}")


def open_bench(cleanup):
    """Return a bench, and the temporary folder that it uses."""
    folder = Path(cleanup.enter_context(TemporaryDirectory()))
    return cleanup.enter_context(closing(Bench(folder))), folder


def start(cleanup, *command, **options):
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
    cleanup.enter_context(process)
    cleanup.callback(process.terminate)
    return process


def start_send(bench, **flags):
    """With the default protection, which `Bench.send` would replace by a fixed code."""
    send = bench.start("send", key_file=bench.key_file, **flags)
    send.wait_for_log("connected")
    return send


def link_bytes(link):
    """All that entered an emulator, both ways, with IP and UDP headers."""
    metrics = link.scrape()
    headers = IP_AND_UDP_BYTES * metrics.value("emulator_datagrams_in_total")
    return metrics.value("emulator_bytes_in_total") + headers


def machine():
    return f"Load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores"
