"""Lets the clock run a little further each time that every process has answered a roll call."""

import mmap
import signal
import socket
import sys
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic, sleep

from shared_clock import DIAL, LAG, LIMIT, ROLL

LEASE = 0.05  # half of the default deadline
_INTERVAL = 0.02  # this leaves most of a lease for the answers


def call_roll(members):
    """Wait for each to answer or to end. Return those that answered."""
    for member in members:
        with suppress(ConnectionError):
            member.send(b"?")
    present = []
    for member in members:
        with suppress(ConnectionError):
            if member.recv(1):
                present.append(member)
                continue
        member.close()
    return present


def newcomers(roll):
    with suppress(BlockingIOError):
        while True:
            member, _ = roll.accept()
            member.setblocking(True)
            yield member


def keep(dial, roll):
    """The first to join runs the tests, and the clock ends with it."""
    owner, _ = roll.accept()
    roll.setblocking(False)
    members = [owner]
    while owner in (members := call_roll([*members, *newcomers(roll)])):
        real = monotonic()
        dial[LAG] = max(dial[LAG], real - dial[LIMIT])
        dial[LIMIT] = real - dial[LAG] + LEASE
        sleep(_INTERVAL)


def main(folder):
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the tests need their clock to clean up
    (folder / DIAL).write_bytes(bytes(16))
    with (folder / DIAL).open("r+b") as file:
        dial = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
    dial[LIMIT] = inf
    with socket.create_server(str(folder / ROLL), family=socket.AF_UNIX) as roll:
        (folder / ROLL).chmod(0o666)  # for tests that change user; the folder is private
        print("ready", flush=True)
        try:
            keep(dial, roll)
        finally:
            dial[LIMIT] = inf


if __name__ == "__main__":
    main(Path(sys.argv[1]))
