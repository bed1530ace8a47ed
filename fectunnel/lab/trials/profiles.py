"""Made-up traffic, from specs such as "voice+video:rate=2Mbit"."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from math import ceil
from random import Random
from typing import NamedTuple

from fectunnel.lab.trials.traffic import MAX_RATE, Datagrams, Frame, Traffic, mixed
from fectunnel.units import parse_bit_rate

_LARGEST_DATAGRAM = 65_507
_LOWEST_RATE = 0.01
_MEAN_TALK = 1.0  # seconds
_MEAN_SILENCE = 1.35
_KEY_FRAME_INTERVAL = 2.0
_KEY_FRAME_WEIGHT = 5
_FRAME_SIZE_SPREAD = 0.3
_GAME_SPREAD = 0.5
_PLUS = re.compile(r"\+(?![0-9])")  # but not that of 1e+3


def _steady(_: Random, rate: float, size: float) -> Datagrams:
    return ((number / rate, int(size)) for number in count())


def _voice(rng: Random, rate: float, size: float) -> Datagrams:
    frame = 0
    while True:
        talk = 1 + int(rng.expovariate(1 / _MEAN_TALK) * rate)
        yield from ((number / rate, int(size)) for number in range(frame, frame + talk))
        frame += talk + round(rng.expovariate(1 / _MEAN_SILENCE) * rate)


def _video(rng: Random, rate: float, fps: float, size: float) -> Datagrams:
    for time, frame in _adaptive(rng, rate, fps, size):
        yield from ((time, part) for part in frame(rate))


def _adaptive(rng: Random, rate: float, fps: float, size: float) -> Iterator[tuple[float, Frame]]:
    """An ideal encoder: each frame follows the advice of its own moment, up to `rate`."""
    group = ceil(_KEY_FRAME_INTERVAL * fps)

    def encode(weight: float, advised: float) -> list[int]:
        usual_frame = min(advised, rate) / 8 * group / fps / (group - 1 + _KEY_FRAME_WEIGHT)
        total = ceil(usual_frame * weight)
        return [min(int(size), total - start) for start in range(0, total, int(size))]

    for frame in count():
        weight = (1 if frame % group else _KEY_FRAME_WEIGHT) * _around(rng, _FRAME_SIZE_SPREAD)
        yield frame / fps, partial(encode, weight)


def _game(rng: Random, rate: float, size: float) -> Datagrams:
    time = 0.0
    while True:
        yield time, min(round(size * _around(rng, _GAME_SPREAD)), _LARGEST_DATAGRAM)
        time += _around(rng, _GAME_SPREAD) / rate


def _around(rng: Random, spread: float) -> float:
    return rng.uniform(1 - spread, 1 + spread)


def _per_second(text: str) -> float:
    try:
        rate = float(text.removesuffix("pps"))
    except ValueError:
        raise ValueError(f"{text!r} is not a number a second") from None
    if not _LOWEST_RATE <= rate <= MAX_RATE:
        raise ValueError(f"{text} is not between {_LOWEST_RATE} and {MAX_RATE:,} a second")
    return rate


def _size(text: str) -> float:
    if not text.isdecimal() or int(text) > _LARGEST_DATAGRAM:
        raise ValueError(f"size must be a whole number of bytes up to {_LARGEST_DATAGRAM:,}")
    return int(text)


class _Kind(NamedTuple):
    generate: Callable[..., Datagrams]
    defaults: str
    parse_rate: Callable[[str], float] = _per_second


_KINDS = {
    "steady": _Kind(_steady, "rate=100pps,size=300"),
    "voice": _Kind(_voice, "rate=50pps,size=172"),
    "video": _Kind(_video, "rate=2Mbit,fps=30,size=1200", parse_bit_rate),
    "adaptive": _Kind(_adaptive, "rate=20Mbit,fps=30,size=1200", parse_bit_rate),
    "game": _Kind(_game, "rate=20pps,size=100"),
}


def parse_traffic(spec: str) -> Traffic:
    parts = [_profile("".join(part.split())) for part in _PLUS.split(spec)]
    return mixed(parts) if len(parts) > 1 else parts[0]


def _profile(spec: str) -> Traffic:
    name, _, listed = spec.lower().partition(":")
    kind = _KINDS.get(name)
    if kind is None:
        raise ValueError(f"unknown traffic {name!r}: the profiles are {', '.join(_KINDS)}")
    try:
        values = _values(kind, listed)
        if "fps" in values and not 0 < values["rate"] / 8 <= MAX_RATE * values["size"]:
            raise ValueError(f"the rate must be above 0, and fit {MAX_RATE:,} datagrams a second")
    except ValueError as error:
        example = f"{name}:{kind.defaults}"
        raise ValueError(f"bad traffic {spec!r}: {error} (example: {example})") from None
    return Traffic(spec, partial(kind.generate, **values))


def _values(kind: _Kind, listed: str) -> dict[str, float]:
    defaults = dict(part.split("=") for part in kind.defaults.split(","))
    given: dict[str, str] = {}
    for part in filter(None, listed.split(",")):
        name, _, value = part.partition("=")
        if name not in defaults:
            raise ValueError(f"unknown parameter {name!r}")
        if name in given:
            raise ValueError(f"{name} is given twice")
        given[name] = value
    parsers = {"rate": kind.parse_rate, "fps": _per_second, "size": _size}
    return {name: parsers[name](value) for name, value in (defaults | given).items()}
