"""Config, key and trace files, loss specs and coded slots keep their meaning."""

import json
import re
import tomllib

import pytest

from tests.support.endpoints import echo
from tests.support.relay import drop_numbered


def understood(install, file, env=None):
    """The settings as `check` reads them. Its other lines are prose."""
    lines = install.output("check", file, env=env).splitlines()
    return {line for line in lines if line.startswith("  ")}


@pytest.fixture
def config_files(release, released_key, tmp_path):
    """The release's own sample and the examples in its manual, beside their keys."""
    sample = release.source / "tests/net/fixtures/version1/tunnel.toml"
    page = (release.source / "docs/configuration.md").read_text()
    texts = [sample.read_text(), *re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    for name in ("key", "tunnel.key"):
        (tmp_path / name).write_text(released_key)
    files = [tmp_path / f"{number}.toml" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text)
    return files


def test_every_setting_means_the_same_in_a_file_and_in_a_variable(both, config_files, tmp_path):
    release, ours = both
    (file := tmp_path / "other.toml").write_text("unheard_of = 1")
    settings = release.run("check", file).stderr.partition("settings are ")[2].strip().split(", ")
    untried = set(settings)
    file.write_text("")
    for config_file in config_files:
        expected = understood(release, config_file)
        table = tomllib.loads(config_file.read_text())
        assert len(expected) >= len(table) - 1  # all but the version
        assert understood(ours, config_file) == expected
        table["key_file"] = tmp_path / table["key_file"]
        table["routes"] = ",".join(map("=".join, table["routes"].items()))
        env = {f"FECTUNNEL_{name.upper()}": str(table[name]) for name in settings if name in table}
        assert understood(ours, file, env) == expected
        untried -= table.keys()
    assert untried == set()


def test_our_keys_and_the_published_key_work_with_the_release(both, bench):
    """Every other test has a key file that the release wrote."""
    release, ours = both
    bench.key_file.write_text(ours.output("keygen"))
    for flags in ({}, {"key_file": None, "insecure": True}):
        target, client = bench.application(echo), bench.application()
        recv = release.start(bench, "recv", target.address, **flags)
        client.send(b"hello", ours.start(bench, "send", recv.address, **flags).address)
        assert client.wait_for(1) == [b"hello"]


def test_each_probes_the_other_and_saves_a_trace_that_both_read_alike(both, mixed, bench, tmp_path):
    prober, far_end = mixed
    recv = far_end.start(bench, "recv", bench.application().address)
    relay = bench.relay(recv.address, drop_numbered(lambda number: number % 20 >= 17))
    trace = tmp_path / "path.loss"
    flags = {"duration": "0.25s", "rate": "400pps", "save": trace, "json": True}
    found = json.loads(prober.output("probe", to=relay.address, key_file=bench.key_file, **flags))
    assert (found["forward"]["loss"], found["reverse"]["loss"]) == (0.15, 0)
    released, ours = (install.ask("losses", f"trace:{trace}") for install in both)
    assert ours == released
    assert ours[f"trace:{trace}"]["lost"][:6] == [17, 18, 19, 37, 38, 39]


def test_loss_specs_and_old_traces_lose_the_same_packets_for_the_same_seed(both):
    release = both[0]
    specs = re.findall(r"^  (\w+:\S*\d\S*)", release.output("emulate", "--help"), re.MULTILINE)
    traces = sorted((release.source / "tests/channels/fixtures").iterdir())
    assert min(len(specs), len(traces)) > 1
    specs += [f"trace:{trace}" for trace in traces]
    specs += [f"{spec},tick=10ms" for spec in specs]
    released, ours = (install.ask("losses", *specs) for install in both)
    assert [spec for spec in specs if ours[spec] != released[spec]] == []


def test_the_encoder_makes_the_same_slots(both):
    codes = ["1,1,1", "7,6,2", "10,5,2", "11,4,4", "40,20,1", "50,25,2x4"]
    released, ours = (install.ask("slots", *codes) for install in both)
    assert ours == released
