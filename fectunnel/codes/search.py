"""The search that produced matrices.txt. `python -m fectunnel.codes.search` writes it again.

Whether a symbol can be repaired depends only on its own row of P and the rows below. So, as in
the paper's proof, rows are chosen from last to first, and a dead end starts again.
"""

from collections.abc import Iterator
from hashlib import shake_128

from fectunnel._native import failing_pattern
from fectunnel.codes import matrices
from fectunnel.codes.parameters import Code, parity_columns

_ATTEMPTS = 1000
_ARBITRARY_ROWS = 4000
_HEADER = """\
# Wire format: never change a line. Written by `python -m fectunnel.codes.search`.
# T,B,N, then row:weights for each row of P that is not the default. See docs/protocol.md.
"""


def searched_codes() -> Iterator[Code]:
    """Every supported code of one lane whose matrix rests on a check, not on a proof."""
    for T in range(1, matrices.MAX_T_SMALL_N + 1):
        for B in range(1, T + 1):
            for N in range(1, B + 1):
                code = Code(T, B, N)
                if matrices.is_supported(code) and not matrices.is_proved(code):
                    yield code


def search_rows(code: Code) -> dict[int, bytes]:
    """The non-zero entries of each row of a matrix that meets the sufficient condition."""
    for attempt in range(_ATTEMPTS):
        if rows := _try_rows(code, attempt):
            return rows
    raise ValueError(f"found no matrix over GF(256) for code {code} in {_ATTEMPTS} attempts")


def table_text() -> str:
    lines = [_HEADER]
    for code in searched_codes():
        fields = [
            f"{row}:{weights[1:].hex()}"
            for row, weights in sorted(search_rows(code).items())
            if weights != matrices.default_weights(code, row)
        ]
        if fields:
            lines.append(f"{code} {' '.join(fields)}\n")
    return "".join(lines)


def _try_rows(code: Code, attempt: int) -> dict[int, bytes] | None:
    matrix = bytearray(code.k * code.B)
    rows = {}
    for row in reversed(range(code.k)):
        for weights in _candidates(code, row, attempt):
            matrix[row * code.B : (row + 1) * code.B] = matrices.spread_row(code, row, weights)
            if failing_pattern(matrix, code.T, code.B, code.N, row) is None:
                rows[row] = weights
                break
        else:
            return None
    return rows


def _candidates(code: Code, row: int, attempt: int) -> Iterator[bytes]:
    """Rows that start with 1. Cauchy rows come first: they pass many patterns by construction."""
    if attempt == 0:
        yield matrices.default_weights(code, row)
    columns = parity_columns(code, row)
    seed = f"{code} {row} {attempt}"
    points = sorted(range(code.B, 256), key=_noise(seed, 256).__getitem__)
    for point in points:
        yield matrices.cauchy_weights(point, columns)
    for number in range(_ARBITRARY_ROWS):
        yield b"\x01" + _noise(f"{seed} {number}", len(columns) - 1).replace(b"\x00", b"\x01")


def _noise(seed: str, length: int) -> bytes:
    # Unlike a library's random stream, a standard hash gives the same bytes in every release.
    return shake_128(seed.encode()).digest(length)


if __name__ == "__main__":
    matrices.TABLE_PATH.write_text(table_text(), encoding="ascii")
