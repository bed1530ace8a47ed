"""`fectunnel simulate` on the whole tunnel."""

import csv
import json

import dpkt
import pytest

from fectunnel.cli import main

COMMAND = ["simulate", "--loss", "iid:10%", "--duration", "3s"]


def simulate(capsys, *arguments):
    assert main([*COMMAND, "--json", *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


def test_without_a_code_the_tunnel_adapts_and_the_seed_decides(capsys):
    point = simulate(capsys)
    assert (point["code"], point["datagrams"]) == ("auto", 300)
    assert point["residual_loss"] < point["raw_loss"]
    assert 0 < point["repair_share"] < point["wire_share"] - 1
    assert point == simulate(capsys, "--code", "auto")
    assert point["raw_loss"] != simulate(capsys, "--seed", 1)["raw_loss"]
    assert point["repair_share"] != simulate(capsys, "--reverse-loss", "iid:100%")["repair_share"]


def test_codes_are_compared_in_json_csv_and_text(capsys, tmp_path):
    codes = ["--traffic", "game", "--code", "auto", "--code", "2,2,1", "--overhead", "0%"]
    auto, fixed = simulate(capsys, *codes, "--csv", tmp_path / "a.csv")
    assert (auto["codes"], auto["repair_share"], fixed["codes"]) == ({"none": 1}, 0, {"2,2,1": 1})
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [(row["codes"], int(row["missing"])) for row in rows] == [
        ("none=1", auto["missing"]),
        ("2,2,1=1", fixed["missing"]),
    ]
    assert main([*COMMAND, *codes]) == 0
    text = capsys.readouterr().out
    assert "2,2,1 repaired by code (100%)" in text


@pytest.mark.parametrize(
    ("flags", "resends"),
    [
        ("", True),
        ("--resend off", False),
        ("--traffic steady --code 4,1,1", False),
        ("--traffic steady --code 4,1,1 --resend on", True),
    ],
)
def test_copies_are_named_among_the_ways_of_repair_when_resending_is_on(capsys, flags, resends):
    point = simulate(capsys, "--round-trip", "20ms", *flags.split())
    assert point["resend"] == resends
    assert any("copies" in method for method in point["methods"]) == resends
    assert sum(point["methods"].values()) == pytest.approx(1)


def test_a_capture_is_looped_to_the_duration(capsys, tmp_path):
    packet = dpkt.ip.IP(p=17, data=dpkt.udp.UDP(dport=5004, ulen=80, data=bytes(72)))
    with (tmp_path / "a.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file, linktype=101)
        writer.writepkt(bytes(packet), 5)
        writer.writepkt(bytes(packet), 5.25)
    point = simulate(capsys, "--pcap", tmp_path / "a.pcap", "--port", 5004)
    assert (point["datagrams"], point["application_bytes"]) == (12, 1200)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--traffic radio", "unknown traffic 'radio'"),
        ("--traffic steady:rate=0", "not between"),
        ("--traffic steady:size=70000", "up to 65,507"),
        ("--traffic voice:fps=1", "unknown parameter 'fps'"),
        ("--traffic video:size=0", "datagrams a second"),
        ("--traffic video:rate=2", "not a bit rate"),
        ("--deadline 100", "--deadline: the duration '100' needs a unit"),
        ("--overhead 50", "--overhead: 50 is not between 0% and 400%"),
        ("--mtu 100", "not between 576"),
        ("--duration 0s", "--duration"),
        ("--pcap missing.pcap", "No such file"),
        ("--port 5", "add --pcap"),
        ("--slots 5", "--slots is for codes alone"),
        ("--code 7,6,2", "--duration is for the whole tunnel"),
        ("--traffic voice --code rs:4,2", "cannot run rs:4,2"),
    ],
)
def test_bad_input_is_explained(capsys, arguments, cause):
    assert main([*COMMAND, *arguments.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_backup_path_saves_what_an_outage_would_take(capsys):
    outages = ["--outages", "ge:alpha=0.02,beta=0.03,eps=0,tick=10ms"]
    path = ["--path", "loss=none round-trip=60ms backup"]
    alone, together = simulate(capsys, *outages), simulate(capsys, *outages, *path)
    assert together["residual_loss"] < alone["limit"] / 2
    assert [each["backup"] for each in together["paths"]] == [False, True]
    assert sum(each["share"] for each in together["paths"]) == pytest.approx(1)
    assert main([*COMMAND, *path]) == 0
    assert "backup: round trip 60ms" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("lose=iid:5%", "'lose' is not backup, standby, or a flag of the link"),
        ("loss=none loss=none", "loss is given twice"),
        ("round-trip=soon", "--path 'round-trip=soon': --round-trip"),
        ("loss='none", "No closing quotation"),
        ("loss=none backup", "every path is a backup"),
    ],
)
def test_a_bad_path_is_explained(capsys, path, message):
    assert main(["simulate", "--path", path]) == 2
    assert message in capsys.readouterr().err
