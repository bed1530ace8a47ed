"""The speed benchmark compares us with the release itself."""

import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from benchmarks.speed.load import Traffic
from benchmarks.speed.release import VERSION, prepare, released
from benchmarks.speed.subjects import fectunnel
from benchmarks.speed.tunnel import Tunnel
from tests.compat.versions import only


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
@only(VERSION)
def test_the_release_rows_run_the_released_code(release):
    with ExitStack() as cleanup:
        tunnel = Tunnel(cleanup, prepare(released(fectunnel("fectunnel"))), Traffic())
        tunnel.start()
        tunnel.wait_until_it_carries()
        for process in tunnel.processes:
            mapped = Path(f"/proc/{process.pid}/maps").read_text()
            assert f"{release.packages.resolve()}/fectunnel/_native" in mapped
