"""Reads loss models from specs such as "ge:alpha=1e-4,beta=0.6,eps=0.005,tick=10ms"."""

import os.path
import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

from fectunnel.channels.models import (
    Fritchman,
    GilbertElliott,
    Independent,
    LossModel,
    NetemGilbertElliott,
)
from fectunnel.channels.periodic import WorstCase
from fectunnel.channels.traces import read_trace
from fectunnel.units import parse_duration, parse_share

_NAME = re.compile(r"([^:,]*):?(.*)", re.DOTALL)
_TICK = re.compile(r"(?:^|,)\s*tick\s*=([^,]*)")
_LAST_TICK = re.compile(r",\s*tick\s*=([^,/]*)\Z")  # all that comes before is a file's name
_NETEM_NAMES = ("p", "r", "1-h", "1-k")


def _none(text: str) -> LossModel:
    if text.strip():
        raise ValueError("it takes no parameters")
    return Independent(0.0)


def _independent(text: str) -> LossModel:
    return Independent(parse_share(text.removeprefix(",")))


def _gilbert_elliott(text: str) -> LossModel:
    return GilbertElliott(*_numbers(text, ("alpha", "beta", "eps")))


def _fritchman(text: str) -> LossModel:
    alpha, beta, eps, m = _numbers(text, ("alpha", "beta", "eps", "m"))
    return Fritchman(alpha, beta, eps, _whole("m", m))


def _netem(text: str) -> LossModel:
    if "=" not in text:
        in_order = text.replace(",", " ").split()
        if len(in_order) > len(_NETEM_NAMES):
            raise ValueError(f"it takes at most four values: {', '.join(_NETEM_NAMES)}")
        text = ",".join(map("=".join, zip(_NETEM_NAMES, in_order, strict=False)))
    values = _values(text, required=_NETEM_NAMES[:1], optional=_NETEM_NAMES[1:])
    shares = {name: _number(name, value) for name, value in values.items()}
    for name, value in values.items():
        if shares[name] and not value.endswith("%"):
            raise ValueError(
                f"{name}={value} needs a % sign: netem reads it as {value}%, "
                f"but the other models as {shares[name] * 100:g}%"
            )
    p = shares["p"]
    r = shares.get("r", float(1 - Decimal(str(p))))
    return NetemGilbertElliott(p, r, shares.get("1-h", 1.0), shares.get("1-k", 0.0))


def _worst(text: str) -> LossModel:
    values = _values(text, required=("W", "B", "N"), optional=("shape",))
    W, B, N = (_whole(name, _number(name, values[name])) for name in "WBN")
    return WorstCase(W, B, N, values.get("shape", "bursts"))


def _trace(text: str) -> LossModel:
    if not text.strip():
        raise ValueError("it needs the name of a file")
    return read_trace(os.path.expanduser(text.strip()))  # no shell expands ~ after "trace:"


class _Kind(NamedTuple):
    parse: Callable[[str], LossModel]
    example: str


_KINDS = {
    "iid": _Kind(_independent, "iid:5%"),
    "ge": _Kind(_gilbert_elliott, "ge:alpha=1e-4,beta=0.6,eps=0.005"),
    "fritchman": _Kind(_fritchman, "fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3"),
    "gemodel": _Kind(_netem, "gemodel:p=1%,r=25%,1-h=90%,1-k=0.1%"),
    "worst": _Kind(_worst, "worst:W=8,B=6,N=2"),
    "trace": _Kind(_trace, "trace:wifi.loss,tick=10ms"),
    "none": _Kind(_none, "none"),
}


def parse_loss(spec: str) -> LossModel:
    name, parameters = _NAME.findall(spec.strip())[0]
    kind = _KINDS.get(name.lower())
    if kind is None:
        examples = " or ".join(known.example for known in _KINDS.values())
        raise ValueError(f"unknown loss model {name!r}: write one like {examples}")
    tick_pattern = _LAST_TICK if kind.parse is _trace else _TICK
    try:
        ticks = [parse_duration(tick) for tick in tick_pattern.findall(parameters)]
        if len(ticks) > 1:
            raise ValueError("tick is given twice")
        model = kind.parse(tick_pattern.sub("", parameters))
        return replace(model, tick=ticks[0]) if ticks else model
    except ValueError as error:
        raise ValueError(f"bad loss model {spec!r}: {error} (example: {kind.example})") from None


def _values(text: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, str]:
    """The values in "name=value,...", whatever the case of the names."""
    names = {name.lower(): name for name in required + optional}
    values: dict[str, str] = {}
    for part in filter(str.strip, text.split(",")):
        written, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals:
            raise ValueError(f"{written!r} is not name=value")
        if (name := names.get(written.lower())) is None:
            known = ", ".join([*names.values(), "tick"])
            raise ValueError(f"unknown parameter {written!r}; the parameters are {known}")
        if name in values:
            raise ValueError(f"{name} is given twice")
        values[name] = value
    if missing := [name for name in required if name not in values]:
        raise ValueError(f"missing {', '.join(missing)}")
    return values


def _numbers(text: str, names: tuple[str, ...]) -> list[float]:
    values = _values(text, names)
    return [_number(name, values[name]) for name in names]


def _number(name: str, value: str) -> float:
    try:
        return parse_share(value)
    except ValueError:
        raise ValueError(f"{name} must be a number, 0 or more, not {value!r}") from None


def _whole(name: str, value: float) -> int:
    if not value.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value:g}")
    return int(value)
