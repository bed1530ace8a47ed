def failing_pattern(
    matrix: bytes | bytearray, T: int, B: int, N: int, row: int, /
) -> tuple[int, ...] | None:
    """Checks one row of a GF(256) parity matrix against the paper's sufficient condition.

    Returns None if source symbol `row` is always determined by position row+T, given the symbols
    before it. Otherwise returns erased codeword positions that lose it, `row` first: a burst of
    B, or at most N anywhere. Rows before `row` are not read.

    Raises ValueError if the sizes disagree, or if a row has over 10^8 patterns.
    """
