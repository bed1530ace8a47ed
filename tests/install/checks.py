"""What check.sh runs on the oldest Python, with the wheel that the newest built."""

import gc
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.ciphers import AES, CHACHA, WITHOUT_AES
from tests.support.processes import CODE
from tests.support.relay import bursts, drop_numbered
from tests.support.virtual import NEAR, adaptive, play
from tests.system.test_ffmpeg import clean_hashes, clip, frame_hashes, muxer, stream  # noqa: F401


def test_a_long_run_uses_up_no_references_to_constants():
    """Python 3.11 aborts once those to None run out. This tunnel runs for ten virtual minutes."""
    tunnel = adaptive(NEAR, "iid:5%")
    gc.collect()  # or other tests' garbage would give references back meanwhile
    before = [sys.getrefcount(each) for each in (None, True, False)]
    for _ in range(60):
        play(tunnel, 10, 0.02, [100])
        after = [sys.getrefcount(each) for each in (None, True, False)]
        assert max(old - new for old, new in zip(before, after, strict=True)) < 1_000
    assert tunnel.receiver_stats.repaired > 1_000


@pytest.mark.parametrize(("cipher", "env"), [(AES, {}), (CHACHA, WITHOUT_AES)], ids=[AES, CHACHA])
def test_video_crosses_a_lossy_link(bench, clip, muxer, clean_hashes, cipher, env):  # noqa: F811
    flags = {"env": env}
    tunnel = bench.tunnel(send=flags, recv=flags, forward=drop_numbered(bursts(CODE)))
    datagrams = stream(clip, muxer, tunnel.send.address, tunnel.target)
    assert frame_hashes(muxer, datagrams) == clean_hashes
    assert tunnel.recv.metric("datagrams_repaired_total") > len(datagrams) / 10
    for daemon in (tunnel.send, tunnel.recv):
        assert daemon.wait_for_log(f"{AES}|{CHACHA}")[0] == cipher
        mapped = Path(f"/proc/{daemon.process.pid}/maps").read_text()
        assert f"{Path(sysconfig.get_path('platlib')).resolve()}/fectunnel/_native" in mapped
        assert daemon.stop() == 0
