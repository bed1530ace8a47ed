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
