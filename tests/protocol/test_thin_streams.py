"""Unless a user has capped it, repair may add 100 kbit/s to a thin stream."""

import pytest

from fectunnel.channels import parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.protocol.settings import Choices, Settings
from tests.support.virtual import FAR, adaptive

VOICE = "steady:rate=50pps,size=172"
SCATTERED = parse_loss("iid:10%")
LOSSY = Link(SCATTERED, FAR, SCATTERED)
OUTAGES = Link(round_trip=FAR, outages=parse_loss("ge:alpha=0.01,beta=0.4,eps=0.005,tick=10ms"))


def play(link, traffic=VOICE, seconds=180, **settings):
    return Trial(Settings(**settings), link, parse_traffic(traffic), seconds, seed=1).finish()


@pytest.mark.parametrize(("link", "most"), [(OUTAGES, 0.003), (LOSSY, 0.0015)])
def test_a_call_too_far_for_retransmission_is_repaired(link, most):
    outcome = play(link)
    assert outcome.residual_loss < most
    assert outcome.added_share < 1.5


def test_an_overhead_that_a_user_gave_is_a_hard_cap():
    assert play(LOSSY, seconds=60, overhead=0.5).repair_share <= 0.5


def test_a_stream_that_is_not_thin_keeps_to_half():
    heavy = Link(parse_loss("iid:20%"), FAR)
    assert 0.4 < play(heavy, "steady:rate=100pps,size=600", 30).repair_share <= 0.5


def test_a_clean_link_gets_no_more_bytes():
    clean = Link(round_trip=FAR)
    assert play(clean, seconds=20).added_share == play(clean, seconds=20, overhead=0.5).added_share


def test_a_narrow_link_gets_only_what_it_has_room_for():
    outcome = play(Link(SCATTERED, FAR, capacity=130e3, queue_time=0.3), seconds=60)
    assert outcome.residual_loss < outcome.bare_loss
    assert outcome.repair_share < 0.5


@pytest.mark.parametrize(
    ("at_send", "at_recv", "of_replies"), [(None, None, None), (0.5, None, 0.5), (None, 0.5, 0.5)]
)
def test_replies_follow_unless_either_end_gave_a_cap(at_send, at_recv, of_replies):
    tunnel = adaptive(overhead=at_send, choices=Choices(overhead=at_recv))
    assert tunnel.reply_connection.settings.overhead == of_replies


@pytest.mark.parametrize("burst", [2, 3])
def test_bursts_that_keep_apart_get_the_streaming_code_that_just_fits(burst):
    outcome = play(Link(parse_loss(f"worst:W=50,B={burst},N=1,tick=20ms"), FAR))
    assert outcome.codes[Code(4, burst, 1)] > 0.8
    assert outcome.residual_loss < 0.001
