"""The speed benchmark runs from end to end. Its speed is not judged here."""

import json
import os
import subprocess
import sys

import pytest

from benchmarks.speed.load import ROOT
from benchmarks.speed.report import judge

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def run(module, output, *arguments):
    command = [sys.executable, "-m", module, "--output", output, *arguments]
    env = os.environ | {"UDPSPEEDER": ""}
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, json.loads(output.with_suffix(".json").read_text())


def test_speed_measures_the_subjects_and_names_a_missing_peer(tmp_path):
    subjects = ("fectunnel, scraped", "floor", "UDPspeeder mode 0", "fectunnel, 1 sender")
    arguments = ("--only", "paced", "senders", "codec", "--rounds", "1", "--seconds", "0.3")
    text, record = run("benchmarks.speed", tmp_path / "out", *arguments, "--subjects", *subjects)
    assert "| UDPspeeder mode 0 | missing: set UDPSPEEDER" in text
    assert list(record["parts"]["paced"]) == ["fectunnel, scraped", "floor"]
    for [figures] in (*record["parts"]["paced"].values(), *record["parts"]["senders"].values()):
        assert (figures["wrong"], figures["lost"]) == (0, 0)  # the link is clean
    assert record["parts"]["codec"]["portable, (11,5,2)"][0]["repaired"] > 90  # seeded


def test_a_target_is_judged_against_the_better_mode_of_the_peer():
    cpu = {"fectunnel": 10, "floor": 6, "UDPspeeder mode 0": 30, "UDPspeeder mode 1": 50}
    speeder, floor, loss, *_ = judge({"large": {name: [{"cpu": us}] for name, us in cpu.items()}})
    assert (speeder["values"], speeder["verdict"]) == ([10 / 30], "missed")
    assert (floor["verdict"], loss["verdict"]) == ("met", "not measured")
