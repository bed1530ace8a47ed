"""Finding the path MTU with no help from ICMP."""

import logging
import random

import pytest

from tests.support.virtual import DELAY, RecordingPath, connected, payloads, stream


def narrow(mtu, loss=0.0):
    rng = random.Random(mtu)
    return lambda packet, _: [DELAY] if len(packet) + 28 <= mtu and rng.random() >= loss else []


@pytest.mark.parametrize("mtu", [576, 700, 1000, 1279, 1280, 1400, 1492, 1499])
def test_a_size_that_passes_is_found_and_logged(mtu, caplog):
    caplog.set_level(logging.INFO)
    tunnel = connected(narrow(mtu), narrow(mtu))
    tunnel.run_for(2)
    sent_at = stream(
        tunnel, 30, size=5000, send=lambda data: (tunnel.send(data), tunnel.reply(data))
    )
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)
    for connection in (tunnel.sender.connection, tunnel.reply_connection):
        assert mtu - 4 <= connection.path.mtu <= mtu
        assert f"up to {connection.path.mtu} bytes" in caplog.text


def test_nothing_is_lost_while_a_path_above_the_starting_size_is_probed():
    tunnel = connected(narrow(1400))
    tunnel.start_sender(tunnel.sender.settings)
    sent_at = stream(tunnel, 300, size=9000)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize("size", [900, 9000])
def test_a_path_that_shrinks_and_grows_again_is_followed(size):
    tunnel = connected()
    stream(tunnel, 300, size=size)
    tunnel.forward = narrow(1100)
    stream(tunnel, 400, size=size)
    sent_at = stream(tunnel, 100, size=size, first=1000)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered)[-100:] == list(sent_at)
    tunnel.forward = RecordingPath()
    stream(tunnel, 310, interval=1, size=size)
    assert tunnel.sender.connection.path.mtu == 1500


def test_ordinary_loss_is_not_taken_for_a_small_mtu():
    tunnel = connected()
    tunnel.forward = narrow(1500, loss=0.1)
    for _ in range(120):
        stream(tunnel, 25, interval=0.02, size=1316)
        assert tunnel.sender.connection.path.mtu == 1500
