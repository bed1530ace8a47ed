import gc
import logging
import os
import sys
from contextlib import closing, nullcontext
from itertools import count

import hypothesis
import pytest

from tests.support import clock
from tests.support.in_process import InProcess
from tests.support.namespaces import Namespace, unavailable
from tests.support.processes import Bench

# Both of these would fail a test because the machine stalled.
hypothesis.settings.register_profile(
    "any speed", deadline=None, suppress_health_check=[hypothesis.HealthCheck.too_slow]
)
hypothesis.settings.load_profile("any speed")


def pytest_configure():
    # Many container images turn bytecode off, and each of the hundreds of processes that the
    # tests start would then compile the package again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.dont_write_bytecode = False
    gc.disable()


def pytest_collection_finish():
    # What was imported stays, and to search it for garbage again and again is slow.
    gc.freeze()
    gc.enable()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return 2 * (os.cpu_count() or 1)  # many tests only wait


@pytest.fixture(scope="session", autouse=True)
def _own_clock():
    with clock.running():
        yield


@pytest.fixture(scope="session")
def own_loopback():
    """A daemon goes on sending to a port that its peer has left, and the kernel may give that
    port to a test which runs beside it. So as root, each worker has a namespace to enter."""
    if unavailable():
        yield nullcontext
    else:
        with closing(Namespace()) as namespace:
            yield namespace.entered


@pytest.fixture(autouse=True)
def _on_own_loopback(own_loopback):
    """Fixtures of a wider scope are made outside, unless they enter it themselves."""
    with own_loopback():
        yield


@pytest.fixture(autouse=True)
def _own_log_level():
    """A command that is run in this process raises it, and later tests would collect its lines."""
    level = logging.getLogger().level
    yield
    logging.getLogger().setLevel(level)


@pytest.fixture
def steady_cpu(monkeypatch):
    """How much a plan simulates depends on its CPU time, so each reading of that adds 20 ms."""
    monkeypatch.setattr("fectunnel.lab.planning.trials.process_time", count(step=0.02).__next__)


@pytest.fixture
def bench(tmp_path):
    """Daemons, relays and applications that end with the test. A logged traceback fails it."""
    bench = Bench(tmp_path, may_fork=True)
    yield bench
    bench.close()
    for daemon in bench.daemons:
        print(f"--- {daemon.role} ---\n{daemon.log}")  # pytest shows this if the test failed
    assert not [daemon.role for daemon in bench.daemons if "Traceback" in daemon.log]


@pytest.fixture
def in_process(caplog):
    """Daemons in this process, where a test can take turns with them. A logged error fails it."""
    caplog.set_level(logging.INFO)
    with closing(InProcess()) as daemons:
        yield daemons
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


@pytest.fixture
def namespace():
    """Runs the test, and all that it starts, in a network namespace that has only loopback."""
    if reason := unavailable():
        pytest.skip(reason)
    with closing(Namespace()) as namespace, namespace.entered():
        yield namespace
