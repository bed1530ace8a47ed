"""The tests' own clock: it keeps real time, but stands still while any of their processes does.

A daemon that finds that seconds have passed drops what is stale, gives up on gaps and takes paths
for dead. That is right, and it would make most tests of live daemons fail on a machine that
stalls. So `time.monotonic` and `time.sleep` follow this clock, in the process that runs the tests
and in every Python process that it starts. To all of them, a stall of any length lasts no longer
than the keeper's LEASE.

The wall clock, uvloop's timers, socket timeouts and other programs keep real time.
"""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from tests.support.clock.shared_clock import ROLL, VARIABLE, follow

# The environment for a process that a test stops on purpose, or that must run just as it ships.
REAL_TIME = {VARIABLE: ""}

_HERE = Path(__file__).parent


def passed_on(environment):
    """Return `environment` with sitecustomize.py on its path, whatever else that holds."""
    folders = [*environment.get("PYTHONPATH", "").split(os.pathsep), str(_HERE)]
    return environment | {"PYTHONPATH": os.pathsep.join(dict.fromkeys(filter(None, folders)))}


@contextmanager
def held():
    """Stop the clock, so that the block takes no time however slow it is. It must not sleep."""
    with socket.socket(socket.AF_UNIX) as silent_member:
        silent_member.connect(os.path.join(os.environ[VARIABLE], ROLL))
        yield


@contextmanager
def running():
    """Put this process on a new clock. The keeper ends when this process does."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-S", _HERE / "keeper.py", folder]
        keeper = subprocess.Popen(command, env=passed_on(dict(os.environ)), stdout=subprocess.PIPE)
        with keeper.stdout:
            assert keeper.stdout.readline(), "the keeper of the clock did not start"
        follow(folder)
        with patch.dict(os.environ, passed_on(os.environ | {VARIABLE: folder})):
            yield
