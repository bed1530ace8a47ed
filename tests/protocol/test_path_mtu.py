"""Finding the path MTU with no help from ICMP."""

import logging
import random
import re

import pytest

from fectunnel.codes.stream import source_capacity
from fectunnel.protocol import wire
from tests.support.virtual import (
    CODE,
    DELAY,
    RecordingPath,
    adaptive,
    connected,
    payloads,
    play,
    stream,
)


class Narrow:
    def __init__(self, mtu, loss=0.0):
        self.mtu, self.loss = mtu, loss
        self.rng = random.Random(mtu)
        self.largest = 0  # that has passed

    def __call__(self, packet, now):
        if len(packet) + 28 > self.mtu or self.rng.random() < self.loss:
            return []
        self.largest = max(self.largest, len(packet) + 28)
        return [DELAY]


def is_at_full_size(tunnel):
    """Whether a datagram that needs packets of 1,500 bytes under the code goes in one."""
    before = tunnel.sender_stats.sent.data.packets
    room = 1500 - 28 - wire.SEAL_SIZE - wire.WORD.size
    tunnel.send(bytes(source_capacity(CODE, room) - wire.SOURCE_OVERHEAD))
    return tunnel.sender_stats.sent.data.packets == before + 1


@pytest.mark.parametrize("mtu", [576, 700, 1000, 1279, 1280, 1400, 1492, 1499])
def test_a_size_that_passes_is_found_and_logged(mtu, caplog):
    caplog.set_level(logging.INFO)
    tunnel = connected(Narrow(mtu), Narrow(mtu))
    tunnel.run_for(2)
    sent_at = stream(
        tunnel, 30, size=5000, send=lambda data: (tunnel.send(data), tunnel.reply(data))
    )
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == payloads(tunnel.replies) == list(sent_at)
    logged = [int(size) for size in re.findall(r"up to (\d+) bytes", caplog.text)]
    assert len(logged) == 2
    for size in (*logged, tunnel.forward.largest, tunnel.backward.largest):
        assert mtu - 4 <= size <= mtu


def test_nothing_is_lost_while_a_path_above_the_starting_size_is_probed():
    tunnel = connected(Narrow(1400))
    tunnel.start_sender(tunnel.sender.settings)
    sent_at = stream(tunnel, 300, size=9000)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize("size", [900, 9000])
def test_a_path_that_shrinks_and_grows_again_is_followed(size):
    tunnel = connected()
    stream(tunnel, 300, size=size)
    tunnel.forward = Narrow(1100)
    stream(tunnel, 400, size=size)
    sent_at = stream(tunnel, 100, size=size, first=1000)
    tunnel.run_for(1)
    assert payloads(tunnel.delivered)[-100:] == list(sent_at)
    assert not is_at_full_size(tunnel)
    tunnel.forward = RecordingPath()
    stream(tunnel, 310, interval=1, size=size)
    assert is_at_full_size(tunnel)


def test_a_new_address_is_probed_but_one_that_flaps_draws_no_flood():
    tunnel = connected()
    tunnel.run_for(2)
    tunnel.backward = RecordingPath()
    for number in range(300):
        tunnel.sender_address = [b"here", b"there"][number % 2]
        stream(tunnel, 1)
    probes = [packet for _, packet in tunnel.backward.packets if len(packet) > 500]
    assert 0 < len(probes) < 30


def test_ordinary_loss_is_not_taken_for_a_small_mtu():
    tunnel = connected()
    tunnel.forward = Narrow(1500, loss=0.1)
    for _ in range(120):
        stream(tunnel, 25, interval=0.02, size=1316)
        assert is_at_full_size(tunnel)


def test_a_path_that_shrinks_is_soon_followed_though_thin_small_datagrams_still_pass():
    tunnel = adaptive()
    play(tunnel, 3, 0.02, [100])
    tunnel.forward = Narrow(1300)
    for _ in range(5):
        tunnel.send(bytes(1380))
        play(tunnel, 1, 0.02, [100])
    assert tunnel.sender.connection.path.mtu.mtu <= 1300
