"""Runs a command, and pauses the processes below it at random, as a stalling machine would.

No test may fail for that. Linux only.
"""

import argparse
import os
import random
import re
import signal
import subprocess
import sys
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

_GONE = (FileNotFoundError, ProcessLookupError)
_FAMILY_SHARE = 0.25  # of the pauses take a process together with all that it has started
_POLL = 0.05


def status(pid):
    return dict(re.findall(r"(?m)^(\w+):\s*(\S+)", Path(f"/proc/{pid}/status").read_text("latin1")))


def children_by_parent():
    children = defaultdict(list)
    for pid in sorted(map(int, filter(str.isdigit, os.listdir("/proc")))):
        with suppress(*_GONE):
            fields = status(pid)
            if fields["State"] != "Z":
                children[int(fields["PPid"])].append(pid)
    return children


def descendants(children, parent):
    """Return the parent of each, by its id."""
    found = {}
    for child in children[parent]:
        found |= {child: parent} | descendants(children, child)
    return found


class Pauses:
    def __init__(self, root, rng, longest):
        self.made = Counter()
        self.seconds = 0.0
        self._root, self._rng, self._longest = root, rng, longest
        self._ends_at = {}
        self._handles = {}  # unlike an id, a handle cannot come to mean another process

    def begin_one(self):
        children = children_by_parent()
        parents = descendants(children, self._root)
        heads = [pid for pid in parents if children[pid]]
        is_family = bool(heads) and self._rng.random() < _FAMILY_SHARE
        if not parents:
            return
        chosen = self._rng.choice(heads if is_family else list(parents))
        seconds = self._rng.uniform(0, self._longest)
        pids = [chosen, *descendants(children, chosen)] if is_family else [chosen]
        if sum(self._stop(pid, parents[pid], monotonic() + seconds) for pid in pids):
            self.made["family" if is_family else "single"] += 1
            self.seconds += seconds

    def end_due(self):
        for pid, ends_at in list(self._ends_at.items()):
            if ends_at <= monotonic() and not self._is_stopped_twice(pid):
                self._resume(pid)

    def end_all(self):
        for pid in list(self._handles):
            self._resume(pid)

    def _stop(self, pid, parent, ends_at):
        if pid in self._handles:
            return False
        with suppress(*_GONE):
            handle = os.pidfd_open(pid)
            try:
                fields = status(pid)
                if int(fields["PPid"]) == parent and fields["State"] != "T":
                    self._handles[pid], self._ends_at[pid] = handle, ends_at
                    signal.pidfd_send_signal(handle, signal.SIGSTOP)
            finally:
                if pid not in self._handles:
                    os.close(handle)
        return pid in self._handles

    def _is_stopped_twice(self, pid):
        """A test may stop a daemon itself, and to resume that one would spoil the test."""
        with suppress(*_GONE):
            fields = status(pid)
            return fields["State"] == "T" and int(fields["ShdPnd"], 16) >> signal.SIGSTOP - 1 & 1
        return False

    def _resume(self, pid):
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handles[pid], signal.SIGCONT)
        os.close(self._handles.pop(pid))
        del self._ends_at[pid]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--every", type=float, default=0.5, help="mean seconds between pauses")
    parser.add_argument("--longest", type=float, default=2.0, help="seconds")
    parser.add_argument("command", nargs="+", help="put -- before it")
    options = parser.parse_args()
    if min(options.every, options.longest) <= 0:
        parser.error("--every and --longest must be above 0")

    # A signal is only noted, so that it cannot come between stopping a process and recording that.
    interruptions = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        signal.signal(number, lambda number, frame: interruptions.append(number))
    try:
        process = subprocess.Popen(options.command)
    except OSError as error:
        parser.error(f"cannot run {options.command[0]}: {error.strerror}")
    rng = random.Random(options.seed)
    pauses, next_at = Pauses(process.pid, rng, options.longest), monotonic()
    try:
        while process.poll() is None and not interruptions:
            if monotonic() >= next_at:
                pauses.begin_one()
                next_at = monotonic() + rng.expovariate(1 / options.every)
            sleep(min(max(next_at - monotonic(), 0), _POLL))
            pauses.end_due()
    finally:
        pauses.end_all()
    if interruptions:
        process.send_signal(interruptions[0])
    code = process.wait()
    print(
        f"{pauses.made.total()} pauses with seed {options.seed}, {pauses.seconds:.0f} s in all: "
        f"{pauses.made['single']} of one process, and {pauses.made['family']} of a whole family"
    )
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main())
