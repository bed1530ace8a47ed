"""The tools that keep the tests honest: their clock, the pauses, and the ban on skips."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests import pauses
from tests.support import clock
from tests.support.waiting import PATIENCE, wait_for

ROOT = Path(__file__).parents[1]
TELL_THE_TIME = "import time\nwhile True: input(); print(time.monotonic(), flush=True)"


@pytest.fixture
def start():
    def start(*command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = cleanup.enter_context(subprocess.Popen(command, text=True, **pipes))
        cleanup.callback(process.kill)
        return process

    with ExitStack() as cleanup:
        yield start


@pytest.mark.parametrize("ending", [signal.SIGCONT, signal.SIGKILL], ids=["resumed", "killed"])
def test_processes_share_a_clock_that_stands_still_while_one_is_stopped(start, ending):
    def ask(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    stalling, other = (start(sys.executable, "-c", TELL_THE_TIME) for _ in range(2))
    before = ask(stalling)
    assert before <= ask(other) <= time.monotonic()
    stalling.send_signal(signal.SIGSTOP)
    os.waitpid(stalling.pid, os.WUNTRACED)
    stopped_at = time.monotonic()
    threading.Event().wait(0.4)  # in real time
    assert stopped_at <= ask(other) <= time.monotonic() < stopped_at + 0.11
    stalling.send_signal(ending)
    time.sleep(0.15)
    assert ask(other) >= stopped_at + 0.15


def test_a_test_can_hold_the_clock():
    with clock.held():
        held_at = time.monotonic()
        threading.Event().wait(0.3)
        assert time.monotonic() < held_at + 0.11


@pytest.mark.skipif(sys.platform != "linux", reason="the pauses need Linux")
def test_only_descendants_are_paused_and_an_interruption_resumes_them(start):
    def is_stopped(pid):
        return pauses.status(pid)["State"] == "T"

    bystander = start("sleep", "170")
    flags = "--every", "0.01", "--longest", "1e9"
    pauser = start(
        sys.executable, pauses.__file__, *flags, "--", "sh", "-c", "sleep 170 & echo $!; wait"
    )
    descendant = int(pauser.stdout.readline())
    try:
        wait_for(lambda: is_stopped(descendant), "a pause")
        time.sleep(0.2)
        # The whole suite may be running under pauses, so no state is sure to hold at once.
        wait_for(lambda: not is_stopped(bystander.pid), "the bystander to run")
        pauser.terminate()
        assert pauser.wait(PATIENCE) == 128 + signal.SIGTERM
        wait_for(lambda: not is_stopped(descendant), "the pause to end")
        assert re.match(r"\d+ pauses with seed 1", pauser.stdout.readline())
    finally:
        os.kill(descendant, signal.SIGKILL)


def test_the_ban_on_skips_fails_each_kind_and_names_its_reason(tmp_path):
    sources = {
        "module": "pytest.importorskip('no_such_program')",
        "mark": "@pytest.mark.skip(reason='no root')\ndef test(): pass",
        "call": "def test(): pytest.skip('no namespaces')",
        "sound": "def test(): pass",
    }
    for name, source in sources.items():
        (tmp_path / f"test_{name}.py").write_text(f"import pytest\n{source}")
    flags = "-p", "tests.support.no_skips", "--continue-on-collection-errors"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *flags],
        cwd=tmp_path,
        env={"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert "1 failed, 1 passed, 2 errors" in done.stdout
    for reason in ("no_such_program", "no root", "no namespaces"):
        assert re.search(f"No test may be skipped here.*{reason}", done.stdout)
