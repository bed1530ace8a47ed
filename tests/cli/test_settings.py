"""What the commands say about settings, right and wrong. None of this starts a daemon."""

import json
import os
import re
from pathlib import Path
from typing import NamedTuple

import pytest

from fectunnel import cli
from fectunnel.config.model import Config
from tests.support.processes import run

# As a path, this one loses a slash.
KEY = "Qk9Zx3//Lm7TAe5WvC1uHs+RgD8yNp2KjF6bXo4ViEw="


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("FECTUNNEL_")]:
        monkeypatch.delenv(name)

    def call(*arguments, toml="", **variables):
        Path("t.toml").write_bytes(toml if isinstance(toml, bytes) else toml.encode())
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            try:
                status = cli.main(arguments or ("check", "t.toml"))
            except SystemExit as stop:
                status = stop.code
        return Result(status, *capsys.readouterr())

    return call


def test_check_shows_what_a_valid_file_means(command):
    toml = 'to = "far.example:7000"\ndeadline = "0.2s"\ncode = "10,5,2"\nroutes.rtp = ":5004"'
    status, out, err = command(toml=toml, FECTUNNEL_MTU="1400", FECTUNNEL_OVERHEAD="0.35")
    assert "  overhead: 35%" in out.splitlines()
    assert (status, err) == (0, "")
    for line in ("t.toml is valid", "  deadline: 200ms", "  mtu: 1400", "  route rtp: :5004"):
        assert line in out.splitlines()
    assert "a burst of 5 or any 2" in out
    assert "not enough for recv alone: --listen is missing" in out
    assert "not enough for send" not in out
    assert "it names no key" in out


def test_check_shows_the_network_settings(command):
    toml = 'listen = "[fd00::1]@[ff3e::1]:5004"\nmark = 0xca6c\nreplies = "Follow"'
    lines = command(toml=toml, FECTUNNEL_DSCP="ef").out.splitlines()
    assert {"  dscp: 46 (EF)", "  mark: 51820 (0xca6c)", "  replies: follow"} < set(lines)
    assert "  listen: [fd00::1]@[ff3e::1]:5004" in lines
    assert any("recv alone" in line and "SOURCE@ is only for" in line for line in lines)


@pytest.mark.parametrize(
    ("comment", "encoding"), [("café…", "cp1252"), ("ключ", "cp1251"), ("設定表", "shift_jis")]
)
def test_a_legacy_code_page_may_stand_in_comments(command, comment, encoding):
    Path("key").write_bytes(f"# {comment}\r\n{KEY}\r\n".encode(encoding))
    toml = f'# {comment}\r\nmtu = 1400 # {comment}\r\nkey_file = "key"'
    status, out, _ = command(toml=toml.encode(encoding))
    assert status == 0
    assert "  mtu: 1400" in out.splitlines()


def test_check_reads_the_key_file_and_warns_about_its_mode(command):
    Path("key").write_text(KEY)
    Path("key").chmod(0o644)
    status, out, err = command(toml='key_file = "key"')
    assert status == 0
    assert "chmod 600" in err
    assert "names no key" not in out


MISTAKES = {
    'dedline = "1s"': "unknown setting 'dedline'; did you mean deadline.*max_flows",
    "MTU = 1400": "did you mean mtu",
    "[send]\nmtu = 1400": "unknown setting 'send'",
    "max-flows = 1\nmax_flows = 2": "max_flows is given twice",
    "mtu = 1400\nmtu = 1300\n": "line 2.*given twice",
    "deadline = 100ms": 'not valid TOML.*line 1.*deadline = "100ms"',
    "\ndeadline = \u201c100ms\u201d\n": "line 2.*left double quotation mark",
    "mtu =\u00a01400": "no-break space",
    b'mtu = 1400\rkey_file = "caf\xe9"': "line 2 is not UTF-8",
    b'key_file = "#1 caf\xe9"': "key_file is not UTF-8",
    "version = 2\nnovelty = 1": "version is 2, but this release reads only version 1",
    "deadline = 100": "deadline: .*needs a unit: write 100ms or 100s",
    'deadline = "5.0001s"': "deadline: 5.0001s is not between 5ms and 5s",
    'flow_timeout = "0s"': "flow_timeout: 0s is not between 1s and 24h",
    "dscp = 184": "dscp: '184' is not a DSCP: .*0 to 63.*EF",
    'dscp = "AF44"': "dscp: 'AF44' is not a DSCP",
    "mark = -1": "mark: '-1' is not a firewall mark",
    'replies = "all"': "replies: 'all' is not 'strict', 'any' or 'follow'",
    'listen = "10.0.0.1@10.0.0.2:1"': "only a multicast group can follow @",
    'listen = "camera@232.1.2.3:1"': "the source must be one host's address",
    'listen = "10.0.0.1@[ff3e::1]:1"': "of the group's IP version",
    'to = "10.0.0.1@232.1.2.3:1"': "to: bad address",
    "mtu = 1400.5": "mtu: .*whole number from 576 to 9216",
    "listen = 5000": "listen: '5000' is not HOST:PORT",
    'log_format = "xml"': "log_format: .*'text' or 'json'",
    'insecure = "maybe"': "insecure: 'maybe' is neither on nor off",
    "seed = true": "seed: .*not an integer",
    "key_file = 5": "key_file: it must be the name of a file",
    'key_file = ""': "key_file: it must be the name of a file",
    'key_file = "~no-such-user/key"': "cannot use key file .*No such file",
    'key_file = "t.toml"': "cannot use key file t.toml: .*44 base64",
    'code = "100,50,2"\nmtu = 1\nseed = "x"': "mtu: 1 is not.*\n.*seed: 'x'",
    'routes."a b" = "h:1"': "'a b' is not a route.*letters, digits",
    "routes.rtp = 5004": "'rtp' is not a route: write NAME=HOST:PORT",
    'routes.rtp = "5004"': "route 'rtp': '5004' is not HOST:PORT",
    'routes = ["a=h:1", "a=h:2"]': "route 'a' is given twice",
    f"routes = {[f'r{n}=h:{n + 1}' for n in range(33)]}": "at most 32 routes",
    '[routes]\nrtp = "h:1"\nmetrics = "h:2"': r"metrics is a setting.*move it above \[routes\]",
    '[routes]\nrtp = "h:1"\nlate = "drop"': r"late is a setting.*move it above \[routes\]",
    'listen = ":1"\nto = "h:2"\nroutes.default = "h:3"': "--listen is the route named 'default'",
    'listen = ":1"\nto = ":2"': "--to :2 needs a host and a port",
}


@pytest.mark.parametrize(("toml", "message"), MISTAKES.items(), ids=lambda text: str(text)[:24])
def test_a_mistake_in_the_file_is_named(command, toml, message):
    status, out, err = command(toml=toml)
    assert (status, out) == (2, "")
    assert re.search(message, err), err


FIRST_SETTINGS = """listen to routes key_file insecure deadline overhead code mtu release loss seed
metrics log_format status_interval flow_timeout max_flows max_peers multicast_interface
multicast_ttl"""


@pytest.mark.parametrize("name", sorted(Config.model_fields.keys() - FIRST_SETTINGS.split()))
def test_a_route_keeps_a_name_that_a_later_release_gave_to_a_setting(command, name):
    status, out, err = command(toml=f'insecure = true\nlisten = ":1"\n[routes]\n{name} = "h:2"')
    assert status == 0, err
    assert f"route {name}: h:2" in out


@pytest.mark.parametrize("name", ["version", *Config.model_fields])
def test_a_value_of_the_wrong_type_names_its_setting(command, name):
    for value in ("[[1]]", "{a = 1}", "2024-01-31", "12:30:00", "nan", "-1.5"):
        status, _, err = command(toml=f"{name} = {value}")
        assert status == 2
        assert err.startswith(f"fectunnel: t.toml: {name}")


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("FECTUNNEL_DEDLINE", "1s", "did you mean FECTUNNEL_DEADLINE"),
        ("FECTUNNEL_METRICS_PORT", "9464", "did you mean FECTUNNEL_METRICS"),
        ("FECTUNNEL_MTU", "big", "FECTUNNEL_MTU: 'big' is not a whole number from 576"),
        ("FECTUNNEL_KEY", "secret", "FECTUNNEL_KEY: a key is one line of 44"),
    ],
)
def test_a_mistake_in_a_variable_is_named(command, variable, value, message):
    status, _, err = command(**{variable: value})
    assert status == 2
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["send", "--dedline=1s"], "did you mean --deadline?"),
        (["send", "--route", "rtp"], "--route: 'rtp' is not a route"),
        (["recv", "--config", "missing.toml"], "config file missing.toml: No such file"),
        (["check", "."], "Is a directory"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(command, arguments, message):
    status, _, err = command(*arguments)
    assert status == 2
    assert message in err


def assert_refused_discreetly(result):
    assert result.status == 2
    said = (result.out + result.err).lower()
    assert not [at for at in range(36) if KEY[at : at + 8].lower() in said], said


@pytest.mark.parametrize("name", ["key", "version", *Config.model_fields])
def test_a_key_given_as_a_setting_is_not_repeated(command, name):
    for value in (KEY, f"{KEY}:7000"):
        assert_refused_discreetly(command(toml=f'{name} = "{value}"'))
        if name != "key":
            assert_refused_discreetly(command(**{f"FECTUNNEL_{name.upper()}": value}))


@pytest.mark.parametrize("key", [KEY, KEY.replace("//", "ab").rstrip("=")])
@pytest.mark.parametrize(
    "before",
    ["", "check", "send", "send --key", "send --key-file", "send --config", "recv --route"],
)
def test_a_key_given_as_an_argument_is_not_repeated(command, before, key):
    assert_refused_discreetly(command(*before.split(), key))


@pytest.mark.parametrize("damaged", [KEY[:-5], KEY + "x", f"{KEY}\n{KEY}", f"key: {KEY}"])
def test_a_damaged_key_is_not_repeated(command, damaged):
    Path("key").write_text(damaged)
    assert_refused_discreetly(command(toml='key_file = "key"'))
    assert_refused_discreetly(command(FECTUNNEL_KEY=damaged))
    assert_refused_discreetly(command(toml=damaged))


def test_a_failure_to_start_is_json_when_the_log_is():
    result = run("recv", listen="127.0.0.1:0", to="127.0.0.1:9", log_format="json")
    line = json.loads(result.stderr)
    assert (result.returncode, line["level"]) == (2, "error")
    assert line["message"].startswith("a key is required")


def test_check_shows_reverse_routes_and_they_are_enough(command):
    _, out, _ = command(toml='listen = ":7000"\n[reverse_routes]\ntv = ":5004"')
    assert "  reverse route tv: :5004" in out.splitlines()
    assert "not enough for recv" not in out
    _, out, _ = command(toml='to = "far:7000"', FECTUNNEL_REVERSE_ROUTES="tv=[::1]:1,radio=a:2")
    assert "  reverse route tv: [::1]:1\n  reverse route radio: a:2" in out
    assert "not enough for send" not in out


@pytest.mark.parametrize(
    ("routes", "toml", "cause"),
    [
        (["tv"], "", "--reverse-route: 'tv' is not a route: write NAME=HOST:PORT"),
        (["tv=:5004"], "", "reverse route tv :5004 needs a host and a port"),
        (["tv=a:1", "tv=a:2"], "", "route 'tv' is given twice"),
        ([f"r{n}=a:1" for n in range(32)], 'listen = ":1"', "at most 32 routes, both ways"),
        ([], '[reverse_routes]\nmtu = "a:1"', "move it above [reverse_routes]"),
    ],
)
def test_a_bad_reverse_route_is_explained(command, routes, toml, cause):
    flags = [f"--reverse-route={route}" for route in routes]
    result = command("send", "--to=127.0.0.1:9", "--insecure", "--config=t.toml", *flags, toml=toml)
    assert result.status == 2
    assert cause in result.err
