"""The whole tunnel in virtual time, and the traffic that is played through it."""

from itertools import pairwise, takewhile
from random import Random

import pytest

from fectunnel.channels import Trace, parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.simulation import Simulator
from fectunnel.lab.trials import Link, Trial, looped, parse_traffic
from fectunnel.lab.trials.ledger import Ledger
from fectunnel.lab.virtual import Delivery
from fectunnel.protocol.settings import Settings

CODE = Code(10, 4, 2)


def trial(traffic="steady", loss="none", seconds=3, seed=0, **settings):
    link = Link(parse_loss(loss) if isinstance(loss, str) else loss, round_trip=0.12)
    settings = Settings(**{"deadline": 0.105, **settings})
    return Trial(settings, link, parse_traffic(traffic), seconds, seed)


def datagrams(traffic, seconds):
    return list(takewhile(lambda datagram: datagram[0] < seconds, traffic.datagrams(Random(1))))


@pytest.mark.parametrize("release", ["ordered", "immediate"])
def test_a_fixed_code_loses_what_the_simulator_says_of_the_same_trace(release):
    clean = b"0" * 25  # at both ends, where the tunnel adds parity-only slots
    trace = Trace("", clean + bytes(Random(1).choices(b"01", (5, 1), k=950)) + clean, tick=0.01)
    outcome = trial(loss=trace, seconds=10, code=CODE, release=release).finish()
    expected = Simulator(CODE).run(trace, 1000)
    assert (outcome.datagrams, outcome.raw_loss) == (1000, expected.raw_loss)
    assert outcome.missing == expected.unrepaired > 0
    assert outcome.interval[0] < outcome.residual_loss < outcome.interval[1]
    assert outcome.codes == {CODE: 1}


@pytest.mark.parametrize("traffic", ["steady", "voice", "game+voice", "video:rate=1Mbit"])
def test_the_bytes_on_the_path_agree_with_the_senders_counters(traffic):
    run = trial(traffic, "iid:5%")
    stats = run.tunnel.sender_stats

    def sent():
        return sum(kind.size + 28 * kind.packets for kind in stats.sent.by_kind().values())

    before = sent()
    outcome = run.finish()
    assert outcome.application_bytes == stats.application_bytes
    assert run.links[0].forward.bytes == sent() - before
    assert outcome.repair_share == stats.repair_bytes / stats.application_bytes
    assert sum(outcome.codes.values()) == pytest.approx(1)


def test_the_highest_average_remembers_a_costly_stretch():
    # Fillers follow each of the sparse datagrams, but not the steady ones.
    times = [*range(12), *(12 + number / 100 for number in range(800))]
    traffic = looped("", times, [300] * len(times))
    outcome = Trial(Settings(0.105, CODE, 4), Link(parse_loss("none"), 0), traffic, 20).finish()
    assert outcome.repair_share < 0.6
    assert outcome.highest_average >= outcome.highest_settled > 3


@pytest.mark.parametrize("size", [0, 1, 20_000])
def test_datagrams_of_any_size_are_told_apart(size):
    outcome = trial(f"steady:size={size}", "worst:W=10,B=1,N=1,tick=10ms", 1, overhead=0).finish()
    assert (outcome.datagrams, outcome.missing, outcome.late) == (100, 10, 0)


def test_a_dead_link_loses_everything_and_keeps_no_pile():
    run = trial(loss="iid:100%", seconds=10)
    run.play_until(10)
    assert len(run._ledger._sent_at) < 300
    assert run.finish().residual_loss == 1


def test_deliveries_do_not_pile_up():
    run = trial(seconds=10, code=CODE)
    run.play_until(10)
    assert len(run.tunnel.delivered) + len(run._ledger._order) < 600


def test_the_deadline_has_a_microsecond_of_tolerance():
    ledger = Ledger(0.1, start=0, duration=1)
    made = [ledger.make(10, 0.0) for _ in range(3)]
    times = (0.1 + 0.9e-6, 0.1 + 2e-6)
    ledger.settle([Delivery(t, run[0], *run[1]) for t, run in zip(times, made, strict=False)], 1)
    assert (ledger.missing.sum(), ledger.late) == (2, 1)


def test_video_has_its_rate_and_key_frames():
    sent = datagrams(parse_traffic("video:rate=1e+6bit"), 60)
    assert sum(size for _, size in sent) * 8 / 60 == pytest.approx(1e6, rel=0.03)
    key_frame, next_frame = (sum(size for at, size in sent if at == time) for time in (0, 1 / 30))
    assert key_frame > 2.5 * next_frame


def test_voice_has_silences_and_games_jitter():
    def gaps(profile):
        return [b[0] - a[0] for a, b in pairwise(datagrams(parse_traffic(profile), 60))]

    assert min(gaps("voice")) == pytest.approx(0.02)
    assert max(gaps("voice")) > 1
    assert 0.025 < min(gaps("game")) < 0.03 < 0.07 < max(gaps("game")) < 0.075


def test_a_mix_is_in_order_of_time():
    mix = parse_traffic("steady:rate=2,size=1 + steady:rate=1pps,size=2")
    assert datagrams(mix, 1.2) == [(0, 1), (0, 2), (0.5, 1), (1, 1), (1, 2)]
