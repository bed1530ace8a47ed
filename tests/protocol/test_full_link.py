"""A fixed code cannot back off, so the user is told when its bytes fill the link."""

import logging

import pytest

from fectunnel.channels import Channel, Independent
from fectunnel.channels.bottleneck import Bottleneck
from fectunnel.lab.virtual import IP_OVERHEAD, lossy_path
from tests.support.virtual import DELAY, connected, stream

SIZE, INTERVAL = 500, 0.02  # 211 kbit/s with IP headers, and 350 under the code


def narrow(rate):
    queue = Bottleneck(rate, 0, seconds=0.2)

    def path(packet, now):
        leaves_at = queue.leaves_at(len(packet) + IP_OVERHEAD, now)
        return [] if leaves_at is None else [leaves_at - now + DELAY]

    return path


def warnings_over(path, caplog):
    tunnel = connected(deadline=0.3)
    tunnel.forward = path
    stream(tunnel, 600, INTERVAL, SIZE)
    assert tunnel.sender_stats.repair_bytes > 0.5 * tunnel.sender_stats.application_bytes
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_full_link_is_named_once_with_the_code_and_its_cost(caplog):
    [warning] = warnings_over(narrow(280e3), caplog)
    assert warning.startswith("the link is full, and code 10,5,2 adds about 55.6%")
    assert "--code" in warning


@pytest.mark.parametrize(
    "path", [narrow(500e3), lossy_path(DELAY, Channel(Independent(0.1), 1))], ids=["wide", "lossy"]
)
def test_a_link_with_room_is_not_called_full(path, caplog):
    assert warnings_over(path, caplog) == []
