"""Paced release, and how fast a backlog leaves."""

import logging
import random
from itertools import pairwise

import pytest

from fectunnel.channels import Channel, Independent
from fectunnel.lab.virtual import lossy_path
from fectunnel.protocol import wire
from fectunnel.protocol.playout import Playout
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature
from tests.support.virtual import (
    DELAY,
    RecordingPath,
    added_delays,
    connected,
    narrow,
    payloads,
    stream,
)

TICKS = 0.0006  # of both clocks
MPEG_TS = {"interval": 1316 * 8 / 4e6, "size": 1316}


def paced(forward=None, **settings):
    return connected(forward, code=None, release="paced", **settings)


def most_within(deliveries, seconds):
    times, first, most = [delivery.time for delivery in deliveries], 0, 0
    for last, time in enumerate(times):
        while time - times[first] > seconds:
            first += 1
        most = max(most, last - first + 1)
    return most


@pytest.mark.parametrize("size", [0, 172, 9000])
def test_each_datagram_leaves_one_deadline_late(size):
    tunnel = paced()
    sent_at = []
    for gap in [0.001, 0.03, 0.3, 0.007, 2.0] * 4:
        sent_at.append(tunnel.now)
        tunnel.send(bytes(size))
        tunnel.run_for(gap)
    delays = [each.time - at - DELAY for each, at in zip(tunnel.delivered, sent_at, strict=True)]
    assert delays == pytest.approx([0.1] * 20, abs=TICKS)


def test_repairs_and_jitter_do_not_show_to_a_decoder_with_a_small_buffer():
    tunnel, rng, loss = paced(), random.Random(1), Channel(Independent(0.02), 1)
    tunnel.forward = lambda _, now: () if loss.drops(now) else (DELAY + rng.random() * 0.01,)
    sent_at = stream(tunnel, 3000, **MPEG_TS)
    tunnel.run_for(1)
    arrived = payloads(tunnel.delivered)
    assert arrived == sorted(arrived)
    assert len(arrived) > 2990
    assert tunnel.receiver_stats.repaired > 30
    delays = sorted(added_delays(tunnel.delivered, sent_at))
    assert delays[-30] - delays[30] < 0.003
    assert most_within(tunnel.delivered, 0.005) <= 4


@pytest.mark.parametrize("change", [0.15, 0.04, -0.05, -0.15])
def test_a_lasting_change_of_delay_is_followed_without_a_burst(change):
    tunnel = paced(RecordingPath(delay=0.2))
    stream(tunnel, 300)
    # A path that gets quicker does not overtake itself.
    for step in range(1, 31):
        tunnel.forward.delay = 0.2 + change * step / 30
        stream(tunnel, 1, first=299 + step)
    sent_at = stream(tunnel, 1700, first=330)
    tunnel.run_for(1)
    assert len(tunnel.delivered) == 2030
    gaps = [later.time - earlier.time for earlier, later in pairwise(tunnel.delivered)]
    assert min(gaps) > 0.009
    (delay,) = added_delays(tunnel.delivered[-1:], sent_at)
    assert delay + DELAY == pytest.approx(0.3 + change, abs=0.01)


def test_a_queue_that_has_gone_leaves_no_delay_behind():
    tunnel = paced()
    stream(tunnel, 500)
    tunnel.forward = narrow(100 * 160 * 8 / 1.1, 5.0)
    stream(tunnel, 1500, first=500)
    tunnel.run_for(3)
    tunnel.forward = RecordingPath()
    tunnel.delivered.clear()
    sent_at = stream(tunnel, 100, first=2000)
    tunnel.run_for(1)
    assert added_delays(tunnel.delivered, sent_at) == pytest.approx([0.1] * 100, abs=0.03)


@pytest.mark.parametrize("drift", [100e-6, -100e-6])
def test_clocks_that_differ_are_followed_for_a_day(drift):
    playout, rng, errors, rates = Playout(), random.Random(2), [], set()
    for second in range(86_400):
        transit = (60_000 / wire.CLOCK_HZ + drift * second) * wire.CLOCK_HZ
        playout.note(int(transit + rng.random() * 8) & 0xFFFF, 0.1, second)
        errors.append(playout.offset - (transit - 2**16) / wire.CLOCK_HZ)  # it counts from zero
        rates.add(abs(playout.rate))
    assert -0.012 < min(errors) <= max(errors) < 0.032
    assert max(rates) <= 2 * abs(drift)


def test_a_receiver_with_a_fast_clock_keeps_the_delay():
    """Seen from the receiver, drift is a path that gets ever slower."""
    tunnel = paced()
    started = tunnel.now
    tunnel.forward = lambda _, now: (DELAY + 100e-6 * (now - started),)
    sent_at = stream(tunnel, 4000, interval=0.5)
    tunnel.run_for(1)
    delays = added_delays(tunnel.delivered, sent_at)
    waits = [delay - 100e-6 * 0.5 * number for number, delay in enumerate(delays)]
    assert len(waits) == 4000
    assert 0.088 < min(waits) <= max(waits) < 0.102


def test_what_waits_is_bounded():
    tunnel = paced(deadline=5.0, mtu=9216)
    for _ in range(500):
        tunnel.send(*[bytes(9000)] * 10)
        tunnel.run_for(0.001)
    tunnel.run_for(0.1)
    assert 5000 - len(tunnel.delivered) == (32 << 20) // 9000
    tunnel.run_for(6)
    assert len(tunnel.delivered) == 5000


@pytest.mark.parametrize(("before", "after"), [("ordered", "paced"), ("paced", "immediate")])
def test_the_mode_can_change_while_datagrams_wait(before, after):
    tunnel = connected(RecordingPath(range(3, 40).__contains__), release=before, deadline=2.0)
    stream(tunnel, 45)
    tunnel.receiver.choices = Choices(release=after)
    tunnel.run_for(8)
    assert len(tunnel.delivered) == 8


def test_a_peer_without_paced_release_is_reported_once(caplog):
    tunnel = paced()
    tunnel.start_receiver(Choices(), features=Feature(0))
    with caplog.at_level(logging.WARNING):
        stream(tunnel, 200)
        tunnel.sender.configure(Settings(release="paced", deadline=0.2), tunnel.now)
        stream(tunnel, 100)
    assert caplog.text.count("too old for paced release") == 1


def test_ordered_release_lets_a_backlog_out_at_a_pace_that_a_socket_can_take():
    tunnel = connected(code=None, overhead=0.0)
    tunnel.forward = RecordingPath({5}.__contains__)
    stream(tunnel, 1000, interval=0.0002, size=1316)
    tunnel.forward = lossy_path(DELAY)
    tunnel.run_for(1)
    assert len(tunnel.delivered) == 999
    assert payloads(tunnel.delivered) == sorted(payloads(tunnel.delivered))
    assert 30 < most_within(tunnel.delivered, 0.0009) < 90  # which fill a default buffer
