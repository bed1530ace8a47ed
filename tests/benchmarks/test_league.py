"""The league measures what it says. No subject's figures are judged here."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace

import pytest

from benchmarks.live import results, tables
from benchmarks.live.__main__ import main
from benchmarks.live.ends import Ends
from benchmarks.live.results import Outcome
from benchmarks.live.rows import Row
from benchmarks.live.script import Script
from benchmarks.live.waves import is_disturbance
from benchmarks.speed.load import ROOT, BenchError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")

SRT = Outcome(
    *("test@40", "video", "SRT latency=50", 1, 45.0, 3.0),
    sent=1000,
    missing=10,
    never_delivered=10,
    hopeless=1,
    wrong_or_doubled=0,
    bare_bytes=1000,
    wire_bytes=1100,
    median_delay_ms=50,
    is_disturbed=False,
    version="",
    hardware="a machine",
)


def run(output, *arguments):
    command = [sys.executable, "-m", "benchmarks.live", "--output", output, *arguments]
    env = os.environ | {"UDPSPEEDER": ""}
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)


def test_subjects_meet_the_same_outage_and_join_those_that_were_saved(tmp_path):
    # The second half is down from 0.5 s to 1.5 s, and the first half would be down throughout.
    (tmp_path / "wifi-70.loss").write_text("1" * 400 + "0" * 50 + "1" * 100 + "0" * 250)
    earlier = replace(SRT, link="wifi-70@40", traffic="voice", seconds=1.0, clean_for=0.2)
    results.add(tmp_path / "out.json", [earlier])
    done = run(
        *(tmp_path / "out", "--traces", tmp_path, "--links", "wifi-?0@40", "--traffic", "voice"),
        *("--seconds", "1", "--clean-for", "0.2", "--subjects", "no tunnel", "fectunnel", "UDP*"),
        *("--seeds", "1"),
    )
    assert done.returncode == 0, done.stderr
    assert "Skipped wifi-30@40: there is no " in done.stderr
    assert "Skipped UDPspeeder: set UDPSPEEDER" in done.stderr
    peer, bare, ours = results.load(tmp_path / "out.json")
    assert peer == earlier
    assert "`SRT latency=50`" in done.stdout
    assert (bare.sent, bare.hopeless) == (ours.sent, ours.hopeless) == (50, 25)
    slack = 20 if bare.is_disturbed else 3
    for each in (bare, ours):
        assert each.never_delivered == pytest.approx(25, abs=slack)
    assert bare.wire_bytes == pytest.approx(bare.bare_bytes, abs=200 * slack)
    assert ours.wire_bytes > bare.wire_bytes
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--links", "moon"], "'moon' is none of"),
        (["--traffic", "film"], "unknown traffic 'film'"),
        (["--also", "TCP"], "'TCP' does not start with"),
        (["--links", "starlink-up"], "give --traces"),
        (["--report"], "holds nothing"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, arguments, cause, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["league", "--output", str(tmp_path / "out"), *arguments])
    with pytest.raises((SystemExit, BenchError)) as refusal:
        main()
    assert cause in f"{refusal.value} {capsys.readouterr().err}"


def test_excerpts_are_those_of_the_second_half_that_lose_most_in_order_of_time(tmp_path):
    losses = [4000, 4000, 4000, 4000, 10, 300, 0, 500]
    (tmp_path / "wifi-30.loss").write_text("".join(("1" * n).ljust(4500, "0") for n in losses))
    row = Row("wifi-30@40", "video")
    starts = [row.links(tmp_path, seed)[0].start for seed in (1, 2, 3, 4)]
    assert starts == pytest.approx([5 * 45, 7 * 45, 4 * 45, 6 * 45])


def test_the_limit_allows_for_capacity_though_an_older_outcome_did_not():
    script = Script("steady:rate=600pps,size=1000", 1, 0, 1)
    hopeless = script.hopeless(Row("full", "video").links(None, 1))
    assert hopeless == pytest.approx(600 - 1.1 * 300, abs=2)
    row = [SRT, replace(SRT, subject="fectunnel", hopeless=hopeless)]
    assert f"| {hopeless} (" in tables.summary({Row("full", "video"): row})


def test_a_changed_or_doubled_datagram_is_not_a_delivery():
    with ExitStack() as cleanup, socket.socket(type=socket.SOCK_DGRAM) as tunnel:
        tunnel.bind(("127.0.0.1", 0))
        ends = Ends(cleanup, Script("voice", 1, 0, 1))
        for _ in range(3):
            ends.send_next(tunnel.getsockname())
        first, second, third = (tunnel.recv(2000) for _ in range(3))
        for datagram in (first, first, second[:-1], third[:-1] + bytes([third[-1] ^ 1])):
            tunnel.sendto(datagram, ("127.0.0.1", ends.port))
        ends.drain()
    assert (list(ends.delays), ends.wrong_or_doubled) == ([0], 3)


def test_a_later_run_replaces_only_its_own_result(tmp_path):
    other_seed, again = replace(SRT, seed=2), replace(SRT, missing=3)
    results.add(tmp_path / "out.json", [SRT, other_seed])
    results.add(tmp_path / "out.json", [again])
    assert results.load(tmp_path / "out.json") == [again, other_seed]


def test_the_best_setting_is_chosen_on_the_sum_of_all_the_seeds():
    def runs(latency, *missing):
        name = f"SRT latency={latency}"
        return [replace(SRT, subject=name, seed=at, missing=n) for at, n in enumerate(missing, 1)]

    league = results.league([*runs(40, 0, 30), *runs(50, 10, 10), *runs(60, 0)], [1, 2])
    assert "| 20 (1.00%), +10% |  |  |  | `SRT latency=50` |" in tables.summary(league)


def test_udpspeeder_is_shown_at_its_best_and_at_our_cost():
    costs = {"fectunnel": (5, 1500), "UDPspeeder a": (9, 1550), "UDPspeeder b": (1, 2000)}
    runs = [replace(SRT, subject=name, missing=n, wire_bytes=b) for name, (n, b) in costs.items()]
    assert "| 1 (0.10%), +100% | 9 (0.90%), +55% |" in tables.summary(results.league(runs, [1]))


def test_later_seeds_are_played_by_each_peers_best_and_by_udpspeeder_at_our_cost():
    costs = {"fectunnel": (5, 1500), "SRT a": (7, 1100), "SRT b": (6, 1200)}
    costs |= {"UDPspeeder a": (9, 1550), "UDPspeeder b": (1, 2000), "UDPspeeder c": (12, 1200)}
    runs = [replace(SRT, subject=name, missing=n, wire_bytes=b) for name, (n, b) in costs.items()]
    assert results.finalists(runs) == ["SRT b", "UDPspeeder b", "UDPspeeder a"]


def test_a_stall_or_a_steady_lag_of_the_control_marks_the_result():
    calm = [0.001] * 1000
    assert not is_disturbance([*calm, 0.02])
    assert is_disturbance([*calm, 0.2])
    assert is_disturbance(calm + [0.01] * 50)
    assert "\N{DAGGER}" in tables.summary(results.league([replace(SRT, is_disturbed=True)], [1]))
