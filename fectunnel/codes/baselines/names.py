"""Reads the name of a streaming code or of a baseline, such as "7,6,2" or "rs:20,10"."""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from fectunnel.codes.baselines.midas import Midas
from fectunnel.codes.baselines.repair_packets import ReedSolomon, RepairCode, SlidingWindow
from fectunnel.codes.parameters import Code

AnyCode: TypeAlias = Code | Midas | RepairCode

_NUMBERS = re.compile(r"[0-9]{1,9}(,[0-9]{1,9})*")


def martinian_sundberg(delay: int, burst: int) -> Code:
    """The burst-only code of rate T/(T+B). Its parity is the first B symbols repeated T slots
    later, plus MDS parity of the others, and that is the paper's form at N = 1."""
    return Code(delay, burst, 1)


def diagonal_mds(delay: int, scattered: int) -> Code:
    """An MDS code of length T+1 along diagonals, which is the paper's form at B = N."""
    return Code(delay, scattered, scattered)


class _Kind(NamedTuple):
    make: Callable[..., AnyCode]
    counts: tuple[int, ...]
    form: str


_KINDS = {
    "ms": _Kind(martinian_sundberg, (2,), "ms:T,B"),
    "mds": _Kind(diagonal_mds, (2,), "mds:T,N"),
    "midas": _Kind(Midas, (3,), "midas:T,B,N"),
    "rs": _Kind(ReedSolomon, (2, 3), "rs:K,R[,SPREAD]"),
    "rlc": _Kind(SlidingWindow, (3,), "rlc:K,R,WINDOW"),
}


def parse_code(text: str) -> AnyCode:
    name, colon, numbers = "".join(text.lower().split()).partition(":")
    if not colon and name not in _KINDS:
        return Code.parse(text)
    kind = _KINDS.get(name)
    if kind is None:
        forms = ", ".join(known.form for known in _KINDS.values())
        raise ValueError(f"unknown kind of code {name!r}: write T,B,N or one of {forms}")
    if not _NUMBERS.fullmatch(numbers) or numbers.count(",") + 1 not in kind.counts:
        raise ValueError(f"cannot read {text!r} as a code: write {kind.form} in whole numbers")
    return kind.make(*map(int, numbers.split(",")))
