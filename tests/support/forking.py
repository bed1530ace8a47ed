"""Starts `fectunnel` by forking a process that has done the imports, which are most of a start."""

import multiprocessing
import os
import sys
from contextlib import suppress

from fectunnel.cli import main
from tests.support import namespaces

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *("fectunnel.cli.send", "fectunnel.cli.recv", "fectunnel.cli.emulate"),
        *("fectunnel.daemons.metrics", "fectunnel.daemons.metrics_server"),
        __name__,
    ]
)


def _run(arguments, env, log_path, namespace):
    namespaces.enter(namespace)
    with open(log_path, "ab") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    os.environ.clear()
    os.environ.update(env)
    sys.exit(main(arguments))


class Forked:
    """Has as much of subprocess.Popen as the tests use."""

    def __init__(self, arguments, env, log_path):
        job = arguments, env, log_path, namespaces.current()
        self._process = _CONTEXT.Process(target=_run, args=job, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):  # it has just ended
                os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        assert self.poll() is not None, f"it still runs after {timeout:g} s"
        return self.poll()
