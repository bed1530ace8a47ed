"""The flags that describe a link to `simulate`, `plan` and `emulate`."""

import json
import logging
from functools import partial

import pytest

from fectunnel.cli import build_parser, main
from fectunnel.cli._link import read_link
from fectunnel.lab.planning.advice import advise
from fectunnel.lab.planning.search import make_plan
from fectunnel.lab.trials import steady
from fectunnel.protocol.settings import Settings

SIMULATE = "simulate --duration 1s"
PLAN = "plan --rate 100pps --size 300"
EMULATE = "emulate --listen 127.0.0.1:0 --to 127.0.0.1:0"  # refused, were the link accepted


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch, steady_cpu):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fectunnel.lab.planning.search.make_plan", partial(make_plan, seconds=0.1))
    monkeypatch.setattr("fectunnel.lab.planning.advice.advise", partial(advise, most=1000))
    (tmp_path / "a.loss").write_text("0" * 120 + "1" * 30 + "0" * 50)
    (tmp_path / "a.delay").write_text("# round-trip, every 100ms\n" + "40\n-\n" + "40\n" * 18)
    (tmp_path / "clean.loss").write_text("0" * 200)
    turns = [*range(1, 201), *range(500, 2001)]
    (tmp_path / "a.mahimahi").write_text("\n".join(map(str, turns)))


def printed(capsys, command):
    assert main(command.split()) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "bare_loss", "limit"),
    [
        ("--outages trace:a.loss,tick=10ms", 0, 0),
        ("--outages trace:a.loss,tick=10ms --start 50%", 0.3, 0.2),
        ("--loss trace:a.loss,tick=10ms --start 1.3s --clean-for 1s", 0.2, 0.1),
        ("--delays a.delay", 0.1, 0),
        ("--capacity a.mahimahi", 0.2, 0.2),
        ("--capacity 200kbit --queue 1", 0.5, 0.1),
        ("--capacity 200kbit --queue 600B", 0.5, 0.1),
        ("--policer 120kbit,depth=3kB", 0.46, 0.36),
        ("--path policer=120kbit,depth=3kB", 0.46, 0.36),
        ("--policer 80kbit,depth=3kB --path policer=80kbit,depth=3kB", 0.61, 0.08),
        ("--jitter 10ms", 0, 0),
    ],
)
def test_simulate_reports_the_bare_link_and_the_limit(capsys, flags, bare_loss, limit):
    point = json.loads(printed(capsys, f"{SIMULATE} {flags} --json"))
    assert point["bare_loss"] == bare_loss
    assert point["residual_loss"] >= point["limit"] == limit
    assert point["added_share"] > point["wire_share"] - 1


def test_the_text_names_the_link(capsys):
    text = printed(capsys, f"{SIMULATE} --delays a.delay --capacity 2Mbit --queue 50ms")
    assert "queue 50ms, delays a.delay,tick=100ms,round-trip, round trip 40ms" in text
    assert "with no tunnel 10% miss the deadline" in text


@pytest.mark.parametrize("command", [SIMULATE, PLAN])
def test_text_and_json_name_a_policer_and_a_queue_in_bytes(capsys, command):
    command += " --policer 2Mbit,depth=1500B --capacity a.mahimahi --queue 0.03MB"
    link = "policer 2Mbit/s,depth=1.5kB, rate a.mahimahi, queue 30kB, round trip 50ms"
    assert link in printed(capsys, command)
    assert json.loads(printed(capsys, f"{command} --json"))["link"] == link


@pytest.mark.parametrize(
    "flags", ["--policer 196.8kbit,depth=1500B", "--capacity 196.8kbit --queue 1kB"]
)
def test_plan_counts_what_a_narrow_link_drops(monkeypatch, flags):
    """The traffic is 262.4 kbit/s with its headers."""
    arguments = build_parser(["plan"]).parse_args(f"{PLAN} {flags}".split())
    monkeypatch.setattr(steady, "MAX_RECORDED", 2000)
    link = read_link(arguments)
    assert steady.as_loss(link, 100, 300, 0.1).loss_rate == pytest.approx(0.25, abs=0.01)
    tried = steady.try_settings(Settings(), link, 100, 300, 500)
    assert tried.bare_loss == pytest.approx(0.25, abs=0.01)


def test_plan_counts_what_a_stall_makes_late_and_tries_its_advice(capsys):
    found = json.loads(printed(capsys, f"{PLAN} --capacity a.mahimahi --json"))
    assert found["rows"][0]["loss_left"] == pytest.approx(0.1, abs=0.01)
    assert found["trials"][0]["bare_loss"] == found["trials"][0]["limit"] == 0.1
    assert "tried for 2s" in printed(capsys, f"{PLAN} --outages trace:a.loss,tick=10ms")


def test_plan_advises_no_tunnel_where_its_headers_overfill_the_link(capsys):
    link = f"{PLAN} --loss trace:clean.loss,tick=10ms --queue 1 --capacity"
    assert "Use the defaults" in printed(capsys, f"{link} 10Mbit")
    text = printed(capsys, f"{link} 265kbit")
    assert "Use no tunnel" in text
    assert "fectunnel send" not in text


@pytest.mark.parametrize("command", [SIMULATE, PLAN, EMULATE])
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--outages iid:5%", "--outages: it must step by the clock: add a tick"),
        ("--delays a.loss", "--delays: cannot read the delay trace a.loss: line 1"),
        ("--capacity 2Mbps", "--capacity: '2Mbps' is not a bit rate"),
        ("--capacity absent", "capacity trace absent: No such file"),
        ("--queue 100ms", "--queue needs"),
        ("--capacity 1Mbit --queue 0", "--queue: '0' is not from 1"),
        ("--capacity 1Mbit --queue 0kB", "--queue: '0kB' is not from 1B to 1GB"),
        ("--capacity 1Mbit --queue 30kb", "--queue: '30kb' is not a size in bytes"),
        ("--capacity 1Mbit --queue 30k", "--queue: '30k' is not packets, bytes or a time"),
        ("--policer 1Mbit,depth=3kB --queue 3kB", "--capacity: a policer queues nothing"),
        ("--policer 1Mbit", "--policer: '1Mbit' is not a rate and a depth"),
        ("--policer 1Mbit,depth=3kB,depth=4kB", "is not a rate and a depth"),
        ("--policer 0bit,depth=3kB", "--policer: '0bit' is not from 1kbit"),
        ("--policer 1Mbit,depth=20ms", "--policer: '20ms' is not a size in bytes"),
        ("--policer 1Mbit,depth=1kB", "--policer: '1kB' is not a depth from 1500B"),
        ("--loss iid:5% --start 50%", "--start: 50% of what?"),
        ("--loss trace:a.loss --start 1s", "--start: it must step by the clock"),
        ("--delays a.delay --start 0.5", "--start: the duration '0.5' needs a unit"),
    ],
)
def test_a_bad_link_is_explained_alike(capsys, command, flags, cause):
    assert main(f"{command} {flags}".split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (SIMULATE, "describe the link"),
        ("simulate --code 7,6,2", "need a loss model"),
        ("simulate --code 7,6,2 --loss none --delays a.delay", "--delays is for the whole tunnel"),
        (f"{EMULATE} --rate 1Mbit --capacity a.mahimahi", "give one of them"),
        (f"{SIMULATE} --round-trip 40ms --path loss=iid:5%", "--round-trip would describe"),
        (f"{SIMULATE} --loss none --path clean-for=1s", "'clean-for' is not backup"),
        (f"{SIMULATE} --loss none --clean-for 2h", "--clean-for: '2h' is not 60min or less"),
        (f"{EMULATE} --clean-for 2h", "--clean-for: '2h' is not 60min or less"),
    ],
)
def test_flags_that_do_not_fit_together_are_explained(capsys, command, cause):
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err


def test_a_clean_start_adds_no_path(capsys):
    command = f"{SIMULATE} --clean-for 1s --path loss=iid:100% --path loss=iid:100% --json"
    point = json.loads(printed(capsys, command))
    assert (len(point["paths"]), point["residual_loss"]) == (2, 1)
    assert "clean for 1s" in point["link"]


def test_the_simulated_daemons_warnings_are_not_printed(capsys, monkeypatch):
    """This one is of a fixed code that overfills the link."""
    monkeypatch.setattr(logging.root, "handlers", [])  # as outside pytest
    monkeypatch.setattr(logging.getLogger("fectunnel.protocol"), "handlers", [])
    command = "simulate --duration 5s --traffic steady --code 4,4,1 --capacity 400kbit"
    assert main(command.split()) == 0
    assert "the link is full" not in capsys.readouterr().err


def test_outages_may_be_none_as_the_help_says(capsys):
    assert json.loads(printed(capsys, f"{SIMULATE} --outages none --json"))["bare_loss"] == 0
    assert main(f"{EMULATE} --outages none".split()) == 2
    assert "--outages" not in capsys.readouterr().err
