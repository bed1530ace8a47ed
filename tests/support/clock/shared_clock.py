"""Makes a process read the keeper's clock, and answer its roll call."""

import _thread
import mmap
import os
import signal
import socket
import sys
import time
from contextlib import suppress

VARIABLE = "TEST_CLOCK"  # it names the folder that holds the next two
DIAL, ROLL = "dial", "roll"
LIMIT, LAG = range(2)  # the dial's numbers: where the clock will stop, and how far it is behind

_SHORTEST_NAP = 0.001
_CREEP = 1e-4  # multiprocessing spins until the clock moves, so it never quite stands still


def follow(folder):
    real_monotonic, real_sleep = time.monotonic, time.sleep
    with open(os.path.join(folder, DIAL), "rb") as file:
        dial = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)).cast("d")

    def monotonic():
        # The keeper writes in the opposite order, so no stall can make the clock run backwards.
        limit, lag = dial[LIMIT], dial[LAG]
        real = real_monotonic()
        return min(real - lag, limit) + _CREEP * real

    def sleep(seconds):
        until = monotonic() + seconds
        real_sleep(seconds)
        while (left := until - monotonic()) > 0:
            real_sleep(max(left, _SHORTEST_NAP))

    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {})
        for real, ours in (real_monotonic, monotonic), (real_sleep, sleep):
            if names.get(real.__name__) is real:
                names[real.__name__] = ours
    os.register_at_fork(after_in_child=_Member(os.path.join(folder, ROLL)).join_again)


class _Member:
    def __init__(self, roll):
        self._roll = roll
        self._join()

    def join_again(self):
        """A fork has the parent's socket, but not its thread."""
        self._socket.close()
        self._join()

    def _join(self):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(self._roll)
        # The thread inherits the mask, so that signals still interrupt the main thread.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        _thread.start_new_thread(self._answer, ())
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _answer(self):
        with suppress(OSError):
            while call := self._socket.recv(1):
                self._socket.send(call)
