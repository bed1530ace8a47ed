"""The tunnel choosing its own repair, judged by what it leaves and what it spends."""

import itertools
import random
from functools import partialmethod

import pytest

from fectunnel.channels import parse_loss
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel, lossy_path
from fectunnel.protocol.repair.budget import ALLOWANCE, AVERAGING_TIME
from fectunnel.protocol.settings import Choices, Settings
from fectunnel.protocol.wire import Feature
from tests.support.relay import is_slot
from tests.support.virtual import FAR, NEAR, RecordingPath, adaptive, lossy, payloads, play, stream

either_distance = pytest.mark.parametrize("round_trip", [NEAR, FAR])


@either_distance
@pytest.mark.parametrize("traffic", ["voice", "video", "game"])
def test_a_clean_link_spends_nothing(round_trip, traffic):
    outcome = Trial(Settings(), Link(round_trip=round_trip), parse_traffic(traffic), 10).finish()
    assert (outcome.missing, outcome.repair_share) == (0, 0)


def test_jitter_without_loss_is_treated_as_a_clean_link():
    link = Link(round_trip=0.2, jitter=0.01, reverse_jitter=0.01)
    outcome = Trial(Settings(), link, parse_traffic("steady:rate=200pps,size=600"), 20).finish()
    assert outcome.missing == 0
    assert outcome.repair_share < 0.06


def test_it_goes_over_to_coding_and_back_as_the_round_trip_changes():
    tunnel = adaptive()
    for round_trip, settling in ((NEAR, 3), (FAR, 12), (NEAR, 14)):
        tunnel.forward, tunnel.backward = lossy("iid:3%", round_trip), lossy_path(round_trip / 2)
        play(tunnel, settling)
        spell = play(tunnel, 10)
        assert spell.lost < 0.005
        if round_trip == NEAR:
            assert spell.copies > 0.02
            assert spell.repair < 0.15
        else:
            assert spell.copies == 0
            assert spell.repair > 0.15


def test_near_the_boundary_heavy_loss_gets_both_copies_and_mixes():
    def spell(**settings):
        tunnel = adaptive(0.08, "iid:15%", **settings)
        play(tunnel, 3)
        return play(tunnel, 20)

    both = spell()
    assert min(both.copies, both.mixes) > 0.05
    assert both.lost < spell(resend=False).lost


def test_the_first_loss_after_a_calm_protects_what_follows_a_round_trip_later():
    tunnel = adaptive(FAR)
    play(tunnel, 20)
    tunnel.forward = RecordingPath({0, 25, 26, 27}.__contains__, FAR / 2)
    sent = list(stream(tunnel, 60, size=600))
    tunnel.run_for(0.3)
    assert payloads(tunnel.delivered)[-59:] == sent[1:]


@pytest.mark.parametrize("rate", [140, 175])
def test_loss_at_a_round_period_does_not_fall_on_one_lane_of_a_code(rate):
    slots = itertools.count(1)
    tunnel = VirtualTunnel(Settings(deadline=1.0), lossy_path(0.01), lossy_path(0.01))
    tunnel.start_receiver(Choices(), features=Feature(0))
    tunnel.run_for(1)
    tunnel.forward = lambda packet, _: () if is_slot(packet) and next(slots) % 10 == 0 else (0.01,)
    stream(tunnel, 8 * rate, interval=1 / rate, size=300)
    sent = stream(tunnel, 2 * rate, interval=1 / rate, size=300, first=8 * rate)
    tunnel.run_for(2)
    assert payloads(tunnel.delivered)[-len(sent) :] == list(sent)


def test_it_stops_spending_when_loss_has_stopped():
    tunnel = adaptive(FAR, "iid:5%")
    assert play(tunnel, 10, 0.02).repair > 0.3
    tunnel.forward = lossy_path(FAR / 2)
    play(tunnel, 60, 0.02)
    assert play(tunnel, 5, 0.02).repair < 0.06


def test_reports_get_through_loss_on_the_way_back():
    tunnel = adaptive(FAR, "iid:5%")
    tunnel.backward = lossy("iid:50%", FAR, seed=2)
    play(tunnel, 5)
    assert play(tunnel, 20).lost < 0.005


def test_each_direction_spends_only_on_its_own_loss():
    tunnel = adaptive(FAR, "iid:5%")
    stream(tunnel, 1000, size=600, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    assert tunnel.sender_stats.repair_bytes > 0.2 * tunnel.sender_stats.application_bytes
    assert tunnel.receiver_stats.repair_bytes < 0.05 * tunnel.receiver_stats.application_bytes


@either_distance
@pytest.mark.parametrize("overhead", [0, 0.1, 0.5])
@pytest.mark.parametrize(("interval", "size"), [(0.02, 600), (0.07, 60)])
def test_the_budget_holds_on_the_bytes_that_reach_the_wire(round_trip, overhead, interval, size):
    rng, tunnel = random.Random(5), adaptive(round_trip, overhead=overhead)
    tunnel.forward = path = RecordingPath(lambda _: rng.random() < 0.4, round_trip / 2)
    spell = play(tunnel, 30, interval, [size])
    count, allowed = round(30 / interval), ALLOWANCE * (1 + 30 / AVERAGING_TIME)
    on_wire = sum(len(packet) + IP_OVERHEAD for _, packet in path.packets) / count
    added = (on_wire - size - IP_OVERHEAD - 40) / (size + IP_OVERHEAD)  # less a slot's header
    cap = overhead and max(overhead, allowed / count / (size + IP_OVERHEAD))
    assert max(added, spell.repair) <= 1.05 * cap
    assert spell.repair >= overhead / 10


@pytest.mark.parametrize(
    ("traffic", "loss"),
    [
        ("steady", "iid:3%"),
        ("steady", "worst:W=100,B=3,N=1"),
        ("voice", "iid:3%"),
        ("video", "iid:3%"),
    ],
)
def test_a_peer_without_features_gets_a_streaming_code_that_helps(traffic, loss, monkeypatch):
    start_receiver = VirtualTunnel.start_receiver
    monkeypatch.setattr(
        VirtualTunnel, "start_receiver", partialmethod(start_receiver, features=Feature(0))
    )
    trial = Trial(Settings(), Link(parse_loss(loss), NEAR), parse_traffic(traffic), 30)
    outcome, stats = trial.finish(), trial.tunnel.sender_stats
    assert outcome.residual_loss < outcome.bare_loss / 2
    assert outcome.repair_share < (1.25 if traffic == "voice" else 0.5) + 0.02
    assert stats.copies == stats.sent.repair.packets == 0


def test_it_adapts_at_a_rate_whose_gaps_overflow_a_report():
    batch, tunnel = [300] * 30, adaptive(FAR, "iid:5%", mtu=576)
    play(tunnel, 1, 0.002, batch)
    assert play(tunnel, 0.5, 0.002, batch).lost < 0.002
