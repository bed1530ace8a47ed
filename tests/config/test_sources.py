"""Where settings come from, and how they may be written."""

import codecs
from pathlib import Path

import pytest

from fectunnel.channels import parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.config.sources import load, warnings
from fectunnel.protocol.handshake.keys import INSECURE_KEY, generate_key, parse_key
from fectunnel.protocol.settings import Settings

VERSION_1 = Path(__file__).parent / "fixtures" / "version1"


@pytest.fixture
def toml(tmp_path):
    def write(text):
        path = tmp_path / "tunnel.toml"
        path.write_text(text)
        return path

    return write


def test_version_1_files_still_open():
    config, key = load({}, {}, VERSION_1 / "tunnel.toml")
    assert key == bytes(range(32))
    assert {name: getattr(config, name) for name in config.model_fields_set} == {
        "listen": ("127.0.0.1", 5004),
        "to": ("far.example", 7000),
        "key_file": VERSION_1 / "tunnel.key",
        "insecure": False,
        "deadline": 0.15,
        "code": Code(10, 5, 2),
        "mtu": 1400,
        "release": "immediate",
        "loss": parse_loss("iid:0.05"),
        "seed": 7,
        "metrics": ("::1", 9464),
        "log_format": "json",
        "status_interval": 120,
        "flow_timeout": 45,
        "max_flows": 100,
        "max_peers": 10,
        "multicast_interface": "eth0",
        "multicast_ttl": 4,
        "routes": {"rtcp": ("127.0.0.1", 5005), "video": ("239.1.2.3", 5006)},
    }


SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "powershell": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-le without a mark": lambda text: text.encode("utf-16-le"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "blank lines": lambda text: ("\n \n" + text.replace("\n", " \n\t\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_read_the_same_however_they_were_saved(tmp_path, form):
    def load_saved(save):
        for name in ("tunnel.toml", "tunnel.key"):
            (tmp_path / name).write_bytes(save((VERSION_1 / name).read_text()))
        return load({}, {}, tmp_path / "tunnel.toml")

    assert load_saved(SAVED_AS[form]) == load_saved(str.encode)


def test_flags_beat_variables_which_beat_the_file(toml):
    file = toml('deadline = "10ms"\nmtu = 1000\nmax_flows = 1')
    variables = {"FECTUNNEL_DEADLINE": "20ms", "FECTUNNEL_MTU": "1200", "FECTUNNEL_MAX_FLOWS": ""}
    config = load({"deadline": "30ms", "mtu": None}, variables, file).config
    assert (config.deadline, config.mtu, config.max_flows) == (0.03, 1200, 1)


@pytest.mark.parametrize("code", [None, "10,5,2"])
@pytest.mark.parametrize(("word", "resends"), [("on", True), ("OFF", False), ("false", False)])
def test_resend_reads_the_same_from_every_source(toml, code, word, resends):
    loaded = [
        load({"code": code, "resend": word}, {}, None),
        load({"code": code}, {"FECTUNNEL_RESEND": word}, None),
        load({"code": code}, {}, toml(f'resend = "{word}"')),
        load({"code": code}, {}, toml(f"resend = {str(resends).lower()}")),
    ]
    assert [each.config.choices.over(Settings()).resends for each in loaded] == [resends] * 4


def test_resend_is_on_unless_the_code_is_fixed():
    assert load({}, {}, None).config.choices.over(Settings()).resends
    assert not load({"code": "10,5,2"}, {}, None).config.choices.over(Settings()).resends


def test_a_resend_that_is_neither_on_nor_off_is_named():
    with pytest.raises(ValueError, match=r"FECTUNNEL_RESEND.*'twice' is neither on nor off"):
        load({}, {"FECTUNNEL_RESEND": "twice"}, None)


def test_a_variable_can_name_the_file_unless_a_flag_does(toml):
    variables = {"FECTUNNEL_CONFIG": str(toml("mtu = 1000"))}
    assert load({}, variables, None).config.mtu == 1000
    assert load({}, variables, VERSION_1 / "tunnel.toml").config.mtu == 1400


def test_the_ways_to_give_a_key_follow_the_same_precedence(toml):
    file, text = toml("insecure = true"), generate_key()
    variables = {"FECTUNNEL_KEY": text}
    assert load({}, {}, file).key == INSECURE_KEY
    assert load({}, {"FECTUNNEL_INSECURE": "no"}, file).key is None
    assert load({}, variables, file).key == parse_key(text)
    assert load({"key_file": VERSION_1 / "tunnel.key"}, variables, file).key == bytes(range(32))
    with pytest.raises(ValueError, match="only one of FECTUNNEL_KEY and FECTUNNEL_INSECURE"):
        load({}, variables | {"FECTUNNEL_INSECURE": "1"}, None)


def test_a_key_file_may_be_in_the_home_directory(toml, monkeypatch):
    monkeypatch.setenv("HOME", str(VERSION_1))
    assert load({}, {}, toml('key_file = "~/tunnel.key"')).key == bytes(range(32))
    assert load({}, {"FECTUNNEL_KEY_FILE": "~/tunnel.key"}, None).key == bytes(range(32))


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ('deadline = "0.1s"', "deadline", 0.1),
        ('deadline = "100 MS"', "deadline", 0.1),
        ('deadline = "100\u00a0ms"', "deadline", 0.1),
        ('flow-timeout = "2 minutes"', "flow_timeout", 120),
        ('mtu = "1400"', "mtu", 1400),
        ("code = [10, 5, 2]", "code", Code(10, 5, 2)),
        ('code = "Auto"', "code", None),
        ('log_format = " JSON"', "log_format", "json"),
        ('insecure = "yes"', "insecure", True),
        ('version = "1"\nseed = -3', "seed", -3),
    ],
)
def test_values_are_read_as_people_write_them(toml, line, name, value):
    assert getattr(load({}, {}, toml(line)).config, name) == value


def test_variables_that_kubernetes_adds_are_ignored():
    variables = {
        "FECTUNNEL_SERVICE_HOST": "10.0.0.1",
        "FECTUNNEL_RECV_SERVICE_PORT_METRICS": "9464",
        "FECTUNNEL_PORT": "udp://10.0.0.1:7000",
        "FECTUNNEL_PORT_7000_UDP_ADDR": "10.0.0.1",
    }
    assert load({}, variables, None).config.model_fields_set == set()


def test_routes_read_the_same_from_every_source(toml):
    expected = {"rtp": ("::1", 5004), "rtcp": ("host", 5005)}
    for loaded in (
        load({"routes": ["rtp=[::1]:5004", "rtcp=host:5005"]}, {}, None),
        load({}, {"FECTUNNEL_ROUTES": "rtp=[::1]:5004, rtcp = host:5005,"}, None),
        load({}, {}, toml('[routes]\nrtp = "[::1]:5004"\nrtcp = "host:5005"')),
    ):
        assert loaded.config.routes == expected


def test_routes_replace_those_of_a_lower_source_and_join_the_default():
    config = load({"routes": ["audio=host:1"]}, {}, VERSION_1 / "tunnel.toml").config
    assert config.all_routes("send") == {"default": ("127.0.0.1", 5004), "audio": ("host", 1)}
    assert config.all_routes("recv") == {"default": ("far.example", 7000), "audio": ("host", 1)}


@pytest.mark.parametrize(("mode", "warns"), [(0o600, 0), (0o400, 0), (0o640, 1), (0o604, 1)])
def test_a_key_file_that_others_can_read_gets_a_warning(tmp_path, mode, warns):
    path = tmp_path / "my key"
    path.write_text(generate_key())
    path.chmod(mode)
    found = warnings(load({"key_file": path}, {}, None).config)
    assert found == [f"other users can read the key file: run `chmod 600 '{path}'`"] * warns
