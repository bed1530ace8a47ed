"""Links and settings far from the usual ones, on which repair could do more harm than good."""

import random

import pytest

from benchmarks.adaptation.runs import Case
from fectunnel.channels import parse_loss
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel, lossy_path
from fectunnel.protocol import wire
from fectunnel.protocol.settings import Settings
from tests.support.virtual import (
    DELAY,
    FAR,
    NEAR,
    RecordingPath,
    adaptive,
    added_delays,
    is_slot,
    lossy,
    narrow,
    payloads,
    play,
    policed,
    stream,
)

LONG_DEADLINES = [0.4, 0.6, 1.0, 5.0]


@pytest.mark.parametrize("deadline", LONG_DEADLINES)
def test_the_last_packets_before_a_pause_are_resent_at_any_deadline(deadline):
    tunnel = adaptive(deadline=deadline)
    tunnel.forward = RecordingPath(range(97, 100).__contains__)
    sent_at = stream(tunnel, 100, 0.02)
    tunnel.run_for(deadline + 1)
    assert payloads(tunnel.delivered) == list(sent_at)
    assert max(added_delays(tunnel.delivered, sent_at)) < deadline


@pytest.mark.parametrize("deadline", LONG_DEADLINES)
def test_voice_outlives_a_path_at_any_deadline(deadline):
    tunnel = adaptive(deadline=deadline)
    tunnel.add_link(lossy_path(0.03), lossy_path(0.03))
    sent_at = stream(tunnel, 150, 0.02, 172)
    tunnel.forward = tunnel.backward = lambda *_: ()
    sent_at |= stream(tunnel, 150, 0.02, 172, first=150)
    tunnel.run_for(deadline + 1)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize("lateness", [0.15, 0.3, 0.5])
def test_one_straggler_harms_no_other_datagram(lateness):
    tunnel = adaptive(NEAR, "iid:2%")
    stream(tunnel, 400, 0.005)
    usual, held = tunnel.forward, [lateness]
    tunnel.forward = lambda packet, now: (
        [DELAY + held.pop()] if held and is_slot(packet) else usual(packet, now)
    )
    sent_at = stream(tunnel, 2400, 0.005, first=400)
    tunnel.run_for(1)
    delays = added_delays([each for each in tunnel.delivered if each.datagram in sent_at], sent_at)
    assert sum(delay <= 0.1 for delay in delays) >= len(sent_at) - 1


@pytest.mark.parametrize(("load", "round_trip"), [(1.1, NEAR), (1.05, FAR)])
def test_only_the_excess_is_missing_on_a_link_that_stays_full(load, round_trip):
    link = Link(round_trip=round_trip, capacity=200 * 1376 * 8 / load, queue_time=0.06)
    outcome = Trial(Settings(), link, parse_traffic("steady:rate=200pps,size=1316"), 60).finish()
    assert outcome.residual_loss < 1 - 1 / load + 0.01
    assert outcome.repair_share < 0.02


@pytest.mark.parametrize("limited", [narrow, policed])
def test_a_full_link_that_counts_bytes_does_not_lower_the_mtu(limited):
    tunnel, rng, mtus = adaptive(), random.Random(1), set()
    tunnel.forward = limited(200 * (750 + 60) * 8 / 1.2, 0.06)
    for _ in range(60 * 200):
        tunnel.send(bytes(rng.randint(100, 1400)))
        tunnel.run_for(0.005)
        mtus.add(tunnel.sender.connection.path.mtu.mtu)
    assert mtus == {1500}


def test_roaming_on_a_link_too_full_for_any_probe_splits_no_datagram():
    tunnel = adaptive(FAR)
    tunnel.forward = narrow(250 * 660 * 8 / 1.1, 0.1, FAR)
    play(tunnel, 3, 0.004)
    tunnel.sender_address = b"elsewhere"
    tunnel.sender.change_path(b"", IP_OVERHEAD, tunnel.now)
    for _ in range(20):
        play(tunnel, 1, 0.004)
        assert tunnel.sender.connection.path.mtu.mtu >= 1280


def test_the_mtu_soon_recovers_from_a_spell_in_which_only_small_packets_passed():
    tunnel, usual = adaptive(), lossy_path(DELAY)
    tunnel.forward = lambda packet, now: usual(packet, now) if len(packet) <= 548 else ()
    play(tunnel, 8, sizes=[1200])
    assert tunnel.sender.connection.path.mtu.mtu == 576
    tunnel.forward = usual
    play(tunnel, 10, sizes=[1200])
    assert tunnel.sender.connection.path.mtu.mtu == 1500


def test_the_code_that_repairs_every_burst_is_kept_though_it_takes_the_whole_budget():
    link = Link(parse_loss("worst:W=100,B=5,N=1,tick=10ms"), 0.12)
    traffic = parse_traffic("steady:rate=100pps,size=300")
    outcome = Trial(Settings(0.105), link, traffic, 300, seed=1).finish()
    assert outcome.methods["code"] > 0.95
    assert outcome.residual_loss < 0.001


def test_a_policer_is_forgotten_on_roaming():
    tunnel = adaptive(FAR)
    tunnel.forward = policed(0.9 * 660 * 8 / 0.02, 0.06, FAR)
    assert play(tunnel, 120, 0.02).lost < 1.25 * 0.1
    tunnel.sender_address, tunnel.forward = b"elsewhere", lossy("iid:3%", FAR)
    tunnel.sender.change_path(b"", IP_OVERHEAD, tunnel.now)
    play(tunnel, 2)
    assert play(tunnel, 10).lost < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_jitter_draws_no_repair_that_a_short_queue_cannot_hold(seed):
    link = Link(
        round_trip=0.3,
        capacity=1.3 * 232 * 400,
        queue_time=0.02,
        jitter=0.015,
        reverse_jitter=0.015,
    )
    outcome = Trial(
        Settings(), link, parse_traffic("steady:rate=50pps,size=172"), 60, seed
    ).finish()
    assert outcome.missing == 0


@pytest.mark.parametrize("sizes", [[1400] * 4 + [1190], [1400] + [1190] * 4])
def test_a_smaller_mtu_is_found_on_a_lossy_link_while_large_packets_still_pass(sizes):
    tunnel, out = adaptive(), lossy("iid:10%")
    tunnel.forward = lambda packet, now: out(packet, now) if len(packet) <= 1372 else ()
    tunnel.backward = lossy("iid:10%", seed=2)
    play(tunnel, 15, 0.1, sizes)
    assert tunnel.sender.connection.path.mtu.mtu <= 1400


def test_answers_to_keepalives_do_not_add_up_to_a_queue():
    tunnel = adaptive()
    tunnel.backward = narrow(100e3, 1.0)
    stream(tunnel, 20, 0.1, 1000, send=tunnel.reply)
    tunnel.run_for(1000)
    tunnel.reply(bytes(100))
    assert tunnel.reply_connection.path.model.wait(tunnel.now) < 0.02


@pytest.mark.parametrize("round_trip", [NEAR, 0.08])
def test_late_timers_and_short_stalls_cost_little(round_trip):
    outages = parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms")
    case = Case("test", Link(round_trip=round_trip, outages=outages), "voice", 60)
    busy = case._replace(has_busy_hosts=True).run()
    assert busy.residual_loss < 2 * case.run().residual_loss + 0.003


def test_probes_for_a_size_that_never_passes_add_little_to_thin_traffic():
    tunnel = VirtualTunnel(Settings(), lossy_path(DELAY), lossy_path(DELAY))
    path = RecordingPath()
    tunnel.forward = lambda packet, now: [each for each in path(packet, now) if len(packet) < 1000]
    play(tunnel, 1, 0.02, [100])
    path.packets.clear()
    play(tunnel, 20, 0.02, [100])
    probes = sum(len(packet) for _, packet in path.packets if len(packet) > 500)
    assert probes < 0.05 * 20 * 50 * 100
    tunnel.run_for(10)
    assert 1020 <= tunnel.sender.connection.path.mtu.mtu < 1028


def test_gaps_are_not_waited_for_when_the_sender_has_no_budget():
    tunnel = adaptive(NEAR, "iid:5%", overhead=0.0)
    stream(tunnel, 200)
    tunnel.delivered.clear()
    sent_at = stream(tunnel, 500, first=200)
    delays = added_delays([each for each in tunnel.delivered if each.datagram in sent_at], sent_at)
    assert len(delays) > 450
    assert max(delays) < 0.001


def test_without_a_budget_no_way_of_repair_is_claimed():
    methods = []
    for overhead in None, 0.0:
        tunnel = adaptive(NEAR, "iid:5%", overhead=overhead)
        stream(tunnel, 200)
        methods.append(tunnel.sender.connection.protection.method)
    assert "copies" in methods[0]
    assert methods[1] == "none"


def test_reordering_beyond_what_an_ack_can_say_is_not_taken_for_less():
    tunnel, rng = adaptive(deadline=2.0), random.Random(1)
    tunnel.forward = lambda packet, now: [DELAY + 0.6 * (rng.random() < 0.05)]
    stream(tunnel, 1000)
    assert tunnel.sender.connection.path.model.reordering >= 0.6


def test_a_long_deadline_needs_few_acknowledgements_and_copies_even_under_heavy_loss():
    def sent_back(deadline):
        tunnel = adaptive(NEAR, "iid:15%", deadline=deadline)
        play(tunnel, 5)
        tunnel.backward = RecordingPath()
        spell = play(tunnel, 10)
        assert spell.lost < 0.005
        assert spell.copies < 1.25 * 0.15 / 0.85  # a lost copy is sent again
        return len(tunnel.backward.packets)

    assert sent_back(2.0) < sent_back(0.1) / 2


def test_replies_follow_a_move_soon_though_the_first_proof_is_lost():
    tunnel = adaptive()
    tunnel.run_for(10)
    usual, tunnel.sender_address = tunnel.backward, b"elsewhere"
    # Only the challenge is lost: the answer to the sender's own ping is two bytes longer.
    challenges = [wire.CHALLENGE_SIZE]
    tunnel.backward = lambda packet, now: (
        () if len(packet) in challenges and challenges.pop() else usual(packet, now)
    )
    tunnel.sender.change_path(b"", IP_OVERHEAD, tunnel.now)
    tunnel.run_for(2.5)
    assert not challenges
    assert tunnel.reply_connection.path.address == b"elsewhere"


def test_the_mtu_rises_again_on_a_link_that_its_own_fall_has_made_full():
    tunnel, usual = adaptive(), narrow(100 * 1260 * 8 * 1.04, 0.1)
    tunnel.forward = lambda packet, now: usual(packet, now) if len(packet) <= 548 else ()
    play(tunnel, 8, sizes=[1200])
    assert tunnel.sender.connection.path.mtu.mtu == 576
    tunnel.forward = usual
    play(tunnel, 30, sizes=[1200])
    assert tunnel.sender.connection.path.mtu.mtu >= 1280
