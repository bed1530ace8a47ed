"""Restarts daemons, and watches how they end and what they hold."""

import asyncio
import os
import signal
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from tests.support.waiting import PATIENCE

_POLL = 0.05


class SoakError(Exception):
    """The run cannot go on."""


class Usage(NamedTuple):
    pid: int
    mebibytes: float
    descriptors: int


def usage_of(pid):
    """Return None for a process that has ended."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        descriptors = len(os.listdir(f"/proc/{pid}/fd"))
    except OSError:
        return None
    return Usage(pid, pages * os.sysconf("SC_PAGE_SIZE") / 2**20, descriptors) if pages else None


class Service:
    """A daemon through all its restarts."""

    def __init__(self, name, bench, role, flags):
        self.name = name
        self.stops = {signal.SIGKILL: 0, signal.SIGTERM: 0}
        self._launch = lambda: bench.start(role, key_file=bench.key_file, **flags)
        self._daemon = None
        self._is_up = False

    def usage(self):
        return usage_of(self._daemon.process.pid) if self._is_up else None

    def check_alive(self):
        if self._is_up and self._daemon.process.poll() is not None:
            raise self._error(f"exited unasked with status {self._daemon.process.returncode}")

    async def start(self):
        daemon = self._daemon = self._launch()
        await self._until(
            lambda: "ready: " in daemon.log or daemon.process.poll() is not None, "start"
        )
        self._is_up = True
        self.check_alive()

    async def stop(self, signal_number):
        self.check_alive()
        self._is_up = False
        process = self._daemon.process
        process.send_signal(signal_number)
        await self._until(lambda: process.poll() is not None, f"end on {signal_number.name}")
        if process.returncode != (0 if signal_number == signal.SIGTERM else -signal_number):
            raise self._error(f"exited with status {process.returncode} on {signal_number.name}")
        if "Traceback" in self._daemon.log:
            raise self._error("logged a traceback")

    async def restart(self):
        """Use SIGKILL and SIGTERM in turn."""
        signal_number = min(self.stops, key=self.stops.get)
        await self.stop(signal_number)
        self.stops[signal_number] += 1
        await self.start()

    async def _until(self, condition, what):
        give_up_at = monotonic() + PATIENCE
        while not condition():
            if monotonic() > give_up_at:
                raise self._error(f"did not {what} within {PATIENCE:g} s")
            await asyncio.sleep(_POLL)

    def _error(self, what):
        log = self._daemon.log
        excerpt = log[log.find("Traceback") :][:2000] if "Traceback" in log else log[-1000:]
        return SoakError(f"{self.name} {what}:\n{excerpt}")
