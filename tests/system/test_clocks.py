"""A wall clock that steps, and a process that is paused."""

import signal
import time
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from tests.support.clock import REAL_TIME
from tests.support.endpoints import Stream, echo, numbers
from tests.support.waiting import wait_for

BATCH = 32
LIBFAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


@pytest.mark.skipif(LIBFAKETIME is None, reason="needs libfaketime")
def test_steps_of_the_wall_clock_have_no_effect(bench, tmp_path):
    offset = tmp_path / "offset"

    def step_to(text):
        (tmp_path / "next").write_text(text)
        (tmp_path / "next").replace(offset)

    def logged_time_is_off_by(daemon, hours):
        logged = datetime.fromisoformat(daemon.log.splitlines()[-1].split()[0])
        error = logged - datetime.now(logged.tzinfo) - timedelta(hours=hours)
        return abs(error) < timedelta(minutes=5)

    step_to("+0")
    env = {
        "LD_PRELOAD": str(LIBFAKETIME),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    flags = {"env": env, "status_interval": "1s"}
    tunnel = bench.tunnel(send=flags, recv=flags, reply=echo)
    with Stream(tunnel.client, tunnel.send.address) as stream:
        for hours in (1, -1):
            step_to(f"{hours:+}h")
            for daemon in (tunnel.send, tunnel.recv):
                wait_for(lambda d=daemon, h=hours: logged_time_is_off_by(d, h), "the step")
            stream.wait_at(tunnel.client, 5)
    count = len(stream.sent_at)
    assert numbers(tunnel.client.wait_for(count)) == list(range(count))
    assert len(set(tunnel.target.sources)) == 1


@pytest.mark.parametrize("role", ["send", "recv"])
def test_a_pause_is_not_followed_by_a_flood(bench, role):
    flags = {"send": {"deadline": "200ms"}, "recv": {}}
    flags[role]["env"] = REAL_TIME
    tunnel = bench.tunnel(**flags, reply=echo)
    paused = getattr(tunnel, role)
    with Stream(tunnel.client, tunnel.send.address) as stream:
        stream.wait_at(tunnel.client, 5)
        paused.process.send_signal(signal.SIGSTOP)
        # A stop between reading the clock and the socket lets one batch through.
        batch_sent = len(stream.sent_at) + BATCH
        wait_for(lambda: len(stream.sent_at) > batch_sent, "a batch to queue up")
        first = len(stream.sent_at)
        time.sleep(1.0)
        stale = range(first, len(stream.sent_at))
        time.sleep(0.5)
        paused.process.send_signal(signal.SIGCONT)
        stream.wait_at(tunnel.client, 10)
    arrived = numbers(tunnel.target.received)
    assert arrived == sorted(set(arrived))
    assert not set(arrived) & set(stale)
    assert paused.metric("drops_total", reason="stale") >= len(stale) > 0
    assert len(set(tunnel.target.sources)) == 1
