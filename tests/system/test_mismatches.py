"""Traffic that cannot be accepted: nothing is delivered, and the log names the cause once."""

import random
import time

import pytest

from fectunnel.protocol.handshake.keys import generate_key
from tests.support.endpoints import Stream

NEXT_VERSION = "from fectunnel.protocol import wire; wire.VERSION += 1"


def assert_named_once(recv, reason, cause):
    recv.wait_for_log(cause)
    recv.wait_for_metric(
        "drops_total", recv.metric("drops_total", reason=reason) + 4, reason=reason
    )
    time.sleep(0.6)  # the counters have been looked at again
    assert recv.log.count(cause) == 1
    assert recv.metric("peers") == recv.metric("datagrams_delivered_total") == 0


@pytest.mark.parametrize(
    ("flags", "reason", "cause"),
    [
        (
            {"key_file": None, "env": {"FECTUNNEL_KEY": generate_key()}},
            "bad_handshake",
            "wrong key",
        ),
        ({"prelude": NEXT_VERSION}, "other_version", "another protocol version"),
    ],
    ids=["key", "version"],
)
def test_a_sender_that_does_not_match(bench, flags, reason, cause):
    target = bench.application()
    recv = bench.recv(target.address)
    send = bench.send(recv.address, **flags)
    with Stream(bench.application(), send.address):
        assert_named_once(recv, reason, cause)
        send.wait_for_log("no answer from .* the same key")
    assert send.log.count("no answer from") == 1
    assert target.received == []


def test_a_strangers_traffic(bench):
    target, stranger = bench.application(), bench.application()
    recv = bench.recv(target.address)
    rng = random.Random(1)
    for _ in range(100):
        stranger.send(rng.randbytes(rng.randrange(1400)), recv.address)
    with Stream(stranger, recv.address):
        assert_named_once(recv, "malformed", "a stranger's traffic")
    assert "wrong key" not in recv.log
    assert target.received == stranger.received == []
