"""Which codes the tunnel offers, and their parity matrices over GF(256).

Both ends derive a matrix from the code's name, so the derivation is wire format and must never
change; docs/protocol.md specifies it. Nothing here searches: `search` did that ahead of time.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

from fectunnel.codes.parameters import Code, parity_columns

DAEMONS_FIELD = 256
MAX_LANES = 32
MAX_SPAN = 1024
MAX_T_ANY_N = 15
MAX_T_SMALL_N = 64
MAX_T_PROVED = 255
SMALL_N = 3

TABLE_PATH = Path(__file__).with_name("matrices.txt")

_CACHED_MATRICES = 128
_SUGGESTIONS = 3
_POLYNOMIAL = 0x11D


def _powers_of_two() -> Iterator[int]:
    element = 1
    for _ in range(255):
        yield element
        element <<= 1
        if element > 255:
            element ^= _POLYNOMIAL


_POWER = bytes(_powers_of_two())
_LOGARITHM = {element: exponent for exponent, element in enumerate(_POWER)}


def is_proved(code: Code) -> bool:
    """Whether a Cauchy block is right for this code by proof, with no need of a search."""
    return code.N in (1, code.B)


def is_supported(code: Code) -> bool:
    return _longest_delay(code) >= code.T and code.lanes <= MAX_LANES and code.span <= MAX_SPAN


@lru_cache(maxsize=_CACHED_MATRICES)
def parity_matrix(code: Code) -> bytes:
    """P of the block code [I | P]: k rows of B, row-major. All lanes use the same one."""
    if not is_supported(code):
        raise _unsupported(code)
    listed = {} if is_proved(code) else _listed_rows(code)
    return b"".join(
        spread_row(code, row, listed.get(row) or default_weights(code, row))
        for row in range(code.k)
    )


def tunnel_code(text: str) -> Code:
    """The supported code that gives the guarantee a user asked for, in lanes if need be."""
    request = Code.parse(text)
    code = _serving(request)
    if code is None:
        raise _unsupported(request)
    return code


def default_weights(code: Code, row: int) -> bytes:
    """A row's non-zero entries, unless the table lists others."""
    return cauchy_weights(256 - code.k + row, parity_columns(code, row))


def cauchy_weights(point: int, columns: list[int]) -> bytes:
    """1 / (point XOR column) for each column, scaled so that the first is 1."""
    scale = _LOGARITHM[point ^ columns[0]]
    # A negative index wraps modulo 255, as exponents do.
    return bytes([_POWER[scale - _LOGARITHM[point ^ column]] for column in columns])


def spread_row(code: Code, row: int, weights: bytes) -> bytes:
    """A whole row of P, given its non-zero entries."""
    if len(weights) == code.B:
        return weights
    entries = bytearray(code.B)
    for column, weight in zip(parity_columns(code, row), weights, strict=True):
        entries[column] = weight
    return bytes(entries)


@cache
def _table() -> dict[str, str]:
    lines = TABLE_PATH.read_text(encoding="ascii").splitlines()
    entries = (line.partition(" ") for line in lines if not line.startswith("#"))
    return {name: rows for name, _, rows in entries}


def _listed_rows(code: Code) -> dict[int, bytes]:
    listed = _table().get(f"{code.T},{code.B},{code.N}", "")
    fields = (field.split(":") for field in listed.split())
    return {int(row): b"\x01" + bytes.fromhex(weights) for row, weights in fields}


def _longest_delay(code: Code) -> int:
    if is_proved(code):
        return MAX_T_PROVED
    return MAX_T_SMALL_N if code.N <= SMALL_N else MAX_T_ANY_N


def _serving(request: Code) -> Code | None:
    if is_supported(request):
        return request
    if request.lanes > 1 or request.N > SMALL_N:
        return None
    # Of equal rates, max keeps the first, which has the fewest lanes.
    return max(_interleavings(request), key=lambda code: code.rate, default=None)


def _interleavings(request: Code) -> Iterator[Code]:
    for lanes in range(2, MAX_LANES + 1):
        delay = request.T // lanes
        burst = max(request.N, -(-request.B // lanes))
        if burst <= delay and is_supported(code := Code(delay, burst, request.N, lanes)):
            yield code


def _shortened(code: Code, longest: int) -> Code:
    lanes = min(code.lanes, MAX_LANES)
    delay = min(code.T, longest, MAX_SPAN // lanes)
    return Code(delay, min(code.B, delay), min(code.N, delay), lanes)


def _nearest(request: Code) -> list[Code]:
    """Supported codes that differ least from the request in span, burst and scattered losses."""

    def distance(code: Code) -> int:
        burst_gap = abs(code.B * code.lanes - request.B * request.lanes)
        return abs(code.span - request.span) + burst_gap + abs(code.N - request.N)

    variants = (
        Code(request.T, request.B, scattered, request.lanes)
        for scattered in (request.N, min(request.N, SMALL_N), request.B, 1)
    )
    served = {
        _serving(_shortened(variant, longest))
        for variant in variants
        for longest in (MAX_SPAN, MAX_T_PROVED, MAX_T_SMALL_N, MAX_T_ANY_N)
    }
    return sorted(sorted(filter(None, served)), key=distance)[:_SUGGESTIONS]


def _unsupported(code: Code) -> ValueError:
    if code.lanes > MAX_LANES:
        cause = f"there can be at most {MAX_LANES} lanes"
    elif code.span > MAX_SPAN:
        cause = f"a code can span at most {MAX_SPAN} slots"
    else:
        cause = f"with this B and N, T can be at most {_longest_delay(code)} in a lane"
    nearest = " or ".join(map(str, _nearest(code)))
    return ValueError(f"code {code} is not supported: {cause}; try {nearest}")
