"""What links with outages, recorded delays and limited capacity do to packets."""

from math import inf
from random import Random

import pytest

from fectunnel.channels import Channel, Trace, parse_loss
from fectunnel.channels.capacity import CapacityTrace
from fectunnel.channels.delays import DelayTrace
from fectunnel.channels.link import Link
from fectunnel.channels.policer import Policer
from fectunnel.channels.timeline import Outages
from fectunnel.channels.way import Way

BURSTY = parse_loss("ge:alpha=0.05,beta=0.2,eps=0.01,tick=10ms")
BEGAN = 5000.0


def ways(link):
    timeline = link.timeline(1)
    timeline.begin(BEGAN)
    return Way(link.forward, timeline, "a", 1), Way(link.reverse, timeline, "b", 2)


def delays(way, times, size=1500):
    """Times and delays are in ms."""
    sent = [BEGAN + time / 1e3 for time in times]
    arrivals = [(way.arrivals(size, now), now) for now in sent]
    return [round((each[0] - now) * 1e3, 2) if each else None for each, now in arrivals]


def test_outages_take_both_ways_at_once_whatever_the_traffic():
    forward, reverse = ways(Link(outages=BURSTY))
    out = delays(forward, range(5, 50_000, 10))
    assert delays(reverse, range(9, 50_000, 70)) == out[::7]
    assert forward.counts.drops == {"outage": out.count(None)}
    assert out.count(None) / len(out) == pytest.approx(BURSTY.loss_rate, rel=0.2)


def test_outages_are_the_models_ticks_in_any_order():
    channel, outages = Channel(BURSTY, 3), Outages(BURSTY, 3)
    fates = [(tick / 100, channel.drops(tick / 100)) for tick in range(2000)]
    Random(1).shuffle(fates)
    assert [(time, outages.down_until(time) > time) for time, _ in fates] == fates


def test_a_trace_keeps_time_through_a_year_of_silence():
    outages, year = Outages(Trace("", b"0" * 999 + b"1", tick=0.001), 0), 365 * 86_400
    assert outages.down_until(year + 0.9985) == 0
    assert outages.down_until(year + 0.9995) == pytest.approx(year + 1, abs=1e-5)


@pytest.mark.parametrize(
    ("is_round_trip", "out", "back"),
    [(False, [20, 50, 40, None, 20], 20), (True, [10, 40, 30, None, 10], 10)],
)
def test_recorded_delays_loop_and_keep_packets_in_order(is_round_trip, out, back):
    trace = DelayTrace("", [0.02, 0.05, 0.02, inf], 0.01, is_round_trip)
    forward, reverse = ways(Link(delays=trace))
    assert delays(forward, range(5, 50, 10)) == out
    assert delays(reverse, range(5, 50, 10)) == [back] * 5


def test_packets_share_a_turn_or_span_several_and_idle_turns_are_wasted():
    link = Link(capacity=CapacityTrace("", [2, 2, 5, 10]))
    assert delays(ways(link)[0], [0] * 7, size=1000) == [2, 2, 2, 5, 10, 10, 12]
    assert delays(ways(link)[0], [3, 10, 20.5, 20.5, 20.5]) == [2, 0, 1.5, 1.5, 4.5]


def test_a_queue_bounded_in_time_holds_what_the_rate_carries_in_it():
    forward, reverse = ways(Link(capacity=1.2e6, queue_time=0.03))
    assert delays(forward, [0, 0, 0, 0, 15]) == [10, 20, 30, None, 25]
    assert forward.counts.drops == {"queue": 1}
    assert delays(reverse, [0] * 5) == [0] * 5


@pytest.mark.parametrize("capacity", [1e3, CapacityTrace("", [3000])])
@pytest.mark.parametrize(("size", "held"), [(100, 300), (1400, 21), (1500, 20), (40_000, 1)])
def test_a_queue_bounded_in_bytes_holds_more_small_packets_than_large(capacity, size, held):
    forward, _ = ways(Link(capacity=capacity, queue_bytes=30_000))
    assert delays(forward, [0] * 400, size).index(None) == held
    assert forward.counts.drops == {"queue": 400 - held}


def test_a_queue_has_one_bound():
    with pytest.raises(ValueError, match="not both"):
        Link(capacity=1e6, queue_time=0.1, queue_bytes=30_000)


@pytest.mark.parametrize(("gap", "passed"), [(1, 10 + 299), (5, 10 + 1499), (10, 3000)])
def test_a_policer_passes_its_depth_and_then_its_rate_with_no_delay(gap, passed):
    forward, reverse = ways(Link(round_trip=0.04, policer=Policer(1.2e6, 15_000)))
    out = delays(forward, range(0, 3000 * gap, gap))
    assert out.count(20) == passed
    assert out.count(None) == forward.counts.drops.total() == 3000 - passed
    assert forward.counts.drops["policer"] == 3000 - passed
    assert delays(reverse, [0] * 20) == [20] * 20


def test_a_policer_saves_up_only_its_depth_and_charges_nothing_for_a_drop():
    forward, _ = ways(Link(policer=Policer(1.2e6, 3100)))
    assert delays(forward, [0, 0, 0, 9000, 9000, 9000]) == [0, 0, None] * 2
    assert delays(forward, [9000, 9000], size=100) == [0, None]
    assert delays(forward, [20_000], size=3101) == [None]


def test_a_policer_of_one_packet_passes_traffic_at_exactly_its_rate():
    forward, _ = ways(Link(policer=Policer(1.2e6, 1500)))
    assert delays(forward, range(0, 30_000, 10)) == [0] * 3000


def test_a_policer_stands_before_the_queue_and_is_full_after_a_clean_start():
    link = Link(policer=Policer(1e3, 4500), capacity=1.2e6, queue=2, clean_for=1)
    forward, _ = ways(link)
    assert delays(forward, [999] * 5 + [1001] * 5) == [0] * 5 + [10, 20, None, None, None]
    assert forward.counts.drops == {"queue": 1, "policer": 2}


def test_a_recorded_link_keeps_its_queue_through_a_stall():
    stalled = CapacityTrace("", [3000] * 30)
    assert delays(ways(Link(capacity=stalled))[0], [0] * 11) == [3000] * 10 + [None]
    assert delays(ways(Link(capacity=stalled, queue=2))[0], [0] * 3) == [3000, 3000, None]


def test_a_link_stays_clean_and_then_starts_part_way_into_every_recording():
    link = Link(
        outages=Trace("", b"1001", tick=0.01),
        delays=DelayTrace("", [0.001, 0.002, 0.003], 0.01),
        start=0.01,
        clean_for=0.02,
    )
    assert link.length == 0.04
    assert delays(ways(link)[0], range(5, 70, 10)) == [1, 1, 2, 3, None, None, 3]


@pytest.mark.parametrize(
    ("link", "earliest"),
    [
        (Link(Trace("", b"1010", tick=0.01), 0.01, outages=Trace("", b"0100", tick=0.01)), 35),
        (Link(delays=DelayTrace("", [0.5, inf, 0.004], 0.01)), 24),
        (Link(capacity=CapacityTrace("", [70]), round_trip=0.01), 75),
        (Link(parse_loss("iid:99%"), 0.04, jitter=0.005), 15),
    ],
)
def test_the_earliest_that_anything_could_arrive(link, earliest):
    forward, _ = ways(link)
    assert forward.could_deliver(BEGAN, BEGAN + (earliest + 0.1) / 1e3)
    assert not forward.could_deliver(BEGAN, BEGAN + (earliest - 0.1) / 1e3)
