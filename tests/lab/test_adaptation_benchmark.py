"""The benchmark of the adaptive policy must be fair to the codes that it compares."""

from random import Random

import pytest

from benchmarks.adaptation import rivals, runs, tables
from fectunnel.channels import Trace
from fectunnel.codes.parameters import Code
from fectunnel.lab.trials import Link, Trial, parse_traffic
from fectunnel.protocol.settings import Settings


@pytest.mark.parametrize("code", [Code(10, 5, 1), Code(8, 3, 3)])
def test_a_fixed_code_in_hindsight_costs_and_loses_what_it_does_in_the_tunnel(code):
    losses = rivals.Losses(by_clock=False)
    clean = b"0" * 50  # at both ends, where the tunnel adds parity-only slots
    steps = clean + bytes(Random(1).choices(b"01", (4, 1), k=900)) + clean
    link = Link(Trace("", steps), runs.ROUND_TRIP)
    settings, traffic = Settings(runs.DEADLINE, code), parse_traffic(runs.STEADY)
    outcome = Trial(settings, link, traffic, 10, watch=losses.note).finish()
    assert rivals.repair_share(code) == pytest.approx(outcome.repair_share, rel=0.02)
    assert losses.best([code]).missing == outcome.missing > 0


def test_baselines_get_nearly_all_our_wire_bytes_and_no_more():
    repairs = rivals.repairs_per_source(1.6)
    for codes in (rivals.block_codes(repairs), rivals.window_codes(repairs)):
        assert 1.59 < max((300 + 68) / code.rate / (300 + 28) for code in codes) <= 1.6


def test_the_lossiest_part_of_a_trace_is_found_and_not_judged(tmp_path):
    path = tmp_path / "wifi-10.loss"
    path.write_text("0" * 200 + "1" * 50 + "0" * 150)
    whole = runs.on_trace(path, 0.35, only_worst=False, scale=1, with_baselines=True)
    part = runs.on_trace(path, 0.35, only_worst=True, scale=0.25, with_baselines=False)
    assert (whole.ours.raw_loss, part.ours.raw_loss) == (0.125, 0.5)
    assert [row.split("|")[-2].strip() for row in tables.wifi([whole, part]).splitlines()[-2:]] == [
        "**no**",
        "",
    ]
    assert tables.TOO_FEW in tables.baselines([whole])
