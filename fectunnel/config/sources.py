"""Gathers a daemon's settings and key from flags, variables and a file, in that precedence."""

import difflib
import os
import re
import shlex
import stat
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from fectunnel import limits
from fectunnel.config.model import Config
from fectunnel.net.multicast import parse_with_source
from fectunnel.net.sockets import socket_mode
from fectunnel.protocol.handshake.keys import INSECURE_KEY, holds_key, parse_key
from fectunnel.textfiles import UNREADABLE, read_text

_FILE_VERSION = 1
_PREFIX = "FECTUNNEL_"
_KEY = "key"
_FLAGS = {"routes": "route", "reverse_routes": "reverse_route", "paths": "path"}  # these repeat
# An earlier release let a route have any of these names, and its files must still open.
_LATER_SETTINGS = ("reverse_routes", "paths", "resend", "late", "dscp", "mark", "replies")
_KEY_SETTINGS = (_KEY, "key_file", "insecure")
_OTHER_VARIABLES = ("config", "sockets")
# Kubernetes and Docker links set these for a service whose name starts with "fectunnel".
_SERVICE_VARIABLE = re.compile(r"(.*_)?(service_(host|port.*)|port_\d+_(tcp|udp).*)")
_SERVICE_URL = re.compile(r"(.*_)?port=(tcp|udp)://.*")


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
    socket_mode(environment)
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
        name: _Given(value, "--" + _FLAGS.get(name, name).replace("_", "-"))
        for name, value in flags.items()
        if name in Config.model_fields and value is not None
    }


def _from_variables(environment: Mapping[str, str]) -> dict[str, _Given]:
    known = [*Config.model_fields, _KEY]
    given = {}
    for variable, value in environment.items():
        name = variable.removeprefix(_PREFIX).lower()
        if not variable.startswith(_PREFIX) or name in _OTHER_VARIABLES:
            continue
        if name in known:
            if value.strip():
                given[name] = _Given(value, variable)
        elif not (_SERVICE_VARIABLE.fullmatch(name) or _SERVICE_URL.fullmatch(f"{name}={value}")):
            raise ValueError(_unknown(variable, [_PREFIX + name.upper() for name in known]))
    return given


def _from_file(file: Path) -> dict[str, _Given]:
    table = _read_table(file)
    # First, since a later format's settings would only be reported as misspelt.
    if str(version := table.pop("version", _FILE_VERSION)) != str(_FILE_VERSION):
        raise ValueError(
            f"{file}: version is {version!r}, but this release reads only version {_FILE_VERSION}"
        )
    given = {}
    for written, value in table.items():
        name = written.replace("-", "_")
        if UNREADABLE in str(value):  # after a # that is inside quotes
            raise ValueError(f"{file}: {written} is not UTF-8 or UTF-16 text; save it as UTF-8")
        if name == _KEY:
            raise ValueError(f"{file}: a key does not belong here; name its file with key_file")
        if name not in Config.model_fields:
            raise ValueError(f"{file}: {_unknown(written, Config.model_fields)}")
        if name in given:
            raise ValueError(f"{file}: {name} is given twice")
        if name in ("routes", "reverse_routes") and isinstance(value, dict):
            _refuse_settings_as_routes(file, written, value)
        if name == "key_file" and isinstance(value, str) and value and not value.startswith("~"):
            value = os.path.join(file.parent, value)
        given[name] = _Given(value, f"{file}: {written}")
    return given


def _read_table(file: Path) -> dict[str, Any]:
    try:
        text = read_text(file, limits.MAX_SETTINGS_FILE)
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = _syntax_hint(text, str(error))
        raise ValueError(f"config file {file} is not valid TOML: {error}{hint}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"cannot read config file {file}: {error}") from None


def _syntax_hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0]
    if odd := [char for char in line if not char.isascii() and not char.isalnum()]:
        return f"; retype the {unicodedata.name(odd[0], 'hidden character').lower()} in that line"
    if error.startswith("Cannot"):
        return "; is it given twice?"
    return '; write lines like deadline = "100ms", with the quotes'


def _refuse_settings_as_routes(file: Path, table: str, routes: Mapping[str, object]) -> None:
    """In TOML, a setting added at the end of the file lands in the table above it."""
    for name, value in routes.items():
        setting = name.replace("-", "_")
        is_route = setting in _LATER_SETTINGS and _is_address(value)
        if setting in (*Config.model_fields, "version") and not is_route:
            raise ValueError(
                f"{file}: {name} is a setting, but stands among the routes: move it above "
                f"[{table}], or give the route another name"
            )


def _is_address(value: object) -> bool:
    try:
        parse_with_source(str(value))
    except ValueError:
        return False
    return True


def _unknown(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name if name.startswith(_PREFIX) else name.lower(), known, 1)
    guess = f"did you mean {close[0]}? " if close else ""
    return f"unknown setting {name!r}; {guess}The settings are {', '.join(known)}"


def _validate(given: Mapping[str, _Given]) -> Config:
    for setting in given.values():
        # Or it could be printed, or sent to a name server as a host name.
        if holds_key(str(setting.value)):
            raise ValueError(
                f"{setting.origin}: this is a key, which belongs only inside a key file or in "
                f"{_PREFIX}KEY"
            )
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


def _is_credential(path: Path) -> bool:
    """systemd lets the service's user in by an ACL, which `stat` shows as the group's right."""
    directory = os.environ.get("CREDENTIALS_DIRECTORY")
    return directory is not None and path.parent == Path(directory)


def warnings(config: Config) -> list[str]:
    """Return what is allowed but unwise."""
    found = []
    if config.insecure:
        found.append("--insecure uses a published key: anyone can read, forge or use this tunnel")
    elif (path := config.key_file) is not None and not _is_credential(path):
        mode = path.stat().st_mode
        if stat.S_ISREG(mode) and mode & (stat.S_IRGRP | stat.S_IROTH):
            found.append(
                f"other users can read the key file: run `chmod 600 {shlex.quote(str(path))}`"
            )
    if config.loss is not None:
        found.append(f"dropping outgoing packets on purpose: {config.loss}")
    return found
