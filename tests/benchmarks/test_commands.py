"""The speed benchmark runs from end to end. Its speed is not judged here."""

import json
import os
import subprocess
import sys

import pytest

from benchmarks.speed import release
from benchmarks.speed.comparisons import Comparison
from benchmarks.speed.load import ROOT
from benchmarks.speed.parts import parts
from benchmarks.speed.subjects import fectunnel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


# The generator keeps real time. This traffic fits in any buffer, and is waited for through a stall.
PATIENT_BENCHMARK = """
import dataclasses, runpy
from benchmarks.speed import measure
as_given, patient = measure.measure, {"rate": 100, "warm_up": 0, "tail": 20}
measure.measure = lambda tunnel, traffic: as_given(tunnel, dataclasses.replace(traffic, **patient))
runpy.run_module("benchmarks.speed", run_name="__main__")
"""


def run(output, *arguments):
    command = [sys.executable, "-c", PATIENT_BENCHMARK, "--output", output, *arguments]
    env = os.environ | {"UDPSPEEDER": ""}
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, json.loads(output.with_suffix(".json").read_text())


def test_speed_measures_the_subjects_and_names_a_missing_peer(tmp_path):
    subjects = ("fectunnel", "floor", "UDPspeeder mode 1", "fectunnel, 1 sender")
    arguments = ("--only", "paced", "senders", "codec", "--rounds", "1", "--seconds", "0.3")
    arguments += ("--warm-up", "0.05", "--subjects", *subjects)
    text, record = run(tmp_path / "out", *arguments)
    assert "| UDPspeeder mode 1 | missing: set UDPSPEEDER" in text
    assert list(record["parts"]["paced"]) == ["fectunnel", "floor"]
    [ours], [floor] = record["parts"]["paced"].values()
    [delay] = record["comparisons"]["paced"]
    assert delay["values"] == [ours["median"] / floor["median"]]
    assert f"| {delay['measure']} |" in text
    assert (floor["wrong"], floor["lost"]) == (0, 0)  # the link is clean
    assert record["parts"]["senders"]["fectunnel, 1 sender"][0]["far_memory"] > 1
    assert record["parts"]["codec"]["portable, (11,5,2)"][0]["repaired"] > 90  # seeded


def test_every_comparison_is_between_rows_of_its_own_part():
    for part in parts().values():
        names = {case.subject.name for case in part.cases}
        assert len(names) == len(part.cases)
        assert {name for each in part.comparisons for name in (each.name, *each.others)} == names


def test_a_ratio_is_taken_within_each_round_against_the_cheaper_peer():
    cpu = {"ours": [10, 30], "dear": [50, 90], "cheap": [20, 40]}
    rounds = {name: [{"cpu": us, "missing": 0} for us in each] for name, each in cpu.items()}
    rounds["cheap"][1]["missing"] = 5
    outcome = Comparison("cpu", "ours", ("dear", "cheap", "absent")).outcome(rounds)
    assert (outcome.values, outcome.strained) == ([0.5, 0.75], 1)
    assert outcome.measure.endswith("cheap")
    assert Comparison("cpu", "ours", ("absent",)).outcome(rounds) is None


def test_memory_is_compared_by_its_difference():
    rounds = {name: [{"memory": mb, "missing": 0}] for name, mb in (("many", 53), ("few", 50))}
    assert Comparison("memory", "many", ("few",)).outcome(rounds).values == [3]


def test_without_the_history_the_release_is_named_as_missing(monkeypatch, tmp_path):
    monkeypatch.setenv("GIT_DIR", str(tmp_path))
    assert "git history" in release.prepare(release.released(fectunnel("fectunnel"))).missing
