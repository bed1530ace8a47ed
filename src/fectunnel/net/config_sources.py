"""Gathers a daemon's settings and key from flags, variables and a file, in that precedence."""

import difflib
import re
import stat
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from fectunnel import limits
from fectunnel.net.config import Config
from fectunnel.protocol.keys import INSECURE_KEY, parse_key
from fectunnel.textfiles import read_text

_PREFIX = "FECTUNNEL_"
_KEY = "key"
_KEY_SETTINGS = (_KEY, "key_file", "insecure")
_OTHER_VARIABLES = ("config", "sockets")
# Kubernetes and Docker links set these for a service whose name starts with "fectunnel".
_SERVICE_VARIABLE = re.compile(r"(.*_)?(service_(host|port.*)|port(_\d+_(tcp|udp).*)?)")


class _Given(NamedTuple):
    value: Any
    origin: str  # how the user wrote the setting's name


class Loaded(NamedTuple):
    config: Config
    key: bytes | None


def load(flags: Mapping[str, Any], environment: Mapping[str, str], file: Path | None) -> Loaded:
    """Raises ValueError with a line for each setting that is wrong."""
    if file is None and (named := environment.get(f"{_PREFIX}CONFIG")):
        file = Path(named)
    given: dict[str, _Given] = {}
    for layer in (
        _from_file(file) if file else {},
        _from_variables(environment),
        _from_flags(flags),
    ):
        _override(given, layer)
    key = given.pop(_KEY, None)
    config = _validate(given)
    return Loaded(config, _find_key(config, key))


def _override(given: dict[str, _Given], layer: dict[str, _Given]) -> None:
    """The ways to give a key exclude each other, so a layer that gives one hides the rest."""
    ways = [name for name in _KEY_SETTINGS if name in layer]
    ways = [name for name in ways if name != "insecure" or _validate({name: layer[name]}).insecure]
    if len(ways) > 1:
        raise ValueError(f"give only one of {' and '.join(layer[name].origin for name in ways)}")
    for name in _KEY_SETTINGS if ways else ():
        given.pop(name, None)
    given.update(layer)


def _from_flags(flags: Mapping[str, Any]) -> dict[str, _Given]:
    return {
        name: _Given(value, "--route" if name == "routes" else "--" + name.replace("_", "-"))
        for name, value in flags.items()
        if name in Config.model_fields and value is not None
    }


def _from_variables(environment: Mapping[str, str]) -> dict[str, _Given]:
    known = [*(name for name in Config.model_fields if name != "version"), _KEY]
    given = {}
    for variable, value in environment.items():
        name = variable.removeprefix(_PREFIX).lower()
        if not variable.startswith(_PREFIX) or name in _OTHER_VARIABLES:
            continue
        if name in known:
            if value.strip():
                given[name] = _Given(value, variable)
        elif not _SERVICE_VARIABLE.fullmatch(name):
            raise ValueError(_unknown(variable, [_PREFIX + name.upper() for name in known]))
    return given


def _from_file(file: Path) -> dict[str, _Given]:
    try:
        table = tomllib.loads(read_text(file, limits.MAX_SETTINGS_FILE))
    except tomllib.TOMLDecodeError as error:
        hint = 'text needs plain quotes, like deadline = "100ms"'
        raise ValueError(f"config file {file} is not valid TOML: {error}; {hint}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"cannot read config file {file}: {error}") from None
    given = {}
    for written, value in table.items():
        name = written.replace("-", "_")
        if name == _KEY:
            raise ValueError(f"{file}: a key does not belong here; name its file with key_file")
        if name not in Config.model_fields:
            raise ValueError(f"{file}: {_unknown(written, Config.model_fields)}")
        if name in given:
            raise ValueError(f"{file}: {name} is given twice")
        if name == "key_file" and isinstance(value, str):
            value = file.parent / Path(value).expanduser()
        given[name] = _Given(value, f"{file}: {written}")
    return given


def _unknown(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    guess = f"did you mean {close[0]}? " if close else ""
    return f"unknown setting {name!r}; {guess}The settings are {', '.join(known)}"


def _validate(given: Mapping[str, _Given]) -> Config:
    try:
        return Config.model_validate({name: setting.value for name, setting in given.items()})
    except ValidationError as errors:
        lines = []
        for error in errors.errors():
            origin = f"{given[str(error['loc'][0])].origin}: " if error["loc"] else ""
            lines.append(origin + error["msg"].removeprefix("Value error, "))
        raise ValueError("\n".join(lines)) from None


def _find_key(config: Config, variable: _Given | None) -> bytes | None:
    if config.insecure:
        return INSECURE_KEY
    if config.key_file is not None:
        return read_key_file(config.key_file)
    try:
        return parse_key(variable.value) if variable else None
    except ValueError as error:
        raise ValueError(f"cannot use {_PREFIX}KEY: {error}") from None


def read_key_file(path: Path) -> bytes:
    try:
        return parse_key(read_text(path, limits.MAX_SETTINGS_FILE))
    except ValueError as error:
        raise ValueError(f"cannot use key file {path}: {error}") from None


def warnings(config: Config) -> list[str]:
    """Return what is allowed but unwise."""
    found = []
    if config.insecure:
        found.append("--insecure uses a published key: anyone can read, forge or use this tunnel")
    elif (path := config.key_file) is not None:
        mode = path.stat().st_mode
        if stat.S_ISREG(mode) and mode & (stat.S_IRGRP | stat.S_IROTH):
            found.append(f"other users can read the key file: run `chmod 600 {path}`")
    if config.loss is not None:
        found.append(f"dropping outgoing packets on purpose: {config.loss}")
    return found
