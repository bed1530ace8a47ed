"""Config, key and trace files, loss specs and coded slots keep their meaning."""

import json
import re
import tomllib

import pytest

from tests.compat.versions import since
from tests.support.endpoints import echo
from tests.support.relay import drop_numbered

# That release's own samples have none of these.
ADDED_IN_0_2_0 = """
key_file = "key"
overhead = "80%"
release = "paced"
resend = false
dscp = "EF"
mark = 51820
replies = "follow"
paths = ["interface=wlan0,to=far.example:7000", "source=192.0.2.1,to=192.0.2.9:7,name=lte,backup"]

[reverse_routes]
tv = "127.0.0.1:6004"
"""


def as_text(value):
    """A setting of a file, as a variable gives it."""
    if isinstance(value, dict):
        return ",".join(map("=".join, value.items()))
    return ";".join(value) if isinstance(value, list) else str(value)


def understood(install, file, env=None):
    """The settings as `check` reads them. Its other lines are prose."""
    lines = install.output("check", file, env=env).splitlines()
    return {line for line in lines if line.startswith("  ")}


@pytest.fixture
def config_files(release, released_key, tmp_path):
    """The release's own sample and the examples in its manual, beside their keys."""
    (sample,) = release.source.glob("tests/*/fixtures/version1/tunnel.toml")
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
    if "paths" in settings:
        config_files.append(tmp_path / "added.toml")
        config_files[-1].write_text(ADDED_IN_0_2_0)
    file.write_text("")
    for config_file in config_files:
        expected = understood(release, config_file)
        table = tomllib.loads(config_file.read_text())
        assert len(expected) >= len(table) - 1  # all but the version
        assert understood(ours, config_file) == expected
        table["key_file"] = tmp_path / table["key_file"]
        given = table.keys() & settings
        env = {f"FECTUNNEL_{name.upper()}": as_text(table[name]) for name in given}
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


@since("0.2.0")
def test_delay_traces_that_either_saves_give_the_same_delays_in_both(both, bench, tmp_path):
    release = both[0]
    page = (release.source / "docs/tools.md").read_text()
    files = [tmp_path / f"{name}.delay" for name in ("released", "ours", "manual")]
    files[-1].write_text(re.search(r"(?s)# round-trip delay.*?(?=```)", page)[0])
    recv = release.start(bench, "recv", bench.application().address)
    for install, file in zip(both, files, strict=False):
        flags = {"duration": "0.1s", "rate": "200pps", "save_delays": file}
        install.output("probe", to=recv.address, key_file=bench.key_file, **flags)
    specs = [f"{file}{options}" for file in files for options in ("", ",tick=3ms,one-way")]
    released, ours = (install.ask("delays", *specs) for install in both)
    assert len(set(released[str(files[-1])]["out"])) > 1
    assert ours == released


def test_the_encoder_makes_the_same_slots(both):
    codes = ["1,1,1", "7,6,2", "10,5,2", "11,4,4", "40,20,1", "50,25,2x4"]
    released, ours = (install.ask("slots", *codes) for install in both)
    assert ours == released
