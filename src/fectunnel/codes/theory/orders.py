"""Which field sizes are on offer. Needs no galois, so that a bad size is refused at once."""

from math import isqrt

# Beyond these galois computes with Python integers, or takes long to build its tables.
MAX_PRIME = 2**31 - 1
MAX_PRIME_POWER = 2**16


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
    if order != prime and order > MAX_PRIME_POWER:
        raise _too_large()


def _smallest_factor(number: int) -> int:
    return next((factor for factor in range(2, isqrt(number) + 1) if number % factor == 0), number)


def _too_large() -> ValueError:
    return ValueError(
        f"the field is too large: its size can be a prime up to {MAX_PRIME} "
        f"or a power of a prime up to {MAX_PRIME_POWER}"
    )
