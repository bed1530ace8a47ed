import pytest

from tests.support.processes import Bench


@pytest.fixture
def bench(tmp_path):
    """Daemons, relays and applications that end with the test. A logged traceback fails it."""
    bench = Bench(tmp_path)
    yield bench
    bench.close()
    for daemon in bench.daemons:
        print(f"--- {daemon.role} ---\n{daemon.log}")  # pytest shows this if the test failed
    assert not [daemon.role for daemon in bench.daemons if "Traceback" in daemon.log]
