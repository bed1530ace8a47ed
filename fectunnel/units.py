"""Durations, shares, bit rates, sizes and switches, as users write and read them."""

import math
import re
from decimal import Decimal

_QUANTITY = re.compile(
    r"(?P<number>[-+]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][-+]?\d{1,3})?)\s*(?P<unit>\D*)",
    re.ASCII,
)
_SECONDS_IN = {
    **dict.fromkeys(("us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"), "1e-6"),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), "1e-3"),
    **dict.fromkeys(("s", "sec", "second", "seconds"), "1"),
    **dict.fromkeys(("min", "minute", "minutes"), "60"),
    **dict.fromkeys(("h", "hour", "hours"), "3600"),
}
_SHARE_IN = {"": "1", "%": "0.01"}
# Not "Mbps": to tc that is bytes, and to nearly everyone else bits.
_BITS_PER_SECOND_IN = {
    f"{prefix}bit{per_second}": factor
    for prefix, factor in (("", "1"), ("k", "1e3"), ("m", "1e6"), ("g", "1e9"))
    for per_second in ("", "/s")
}
_BYTES_IN = {"b": "1", "kb": "1e3", "mb": "1e6", "gb": "1e9"}
_SWITCH = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


def parse_duration(text: str) -> float:
    """Seconds in a text such as "100ms", "0.1s" or "2min"."""
    match = _quantity(text)
    if match and not match["unit"]:
        number = match["number"].lstrip("+-")
        raise ValueError(f"the duration {text!r} needs a unit: write {number}ms or {number}s")
    if not match or match["unit"] not in _SECONDS_IN:
        raise ValueError(
            f"{text!r} is not a duration: write a number and us, ms, s, min or h, like 100ms"
        )
    return _scale(match, _SECONDS_IN)


def parse_share(text: str) -> float:
    """The fraction in a text such as "5%" or "0.05". It may be above 1."""
    match = _quantity(text)
    if not match or match["unit"] not in _SHARE_IN:
        raise ValueError(f"{text!r} is not a share: write it like 5% or 0.05")
    return _scale(match, _SHARE_IN)


def parse_bit_rate(text: str) -> float:
    """Bits per second in a text such as "2Mbit" or "500 kbit/s"."""
    match = _quantity(text)
    if not match or match["unit"] not in _BITS_PER_SECOND_IN:
        raise ValueError(
            f"{text!r} is not a bit rate: write a number and bit, kbit, Mbit or Gbit, like 2Mbit"
        )
    return _scale(match, _BITS_PER_SECOND_IN)


def parse_bytes(text: str) -> int:
    """Bytes in a text such as "1500B" or "30kB". The B is a capital, since "kb" may mean bits."""
    match = _quantity(text)
    if not match or match["unit"] not in _BYTES_IN or not text.rstrip().endswith("B"):
        raise ValueError(
            f"{text!r} is not a size in bytes: write a number and B, kB, MB or GB, like 30kB"
        )
    if not (size := _scale(match, _BYTES_IN)).is_integer():
        raise ValueError(f"{text!r} is not a whole number of bytes")
    return int(size)


def parse_switch(text: str) -> bool:
    if (value := _SWITCH.get(text.strip().lower())) is None:
        raise ValueError(f"{text!r} is neither on nor off (nor true or false)")
    return value


def _quantity(text: str) -> re.Match[str] | None:
    return _QUANTITY.fullmatch(" ".join(text.lower().split()))  # split knows no-break spaces


def _scale(quantity: re.Match[str], units: dict[str, str]) -> float:
    if quantity["number"].startswith("-"):
        raise ValueError(f"{quantity[0]!r} must not be negative")
    # In decimal, so that "0.7%" and "0.007" are the same float.
    value = float(Decimal(quantity["number"]) * Decimal(units[quantity["unit"]]))
    if not math.isfinite(value):
        raise ValueError(f"{quantity[0]!r} is too large")
    return value


def format_duration(seconds: float) -> str:
    """A text such as "250us", "100ms" or "1.5s", to four significant digits."""
    rounded = abs(float(f"{seconds:.4g}"))
    if 0 < rounded < 1e-3:
        unit = "us"
    elif rounded < 1:
        unit = "ms"
    elif rounded < 120:
        unit = "s"
    elif rounded < 7200:
        unit = "min"
    else:
        unit = "h"
    return _without_exponent(seconds / float(_SECONDS_IN[unit]), digits=4) + unit


def format_share(share: float) -> str:
    """A percentage such as "5%" or "0.0312%", to three significant digits."""
    return _without_exponent(share * 100, digits=3) + "%"


def format_bit_rate(bits_per_second: float) -> str:
    """A text such as "500kbit/s" or "2.5Mbit/s", to four significant digits."""
    units = ("Gbit/s", "Mbit/s", "kbit/s", "bit/s")
    sizes = {unit: float(_BITS_PER_SECOND_IN[unit.lower()]) for unit in units}
    unit = next((unit for unit in units if bits_per_second >= sizes[unit]), units[-1])
    return _without_exponent(bits_per_second / sizes[unit], digits=4) + unit


def format_bytes(size: int) -> str:
    """A text such as "500B" or "1.5kB", which is exact."""
    unit = next((unit for unit in ("GB", "MB", "kB") if size >= parse_bytes(f"1{unit}")), "B")
    return f"{Decimal(size) / parse_bytes(f'1{unit}'):f}{unit}"


def _without_exponent(value: float, digits: int) -> str:
    return f"{Decimal(f'{value:.{digits}g}'):f}"
