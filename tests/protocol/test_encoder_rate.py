"""The advised rate, with an encoder that follows it."""

from dataclasses import replace
from random import Random
from statistics import fmean

import pytest

from fectunnel.channels import parse_loss
from fectunnel.channels.policer import Policer
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.protocol.advised_rate import advised_rate
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Priority
from tests.support.virtual import FAR, NEAR, adaptive, narrow, stream

STEADY = Link(round_trip=NEAR, capacity=4e6, queue_time=0.5)


def follow(tunnel, seconds, looks=1):
    """Send even frames, and ask ten times a second. Returns the advice each time."""
    rates = []
    for _ in range(round(seconds * 10)):
        rates += [tunnel.advised_rate() for _ in range(looks)][:1]
        for _ in range(3):
            whole, rest = divmod(rates[-1] // 8 // 30, 1200)
            tunnel.send(*[bytes(1200)] * whole, bytes(rest))
            tunnel.run_for(1 / 30)
        tunnel.delivered.clear()
    return rates


def on(rate, round_trip=NEAR):
    tunnel = adaptive(round_trip)
    tunnel.forward = narrow(rate, 1.0, round_trip)
    return tunnel


def followed(link, *more):
    return Trial(Settings(), link, parse_traffic("adaptive"), 30, more_links=more).finish()


def test_it_is_a_number_from_the_start_and_does_not_rise_untried():
    tunnel = adaptive()
    for _ in range(30):
        assert tunnel.advised_rate() == advised_rate([], 0.0) == 500_000
        tunnel.run_for(0.1)


@pytest.mark.parametrize("round_trip", [NEAR, FAR])
@pytest.mark.parametrize("capacity", [1e6, 4e6, 30e6])
def test_it_reaches_three_quarters_of_a_steady_link_within_ten_seconds(capacity, round_trip):
    rates = follow(on(capacity, round_trip), 10)
    assert 0.75 * capacity < min(rates[-10:]) <= max(rates[-10:]) < 0.9 * capacity


@pytest.mark.parametrize("round_trip", [NEAR, FAR])
def test_the_queue_is_short_again_two_seconds_after_capacity_halves(round_trip):
    tunnel, waits, free_at, rate = adaptive(round_trip), [], [0.0], [4e6]

    def link(packet, now):
        free_at[0] = max(free_at[0], now) + (len(packet) + 28) * 8 / rate[0]
        waits.append(free_at[0] - now)
        return [waits[-1] + round_trip / 2]

    tunnel.forward = link
    follow(tunnel, 10)
    rate[0] = 2e6
    follow(tunnel, 2)
    assert max(waits) > 0.1
    waits.clear()
    assert fmean(follow(tunnel, 3)) > 0.6 * 2e6
    assert max(waits) < 0.05
    rate[0] = 4e6
    assert follow(tunnel, 5)[-1] > 0.75 * 4e6


def test_asking_more_often_changes_nothing():
    assert follow(on(4e6), 4) == follow(on(4e6), 4, looks=5)


@pytest.mark.parametrize(
    "trouble",
    [
        {"loss": parse_loss("iid:5%")},
        {"outages": parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms")},
        {"outages": parse_loss("ge:alpha=0.004,beta=0.07,eps=0,tick=10ms")},
    ],
    ids=["scattered", "short outages", "longer ones"],
)
def test_loss_takes_no_more_off_it_than_repair_needs(trouble):
    assert followed(replace(STEADY, **trouble)).bit_rate > 0.85 * followed(STEADY).bit_rate


def test_jitter_does_not_hold_it_down():
    assert followed(replace(STEADY, jitter=0.015)).bit_rate > 1.5e6


@pytest.mark.parametrize("round_trip", [NEAR, 0.2])
def test_it_finds_a_policer(round_trip):
    outcome = followed(Link(round_trip=round_trip, policer=Policer(3e6, 30_000)))
    assert outcome.residual_loss < 0.1
    assert 1.2e6 < outcome.bit_rate < 3e6


@pytest.mark.parametrize(("priority", "times"), [(Priority.MAIN, 2), (Priority.BACKUP, 1)])
def test_main_paths_add_up_and_a_backup_does_not_count(priority, times):
    both = followed(STEADY, (replace(STEADY, round_trip=0.06), priority))
    assert both.bit_rate == pytest.approx(times * followed(STEADY).bit_rate, rel=0.15)


def test_it_falls_while_the_link_is_dead_and_returns_with_it():
    tunnel = on(4e6)
    follow(tunnel, 5)
    usual, tunnel.forward = tunnel.forward, lambda *_: ()
    assert 0 < follow(tunnel, 2)[-1] < 50_000
    tunnel.forward = usual
    assert follow(tunnel, 8)[-1] > 0.75 * 4e6


def test_it_recovers_from_a_stall_on_a_link_that_makes_each_packet_wait_its_turn():
    tunnel, rng, free_at = adaptive(), Random(1), [0.0]

    def radio(packet, now):
        turn = free_at[0] if free_at[0] > now else now + rng.uniform(0, 0.03)
        free_at[0] = turn + (len(packet) + 28) * 8 / 4e6
        return [free_at[0] - now + NEAR / 2]

    tunnel.forward = radio
    follow(tunnel, 3)
    free_at[0] = tunnel.now + 0.5
    for _ in range(90):  # as an encoder that has fallen far short
        tunnel.advised_rate()
        tunnel.send(bytes(30))
        tunnel.run_for(1 / 30)
    assert fmean(follow(tunnel, 3)[-10:]) > 300_000


def test_with_several_peers_it_is_the_lowest():
    tunnels = on(4e6), on(1e6)
    rates = [follow(tunnel, 5) and tunnel.advised_rate() for tunnel in tunnels]
    connections = [tunnel.sender.connection for tunnel in tunnels]
    assert advised_rate(connections, tunnels[0].now) == rates[1] < rates[0] / 2


def test_a_peer_that_is_sent_nothing_or_has_vanished_holds_back_no_other():
    watching, idle, gone = tunnels = on(4e6), on(4e6), on(4e6)
    follow(watching, 5)
    idle.run_for(5)
    gone.forward = lambda *_: ()
    follow(gone, 5)
    assert advised_rate([each.sender.connection for each in tunnels], watching.now) > 3e6


def test_the_first_answer_already_tells_of_the_traffic_so_far():
    tunnel = on(8e6)
    stream(tunnel, 1500, 0.002, 1200)
    assert tunnel.advised_rate() > 4.8e6
