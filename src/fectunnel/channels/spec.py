"""Reads loss models from specs such as "ge:alpha=1e-4,beta=0.6,eps=0.005"."""

from collections.abc import Callable
from typing import NamedTuple

from fectunnel.channels.models import Fritchman, GilbertElliott, Independent, LossModel
from fectunnel.units import parse_share


def _independent(text: str) -> LossModel:
    return Independent(parse_share(text))


def _gilbert_elliott(text: str) -> LossModel:
    return GilbertElliott(*_numbers(text, ("alpha", "beta", "eps")))


def _fritchman(text: str) -> LossModel:
    alpha, beta, eps, m = _numbers(text, ("alpha", "beta", "eps", "m"))
    if not m.is_integer():
        raise ValueError(f"m counts bad states and must be a whole number, not {m:g}")
    return Fritchman(alpha, beta, eps, int(m))


class _Kind(NamedTuple):
    parse: Callable[[str], LossModel]
    example: str


_KINDS = {
    "iid": _Kind(_independent, "iid:5%"),
    "ge": _Kind(_gilbert_elliott, "ge:alpha=1e-4,beta=0.6,eps=0.005"),
    "fritchman": _Kind(_fritchman, "fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3"),
}


def parse_loss(spec: str) -> LossModel:
    name, _, parameters = spec.strip().partition(":")
    kind = _KINDS.get(name.lower())
    if kind is None:
        examples = " or ".join(known.example for known in _KINDS.values())
        raise ValueError(f"unknown loss model {name!r}: write one like {examples}")
    try:
        return kind.parse(parameters)
    except ValueError as error:
        raise ValueError(f"bad loss model {spec!r}: {error} (example: {kind.example})") from None


def _numbers(text: str, names: tuple[str, ...]) -> list[float]:
    """The values in "name=value,...", in the order of `names`."""
    values: dict[str, float] = {}
    for part in filter(str.strip, text.split(",")):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals:
            raise ValueError(f"{name!r} is not name=value")
        if name not in names:
            raise ValueError(f"unknown parameter {name!r}; the parameters are {', '.join(names)}")
        if name in values:
            raise ValueError(f"{name} is given twice")
        try:
            values[name] = parse_share(value)
        except ValueError:
            raise ValueError(f"{name} must be a number, 0 or more, not {value!r}") from None
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"missing {', '.join(missing)}")
    return [values[name] for name in names]
