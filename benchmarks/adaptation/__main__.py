"""Prints Markdown tables of the loss that the tunnel leaves, and the bytes that it adds.

resending    round trips that fit in the deadline
hard-links   links that are full, stall or vary in delay
two-links    video over two recorded links at once
busy-hosts   timers up to 8 ms late, and a stall of 30 ms each second
far          a round trip of 160 ms, at two budgets
wifi         whole Wi-Fi traces, and fresh connections on them beside a one-line rule
other-codes  beside Reed-Solomon and a fixed sliding window, at the same wire bytes
paper        the paper's codes beside window repair, at the same wire bytes
thin         voice at a round trip of 160 ms, beside the best fixed code
advice       video that follows the advised rate

It plays whole recordings, and models for two to thirty minutes, unless --scale shortens them.
wifi, other-codes and paper send 300 bytes every 10 ms, with a 120 ms round trip and a 105 ms
deadline. Their window is the simulator's rlc, with ideal weights and the tunnel's headers.
"""

import json
import logging
import os
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from benchmarks.adaptation import markdown
from benchmarks.adaptation.links import Recordings
from benchmarks.adaptation.tables import TABLES
from fectunnel.cli._simulation import check_writable, count, positive_number, seed, write


def main(argv: list[str] | None = None) -> None:
    parser = ArgumentParser(
        prog="python -m benchmarks.adaptation",
        description=__doc__,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--only", metavar="TABLE", nargs="+", choices=TABLES, default=TABLES, help="(all)")
    add("--traces", metavar="DIR", type=Path, help="holds the recordings; without it, none is run")
    add("--scale", type=positive_number, default=1.0, help="multiplies the length of every run")
    add("--seed", type=seed, default=1, help="for the traffic and the loss models (1)")
    add("--jobs", type=count, default=os.cpu_count(), help="worker processes (one for each core)")
    add("--json", metavar="FILE", type=Path, help="also write every row there")
    arguments = parser.parse_args(argv)
    pool = ProcessPoolExecutor(arguments.jobs, initializer=logging.disable)
    try:
        _measure(pool, arguments)
    except ValueError as error:
        parser.error(str(error))
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"{sum(os.times()[:4]):.0f} s of CPU", file=sys.stderr)


def _measure(pool: Executor, arguments: Namespace) -> None:
    if arguments.json:
        check_writable(arguments.json)
    recordings = Recordings(arguments.traces)
    started = {
        name: [
            pool.submit(job, case.scaled(arguments.scale)._replace(seed=arguments.seed))
            for job, case in TABLES[name].jobs(recordings)
        ]
        for name in dict.fromkeys(arguments.only)
    }
    if recordings.missing:
        names = ", ".join(sorted(recordings.missing))
        print(f"Left out for want of {names}: give their directory with `--traces`.\n", flush=True)
    tables = {}
    for name, jobs in started.items():
        tables[name] = [row for job in jobs for row in job.result()]
        if tables[name]:
            print(markdown.table(name, TABLES[name].columns, tables[name]), end="\n\n", flush=True)
        if arguments.json:
            record = {"scale": arguments.scale, "seed": arguments.seed, "tables": tables}
            write(arguments.json, json.dumps(record, indent=2))


if __name__ == "__main__":
    main()
