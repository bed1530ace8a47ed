"""Long runs of mixed traffic through both ends, as Hypothesis draws them."""

import random

from hypothesis import given, settings
from hypothesis import strategies as st

from fectunnel.codes.parameters import Code
from fectunnel.protocol.wire import CONTROL, KIND_MASK, SLOT
from tests.support.virtual import (
    DELAY,
    INSTANT,
    RecordingPath,
    adaptive,
    admissible_loss,
    connected,
    datagram,
    small_codes,
)

seeded = settings(max_examples=50, deadline=None, derandomize=True, database=None)


codes = small_codes() | st.sampled_from([Code(64, 32, 3), Code(100, 20, 1), Code(40, 10, 10, 3)])
sizes = st.integers(0, 20) | st.integers(0, 1500) | st.sampled_from([1316, 1452, 9000, 65_507])
pauses = st.sampled_from([0, 0.0001, 0.001, 0.01, 0.033, 0.08, 0.3])
batches = st.lists(
    st.tuples(st.lists(sizes, min_size=1, max_size=4), pauses), min_size=1, max_size=20
)
modes = st.sampled_from(["ordered", "immediate"])
ROUNDS = 8


def play(tunnel, traffic):
    """Send the batches several times over. Each datagram is told apart by its flow."""
    sent = []
    for batch, pause in traffic * ROUNDS:
        runs = [(len(sent) + at, [datagram(len(sent) + at, size)]) for at, size in enumerate(batch)]
        sent += [(tunnel.now, data) for _, [data] in runs]
        tunnel.sender.send(runs, tunnel.now)
        tunnel.run_for(pause)
    tunnel.run_for(2)
    return sent


@seeded
@given(codes, batches, modes, st.sampled_from([1280, 1500, 9000]), st.integers(0, 999))
def test_admissible_loss_is_repaired_by_the_deadline(code, traffic, release, mtu, seed):
    path = RecordingPath(admissible_loss(code, seed))
    tunnel = connected(path, code=code, release=release, mtu=mtu)
    sent = play(tunnel, traffic)
    numbers = [delivery.flow for delivery in tunnel.delivered]
    assert (numbers if release == "ordered" else sorted(numbers)) == list(range(len(sent)))
    for time, number, data in tunnel.delivered:
        assert data == sent[number][1]
        assert time - sent[number][0] <= DELAY + 0.1 + INSTANT
    assert max(len(packet) for _, packet in path.packets) + 28 <= mtu


@seeded
@given(
    codes, batches, modes, st.floats(0, 0.7), st.sampled_from([0, 0.01, 0.3]), st.integers(0, 999)
)
def test_any_loss_and_reordering_never_yields_a_wrong_byte(
    code, traffic, release, loss, jitter, seed
):
    rng = random.Random(seed)
    tunnel = connected(code=code, release=release)
    tunnel.forward = lambda *_: [
        DELAY + rng.random() * jitter for _ in range(rng.choice([1, 1, 2])) if rng.random() >= loss
    ]
    sent = play(tunnel, traffic)
    numbers = [delivery.flow for delivery in tunnel.delivered]
    assert len(set(numbers)) == len(numbers)
    assert release == "immediate" or numbers == sorted(numbers)
    assert all(data == sent[number][1] for _, number, data in tunnel.delivered)
    assert tunnel.receiver_stats.drops["protocol_violation"] == 0


class WildPath:
    """Loses, delays, reorders and repeats packets, and has an outage in every half second."""

    def __init__(self, loss, outage, delay, jitter, seed):
        self.headers = []
        self._fate = loss, outage, delay, jitter
        self._rng = random.Random(seed)

    def __call__(self, packet, now):
        (loss, outage, delay, jitter), rng = self._fate, self._rng
        if packet[0] << 24 & KIND_MASK in (SLOT, CONTROL):
            self.headers.append(packet[:8])  # the session, which selects the key, and the nonce
        count = 0 if now % 0.5 < outage else rng.choice([1, 1, 2])
        return [delay + rng.random() * jitter for _ in range(count) if rng.random() >= loss]


wild_paths = st.builds(
    WildPath,
    st.sampled_from([0, 0.02, 0.1, 0.3, 0.7]),
    st.sampled_from([0, 0.03, 0.2]),
    st.sampled_from([0.001, 0.02, 0.045, 0.08, 0.6]),
    st.sampled_from([0, 0, 0.01, 0.3]),
    st.integers(0, 999),
)


@seeded
@given(batches, wild_paths, wild_paths)
def test_by_default_each_datagram_comes_at_most_once_and_no_nonce_twice(traffic, forward, backward):
    tunnel, sent = adaptive(), []
    tunnel.forward, tunnel.backward = forward, backward
    for lap in range(4):
        for batch, pause in traffic:
            for size in batch:
                tunnel.send(data := datagram(len(sent), size), flow=len(sent))
                tunnel.reply(data[::-1], flow=len(sent))
                sent.append(data)
            tunnel.run_for(pause)
        if lap == 1:
            tunnel.reply_connection.ask_for_rekey(tunnel.now)
    tunnel.run_for(2)
    for deliveries, step in ((tunnel.delivered, 1), (tunnel.replies, -1)):
        numbers = [delivery.flow for delivery in deliveries]
        assert numbers == sorted(set(numbers))
        assert all(data == sent[number][::step] for _, number, data in deliveries)
    for path in (forward, backward):
        assert len(set(path.headers)) == len(path.headers) > 0
    assert not (tunnel.sender_stats.drops + tunnel.receiver_stats.drops)["protocol_violation"]
