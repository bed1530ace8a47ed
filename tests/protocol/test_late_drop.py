"""`--late drop` keeps our own queue short, and does little harm behind someone else's."""

from dataclasses import replace
from random import Random

import pytest

from benchmarks.sweep import situations
from benchmarks.sweep.play import Run
from fectunnel import limits
from fectunnel.channels import parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature, Priority
from tests.support.virtual import NEAR, adaptive, added_delays, datagram, lossy, narrow, stream

DROP = Settings(late="drop")
OVERLOADED = Link(round_trip=NEAR, capacity=2.1e6 / 1.3, queue_time=0.6)


def video(settings, link, *more):
    return Trial(settings, link, parse_traffic("video"), 30, more_links=more).finish()


def test_by_default_nothing_is_dropped_and_nearly_all_is_late():
    outcome = video(Settings(), OVERLOADED)
    assert outcome.dropped == 0
    assert outcome.residual_loss > 0.95


@pytest.mark.parametrize(
    "change", [{}, {"round_trip": 0.3}, {"jitter": 0.01}, {"loss": parse_loss("iid:2%")}], ids=str
)
def test_of_video_at_130_percent_little_more_than_the_excess_is_missing(change):
    outcome = video(DROP, replace(OVERLOADED, **change))
    assert outcome.residual_loss < 0.3
    assert outcome.dropped > 0.2 * outcome.datagrams


@pytest.mark.parametrize("more", [{"resend": False}, {"code": Code(10, 1, 1)}], ids=str)
def test_it_needs_no_retransmission(more):
    assert video(replace(DROP, **more), OVERLOADED).residual_loss < 0.4


def test_two_narrow_links_are_both_filled():
    half = replace(OVERLOADED, capacity=OVERLOADED.capacity / 2)
    assert video(DROP, half, (replace(half, round_trip=0.07), Priority.MAIN)).residual_loss < 0.3


def test_a_backup_takes_the_excess_before_any_is_dropped():
    outcome = video(DROP, OVERLOADED, (Link(round_trip=0.08), Priority.BACKUP))
    assert outcome.dropped < 0.005 * outcome.datagrams


def test_outages_and_jitter_on_a_wide_link_cause_no_drop():
    outages = parse_loss("ge:alpha=0.004,beta=0.07,eps=0,tick=10ms")
    link = Link(round_trip=NEAR, capacity=20e6, outages=outages, jitter=0.01)
    assert video(DROP, link).dropped == 0


@pytest.mark.parametrize("flow", [0, 1], ids=["in the transfer's flow", "in its own"])
@pytest.mark.parametrize("is_reply", [False, True])
def test_a_call_survives_beside_a_transfer(flow, is_reply):
    tunnel, call = adaptive(late="drop"), {}
    setattr(tunnel, "backward" if is_reply else "forward", narrow(4e6, 0.6))
    send = tunnel.reply if is_reply else tunnel.send
    for number in range(500):
        for _ in range(10):
            send(bytes(1424))
            tunnel.run_for(0.002)
        call[datagram(number, 204)] = tunnel.now
        send(datagram(number, 204), flow=flow)
    tunnel.run_for(1)
    came = [each for each in (*tunnel.replies, *tunnel.delivered) if each.datagram in call]
    assert len(came) == len(call)
    assert max(added_delays(came[50:], call)) < 0.1
    stats = tunnel.receiver_stats if is_reply else tunnel.sender_stats
    assert stats.taken + stats.drops["would_be_late"] == 500 * 11
    assert stats.taken > 500 + 0.9 * 10 * (4e6 / 8 - 50 * 264) / 1484


def test_the_queue_that_it_keeps_is_never_taken_for_the_route():
    tunnel = adaptive(late="drop")
    tunnel.forward = narrow(50 * 1260 * 8 / 1.3, 2.0)
    stream(tunnel, 50 * 290, 0.02, 1200)
    tunnel.delivered.clear()
    sent_at = stream(tunnel, 500, 0.02, 1200, first=50 * 290)
    came = [each for each in tunnel.delivered if each.datagram in sent_at]
    assert len(came) > 300
    assert max(added_delays(came, sent_at)) < 0.1


def test_a_slower_route_is_not_taken_for_that_queue():
    tunnel = adaptive(late="drop")
    tunnel.forward = narrow(100 * 1260 * 8 / 1.3, 1.0)
    stream(tunnel, 2000, 0.01, 1200)
    tunnel.forward, before = narrow(10e6, 1.0, 0.4), tunnel.sender_stats.drops["would_be_late"]
    stream(tunnel, 2000, 0.01, 1200)
    assert tunnel.sender_stats.drops["would_be_late"] - before < 100


def test_early_bursts_and_lost_pings_do_not_switch_it_off():
    for seed in range(20):
        tunnel, link, rng = adaptive(late="drop"), narrow(1.5e6, 0.6), Random(seed)
        tunnel.forward = lambda *sent, link=link, rng=rng: link(*sent) * (rng.random() > 0.05)
        tunnel.backward = lossy("iid:5%", seed=seed)
        for _ in range(2):
            tunnel.send(*[bytes(1200)] * 30)
            tunnel.run_for(0.5)
        stream(tunnel, 600, 0.005, 1200)
        assert tunnel.sender.connection.path.model.queue < 0.1, seed


def test_the_far_end_can_decline_to_drop_its_replies():
    tunnel = adaptive(late="drop", choices=Choices(late="deliver"))
    tunnel.backward = narrow(1e6, 0.6)
    stream(tunnel, 300, 0.005, 1200, send=tunnel.reply)
    assert not tunnel.receiver_stats.drops["would_be_late"]


def test_it_works_with_a_peer_that_has_no_features():
    tunnel = adaptive(late="drop", features=Feature(0))
    tunnel.forward = narrow(200 * 1268 * 8 / 1.3, 0.6)
    stream(tunnel, 1000, 0.005, 1200)
    sent_at = stream(tunnel, 2000, 0.005, 1200, first=1000)
    delays = added_delays([each for each in tunnel.delivered if each.datagram in sent_at], sent_at)
    assert sum(delay <= 0.1 for delay in delays) > 0.65 * len(sent_at)


def test_more_flows_than_are_weighed_still_keep_the_queue_short(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WEIGHED_FLOWS", 4)
    tunnel = adaptive(late="drop")
    tunnel.forward = narrow(1.5e6, 0.6)
    for flow in range(1000):
        tunnel.send(bytes(1200), flow=flow)
        tunnel.run_for(0.005)
    assert tunnel.sender.connection.path.model.queue < 0.1


@pytest.mark.parametrize(("queue", "period"), [(0.12, 3), (0.6, 2), (0.6, 10), (2, 5)])
@pytest.mark.parametrize(("kind", "rate", "size"), [("steady", 50, 172), ("video", 210, 1200)])
def test_behind_someone_elses_queue_it_loses_at_most_two_points_more(
    kind, rate, size, queue, period, monkeypatch
):
    monkeypatch.setattr(situations, "_CALM_RUN", 60)
    link = situations.Link(NEAR, 4, queue, rival=period)
    situation = situations.Situation(
        1, DROP, situations.Traffic(kind, rate, size, "out"), (link,), None
    )
    dropping, delivering = (Run(situation, each).play().whole for each in (DROP, Settings()))
    assert delivering.missing > 0.3 * delivering.sent
    assert dropping.lost <= delivering.lost + 0.02 * delivering.sent
