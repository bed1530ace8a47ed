"""Repair must not make a full or stalling link worse. A fixed code cannot back off, so it warns."""

import logging
import random

import pytest

from fectunnel.channels.capacity import read_capacity
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.protocol.settings import Settings
from tests.support.virtual import (
    FAR,
    NEAR,
    adaptive,
    connected,
    lossy,
    narrow,
    play,
    policed,
    stream,
)

SIZE, INTERVAL = 500, 0.02  # 211 kbit/s with IP headers, and 350 under the code


def warnings_over(path, caplog):
    tunnel = connected(deadline=0.3)
    tunnel.forward = path
    stream(tunnel, 600, INTERVAL, SIZE)
    assert tunnel.sender_stats.repair_bytes > 0.5 * tunnel.sender_stats.application_bytes
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_full_link_is_named_once_with_the_code_and_its_cost(caplog):
    [warning] = warnings_over(narrow(280e3, 0.2), caplog)
    assert warning.startswith("the link is full, and code 10,5,2 adds about 55.6%")
    assert "--code" in warning


@pytest.mark.parametrize("path", [narrow(500e3, 0.2), lossy("iid:10%")], ids=["wide", "lossy"])
def test_a_link_with_room_is_not_called_full(path, caplog):
    assert warnings_over(path, caplog) == []


either_distance = pytest.mark.parametrize("round_trip", [NEAR, FAR])


def assert_never_worse(link):
    outcome = Trial(Settings(), link, parse_traffic("video"), 30).finish()
    assert outcome.bare_loss > 0.005
    assert outcome.residual_loss < 1.3 * outcome.bare_loss + 0.001
    assert outcome.added_share < 0.1


@either_distance
def test_video_is_no_worse_behind_a_queue_that_its_key_frames_fill(round_trip):
    link = Link(round_trip=round_trip, capacity=2.4e6, queue_time=0.1, clean_for=3)
    assert_never_worse(link)


@either_distance
def test_video_is_no_worse_on_a_link_that_stalls_and_then_delivers_everything(round_trip, tmp_path):
    rng, turns, millisecond = random.Random(1), [], 0
    while millisecond < 30_000:
        millisecond += rng.randrange(60, 200) if rng.random() < 0.003 else 3
        turns.append(millisecond)
    (file := tmp_path / "stalls.mahimahi").write_text("\n".join(map(str, turns)))
    assert_never_worse(Link(round_trip=round_trip, capacity=read_capacity(file)))


@either_distance
@pytest.mark.parametrize(("limited", "depth"), [(narrow, 0.06), (narrow, 0.3), (policed, 0.06)])
def test_it_backs_off_when_its_own_bytes_fill_the_link(round_trip, limited, depth):
    """The traffic fits with a tenth to spare. Some loss of the link's own starts the repair."""
    tunnel = adaptive(round_trip, "iid:5%", overhead=1.0)
    play(tunnel, 2, 0.02)
    tunnel.forward = limited(1.1 * 660 * 8 / 0.02, depth, round_trip)
    play(tunnel, 10, 0.02)
    assert play(tunnel, 60, 0.02).lost < 0.02
    assert play(tunnel, 10, 0.02).repair < 0.15


@either_distance
def test_a_policer_below_the_traffic_itself_draws_no_spiral(round_trip):
    tunnel = adaptive(round_trip)
    tunnel.forward = policed(0.95 * 660 * 8 / 0.01, 0.03, round_trip)
    play(tunnel, 40)
    assert play(tunnel, 10).lost < 1.3 * 0.05


def test_loss_that_is_not_its_own_does_not_make_it_back_off():
    tunnel = adaptive(FAR, "iid:8%")
    play(tunnel, 10)
    assert play(tunnel, 40).lost < 0.01


def test_it_backs_off_at_a_rate_whose_gaps_overflow_a_report():
    batch, tunnel = [300] * 30, adaptive(FAR, "iid:5%", mtu=576)
    play(tunnel, 0.5, 0.0025, batch)
    tunnel.forward = policed(0.97 * 360 * 8 * 12_000, 0.01, FAR)
    assert play(tunnel, 1, 0.0025, batch).repair > 0.1
    play(tunnel, 4, 0.0025, batch)
    assert play(tunnel, 0.5, 0.0025, batch).lost < 1.3 * 0.03
