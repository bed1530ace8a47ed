"""Paths as users write them: "interface=wwan0,backup"."""

import ipaddress
from collections.abc import Mapping
from typing import NamedTuple, Self

from fectunnel import limits
from fectunnel.net.addresses import HostPort
from fectunnel.protocol.wire import PATH_NAME, Priority
from fectunnel.units import parse_switch

SWITCHES = {"backup": Priority.BACKUP, "standby": Priority.STANDBY}
_KEYS = ("interface", "source", "to", "name", *SWITCHES)
_EXAMPLE = "like interface=wwan0,backup"
_TABLE_ADVICE = "other settings go above the first [[paths]]"
_PLAIN_NAME = "default"
_LONGEST_INTERFACE = 15


class PathSpec(NamedTuple):
    interface: str | None = None
    source: HostPort | None = None
    to: HostPort | None = None  # None is the tunnel's own
    name: str = ""
    priority: Priority = Priority.MAIN

    @classmethod
    def parse(cls, given: object) -> Self:
        """Read text, or a table of a config file."""
        values = _values(given)
        interface, name = values.get("interface"), values.get("name", "")
        if interface is not None and not _is_interface(interface):
            raise ValueError(f"{interface!r} is not the name of an interface")
        if "name" in values and not PATH_NAME.fullmatch(name):
            raise ValueError(
                f"name {name!r}: use up to {limits.MAX_PATH_NAME} letters, digits and _ . : -"
            )
        to = HostPort.parse(values["to"]) if "to" in values else None
        if to is not None and not (to.host and to.port):
            raise ValueError(f"to={to} needs a host and a port")
        source = _parse_source(values["source"]) if "source" in values else None
        if source and to and _version(to.host) not in (None, _version(source.host)):
            raise ValueError("of source and to, one is IPv4 and the other IPv6")
        return cls(interface, source, to, name, parse_priority(values))

    @property
    def label(self) -> str:
        """What logs and metrics call it."""
        return self.name or _PLAIN_NAME

    def __str__(self) -> str:
        source = self.source and (self.source if self.source.port else self.source.host)
        values = zip(_KEYS, (self.interface, source, self.to, self.name), strict=False)
        parts = [f"{key}={value}" for key, value in values if value]
        return ",".join(parts + [key for key, each in SWITCHES.items() if each is self.priority])


def parse_paths(given: object) -> tuple[PathSpec, ...]:
    """Read a list, or text with semicolons between the paths. Each gets a name of its own."""
    items = given if isinstance(given, list | tuple) else [given]
    if isinstance(given, str):
        items = [item for item in given.split(";") if item.strip()]
    if len(items) > limits.MAX_PATHS:
        raise ValueError(f"there can be at most {limits.MAX_PATHS} paths")
    paths: dict[str, PathSpec] = {}
    for item in items:
        try:
            path = item if isinstance(item, PathSpec) else PathSpec.parse(item)
        except ValueError as error:
            raise ValueError(f"bad path {item!r}: {error}") from None
        name = path.name or _usual_name(path)
        if name in paths:
            raise ValueError(f"two paths are called {name!r}: give each its own name=")
        paths[name] = path._replace(name=name)
    return tuple(paths.values())


def _values(given: object) -> dict[str, str]:
    if isinstance(given, Mapping):
        pairs = [(str(key), str(value)) for key, value in given.items()]
        if nested := [key for key, value in given.items() if isinstance(value, list | dict)]:
            raise ValueError(f"{nested[0]} must be one text; give each path a table of its own")
    else:
        parts = [part.strip() for part in str(given).split(",") if part.strip()]
        pairs = [
            (part, "yes") if part.lower() in SWITCHES else part.partition("=")[::2]
            for part in parts
        ]
    values: dict[str, str] = {}
    for key, value in ((key.strip().lower(), value.strip()) for key, value in pairs):
        if key not in _KEYS:
            advice = _TABLE_ADVICE if isinstance(given, Mapping) else f"write it {_EXAMPLE}"
            raise ValueError(f"{key!r} is not one of {', '.join(_KEYS)}; {advice}")
        if key in values:
            raise ValueError(f"{key} is given twice")
        values[key] = value
    if not values:
        raise ValueError(f"it is empty; write it {_EXAMPLE}")
    return values


def _is_interface(name: str) -> bool:
    is_plain = name.isprintable() and not set(name) & set(" /")
    return is_plain and 0 < len(name.encode()) <= _LONGEST_INTERFACE


def parse_priority(values: dict[str, str]) -> Priority:
    chosen = []
    for key, priority in SWITCHES.items():
        try:
            chosen += [priority] * parse_switch(values.get(key, "no"))
        except ValueError:
            raise ValueError(
                f"{key} is {values[key]!r}: write just {key}, or leave it out"
            ) from None
    if len(chosen) > 1:
        raise ValueError("a path is a backup or on standby, and not both")
    return chosen[0] if chosen else Priority.MAIN


def _parse_source(text: str) -> HostPort:
    has_port = text.count(":") == 1 or "]:" in text
    source = HostPort.parse(text) if has_port else HostPort(text.strip("[]"), 0)
    if _version(source.host) is None:
        raise ValueError(f"source {text!r} is not an IP address, with or without a port")
    return source


def _version(host: str) -> int | None:
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None


def _usual_name(path: PathSpec) -> str:
    text = path.interface or (path.source and path.source.host) or str(path.to or _PLAIN_NAME)
    return "".join(char if PATH_NAME.fullmatch(char) else "_" for char in text)[
        -limits.MAX_PATH_NAME :
    ]
