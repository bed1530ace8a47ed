"""The probe against the real responder, in virtual time."""

import itertools
import math
import random
from functools import partial
from heapq import heappop, heappush

import pytest

from fectunnel.channels import Channel, parse_loss
from fectunnel.lab.probing.probe import Probe, Request
from fectunnel.lab.virtual import IP_OVERHEAD, lossy_path
from fectunnel.protocol.handshake.keys import INSECURE_KEY
from fectunnel.protocol.handshake.responder import Responder
from fectunnel.protocol.settings import Choices
from fectunnel.protocol.stats import Stats
from tests.support.ends import Outputs
from tests.support.relay import is_slot

REQUEST = Request(packets=500, rate=100, size=300, mtu=1500, timeout=5)
DELAY = 0.03
CLEAN = lossy_path(DELAY)


def probe(forward=CLEAN, backward=CLEAN, key=INSECURE_KEY, **changes):
    prober = Probe(key, REQUEST._replace(**changes), IP_OVERHEAD, 0)
    far_end, stats, order = Outputs(), Stats(), itertools.count()
    responder = Responder(INSECURE_KEY, Choices(), far_end, stats)
    now, in_flight = 0, []
    while not prober.findings:
        now = max(now, min(prober.wake_at, far_end.wake_at, in_flight[0][0] if in_flight else 120))
        assert now < 120
        if in_flight and in_flight[0][0] <= now:
            _, _, receive, packet = heappop(in_flight)
            receive([packet], now)
        if far_end.is_due(now):
            far_end.peer.connection.handle_timer(now)
        prober.handle_timer(now)
        for source, path, receive in [
            (prober, forward, partial(responder.handle_packets, b"prober")),
            (far_end, backward, prober.handle_packets),
        ]:
            for packet in source.take_packets():
                for delay in path(packet, now):
                    heappush(in_flight, (now + delay, next(order), receive, packet))
    assert not far_end.runs
    assert stats.lost == stats.drops["protocol_violation"] == 0
    return prober.findings


class Recorded:
    """A lossy path that remembers what it did to each packet."""

    def __init__(self, spec, seed):
        self.passages = []
        self._channel = Channel(parse_loss(spec), seed)

    def __call__(self, packet, now):
        self.passages.append((packet, self._channel.drops(now)))
        return () if self.passages[-1][1] else (DELAY,)

    def pattern(self, among):
        return bytes(b"01"[lost] for packet, lost in self.passages if among(packet))


def test_each_direction_is_measured_exactly_and_apart_from_the_other():
    forward = Recorded("ge:alpha=0.02,beta=0.25,eps=0.02", seed=1)
    backward = Recorded("iid:15%", seed=2)
    findings = probe(forward, backward, packets=2000)
    assert findings.forward.unknown == 0
    assert findings.forward.pattern == forward.pattern(lambda packet: len(packet) == 300)
    assert findings.forward.model.beta == pytest.approx(0.25, rel=0.4)
    assert len(findings.reverse.pattern) > 1700
    assert findings.reverse.pattern in backward.pattern(lambda packet: True)
    assert findings.reverse.loss == pytest.approx(0.15, abs=0.03)
    assert findings.round_trip["median"] == pytest.approx(2 * DELAY, abs=0.001)
    assert findings.mtu == 1500


def test_reordering_and_duplication_are_not_loss():
    rng = random.Random(1)

    def jittery(packet, now):
        return [rng.uniform(0.01, 0.09) for _ in range(rng.choice([1, 1, 2]))]

    findings = probe(jittery, jittery)
    assert findings.forward.pattern == b"0" * 500
    assert findings.reverse.lost == 0
    assert str(findings.reverse.model) == "none"


def test_loss_of_the_last_packets_is_seen():
    def forward(packet, now):
        return () if is_slot(packet) and 490 <= int.from_bytes(packet[4:8]) < 510 else (DELAY,)

    assert probe(forward).forward.pattern == b"0" * 490 + b"1" * 10


def test_packets_whose_reports_were_all_lost_are_left_out():
    findings = probe(backward=lambda packet, now: () if 1 < now < 4 else (DELAY,))
    assert findings.forward.lost == 0
    assert 150 < findings.forward.unknown == 500 - len(findings.forward.pattern)
    assert "left out" in findings.as_text()


def narrow(packet, now):
    return (DELAY,) if len(packet) + IP_OVERHEAD <= 1400 else ()


def test_a_narrow_path_shows_in_the_mtu_and_not_as_loss():
    findings = probe(narrow, packets=50)
    assert 1396 <= findings.mtu <= 1400
    assert findings.forward.lost == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": bytes(32)}, "no answer in 5s: check"),
        ({"forward": narrow, "size": 1450}, "1450 bytes do not fit"),
        *(
            ({"backward": lambda _, now, end=end: () if now > end else (DELAY,)}, "stopped answer")
            for end in (0.05, 2, 8)
        ),
    ],
)
def test_a_probe_that_cannot_go_on_says_why(changes, message):
    with pytest.raises(ValueError, match=message):
        probe(**changes)


def test_each_ping_gets_its_own_round_trip_and_lost_ones_keep_their_place():
    fates = []

    def forward(packet, now):
        if is_slot(packet) or now < 3:
            return (DELAY,)
        fates.append([0.01, math.inf, 0.06][len(fates) % 3])
        return () if fates[-1] == math.inf else (fates[-1],)

    delays = probe(forward).delays
    assert list(delays) == pytest.approx([fate + DELAY for fate in fates[:500]], abs=0.001)


def test_pings_that_share_a_stamp_are_all_answered():
    delays = probe(rate=10_000).delays
    assert list(delays) == pytest.approx([2 * DELAY] * 500, abs=0.001)
