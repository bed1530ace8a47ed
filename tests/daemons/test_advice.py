"""The status page's figures and advice, on links in virtual time whose trouble is known."""

from collections import Counter

import pytest

from fectunnel.channels import parse_loss
from fectunnel.channels.link import Link
from fectunnel.codes.parameters import Code
from fectunnel.daemons.page.advice import advise
from fectunnel.daemons.page.measures import Readings, Recent, read_totals
from fectunnel.lab.trials.profiles import parse_traffic
from fectunnel.lab.trials.trial import Trial
from fectunnel.protocol.settings import Settings
from fectunnel.protocol.wire import Feature
from tests.support.virtual import FAR, NEAR, RecordingPath, adaptive, connected, stream

SECONDS = 12
SCATTERED, HEAVY = parse_loss("iid:2%"), parse_loss("iid:20%")
SHORT, LONG = (parse_loss(f"worst:W=200,B={ticks},N=1,tick=10ms") for ticks in (7, 40))

CASES = {
    "clean": (Link(round_trip=NEAR), {}),
    "repaired": (Link(SCATTERED, 0.02), {}),
    "outages": (Link(round_trip=NEAR, outages=LONG), {}),
    "link_full": (Link(round_trip=NEAR, capacity=1.8e6, queue_time=0.2), {}),
    "budget": (Link(HEAVY, NEAR), {"overhead": 0.05}),
    "fixed_code": (Link(HEAVY, NEAR), {"code": Code(10, 1, 1)}),
    "round_trip": (Link(round_trip=FAR, outages=SHORT), {"overhead": 4.0, "resend": False}),
    "resend_off": (Link(round_trip=0.02, outages=SHORT), {"overhead": 4.0, "resend": False}),
}


def since_the_start(stats):
    return Recent(SECONDS, read_totals(stats))


def advice_at_send(tunnel):
    return advise([tunnel.sender.connection], since_the_start(tunnel.sender_stats), tunnel.now)


@pytest.mark.parametrize("kind", CASES)
def test_the_advice_names_the_cause_and_both_ends_agree_on_the_loss(kind):
    link, settings = CASES[kind]
    trial = Trial(Settings(**settings), link, parse_traffic("video"), SECONDS)
    outcome, tunnel = trial.finish(), trial.tunnel
    assert advice_at_send(tunnel).kind == kind

    near, far = since_the_start(tunnel.sender_stats), since_the_start(tunnel.receiver_stats)
    never_came = (outcome.missing - outcome.late) / outcome.datagrams
    assert near.share("out", "loss_after") == pytest.approx(never_came, rel=0.2)
    assert far.share("in", "loss_after") == pytest.approx(never_came, rel=0.2)
    assert near.share("out", "loss_before") == pytest.approx(outcome.raw_loss, rel=0.3)
    at_recv = advise([tunnel.reply_connection], far, tunnel.now).kind
    assert at_recv == (kind if kind in ("clean", "repaired") else "ask_far_end")


@pytest.mark.parametrize("traffic", ["video", "voice"])
def test_outages_of_every_length_are_known_by_the_long_ones(traffic):
    link = Link(round_trip=NEAR, outages=parse_loss("ge:alpha=0.01,beta=0.08,eps=0.005,tick=10ms"))
    trial = Trial(Settings(overhead=1.0), link, parse_traffic(traffic), SECONDS)
    outcome = trial.finish()
    assert outcome.limit > outcome.residual_loss / 2 > 0
    assert advice_at_send(trial.tunnel).kind == "outages"


def test_the_first_release_is_named_and_what_it_does_not_tell_is_not_made_up():
    tunnel = connected(RecordingPath(lambda number: number % 10 == 0), features=Feature(0))
    stream(tunnel, 200)
    advice = advice_at_send(tunnel)
    assert advice.kind == "old_peer"
    assert "lost on the link" in advice.text
    assert "after repair" not in advice.text


@pytest.mark.parametrize("replies", [1, 2])
def test_a_link_that_loses_only_one_way_is_called_clean_at_neither_end(replies):
    tunnel = adaptive(0.02, "iid:5%")
    for _ in range(500):
        tunnel.send(bytes(100))
        tunnel.reply(*[bytes(100)] * replies)
        tunnel.run_for(0.01)
    far = since_the_start(tunnel.receiver_stats)
    assert not far.counts["given_up_in"]
    assert advise([tunnel.reply_connection], far, tunnel.now).kind == "repaired"
    assert advice_at_send(tunnel).kind == "repaired"


def test_without_traffic_or_answers_it_says_so():
    tunnel = connected()
    assert advice_at_send(tunnel).kind == "idle"
    tunnel.backward = lambda packet, now: ()
    stream(tunnel, 200)
    assert advice_at_send(tunnel).kind == "silent"
    assert advise([], Recent(1, Counter()), 0).kind == "no_peer"


def test_recent_figures_reach_back_a_minute_or_to_the_start():
    readings = Readings(0)
    looks = {}
    for now in range(1, 200):
        readings.note(Counter(out=10 * now), now)
        looks[now] = readings.recent(Counter(out=10 * now), now)
    assert [looks[now].seconds for now in (1, 60, 61, 199)] == [1, 60, 60, 60]
    assert all(look.counts["out"] == 10 * look.seconds for look in looks.values())


@pytest.mark.parametrize(
    ("queue", "late", "is_suggested"),
    [(0.6, "deliver", True), (0.6, "drop", False), (0.06, "deliver", False)],
)
def test_dropping_is_suggested_only_for_a_queue_beyond_the_deadline(queue, late, is_suggested):
    link = Link(round_trip=NEAR, capacity=1.8e6, queue_time=queue)
    trial = Trial(Settings(late=late), link, parse_traffic("video"), SECONDS)
    trial.finish()
    advice = advice_at_send(trial.tunnel)
    assert (advice.kind, "--late drop" in advice.text) == ("link_full", is_suggested)
