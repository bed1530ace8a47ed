"""Explain a streaming code in plain words and show its parity matrix.

A slot is one packet on the link. A T,B,N code repairs each lost slot within T further slots, if
every window of T+1 slots loses either one burst of at most B or at most N anywhere. The matrix is
the one that the daemons use, over GF(256), unless --field asks for another.

examples:
  fectunnel code 7,6,2
  fectunnel code 11,10,2 --field 997 --json
"""

import json
import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from fractions import Fraction

from fectunnel.codes.matrices import DAEMONS_FIELD, is_supported, parity_matrix, tunnel_code
from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.capacity import capacity, code_for_window, field_size_bound
from fectunnel.codes.theory.limits import check_order, check_searchable

_DAEMONS_POLYNOMIAL = 0x11D
_LINE_WIDTH = 80


@dataclass(frozen=True)
class _Matrix:
    code: Code
    rows: list[list[int]]
    order: int
    polynomial: int | None
    is_daemons: bool


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("code", metavar="T,B,N", help="delay, burst and scattered losses, in slots")
    parser.add_argument(
        "--field", type=int, metavar="Q", help="find a matrix over GF(Q), such as 997 or 65536"
    )
    parser.add_argument(
        "--window", type=int, metavar="W", help="the slots in which B and N count (default: T+1)"
    )
    parser.add_argument("--json", action="store_true", help="print k, n, parity and more as JSON")


def run(arguments: Namespace) -> None:
    request = Code.parse(arguments.code)
    code = code_for_window(request, arguments.window)
    if arguments.field is None:
        matrix = _daemons_matrix(tunnel_code(str(code)))
    elif arguments.field == DAEMONS_FIELD and is_supported(code):
        matrix = _daemons_matrix(code)
    else:
        matrix = _searched_matrix(code, arguments.field)
    best_rate = capacity(request, arguments.window)
    if arguments.json:
        print(json.dumps(_facts(matrix, best_rate)))
        return
    paragraphs = [
        *_substitutions(request, code, matrix.code),
        _promise(matrix.code),
        _cost(matrix.code, best_rate),
        _legend(matrix),
    ]
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, _LINE_WIDTH), end="\n\n")
    width = max(len(str(entry)) for row in matrix.rows for entry in row)
    for row in matrix.rows:
        print("".join(f"{entry:{width + 2}}" for entry in row))


def _daemons_matrix(code: Code) -> _Matrix:
    entries = parity_matrix(code)
    rows = [list(entries[start : start + code.B]) for start in range(0, len(entries), code.B)]
    return _Matrix(code, rows, DAEMONS_FIELD, _DAEMONS_POLYNOMIAL, is_daemons=True)


def _searched_matrix(code: Code, order: int) -> _Matrix:
    check_order(order)
    check_searchable(code, order)
    # These load galois, which takes seconds: only a request that needs it should wait.
    from fectunnel.codes.theory.construct import search_matrix
    from fectunnel.codes.theory.fields import finite_field

    field = finite_field(order)
    polynomial = int(field.irreducible_poly) if field.degree > 1 else None
    return _Matrix(code, search_matrix(code, field).tolist(), order, polynomial, is_daemons=False)


def _facts(matrix: _Matrix, best_rate: Fraction) -> dict[str, object]:
    code = matrix.code
    return {
        "T": code.T,
        "B": code.B,
        "N": code.N,
        "lanes": code.lanes,
        "k": code.k,
        "n": code.n,
        "rate": float(code.rate),
        "capacity": float(best_rate),
        "column_distance": code.N + 1,
        "column_span": code.B + 1,
        "field": matrix.order,
        "polynomial": matrix.polynomial,
        "field_size_bound": field_size_bound(code),
        "parity": matrix.rows,
    }


def _substitutions(request: Code, windowed: Code, served: Code) -> list[str]:
    notes = []
    if windowed != request:
        notes.append(
            f"With a window of {windowed.T + 1} slots, waiting for more than {windowed.T} gains "
            f"nothing, so {windowed} takes the place of {request}."
        )
    if served != windowed:
        notes.append(f"The daemons serve {windowed} as {served}, which repairs the same losses.")
    return notes


def _promise(code: Code) -> str:
    losses = f"at most {code.N} anywhere"
    if code.B > code.N:
        losses = f"either one burst of at most {code.B} or {losses}"
    promise = (
        f"repairs each lost slot (a packet on the link) within {_count(code.T, 'further slot')}, "
        f"if every window of {code.T + 1} slots loses {losses}."
    )
    if code.lanes == 1:
        return f"Code {code} {promise}"
    return (
        f"Code {code} deals slots to {code.lanes} lanes in turn. Counting only its own slots, each "
        f"lane {promise} On the link that is a burst of {code.B * code.lanes} within {code.span}."
    )


def _cost(code: Code, best_rate: Fraction) -> str:
    verdict = (
        "No code keeps that promise at a higher rate."
        if code.rate == best_rate
        else f"Without lanes, the best rate would be {best_rate}."
    )
    return (
        f"A slot carries {_count(code.k, 'source symbol')} and {_count(code.B, 'parity symbol')}: "
        f"the rate is {code.rate}, and parity adds {code.B / code.k:.0%} to full slots. {verdict} "
        f"The column distance is {code.N + 1} and the column span {code.B + 1}."
    )


def _legend(matrix: _Matrix) -> str:
    field = f"GF({matrix.order})"
    if matrix.polynomial is not None:
        is_binary = matrix.order % 2 == 0
        field += f" with polynomial {matrix.polynomial:{'#x' if is_binary else 'd'}}"
    origin = "the daemons' matrix" if matrix.is_daemons else "a matrix"
    return (
        f"Every field with more than {field_size_bound(matrix.code)} elements has such a code, and "
        f"smaller ones often do. Below is {origin} over {field}. Row i, column j, counted from 0, "
        f"is the weight of source symbol i in parity j, sent {matrix.code.k}+j-i slots later."
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"
