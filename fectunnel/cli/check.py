"""Validate a config file, with its key file and the FECTUNNEL_* variables, without starting.

example:
  fectunnel check send.toml
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fectunnel.config import sources
from fectunnel.config.model import Config, MissingSettingError, Role
from fectunnel.config.refusals import refusals
from fectunnel.net.socket_options import describe_dscp
from fectunnel.protocol.settings import Settings
from fectunnel.units import format_duration, format_share

_ROLES: tuple[Role, ...] = ("send", "recv")
_ROUTES = {"routes": "route", "reverse_routes": "reverse route"}
_DURATIONS = ("deadline", "status_interval", "flow_timeout")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.toml")


def run(arguments: Namespace) -> None:
    config, key = sources.load({}, os.environ, arguments.file)
    problems = {role: refusals(config, role) for role in _ROLES}
    faults = {role: _first_fault(errors) for role, errors in problems.items()}
    if all(faults.values()):
        raise ValueError(
            "\n".join(f"{arguments.file}: for {role}, {why}" for role, why in faults.items())
        )
    for warning in sources.warnings(config) + _beyond_this_user(config):
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{arguments.file} is valid")
    for name, value in config:
        if name in _ROUTES:
            for route, address in value.items():
                print(f"  {_ROUTES[name]} {route}: {address}")
        elif name == "paths":
            for path in config.paths:
                print(f"  path {path.name}: {path}")
        elif name in config.model_fields_set:
            print(f"  {name}: {_show(name, value)}")
    print(f"send would {config.choices.over(Settings())}")
    for role, errors in problems.items():
        for error in errors:
            print(f"not enough for {role} alone: {error}")
    if key is None:
        print("it names no key: give --key-file or FECTUNNEL_KEY at start")


def _show(name: str, value: object) -> str:
    if name in _DURATIONS and isinstance(value, float):
        return format_duration(value)
    if name == "overhead" and isinstance(value, float):
        return format_share(value)
    if name == "dscp" and isinstance(value, int):
        return describe_dscp(value)
    if name == "mark" and isinstance(value, int):
        return f"{value} ({value:#x})"
    if isinstance(value, bool):
        return str(value).lower()
    return "auto" if value is None else str(value)


def _first_fault(errors: list[ValueError]) -> ValueError | None:
    return next((each for each in errors if not isinstance(each, MissingSettingError)), None)


def _beyond_this_user(config: Config) -> list[str]:
    """It is no fault of the file, since the daemon may run as another user."""
    try:
        config.link_options.check()
    except ValueError as error:
        return [f"a daemon started like this command would stop: {error}"]
    return []
