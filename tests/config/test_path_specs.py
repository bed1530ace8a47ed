"""The ways to write paths, and the mistakes."""

import pytest

from fectunnel.cli import main
from fectunnel.config.sources import load

TEXTS = ["interface=wlan0", "source=[2001:db8::2]:4000, to=far.example:7001, name=phone, backup"]
TABLES = """
[[paths]]
interface = "wlan0"
backup = false

[[paths]]
source = "[2001:db8::2]:4000"
to = "far.example:7001"
name = "phone"
backup = true
"""


def test_flags_the_variable_and_both_forms_of_the_file_mean_the_same(tmp_path):
    paths = load({"paths": TEXTS}, {}, None).config.paths
    assert [(path.name, path.priority.name) for path in paths] == [
        ("wlan0", "MAIN"),
        ("phone", "BACKUP"),
    ]
    assert paths[1].source == ("2001:db8::2", 4000)
    assert load({}, {"FECTUNNEL_PATHS": ";".join(TEXTS)}, None).config.paths == paths
    for text in (TABLES, f"paths = {TEXTS}"):
        (tmp_path / "send.toml").write_text(text)
        assert load({}, {}, tmp_path / "send.toml").config.paths == paths


def test_check_lists_the_paths(tmp_path, capsys):
    (tmp_path / "send.toml").write_text(TABLES)
    assert main(["check", str(tmp_path / "send.toml")]) == 0
    output = capsys.readouterr().out
    assert "path wlan0: interface=wlan0" in output
    assert "not enough for send alone: --to is missing" in output


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (["wlan0"], "'wlan0' is not one of interface, source, to, name, backup"),
        (["interface"], "'' is not the name of an interface"),
        (["interface=a,interface=b"], "interface is given twice"),
        (["interface=a", "interface=a"], "two paths are called 'a'"),
        (["source=laptop"], "source 'laptop' is not an IP address"),
        (["source=192.0.2.1,to=[2001:db8::1]:7000"], "one is IPv4 and the other IPv6"),
        (["to=:7000"], "needs a host and a port"),
        (["name=my phone"], "use up to 48 letters"),
        (["backup=maybe"], "write just backup"),
        (["backup="], "write just backup"),
        (["standby=maybe"], "write just standby"),
        (["interface=a,backup,standby"], "a backup or on standby, and not both"),
        ([{"interface": "a", "backup": ""}], "write just backup"),
        ([""], "it is empty"),
        ([f"name={number}" for number in range(17)], "at most 16 paths"),
        ([{"interface": ["a", "b"]}], "interface must be one text"),
        ([{"interface": "a", "deadline": "1s"}], "settings go above the first [[paths]]"),
    ],
)
def test_a_mistake_is_named(paths, message):
    with pytest.raises(ValueError, match=r"^--path: ") as error:
        load({"paths": paths}, {}, None)
    assert message in str(error.value)
