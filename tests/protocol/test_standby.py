"""Paths that are kept in reserve, and paths that are new."""

import logging
import re

import pytest

from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel
from fectunnel.protocol.handshake.hello import FEATURES
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature, Priority
from tests.support.virtual import NEAR, added_delays, narrow, payloads, stream
from tests.support.virtual_paths import Cable, both_ways, joined, play


def largest(cable):
    return max(len(packet) for _, packet in cable.forward.packets + cable.backward.packets)


def forget(cable):
    cable.forward.packets.clear()
    cable.backward.packets.clear()


def test_a_standby_carries_nothing_while_another_path_is_full_lossy_or_briefly_out():
    first, standby = (
        Cable(lose=lambda number: number % 7 == 0),
        Cable(0.005, priority=Priority.STANDBY),
    )
    tunnel, sent_at = joined(first, standby), {}
    forget(standby)
    play(tunnel, sent_at, 400)
    first.is_up = False
    play(tunnel, sent_at, 40)
    first.is_up = True
    tunnel.forward, tunnel.backward = narrow(1e6, 1.0), narrow(1e6, 1.0)
    play(tunnel, sent_at, 2_000)
    assert largest(standby) < 40


@pytest.mark.parametrize("deadline", [0.1, 1.0])
def test_a_standby_takes_over_from_a_dead_path_and_hands_back(deadline):
    first, standby = Cable(), Cable(0.03, priority=Priority.STANDBY)
    tunnel, sent_at = joined(first, standby, deadline=deadline), {}
    play(tunnel, sent_at, 200)
    first.is_up = False
    play(tunnel, sent_at, 600)
    first.is_up = True
    play(tunnel, sent_at, 400)
    forget(standby)
    play(tunnel, sent_at, 2_400)
    tunnel.run_for(2)
    assert largest(standby) < 40
    for deliveries in tunnel.delivered, tunnel.replies:
        assert len(sent_at) - len(deliveries) <= 200 * (0.5 + 1.5 * NEAR)


def test_a_standby_waits_for_the_backup_to_fail_too():
    first, backup = Cable(), Cable(priority=Priority.BACKUP)
    standby = Cable(priority=Priority.STANDBY)
    tunnel, sent_at = joined(first, backup, standby), {}
    first.is_up = False
    play(tunnel, sent_at, 400)
    assert not standby.forward.slots + standby.backward.slots
    backup.is_up = False
    play(tunnel, sent_at, 400)
    tunnel.run_for(1)
    assert (
        payloads(tunnel.delivered)[-200:] == payloads(tunnel.replies)[-200:] == list(sent_at)[-200:]
    )


def test_a_standby_costs_what_the_log_says(caplog):
    caplog.set_level(logging.INFO)
    standby = Cable(0.3, priority=Priority.STANDBY)
    tunnel = joined(Cable(), standby)
    tunnel.run_for(10)
    forget(standby)
    stream(tunnel, 6_000, 0.1, send=both_ways(tunnel))
    packets = standby.forward.packets + standby.backward.packets
    megabytes = (standby.bytes + IP_OVERHEAD * len(packets)) * 86_400 / 600 / 1e6
    (said,) = re.findall(r"probes cost about (\S+) MB a day", caplog.text)
    assert 0.85 * float(said) < megabytes <= float(said)


def test_one_lost_probe_does_not_fail_a_standby(caplog):
    standby = Cable(priority=Priority.STANDBY)
    tunnel = joined(Cable(), standby)
    forget(standby)
    standby.is_up = False
    while not standby.forward.packets:
        tunnel.run_for(0.01)
    standby.is_up = True
    tunnel.run_for(5)
    assert "has failed" not in caplog.text


def test_an_older_far_end_is_told_of_a_backup_and_the_log_warns(caplog):
    tunnel = VirtualTunnel(Settings(), *Cable().directions())
    tunnel.start_receiver(Choices(), features=FEATURES & ~Feature.STANDBY)
    tunnel.add_link(*Cable().directions(), Priority.STANDBY)
    tunnel.run_for(3)
    assert tunnel.reply_connection.paths[1].priority is Priority.BACKUP
    assert caplog.text.count("too old for standby") == 1


@pytest.mark.parametrize("priority", [Priority.BACKUP, Priority.STANDBY])
@pytest.mark.parametrize(("delay", "other_delay"), [(0.02, 0.3), (0.3, 0.02)])
def test_an_idle_path_adds_no_wait(priority, delay, other_delay):
    def late(*others):
        first, sent_at = Cable(delay), {}
        tunnel = joined(first, *others)
        for _ in range(8):
            sent_at |= stream(tunnel, 142, 0.02, 172, len(sent_at))
            first.is_up = False
            sent_at |= stream(tunnel, 8, 0.02, 172, len(sent_at))
            first.is_up = True
        return sum(each > 0.1 + delay - 0.02 for each in added_delays(tunnel.delivered, sent_at))

    assert late(Cable(other_delay, priority=priority)) <= late()


@pytest.mark.parametrize("priority", [Priority.MAIN, Priority.BACKUP])
@pytest.mark.parametrize("outage", [8, 15])
def test_a_far_slower_path_loses_nothing_more_in_short_outages(priority, outage):
    def missing(*others):
        first, sent_at = Cable(), {}
        tunnel = joined(first, *others)
        for count in [142, outage] * 8 + [50]:
            first.is_up = count != outage
            sent_at |= stream(tunnel, count, 0.02, 172, len(sent_at))
        tunnel.run_for(1)
        return len(sent_at) - sum(each <= 0.1 for each in added_delays(tunnel.delivered, sent_at))

    assert missing(Cable(0.3, priority=priority)) <= missing()


def test_a_new_path_with_a_long_round_trip_is_never_taken_for_dead(caplog):
    tunnel, sent_at = joined(Cable()), {}
    tunnel.add_link(*Cable(0.31).directions())
    play(tunnel, sent_at, 800)
    assert not caplog.records
    assert tunnel.sender.connection.paths[1].model.losses.worst(tunnel.now) == 0


def test_the_log_says_that_a_path_must_work_both_ways(caplog):
    tunnel = joined(Cable())
    tunnel.add_link(Cable().forward, lambda *_: ())
    tunnel.run_for(4)
    assert "path 1 does not answer (it must work in both directions)" in caplog.text
