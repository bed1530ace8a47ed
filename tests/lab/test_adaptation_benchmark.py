"""The benchmark in virtual time must run, and be fair to what it compares the tunnel with."""

import json

import pytest

from benchmarks.adaptation import rivals, rule, runs
from benchmarks.adaptation.__main__ import main
from fectunnel.channels import Trace, parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.trials import Link
from fectunnel.protocol.settings import Settings


@pytest.mark.parametrize("code", [Code(10, 5, 1), Code(8, 3, 3)])
def test_a_fixed_code_in_hindsight_costs_and_loses_what_it_does_in_the_tunnel(code):
    model = parse_loss("iid:20%,tick=10ms")
    outcome = runs.Case("", Link(model, 0.12), "steady", 10, Settings(0.105, code)).run()
    best = rivals.Losses(model, 1, outcome.datagrams).best([code])
    assert rivals.repair_share(code) == pytest.approx(outcome.repair_share, rel=0.02)
    assert best.missing == pytest.approx(outcome.missing, abs=3)  # the last have other parity
    assert best.missing > 30


def test_baselines_get_nearly_all_our_wire_bytes_and_no_more():
    repairs = rivals.repairs_per_source(1.6)
    for codes in (rivals.block_codes(repairs), rivals.window_codes(repairs)):
        assert 1.59 < max((360 + 375 * code.R / code.K) / 328 for code in codes) <= 1.6


def test_the_rule_repeats_for_a_second_from_a_round_trip_after_a_loss():
    steps = bytearray(b"0" * 400)
    for lost in (10, 50, 60, 80, 300):  # 50 loses its copy too, and 300 comes after the alert
        steps[lost] = ord("1")
    assert rule.follow(bytes(steps), 0, 400, 0.12) == (3, (193 - 23) + (400 - 313))
    assert rule.follow(bytes(steps), 70, 200, 0.12) == (1, 100)


def test_the_halves_of_a_trace_are_told_apart():
    trace = Trace("", b"0" * 300 + b"1" * 50 + b"0" * 50, tick=0.01)
    first, second, whole = runs.wifi(
        runs.Case("", Link(round_trip=0.12, outages=trace), "steady", 4)
    )
    assert (first["left"], first["fresh_left"], first["rule_left"]) == (0, 0, 0)
    assert second["bare_loss"] == second["rule_left"] == 0.25
    assert 0.2 <= second["left"] == 2 * whole["left"] <= 0.25
    assert 0.2 <= second["fresh_left"] <= 0.25


def test_chosen_tables_are_printed_and_saved_and_missing_recordings_named(tmp_path, capsys):
    (tmp_path / "starlink-up.delay").write_text("# round-trip, every 100ms\n" + "40\n" * 20)
    saved = tmp_path / "rows.json"
    main(f"--only hard-links --scale 0.001 --jobs 1 --traces {tmp_path} --json {saved}".split())
    text = capsys.readouterr().out
    assert "starlink-victoria.delay, verizon-lte-up.mahimahi: give" in text
    assert "| starlink-up | 40ms | 0% | 0% | 0% |" in text
    [rows] = json.loads(saved.read_text())["tables"].values()
    assert [row["link"] for row in rows] == ["starlink-up", "2.4 Mbit/s, 100 ms queue"]
