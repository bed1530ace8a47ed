"""The bare link, the limit and the bytes that a trial reports beside the tunnel's loss."""

import pytest

from fectunnel.channels import Trace, parse_loss
from fectunnel.channels.delays import DelayTrace
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.lab.trials.links import Baseline, VirtualLink
from fectunnel.protocol.settings import Settings

OUTAGE = Trace("", b"0" * 50 + b"1" * 30 + b"0" * 120, tick=0.01)
NO_REPAIR = Settings(overhead=0)


def trial(link, settings=NO_REPAIR, seconds=2):
    return Trial(settings, link, parse_traffic("steady"), seconds)


def test_the_limit_is_the_part_of_an_outage_beyond_the_deadline():
    outcome = trial(Link(round_trip=0.04, outages=OUTAGE)).finish()
    assert (outcome.bare_loss, outcome.limit) == (30 / 200, 20 / 200)
    assert outcome.residual_loss == outcome.bare_loss
    assert trial(Link(outages=OUTAGE), Settings()).finish().residual_loss >= outcome.limit


def test_only_a_dead_link_gives_loss_by_the_packet_a_limit():
    assert trial(Link(parse_loss("iid:50%"))).finish().limit == 0
    assert trial(Link(parse_loss("iid:100%"))).finish().limit == 1


@pytest.mark.parametrize(("slowest", "missing"), [(0.395, 0), (0.405, 1)])
def test_the_deadline_counts_from_the_least_delay(slowest, missing):
    delays = DelayTrace("", [0.3] * 50 + [slowest] + [0.3] * 149, 0.01)
    outcome = trial(Link(delays=delays)).finish()
    assert (outcome.missing, outcome.bare_loss, outcome.limit) == (missing, missing / 200, 0)


def test_the_tunnels_own_bytes_fill_a_link_that_the_bare_traffic_fits():
    outcome = trial(Link(capacity=328 * 8 * 101, queue_time=0.05)).finish()
    assert outcome.bare_loss == 0 < outcome.residual_loss


def test_clean_seconds_carry_traffic_that_is_not_counted():
    run = trial(Link(outages=OUTAGE, clean_for=3, start=0.6), seconds=1)
    outcome = run.finish()
    assert run.tunnel.sender_stats.taken == 400
    assert (outcome.datagrams, outcome.missing, outcome.late) == (100, 20, 0)
    assert (outcome.bare_loss, outcome.application_bytes) == (0.2, 100 * 328)


def test_added_bytes_are_all_that_both_ends_send_lost_or_not():
    run = trial(Link(round_trip=0.04, outages=OUTAGE), Settings())

    def sent():
        ends = run.tunnel.sender_stats, run.tunnel.receiver_stats
        kinds = [kind for stats in ends for kind in stats.sent.by_kind().values()]
        return sum(kind.size + 28 * kind.packets for kind in kinds)

    before = sent()
    outcome = run.finish()
    assert outcome.added_share == pytest.approx((sent() - before) / (200 * 328) - 1)
    assert outcome.added_share > outcome.wire_share - 1


def test_the_limit_of_several_links_is_where_all_are_down():
    links = [VirtualLink(Link(outages=OUTAGE, start=start), 0, 0.0) for start in (0, 0.15)]
    baseline = Baseline(links, 0.1)
    for number in range(200):
        baseline.send([100], number / 100)
    assert (baseline.missing, baseline.hopeless) == ([30, 30], 5)
