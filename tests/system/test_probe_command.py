"""`fectunnel probe` against a real `recv`."""

import json
import math

import pytest

from fectunnel.channels import parse_loss
from fectunnel.channels.delays import read_delays
from fectunnel.cli import main
from tests.support.processes import run
from tests.support.relay import drop_numbered

PONG_SIZE = 31


def test_known_losses_are_measured_and_saved_and_nothing_reaches_the_target(bench, tmp_path):
    target = bench.application()
    recv = bench.recv(target.address)
    relay = bench.relay(
        recv.address,
        forward=drop_numbered(lambda number: number % 20 >= 17),
        backward=drop_numbered(lambda number: number % 10 >= 8, lambda p: len(p) == PONG_SIZE),
    )
    there, back = tmp_path / "there.loss", tmp_path / "back.loss"
    flags = {"duration": "0.5s", "rate": "400pps", "size": 500, "save": there, "save_reverse": back}
    flags["save_delays"] = tmp_path / "both.delay"
    result = run("probe", to=relay.address, key_file=bench.key_file, json=True, **flags)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["forward"]["loss"] == 0.15
    assert found["forward"]["bursts"] == {"3": 10}
    assert parse_loss(found["forward"]["model"]).loss_rate == pytest.approx(0.15, rel=0.02)
    assert found["reverse"]["loss"] == pytest.approx(0.2, abs=0.02)
    assert found["reverse"]["bursts"]["2"] >= 19
    assert found["mtu"] == 1500
    assert 0 <= found["round_trip_seconds"]["min"] <= found["round_trip_seconds"]["max"]
    assert parse_loss(f"trace:{there}").steps == (b"0" * 17 + b"111") * 10
    assert parse_loss(f"trace:{back}").loss_rate == found["reverse"]["loss"]
    delays = read_delays(flags["save_delays"])
    assert (len(delays.delays), delays.tick, delays.is_round_trip) == (200, 0.0025, True)
    assert delays.delays.count(math.inf) == pytest.approx(40, abs=2)
    assert {len(slot) for slot in relay.forward.slots[:200]} == {500}
    assert not target.received
    assert recv.metric("datagrams_lost_total") == recv.metric("drops_total") == 0
    assert "WARN" not in recv.log.upper()


def test_each_path_is_measured_and_saved_though_another_is_dead(bench, capsys, tmp_path):
    recv = bench.recv(bench.application().address)
    ends = {
        "dead": bench.application(),
        "lossy": bench.relay(recv.address, forward=drop_numbered(lambda number: number % 10 == 5)),
        "clean": recv,
    }
    paths = ["--path=to={}:{},name={}".format(*end.address, name) for name, end in ends.items()]
    flags = f"--duration 0.1s --rate 500pps --timeout 2s --json --save {tmp_path}/a.loss".split()
    assert main(["probe", "--key-file", str(bench.key_file), *paths, *flags]) == 2
    output = capsys.readouterr()
    assert "path dead: " in output.err
    found = json.loads(output.out)["paths"]
    losses = {name: path["forward"]["loss"] for name, path in found.items()}
    assert losses == {"lossy": 0.1, "clean": 0}
    assert parse_loss(f"trace:{tmp_path}/a.lossy.loss").loss_rate == 0.1


def test_silence_ends_with_advice(bench, capsys):
    deaf = bench.application()
    to = "{}:{}".format(*deaf.address)
    assert main(["probe", "--to", to, "--insecure", "--timeout", "1s"]) == 2
    assert f"{to}: no answer in 1s" in capsys.readouterr().err
    assert 0 < len(deaf.received) < 10


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "a key is required"),
        ("--insecure --duration 24h", "lower --duration or --rate"),
        ("--insecure --save missing/trace", "there is no directory"),
        ("--insecure --save a --save-reverse ./a", "the same file"),
    ],
)
def test_mistakes_are_found_before_anything_is_sent(
    bench, capsys, monkeypatch, tmp_path, flags, message
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FECTUNNEL_KEY", raising=False)
    deaf = bench.application()
    assert main(["probe", "--to", "{}:{}".format(*deaf.address), *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not deaf.received
