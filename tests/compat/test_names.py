"""Commands, flags, settings, variables and the library's names."""

import re

from tests.compat.versions import latest
from tests.support.endpoints import echo
from tests.support.processes import ANY_PORT


def test_every_command_takes_the_arguments_that_it_took(both):
    released, ours = (install.ask("commands") for install in both)
    assert "fectunnel send --deadline" in released
    assert released.keys() - ours.keys() == set()
    commands = {facts["command"] for facts in released.values()}
    for name, now in ours.items():
        was = released.get(name)
        if now["required"] and now["command"] in commands:
            assert was, f"{name} is new, and required"
            assert was["required"], f"{name} has become required"
        if was:
            assert now["takes_value"] == was["takes_value"], name
            assert now["repeats"] >= was["repeats"], name
            if was["choices"] and now["choices"]:
                assert set(now["choices"]) >= set(was["choices"]), name


def test_every_public_name_can_be_called_as_before(both):
    released, ours = (install.ask("names") for install in both)
    assert "Decoder.decode" in released
    assert released.keys() - ours.keys() == set()
    for name, was in released.items():
        before, now = was["parameters"], ours[name]["parameters"]
        assert ours[name]["kind"] == was["kind"], name
        by_position = [each for each in before if each["by_position"]]
        assert now[: len(by_position)] == by_position, name
        assert [each for each in before if each not in now] == [], name
        assert [each for each in now if each not in before and not each["default"]] == [], name


def test_every_variable_in_the_manual_is_accepted(both, tmp_path):
    """test_files.py checks what they mean. An unknown one is refused even when it is empty."""
    release, ours = both
    page = (release.source / "docs/configuration.md").read_text()
    variables = dict.fromkeys(re.findall(r"FECTUNNEL_[A-Z_]+", page), "")
    assert "FECTUNNEL_CONFIG" in variables
    (file := tmp_path / "empty.toml").touch()
    ours.output("check", file, env=variables)
    assert ours.run("check", file, env={"FECTUNNEL_UNHEARD_OF": ""}).returncode == 2


@latest
def test_the_variables_that_are_not_settings_are_still_read(both, bench, tmp_path):
    release, ours = both
    target, client = bench.application(echo), bench.application()
    flags = {"listen": ANY_PORT, "to": target.address, "insecure": True}
    refusal = release.run("recv", env={"FECTUNNEL_SOCKETS": "?"}, **flags).stderr
    modes = refusal.partition("one of ")[2].strip().split(", ")
    assert "plain" in modes
    assert ours.run("recv", env={"FECTUNNEL_SOCKETS": "?"}, **flags).returncode == 2
    recv = release.start(bench, "recv", target.address)
    (file := tmp_path / "send.toml").write_text('to = "{}:{}"'.format(*recv.address))
    env = {"FECTUNNEL_CONFIG": str(file), "FECTUNNEL_KEY": bench.key_file.read_text()}
    for mode in modes:
        send = ours.start(bench, "send", None, env | {"FECTUNNEL_SOCKETS": mode}, key_file=None)
        client.send(mode.encode(), send.address)
    assert sorted(client.wait_for(len(modes))) == sorted(map(str.encode, modes))
