"""Argument types for quantities with a unit and a range."""

from argparse import ArgumentTypeError
from collections.abc import Callable

from fectunnel.units import format_duration, format_share, parse_duration, parse_share

_Type = Callable[[str], float]


def duration(low: float, high: float) -> _Type:
    return _within(parse_duration, format_duration, low, high)


def share(low: float, high: float) -> _Type:
    return _within(parse_share, format_share, low, high)


def packet_rate(low: float, high: float) -> _Type:
    return _within(_parse_packet_rate, "{:g}pps".format, low, high)


def size(low: int, high: int) -> _Type:
    return _within(_parse_size, "{} bytes".format, low, high)


def between(parse: _Type, show: Callable[[float], str], low: float, high: float) -> _Type:
    def read(text: str) -> float:
        if not low <= (value := parse(text)) <= high:
            raise ValueError(f"{text} is not between {show(low)} and {show(high)}")
        return value

    return read


def _within(parse: _Type, show: Callable[[float], str], low: float, high: float) -> _Type:
    """argparse shows the message of its own error only."""

    def read(text: str) -> float:
        try:
            return between(parse, show, low, high)(text)
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from None

    return read


def _parse_packet_rate(text: str) -> float:
    try:
        return float(text.strip().lower().removesuffix("pps").removesuffix("/s"))
    except ValueError:
        raise ValueError(f"{text!r} is not a packet rate: write it like 50pps") from None


def _parse_size(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a whole number of bytes") from None
