"""The tunnel choosing its own code, in virtual time."""

import logging
import random

import pytest

from fectunnel.channels import Channel, parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.virtual import lossy_path
from fectunnel.protocol.repair.budget import ALLOWANCE
from tests.support.virtual import DELAY, RecordingPath, added_delays, connected, payloads, stream

REPETITION = Code(10, 10, 1)


def adaptive(forward=None, backward=None, **settings):
    return connected(forward, backward, **{"code": None, "deadline": 0.105, **settings})


def lossy(spec, seed=1):
    return lossy_path(DELAY, Channel(parse_loss(spec), seed))


def code_of(tunnel):
    return tunnel.sender.connection.outbound.code


def measure(tunnel, seconds, interval=0.01, size=300):
    """Returns the share of datagrams lost, and repair bytes per application byte."""
    stats = tunnel.sender_stats
    before = len(tunnel.delivered), stats.repair_bytes, stats.application_bytes
    count = len(stream(tunnel, round(seconds / interval), interval, size))
    loss = 1 - (len(tunnel.delivered) - before[0]) / count
    return loss, (stats.repair_bytes - before[1]) / (stats.application_bytes - before[2])


def test_the_first_datagrams_are_protected():
    tunnel = adaptive(RecordingPath({2}.__contains__))
    sent_at = stream(tunnel, 3, interval=0.001)
    tunnel.run_for(0.2)
    assert payloads(tunnel.delivered) == list(sent_at)


@pytest.mark.parametrize(("interval", "size"), [(0.01, 300), (0.02, 172), (0.002, 1316)])
def test_a_clean_link_settles_on_a_light_code(interval, size):
    tunnel = adaptive()
    measure(tunnel, 10, interval, size)
    assert measure(tunnel, 5, interval, size)[1] < 0.12


def test_it_goes_light_again_when_loss_has_long_stopped():
    tunnel = adaptive(lossy("iid:5%"))
    assert measure(tunnel, 20)[1] > 0.4
    tunnel.forward = RecordingPath()
    measure(tunnel, 12)
    assert measure(tunnel, 5)[1] < 0.12


def test_it_reacts_within_a_round_trip():
    tunnel = adaptive()
    measure(tunnel, 15)
    assert code_of(tunnel) == Code(10, 1, 1)
    tunnel.forward = RecordingPath({0}.__contains__)
    stream(tunnel, 2 + round(2 * DELAY / 0.01) + 1)
    assert code_of(tunnel) == REPETITION


def test_it_reacts_before_a_long_outage_has_ended():
    tunnel = adaptive()
    measure(tunnel, 15)
    tunnel.forward = lambda *_: ()
    stream(tunnel, 10)
    assert code_of(tunnel) == REPETITION


def test_reports_get_through_loss_on_the_way_back():
    tunnel = adaptive(lossy("iid:5%"), lossy("iid:50%", seed=2))
    measure(tunnel, 10)
    assert measure(tunnel, 30)[0] < 0.005


@pytest.mark.parametrize(
    ("spec", "suits"),
    [
        ("iid:5%", lambda code: code.N >= 3),
        ("worst:W=200,B=5,N=1", lambda code: code.B == 5),
    ],
)
def test_the_code_suits_the_kind_of_loss(spec, suits):
    tunnel = adaptive(lossy(spec))
    measure(tunnel, 60)
    codes = []
    for _ in range(50):
        measure(tunnel, 0.2)
        codes.append(code_of(tunnel))
    assert sum(map(suits, codes)) > 40


@pytest.mark.parametrize(("interval", "span"), [(0.02, 5), (0.01, 10), (0.003, 28)])
def test_the_span_follows_the_packet_rate(interval, span):
    tunnel = adaptive(lossy("iid:3%"))
    measure(tunnel, 3, interval)
    fillers = tunnel.sender_stats.sent.parity.packets
    measure(tunnel, 2, interval)
    assert code_of(tunnel).span == span
    assert tunnel.sender_stats.sent.parity.packets == fillers


@pytest.mark.parametrize(("spec", "splits"), [("iid:2%", True), ("iid:2%,tick=20ms", False)])
def test_datagrams_are_split_only_where_each_packet_takes_its_own_chance(spec, splits):
    tunnel = adaptive(lossy(spec), deadline=0.085)
    measure(tunnel, 60, 0.02, 800)
    packets = tunnel.sender_stats.sent.data.packets
    measure(tunnel, 10, 0.02, 800)
    assert (tunnel.sender_stats.sent.data.packets - packets > 900) == splits


def test_a_fast_stream_with_long_bursts_gets_lanes():
    tunnel = adaptive(lossy("worst:W=300,B=24,N=1"))
    measure(tunnel, 6, 0.001)
    assert measure(tunnel, 3, 0.001)[0] < 0.005
    assert code_of(tunnel).lanes > 1


def test_a_fast_stream_with_scattered_loss_gets_quick_repairs():
    tunnel = adaptive(lossy("iid:5%"))
    measure(tunnel, 3, 0.0005)
    tunnel.delivered.clear()
    sent_at = stream(tunnel, 2000, 0.0005, 300, first=10_000)
    delays = added_delays([item for item in tunnel.delivered if item.datagram in sent_at], sent_at)
    assert sorted(delays)[len(delays) // 2] < 0.015


def test_each_direction_adapts_on_its_own():
    tunnel = adaptive(lossy("iid:5%"))
    stream(tunnel, 1500, size=300, send=lambda data: (tunnel.send(data), tunnel.reply(data)))
    assert code_of(tunnel).B >= 3
    assert tunnel.reply_connection.outbound.code == Code(10, 1, 1)


def test_without_feedback_it_uses_the_budget_on_a_safe_code():
    tunnel = adaptive()
    measure(tunnel, 15)
    tunnel.backward = lambda *_: ()
    tunnel.forward = lossy("iid:3%")
    measure(tunnel, 3)
    loss, repair = measure(tunnel, 20)
    assert loss < 0.03 / 5
    assert 0.35 < repair <= 0.5


@pytest.mark.parametrize("overhead", [0, 0.2, 0.5])
@pytest.mark.parametrize(("interval", "size"), [(0.01, 300), (0.07, 60)])
def test_the_budget_holds_on_the_bytes_that_reach_the_wire(overhead, interval, size):
    rng = random.Random(5)
    tunnel = adaptive(RecordingPath(lambda _: rng.random() < 0.1), overhead=overhead)
    count = len(stream(tunnel, round(40 / interval), interval, size))
    wire = sum(len(packet) + 28 for _, packet, _ in tunnel.forward.slots)
    added = (wire - count * (size + 68)) / (count * (size + 28))
    assert (
        0.7 * overhead <= added <= overhead + bool(overhead) * ALLOWANCE / 4 / (count * (size + 28))
    )


def test_a_budget_too_small_for_any_code_is_explained_and_kept(caplog):
    caplog.set_level(logging.INFO)
    tunnel = adaptive(lossy("iid:0.5%"), overhead=0.05)
    assert 0.02 < measure(tunnel, 60)[1] <= 0.0505
    assert caplog.text.count("the cheapest code adds") == 1
    assert tunnel.receiver_stats.repaired > 0


def test_a_small_budget_finds_a_long_code_on_a_fast_stream():
    tunnel = adaptive(lossy("iid:0.1%"), overhead=0.05)
    measure(tunnel, 5, 0.002, 1000)
    loss, repair = measure(tunnel, 20, 0.002, 1000)
    assert loss < 0.0005
    assert repair <= 0.055


def test_outages_that_come_in_a_rhythm_get_the_budget():
    tunnel = adaptive(lossy("worst:W=94,B=7,N=1"), overhead=0.3)
    measure(tunnel, 20)
    # Protecting 30% of the time at random would leave 4.9%.
    assert measure(tunnel, 30)[0] < 0.02


def bottleneck(bits_per_second, queue_seconds):
    free_at = 0.0

    def path(packet, now):
        nonlocal free_at
        if free_at - now > queue_seconds:
            return ()
        free_at = max(free_at, now) + (len(packet) + 28) * 8 / bits_per_second
        return (free_at - now + DELAY,)

    return path


@pytest.mark.parametrize("queue", [0.005, 0.03, 0.3])
@pytest.mark.parametrize("headroom", [1.05, 1.2])
def test_it_backs_off_when_its_own_bytes_fill_the_link(headroom, queue):
    tunnel = adaptive(overhead=1.0)
    tunnel.forward = bottleneck(headroom * 368 * 8 / 0.005, queue)
    measure(tunnel, 15, 0.005)
    loss, repair = measure(tunnel, 60, 0.005)
    assert loss < 0.015
    assert repair < (headroom - 1) * 368 / 328 + 0.05


def test_loss_that_is_not_its_own_does_not_make_it_back_off():
    tunnel = adaptive(lossy("iid:8%"))
    measure(tunnel, 10)
    assert measure(tunnel, 80)[1] > 0.46
