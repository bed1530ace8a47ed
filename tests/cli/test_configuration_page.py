"""docs/configuration.md keeps up with the settings."""

import re
from pathlib import Path

import pytest

from fectunnel.cli import build_parser
from fectunnel.config.model import Config
from fectunnel.config.sources import load
from fectunnel.protocol.handshake.keys import generate_key
from fectunnel.protocol.settings import Settings

PAGE = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
SETTINGS = PAGE.partition("\n## Settings\n")[2].partition("\n## ")[0]
DEFAULTS = dict(re.findall(r"^\| `(--[\w-]+)` \| (.*?) \|", SETTINGS, re.MULTILINE))
REPEATED = ("--route", "--reverse-route", "--path")
# The page's rule for a flag's key
ROWS = {flag[2:].replace("-", "_") + "s" * (flag in REPEATED): flag for flag in DEFAULTS}


def test_every_setting_has_a_row():
    assert set(ROWS) == set(Config.model_fields)


@pytest.mark.parametrize("name", ROWS)
def test_a_row_gives_the_real_flag_variable_and_default(name):
    flag, variable = ROWS[name], f"FECTUNNEL_{name.upper()}"
    default = DEFAULTS[flag]
    role = "send" if name == "paths" else "recv"
    arguments = [role, flag] if name == "insecure" else [role, flag, "value"]
    assert getattr(build_parser([role]).parse_args(arguments), name)
    real = getattr(Config(), name)
    if real is None:
        real = getattr(Settings(), name, None)
    if default.startswith("`"):
        assert getattr(load({}, {variable: default.strip("`")}, None).config, name) == real
    else:
        assert not real


def test_the_example_is_enough_to_start(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", PAGE, re.S)
    (tmp_path / "key").write_text(generate_key())
    (tmp_path / "send.toml").write_text(text)
    config, key = load({}, {}, tmp_path / "send.toml")
    assert key
    assert config.far_end().port == 7000
    assert set(config.all_routes("send")) == {"rtp", "rtcp"}
