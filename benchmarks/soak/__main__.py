"""Run real daemons on loopback under loss, reordering, duplication, outages, restarts and churn.

It fails on a wrong, doubled or misrouted datagram, a traceback, an unexpected exit, or a tunnel
that does not recover. Memory and descriptors are printed for you to judge. Datagrams that are not
delivered include those sent while a daemon was down, and replies to clients that have left.
"""

import argparse
import asyncio
import math
import resource
import shlex
import shutil
import signal
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.soak.run import Soak
from fectunnel.channels import parse_loss
from tests.support.processes import Bench

_FEWEST_FLOWS = 4  # one for each route of each sender
_SPARE_DESCRIPTORS = 64


def _daemon_flags(text):
    """Read "--code 10,5,2 --insecure" as {"code": "10,5,2", "insecure": True}."""
    flags, name = {}, None
    for word in shlex.split(text):
        if word.startswith("--"):
            name, _, value = word[2:].partition("=")
            name = name.replace("-", "_")
            flags[name] = value or True
        elif flags.get(name) is True:
            flags[name] = word
        else:
            raise argparse.ArgumentTypeError(f"{word!r} does not follow a flag")
    return flags


def _parse_options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    add = parser.add_argument
    add("--minutes", type=float, default=10, help="how long to run (%(default)s)")
    add("--flows", type=int, default=200, help="clients at any one time (%(default)s)")
    add("--rate", type=float, default=800, help="datagrams a second, with replies (%(default)s)")
    add("--seed", type=int, default=1, help="for traffic, loss and restarts (%(default)s)")
    add("--loss", default="ge:alpha=0.005,beta=0.3,eps=0.005", help="each way (%(default)s)")
    for role in ("send", "recv"):
        example = f"more flags for {role}, like --{role}-flags='--code 10,5,2'"
        add(f"--{role}-flags", type=_daemon_flags, default={}, metavar="FLAGS", help=example)
    options = parser.parse_args()
    if not (0 < options.minutes < math.inf and 0 < options.rate < math.inf):
        parser.error("--minutes and --rate must be above 0")
    most_flows = resource.getrlimit(resource.RLIMIT_NOFILE)[1] - _SPARE_DESCRIPTORS
    if not _FEWEST_FLOWS <= options.flows <= most_flows:
        parser.error(f"--flows must be from {_FEWEST_FLOWS} to {most_flows} (see ulimit -Hn)")
    try:
        options.loss = parse_loss(options.loss)
    except ValueError as error:
        parser.error(str(error))
    return options


def _allow_descriptors(count):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count), hard))


async def _soak(options, directory):
    with closing(Bench(directory)) as bench:
        return await Soak(options, bench).run()


def main():
    options = _parse_options()
    if sys.platform != "linux":
        sys.exit("the soak needs Linux, for /proc and for all of 127.0.0.0/8")
    _allow_descriptors(options.flows + _SPARE_DESCRIPTORS)
    # Leave no daemon behind, however the run is ended.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    directory = Path(tempfile.mkdtemp(prefix="fectunnel-soak-"))
    print(
        f"{options.minutes:g} min, {options.flows} flows, {options.rate:g} datagrams/s, "
        f"loss {options.loss}, seed {options.seed}"
    )
    start = time.monotonic()
    try:
        failures = asyncio.run(_soak(options, directory))
    except KeyboardInterrupt:
        failures = ["interrupted"]
    print(f"Harness CPU: {time.process_time() / (time.monotonic() - start):.0%} of a core\n")
    if failures:
        print(*failures, f"FAILED; the daemons' logs are in {directory}", sep="\n")
        sys.exit(1)
    shutil.rmtree(directory)
    print("PASSED")


if __name__ == "__main__":
    main()
