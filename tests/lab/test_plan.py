"""Plans hold in the tunnel itself."""

import json
import shlex
from functools import partial

import pytest

from fectunnel.channels import Channel, Trace, parse_loss
from fectunnel.cli import build_parser, main
from fectunnel.codes.parameters import Code
from fectunnel.config.sources import load
from fectunnel.lab.planning import display
from fectunnel.lab.planning.advice import advise
from fectunnel.lab.planning.search import make_plan
from fectunnel.lab.planning.shortlist import Workload
from fectunnel.lab.planning.trials import try_code
from fectunnel.lab.trials import Link
from fectunnel.lab.virtual import IP_OVERHEAD, VirtualTunnel, lossy_path
from fectunnel.protocol.settings import Settings

SECONDS = 0.3

pytestmark = pytest.mark.usefixtures("steady_cpu")


def voice(spec, deadline=0.1):
    return Workload(parse_loss(spec), deadline, 50, 172, 1500)


def planned(work, target=None, round_trip=0.16, **link):
    plan = make_plan(work, target, SECONDS)
    verdict = advise(plan, Link(work.model, round_trip, **link), most=1000)
    return plan, verdict, display.as_text(plan, verdict)


def settings_of(command):
    arguments = build_parser(["send"]).parse_args(shlex.split(command)[1:])
    arguments.key_file = None
    return load(vars(arguments), {}, None).config.choices.over(Settings())


def in_the_tunnel(work, settings, count):
    """Return the bytes added and the loss left."""
    tunnel = VirtualTunnel(settings, lossy_path(0.02), lossy_path(0.02))
    tunnel.run_for(1)
    tunnel.forward = lossy_path(0.02, Channel(work.model, 7))
    for _ in range(count):
        tunnel.send(bytes(work.size))
        tunnel.run_for(1 / work.rate)
    tunnel.run_for(1)
    slots = tunnel.sender_stats.sent.data, tunnel.sender_stats.sent.parity
    on_wire = sum(kind.size + kind.packets * IP_OVERHEAD for kind in slots)
    return on_wire / (count * (work.size + IP_OVERHEAD)) - 1, 1 - len(tunnel.delivered) / count


def test_the_command_prints_a_trade_off_that_holds_in_the_tunnel(capsys, monkeypatch):
    monkeypatch.setattr(
        "fectunnel.lab.planning.search.make_plan", partial(make_plan, seconds=SECONDS)
    )
    monkeypatch.setattr("fectunnel.lab.planning.advice.advise", partial(advise, most=500))
    spec = "ge:alpha=0.15,beta=0.6,eps=0.05"
    assert main(["plan", "--loss", spec, "--rate", "50pps", "--size", "172", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    costs, losses = ([row[key] for row in plan["rows"]] for key in ("bytes_added", "loss_left"))
    assert len(costs) >= 5
    assert costs == sorted(costs)
    assert losses == sorted(losses, reverse=True)
    assert costs[0] == pytest.approx(32 / 200)
    assert losses[0] == pytest.approx(parse_loss(spec).loss_rate, rel=0.2)

    advice = plan["advice"]
    *_, row = (row for row in plan["rows"] if row["overhead"] <= Settings().least_overhead)
    added, loss = in_the_tunnel(voice(spec), Settings(code=Code.parse(row["code"])), 3000)
    assert added == pytest.approx(row["bytes_added"], abs=0.01)
    assert loss == pytest.approx(row["loss_left"], rel=0.3)
    assert settings_of(advice["command"]) == Settings()
    assert advice["loss_left"] == plan["trials"][0]["residual_loss"] < losses[0]


def test_the_round_trip_decides_whether_the_defaults_meet_a_target():
    work = voice("worst:W=200,B=7,N=1,tick=10ms")._replace(rate=100)
    _, near, text = planned(work, 0.005, round_trip=0.02)
    assert near.advised.settings == Settings()
    assert "The defaults leave at most 0.5%" in text
    _, far, text = planned(work, 0.005, round_trip=0.3)
    assert far.tried[0].residual_loss > 0.005 >= far.advised.residual_loss
    assert "The defaults will not do" in text


def test_a_code_that_overfills_the_link_is_not_offered():
    work = Workload(parse_loss("iid:2%"), 0.1, 200, 1200, 1500)
    plan, verdict, text = planned(work, capacity=2.1e6, queue=10)
    assert plan.choice.outcome.loss < 0.02
    assert verdict.fixed is None
    assert "to fix the code" not in text
    assert verdict.advised is None or verdict.advised.residual_loss <= verdict.advised.bare_loss


@pytest.mark.parametrize(
    ("spec", "rate", "size", "code"),
    [
        pytest.param("iid:25%", 10, 100, "3,2,2", id="fillers"),
        pytest.param("iid:15%", 100, 1316, "10,3,3", id="split"),
        pytest.param("iid:15%,tick=10ms", 100, 1316, "10,3,3", id="split, by the clock"),
    ],
)
def test_fillers_and_splitting_are_counted_as_the_tunnel_has_them(spec, rate, size, code):
    work, code = Workload(parse_loss(spec), 0.1, rate, size, 1500), Code.parse(code)
    outcome = try_code(work, code, seconds=0.05)
    added, loss = in_the_tunnel(work, Settings(code=code), 1500)
    assert outcome.added == pytest.approx(added, rel=0.02)
    assert outcome.loss == pytest.approx(loss, rel=0.3)


def test_the_cheapest_code_for_a_target_is_found():
    # 4,1,1 leaves 0.8% here, and the next cheapest that beats it, 4,2,2, leaves 0.03%.
    plan = make_plan(voice("iid:4%"), 0.002, SECONDS)
    assert plan.choice.deadline == 0.1
    assert plan.choice.outcome.code == Code(4, 2, 2)


def test_outages_longer_than_the_deadline_need_a_longer_one():
    plan, verdict, text = planned(voice("worst:W=200,B=25,N=1,tick=10ms"), 0.001)
    assert plan.choice.deadline == 0.3
    assert plan.choice.outcome.lost == 0
    assert verdict.advised.missing == 0
    assert "within 100ms. A deadline of 300ms would do" in text


def test_outages_longer_than_any_deadline_are_hopeless():
    plan, verdict, text = planned(voice("worst:W=11,B=10,N=1,tick=1s", deadline=2), 0.001)
    assert plan.choice is verdict.advised is None
    assert "no deadline up to 5s" in text


def test_a_long_code_is_not_judged_before_it_has_met_an_outage():
    work = voice("worst:W=30,B=10,N=1,tick=1s", deadline=5)
    assert try_code(work, Code(32, 32, 1, 30), seconds=0).lost > 0


def test_a_short_trace_is_not_repeated_into_false_confidence():
    work = voice("none")._replace(model=Trace("short", (b"0" * 99 + b"1") * 10))
    outcome = try_code(work, Code(4, 1, 1), SECONDS)
    assert (outcome.datagrams, outcome.lost) == (1000, 0)
    assert outcome.interval[1] > 0.003
    with pytest.raises(ValueError, match="too short: it covers 3 of"):
        make_plan(work._replace(model=Trace("shorter", b"010")))


def test_a_long_code_repairs_nothing_on_a_dead_link():
    work = voice("iid:100%", deadline=5)
    assert try_code(work, Code(15, 15, 1, 17), seconds=0).loss == 1


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--rate=fast", "write it like 50pps"),
        ("--rate=nan", "not between"),
        ("--size=70000", "not between 0 bytes and 65527 bytes"),
        ("--deadline=100", "needs a unit"),
        ("--target-loss=0", "not between 0.0001% and 100%"),
    ],
)
def test_a_bad_quantity_is_named(capsys, flag, message):
    with pytest.raises(SystemExit):
        main(["plan", "--loss=none", "--rate=50", "--size=172", flag])
    assert message in capsys.readouterr().err
