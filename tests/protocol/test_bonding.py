"""Unequal and bad links, bonded in virtual time at the default settings."""

from dataclasses import replace
from random import Random
from statistics import median

import pytest

from benchmarks.adaptation.runs import play_on_busy_hosts
from benchmarks.bonding.rows import ROWS
from fectunnel.channels import parse_loss
from fectunnel.channels.delays import parse_delays
from fectunnel.channels.link import Link
from fectunnel.daemons.unused import why_unused
from fectunnel.lab.trials import Trial, parse_traffic
from fectunnel.lab.virtual import VirtualTunnel, lossy_path
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority
from tests.support.virtual import DELAY, NEAR, added_delays, lossy, narrow, stream
from tests.support.virtual_paths import Cable, joined

VOICE = "steady:rate=50pps,size=172"


def trial(links, traffic, seconds, priority=Priority.MAIN, **settings):
    more = [(link, priority) for link in links[1:]]
    return Trial(Settings(**settings), links[0], parse_traffic(traffic), seconds, 1, more)


def bonded(*ways_out):
    """Each way back is clean."""
    tunnel = VirtualTunnel(Settings(), ways_out[0], lossy_path(DELAY))
    for way in ways_out[1:]:
        tunnel.add_link(way, lossy_path(DELAY))
    tunnel.run_for(2)
    return tunnel


@pytest.mark.parametrize(
    "row", ["nearly-dead", "throttled", "policed-4", "policed-6", "three", "shallow"]
)
def test_bad_or_narrow_links_together_leave_next_to_nothing_missing(row):
    outcome = trial(ROWS[row].links, ROWS[row].stream, 12).finish()
    assert outcome.residual_loss < 0.005
    assert outcome.added_share < 0.15


def test_video_nearly_fills_two_narrow_links():
    links = [Link(round_trip=0.04, capacity=2.4e6, queue_time=0.1)]
    links += [Link(round_trip=0.07, capacity=1.6e6, queue_time=0.1)]
    assert trial(links, "video:rate=3Mbit,fps=30", 20, deadline=0.2).finish().residual_loss < 0.03


def test_too_much_for_both_links_still_fills_them():
    row = ROWS["steady-overload"]
    outcome = trial(row.links, row.stream, 5).finish()
    assert 14 * (1 - (outcome.missing - outcome.late) / outcome.datagrams) > 11


def test_load_is_shared_before_a_queue_builds():
    tunnel = bonded(narrow(6e6, 0.1), narrow(6e6, 0.1))
    sent_at = stream(tunnel, 3_000, 1316 * 8 / 10e6, 1316)
    tunnel.run_for(1)
    sending = 1376 * 8 / 6e6
    assert len(tunnel.delivered) == len(sent_at)
    assert median(added_delays(tunnel.delivered, sent_at)) < sending + 0.002


def test_a_path_that_was_too_slow_to_use_is_seen_to_recover():
    tunnel = bonded(narrow(4e6, 0.1), narrow(1e5, 3))
    stream(tunnel, 600, 0.005, 1200)
    model = tunnel.sender.connection.paths[1].model
    assert model.rate == pytest.approx(1e5 / 8, rel=0.3)
    (address,) = tunnel.more_links
    tunnel.more_links[address] = narrow(4e6, 0.1), lossy_path(DELAY)
    stream(tunnel, 6_000, 0.005, 1200)
    assert model.rate == pytest.approx(4e6 / 8, rel=0.3)


def test_a_path_that_stalled_as_it_was_measured_is_soon_measured_again():
    tunnel = bonded(narrow(4e6, 0.1), narrow(2e4, 3))
    stream(tunnel, 600, 0.005, 1200)
    model = tunnel.sender.connection.paths[1].model
    assert model.rate < 4e4 / 8
    (address,) = tunnel.more_links
    tunnel.more_links[address] = narrow(4e6, 0.1), lossy_path(DELAY)
    stream(tunnel, 1_600, 0.005, 1200)
    assert model.rate == pytest.approx(4e6 / 8, rel=0.3)


def test_a_clean_slower_link_beats_one_that_loses_what_cannot_be_repaired():
    links = [Link(parse_loss("iid:10%"), 0.16), Link(round_trip=0.26)]
    alone, together = (trial(each, VOICE, 60).finish() for each in (links[:1], links))
    assert together.paths[1].share > 0.5
    assert together.residual_loss < alone.residual_loss


def test_datagrams_take_both_paths_while_each_is_slow_and_may_stall(tmp_path):
    def link(seed):
        rng, file = Random(seed), tmp_path / f"{seed}.delay"
        delays = [10] + [200 if rng.random() < 0.05 else rng.uniform(55, 75) for _ in range(199)]
        file.write_text("".join(f"{10 + delay:.1f}\n" for delay in delays))
        return Link(delays=parse_delays(f"{file},tick=200ms,round-trip"))

    outcome = trial([link(1), link(2)], "video", 30).finish()
    assert outcome.residual_loss < 0.6 * outcome.bare_loss
    assert 0.3 < outcome.repair_share < 0.55


def test_a_backup_carries_next_to_nothing_on_busy_hosts():
    link = Link(round_trip=NEAR)
    run = trial([link, replace(link, round_trip=0.06)], "video", 30, Priority.BACKUP)
    play_on_busy_hosts(run, 30, seed=1)
    assert run.finish().paths[1].share < 0.01


@pytest.mark.parametrize(
    ("reason", "other"),
    [
        ("spare", Cable()),
        ("slower", Cable(0.05)),
        ("backup", Cable(priority=Priority.BACKUP)),
        ("standby", Cable(priority=Priority.STANDBY)),
    ],
)
def test_an_unused_path_has_a_reason_until_it_takes_over(reason, other):
    def reasons():
        stream(tunnel, 300)
        connection = tunnel.sender.connection
        return [why_unused(path, connection, tunnel.now) for path in connection.paths.values()]

    first = Cable()
    tunnel = joined(first, other)
    assert reasons() == [None, reason]
    first.is_up = False
    assert reasons() == ["down", None]


@pytest.mark.parametrize(
    ("reason", "way"), [("narrow", narrow(1e5, 3)), ("loss", lossy("iid:20%", NEAR / 2))]
)
def test_a_bad_path_is_said_to_be_so(reason, way):
    tunnel = bonded(way, lossy_path(DELAY))
    stream(tunnel, 500, 0.005, 1200)
    connection = tunnel.sender.connection
    assert why_unused(connection.paths[0], connection, tunnel.now) == reason
