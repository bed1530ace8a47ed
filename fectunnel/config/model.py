"""What a daemon can be told, and the rules for each setting."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from fectunnel import limits
from fectunnel.channels import LossModel, parse_loss
from fectunnel.codes.matrices import tunnel_code
from fectunnel.codes.parameters import Code
from fectunnel.net.addresses import HostPort
from fectunnel.net.multicast import Multicast, parse_with_source
from fectunnel.net.path_specs import PathSpec, parse_paths
from fectunnel.net.socket_options import SocketOptions, parse_dscp, parse_mark
from fectunnel.net.targets import Replies
from fectunnel.protocol.handshake.hello import DEFAULT_ROUTE, ROUTE_NAME
from fectunnel.protocol.path.coder import slot_capacity
from fectunnel.protocol.settings import Choices, LateMode, ReleaseMode, Settings
from fectunnel.units import format_duration, format_share, parse_duration, parse_share, parse_switch

Role = Literal["send", "recv"]
_LogFormat = Literal["text", "json"]

RELOADABLE = (
    *("deadline", "overhead", "code", "mtu", "release", "resend", "late", "paths"),
    *("loss", "seed", "status_interval", "flow_timeout", "max_flows", "max_peers"),
)
_LARGEST_IP_OVERHEAD = 48


class MissingSettingError(ValueError):
    """A flag or a variable could still supply it."""


def _text(parse: Callable[[str], object]) -> PlainValidator:
    return PlainValidator(lambda value: parse(str(value)))


def _within(
    parse: Callable[[str], float], show: Callable[[float], str], low: float, high: float
) -> PlainValidator:
    def check(text: str) -> float:
        value = parse(text)
        if not low <= value <= high:
            raise ValueError(f"{text.strip()} is not between {show(low)} and {show(high)}")
        return value

    return _text(check)


def _whole(low: int, high: int) -> PlainValidator:
    def parse(text: str) -> int:
        try:
            return int(text)
        except ValueError:
            raise ValueError(f"{text!r} is not a whole number from {low} to {high}") from None

    return _within(parse, str, low, high)


def _one_of(literal: object) -> PlainValidator:
    *others, last = words = get_args(literal)

    def parse(text: str) -> str:
        if (word := text.strip().lower()) not in words:
            raise ValueError(f"{text!r} is not {', '.join(map(repr, others))} or {last!r}")
        return word

    return _text(parse)


def _parse_seed(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not an integer") from None


def _parse_path(value: object) -> Path:
    if not isinstance(value, str | Path) or not value:
        raise ValueError('it must be the name of a file, like "/etc/fectunnel/key"')
    return Path(os.path.expanduser(value))  # Path.expanduser raises for an unknown user


def _parse_interface(value: object) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise ValueError(f'{value!r} is not the name of an interface, like "eth0"')
    return value


def parse_code(text: str) -> Code | None:
    return None if text.strip().lower() == "auto" else tunnel_code(text.strip().strip("[]"))


def _parse_routes(value: object) -> dict[str, HostPort]:
    if isinstance(value, dict):
        pairs = [(str(name), address) for name, address in value.items()]
    else:
        items = value if isinstance(value, list) else str(value).split(",")
        pairs = [str(item).partition("=")[::2] for item in items if str(item).strip()]
    routes = {}
    for name, address in ((name.strip(), address) for name, address in pairs):
        if not ROUTE_NAME.fullmatch(name) or not address or not isinstance(address, str):
            raise ValueError(
                f"{name!r} is not a route: write NAME=HOST:PORT, with a name of up to "
                f"{limits.MAX_ROUTE_NAME} letters, digits, - and _"
            )
        if name in routes:
            raise ValueError(f"route {name!r} is given twice")
        try:
            routes[name] = parse_with_source(address)
        except ValueError as error:
            raise ValueError(f"route {name!r}: {error}") from None
    if len(routes) > limits.MAX_ROUTES:
        raise ValueError(f"there can be at most {limits.MAX_ROUTES} routes")
    return routes


def check_fit(settings: Settings) -> None:
    """Refuse a code whose parity would leave no room for data."""
    if slot_capacity(settings.code, settings.mtu - _LARGEST_IP_OVERHEAD) < limits.MIN_SLOT_CAPACITY:
        raise ValueError(
            f"code {settings.code} leaves no room for data in packets of {settings.mtu} bytes: "
            "choose a smaller T or B, or a larger mtu"
        )


_Address = Annotated[HostPort | None, _text(HostPort.parse)]
_Routes = Annotated[dict[str, HostPort], PlainValidator(_parse_routes)]
_Deadline = Annotated[
    float | None, _within(parse_duration, format_duration, limits.MIN_DEADLINE, limits.MAX_DEADLINE)
]
_Share = Annotated[float | None, _within(parse_share, format_share, 0, limits.MAX_OVERHEAD)]
_Interval = Annotated[float, _within(parse_duration, format_duration, 1, 86_400)]
_Timeout = Annotated[
    float | None, _within(parse_duration, format_duration, 1, limits.MAX_FLOW_TIMEOUT)
]


class Config(BaseModel):
    """Each field is a flag, a FECTUNNEL_* variable and a key of the config file."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)

    listen: Annotated[HostPort | None, _text(parse_with_source)] = None
    to: _Address = None
    routes: _Routes = Field(default_factory=dict)
    reverse_routes: _Routes = Field(default_factory=dict)
    paths: Annotated[tuple[PathSpec, ...], PlainValidator(parse_paths)] = ()
    key_file: Annotated[Path | None, PlainValidator(_parse_path)] = None
    insecure: Annotated[bool, _text(parse_switch)] = False
    deadline: _Deadline = None
    overhead: _Share = None
    code: Annotated[Code | None, _text(parse_code)] = None
    mtu: Annotated[int | None, _whole(limits.MIN_MTU, limits.MAX_MTU)] = None
    release: Annotated[ReleaseMode | None, _one_of(ReleaseMode)] = None
    resend: Annotated[bool | None, _text(parse_switch)] = None
    late: Annotated[LateMode | None, _one_of(LateMode)] = None
    loss: Annotated[LossModel | None, _text(parse_loss)] = None
    seed: Annotated[int | None, _text(_parse_seed)] = None
    metrics: _Address = None
    log_format: Annotated[_LogFormat, _one_of(_LogFormat)] = "text"
    status_interval: _Interval = 30.0
    flow_timeout: _Timeout = None
    max_flows: Annotated[int, _whole(1, 1 << 15)] = limits.MAX_FLOWS
    max_peers: Annotated[int, _whole(1, 1 << 20)] = limits.MAX_PEERS
    multicast_interface: Annotated[str | None, PlainValidator(_parse_interface)] = None
    multicast_ttl: Annotated[int, _whole(0, 255)] = 1
    dscp: Annotated[int | None, _text(parse_dscp)] = None
    mark: Annotated[int | None, _text(parse_mark)] = None
    replies: Annotated[Replies, _one_of(Replies)] = "strict"

    @model_validator(mode="after")
    def _code_fits(self) -> Self:
        check_fit(self.choices.over(Settings()))
        return self

    @property
    def choices(self) -> Choices:
        return Choices(
            self.deadline,
            self.code,
            self.overhead,
            self.mtu,
            self.release,
            self.resend,
            self.flow_timeout,
            self.late,
        )

    @property
    def link_options(self) -> SocketOptions:
        return SocketOptions(self.dscp, self.mark)

    @property
    def application_options(self) -> SocketOptions:
        multicast = Multicast(self.multicast_interface or None, self.multicast_ttl)
        return SocketOptions(self.dscp, multicast=multicast)

    def far_end(self) -> HostPort | None:
        """Return where the packets of `send` go, or None if every path says that for itself."""
        if self.to is None and self.paths and all(path.to for path in self.paths):
            return None
        return _target("--to", self.to, "the address of `fectunnel recv`")

    def describe_far_end(self) -> str:
        ends = dict.fromkeys(str(path.to or self.to) for path in self.paths or [PathSpec()])
        names = [
            f"{path.name} ({path.priority.name.lower()})" if path.priority else path.name
            for path in self.paths
        ]
        return " and ".join(ends) + (f" by {', '.join(names)}" if names else "")

    def listen_address(self) -> HostPort:
        """Return where the tunnel's own packets arrive at `recv`."""
        if self.paths:
            raise ValueError("paths are for `send`: `recv` uses those of each sender by itself")
        if self.listen is None:
            raise MissingSettingError(
                "--listen is missing: give the port that `send` will reach, like :7000"
            )
        return _without_source("--listen", self.listen)

    def all_routes(self, role: Role) -> dict[str, HostPort]:
        """Return the application side: where `send` listens, or where `recv` delivers."""
        flag, default = ("--listen", self.listen) if role == "send" else ("--to", self.to)
        if default and DEFAULT_ROUTE in self.routes:
            raise ValueError(f"{flag} is the route named {DEFAULT_ROUTE!r}: give only one of them")
        routes = ({DEFAULT_ROUTE: default} if default else {}) | self.routes
        if not (routes or self.reverse_routes):
            raise MissingSettingError(
                f"{flag} is missing: give your application's HOST:PORT, or a --route"
            )
        if len(routes) + len(self.reverse_routes) > limits.MAX_ROUTES:
            raise ValueError(f"there can be at most {limits.MAX_ROUTES} routes, both ways together")
        if role == "recv":
            for name, target in routes.items():
                _target(flag if name == DEFAULT_ROUTE else f"route {name}", target, "a target")
        else:
            for name, target in self.reverse_routes.items():
                _target(f"reverse route {name}", target, "a target")
        return routes


def _target(name: str, address: HostPort | None, meaning: str) -> HostPort:
    if address is None:
        raise MissingSettingError(f"{name} is missing: give {meaning} as HOST:PORT")
    if not (address.host and address.port):
        raise ValueError(f"{name} {address} needs a host and a port, like 127.0.0.1:5004")
    return _without_source(name, address)


def _without_source(name: str, address: HostPort) -> HostPort:
    if "@" in address.host:
        raise ValueError(f"{name} {address}: SOURCE@ is only for a group that applications send to")
    return address
