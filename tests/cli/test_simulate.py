import csv
import json
import subprocess
import sys

import pytest

from fectunnel.cli import main, reproduce
from fectunnel.lab import paper, plots

LINK = "ge:alpha=0.01,beta=0.3,eps=0.02"
PNG = b"\x89PNG"


def simulate(capsys, *arguments):
    assert main(["simulate", "--slots", "2e4", "--json", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


def test_one_point_is_one_object_that_the_seed_decides(capsys):
    point = simulate(capsys, "--code", "7,6,2", "--loss", LINK)
    assert 0 < point["residual_low"] < point["residual_loss"] < point["residual_high"]
    assert point["residual_high"] < point["raw_loss"]
    assert point == simulate(capsys, "--code", "(7, 6, 2)", "--loss", LINK)
    assert point != simulate(capsys, "--code", "7,6,2", "--loss", LINK, "--seed", 1)


def test_a_sweep_gives_every_code_the_same_losses_and_deadline(capsys, tmp_path):
    codes = ["--code", "7,6,2", "--code", "midas:7,5,2", "--code", "rs:20,10"]
    files = ["--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png"]
    points = simulate(capsys, *codes, "--loss", f"{LINK},tick=5ms", "--sweep", "eps=0,10%", *files)
    assert [point["eps"] for point in points] == ["0"] * 3 + ["10%"] * 3
    assert {point["deadline_slots"] for point in points} == {7}
    assert len({point["lost"] for point in points}) == 2
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert list(rows) == [{key: str(value) for key, value in point.items()} for point in points]
    assert (tmp_path / "a.png").read_bytes().startswith(PNG)


def test_the_table_shows_loss_before_and_after(capsys):
    assert (
        main(
            [
                "simulate",
                "--code",
                "ms:1,1",
                "--loss",
                "iid",
                "--sweep",
                "p=0,100%",
                "--slots",
                "1e3",
            ]
        )
        == 0
    )
    clean, dead = capsys.readouterr().out.splitlines()[-2:]
    assert clean.split()[:5] == ["0", "ms:1,1", "0.500", "0.00e+00", "0.00e+00"]
    assert dead.endswith("1,000 of 1,000")


def test_a_higher_rate_makes_an_outage_cost_more_slots(capsys):
    outages = ["--code", "7,6,2", "--loss", "worst:W=8,B=6,N=2,tick=10ms"]
    assert simulate(capsys, *outages, "--rate", 100)["unrepaired"] == 0
    assert simulate(capsys, *outages, "--rate", 200)["unrepaired"] > 0


def test_any_field_gives_an_mds_code_the_same_losses(capsys):
    arguments = ["--code", "mds:7,4", "--loss", LINK]
    assert simulate(capsys, *arguments, "--field", 997) == simulate(capsys, *arguments)


def test_the_default_field_loads_neither_galois_nor_matplotlib():
    script = (
        "import sys; from fectunnel.cli import main;"
        "main('simulate --code 7,6,2 --loss iid:9% --slots 1e3'.split());"
        "print({'galois', 'matplotlib', 'numpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).endswith(b"{'numpy'}\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--slots 1.5", "not a whole number"),
        ("--slots nan", "not a number above 0"),
        ("--slots 1e30", "number of slots"),
        ("--seed -1", "0 or more"),
        ("--sweep eps", "cannot read the sweep"),
        ("--sweep gamma=1,2", "unknown parameter 'gamma'"),
        ("--field 100", "no field of size 100"),
        ("--deadline-slots 5", "needs 7 slots"),
        ("--rate 100", "add tick="),
        ("--loss iid:1%,tick=1ms --rate 1e-9", "rate is too low"),
        ("--code 90,40,9", "not supported"),
        ("--csv missing/a.csv", "no directory missing"),
        ("--plot a.txt", "must end in .png"),
    ],
)
def test_bad_input_is_explained(capsys, monkeypatch, tmp_path, arguments, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(["simulate", "--code", "7,6,2", "--loss", LINK, *arguments.split()]))
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("command", ["reproduce", "simulate --code 1,1,1 --loss none --plot a.png"])
def test_plots_without_matplotlib_say_what_to_install(capsys, monkeypatch, tmp_path, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "find_spec", lambda name: None)
    assert main(command.split()) == 2
    assert "`pip install matplotlib`" in capsys.readouterr().err


def test_reproduce_writes_the_table_and_both_figures(monkeypatch, tmp_path):
    # Each field costs galois a second or more to compile.
    monkeypatch.setattr(paper, "_PRINTED_TABLE", {997: (1,) * 6})
    monkeypatch.setattr(paper, "EPSILONS", (0.001, 0.02))
    monkeypatch.setattr(reproduce, "_QUICK_SIZES", (100_000, 20))
    assert main(["reproduce", "--quick", "--out", str(tmp_path / "new")]) == 0
    cells = (tmp_path / "new/table2.md").read_text().splitlines()[-1].split("|")[2:-1]
    assert [float(cell.split()[0]) > 0.7 for cell in cells] == [True] * 6
    for name in ("gilbert-elliott", "fritchman"):
        assert (tmp_path / f"new/{name}.png").read_bytes().startswith(PNG)
        rows = list(csv.DictReader((tmp_path / f"new/{name}.csv").read_text().splitlines()))
        worst = max(rows, key=lambda row: float(row["residual_loss"]))
        assert (len(rows), worst["code"][:3], worst["eps"]) == (8, "ms:", "0.02")
