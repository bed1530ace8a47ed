"""Which fields and codes are on offer. Needs no galois, so that a request is refused at once."""

from math import comb, isqrt

from fectunnel.codes.matrices import is_proved
from fectunnel.codes.parameters import Code

MAX_T = 255

# A step is about one multiplication and one subtraction in the field.
MAX_CHECK_STEPS = 200_000_000
MAX_SEARCH_STEPS = 3 * MAX_CHECK_STEPS

# Beyond these galois computes with Python integers, or takes long to build its tables.
MAX_PRIME = 2**31 - 1
MAX_POWER_OF_TWO = 2**16
MAX_ODD_PRIME_POWER = 3**8


def check_order(order: int) -> None:
    """Raises ValueError unless GF(order) exists and is small enough to work in."""
    if order > MAX_PRIME:
        raise _too_large()
    prime = _smallest_factor(order) if order >= 2 else None
    if prime is None or order not in (prime**power for power in range(order.bit_length())):
        raise ValueError(
            f"there is no field of size {order}: the size must be a prime or a power of one, "
            "such as 41, 256, 997 or 65536"
        )
    if order != prime and order > (MAX_POWER_OF_TWO if prime == 2 else MAX_ODD_PRIME_POWER):
        raise _too_large()


def check_searchable(code: Code, order: int) -> None:
    """Raises ValueError if a search for this code over GF(order) is not worth starting."""
    _check_size(code)
    if needs_search(code, order):
        check_affordable(code)


def needs_search(code: Code, order: int) -> bool:
    """False where a Cauchy block, which takes n distinct elements, is right by proof."""
    return not is_proved(code) or order < code.n


def check_affordable(code: Code, scattered: int | None = None) -> None:
    """Refuses a check of `scattered` erasures (default N) that would take many seconds."""
    _check_size(code)
    erased = scattered or code.N
    counts = [comb(window_length(code, symbol) - 1, erased - 1) for symbol in range(code.k)]
    if (sum(counts) * erased**2 + code.k * code.B**2) * code.B // 2 > MAX_CHECK_STEPS:
        raise ValueError(
            f"code {code} is too expensive to check, with {sum(counts) + code.k:.3g} erasure "
            "patterns: lower T, B or N"
        )


def window_length(code: Code, symbol: int) -> int:
    """The positions from a symbol's own to its deadline or the end of the codeword."""
    return min(code.T + 1, code.n - symbol)


def _check_size(code: Code) -> None:
    if code.T > MAX_T:
        raise ValueError(f"code {code} is too long: T can be at most {MAX_T}")


def _smallest_factor(number: int) -> int:
    return next((factor for factor in range(2, isqrt(number) + 1) if number % factor == 0), number)


def _too_large() -> ValueError:
    return ValueError(
        f"the field is too large: its size can be a prime up to {MAX_PRIME}, a power of two up "
        f"to {MAX_POWER_OF_TWO}, or a power of another prime up to {MAX_ODD_PRIME_POWER}"
    )
