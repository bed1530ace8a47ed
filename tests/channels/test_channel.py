import random

import pytest

from fectunnel.channels import Channel, parse_loss

PACKETS = [b"%d" % number for number in range(5000)]
LOSSY = ["iid:30%", "ge:alpha=0.02,beta=0.2,eps=0.01", "fritchman:alpha=0.1,beta=0.6,eps=0.2,m=3"]


def one_by_one(spec, seed):
    channel = Channel(parse_loss(spec), seed)
    return [packet for packet in PACKETS if not channel.drops(0.0)]


@pytest.mark.parametrize("spec", LOSSY)
def test_a_channel_follows_its_model(spec):
    expected, position = [], 0
    runs = parse_loss(spec).runs(random.Random(1))
    while position < len(PACKETS):
        arrived, lost = next(runs)
        expected += PACKETS[position : position + arrived]
        position += arrived + lost
    assert one_by_one(spec, seed=1) == expected != one_by_one(spec, seed=2)


@pytest.mark.parametrize("spec", LOSSY)
def test_batches_lose_the_same_packets(spec):
    channel, rng = Channel(parse_loss(spec), 1), random.Random(0)
    arrived, position = [], 0
    while position < len(PACKETS):
        size = rng.choice([0, 1, 2, 7, 64])
        arrived += channel.survivors(PACKETS[position : position + size], 0.0)
        position += size
    assert arrived == one_by_one(spec, seed=1)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("iid:0%", PACKETS),
        ("iid:100%", []),
        ("ge:alpha=0,beta=1,eps=0", PACKETS),
        ("ge:alpha=0.5,beta=1,eps=1", []),
    ],
)
def test_perfect_and_dead_links(spec, expected):
    assert one_by_one(spec, seed=None) == expected
    assert Channel(parse_loss(spec), None).survivors(PACKETS, 0.0) == expected


@pytest.mark.parametrize("spec", [*LOSSY, "worst:W=8,B=6,N=2,shape=mixed"])
def test_with_a_tick_the_clock_decides_whatever_the_traffic(spec):
    per_packet = Channel(parse_loss(spec), 1)
    fates = [per_packet.drops(0.0) for _ in range(20_000)]
    channel, rng, step = Channel(parse_loss(f"{spec},tick=10ms"), 1), random.Random(0), 0
    assert channel.survivors([], 5.0) == []  # no packet, so the clock does not start
    while step < len(fates):
        now = 1000.003 + step * 0.01
        assert channel.drops(now) == fates[step]
        assert channel.survivors(PACKETS[:3], now + 0.009) == ([] if fates[step] else PACKETS[:3])
        step += rng.choice([1, 1, 1, 2, 9, 100])


def test_a_pattern_keeps_time_through_a_long_silence():
    channel = Channel(parse_loss("worst:W=3,B=1,N=1,tick=1s"))
    times = [0, 3e12, 3e12 + 1, 3e12 + 2]
    assert [channel.drops(now) for now in times] == [False, False, False, True]


def test_a_random_link_keeps_its_loss_rate_through_long_silences():
    channel = Channel(parse_loss("iid:30%,tick=1ms"), 1)
    assert sum(channel.drops(year * 3e7) for year in range(100)) == pytest.approx(30, abs=14)


def test_a_spec_in_place_of_a_model_is_refused():
    with pytest.raises(TypeError, match=r"parse_loss\('iid:5%'\)"):
        Channel("iid:5%")
