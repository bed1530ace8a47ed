"""The paper's two ways to a parity matrix: row by row as in its proof, and at random."""

from collections.abc import Iterator

import numpy as np
from galois import FieldArray

from fectunnel.codes.parameters import Code, parity_columns, parity_mask
from fectunnel.codes.theory import limits, verify
from fectunnel.codes.theory.capacity import field_size_bound
from fectunnel.codes.theory.fields import finite_field, in_span

# What a call into numpy and galois costs before it does any work, counted in steps.
_CALL_STEPS = 200_000
_CAUCHY_BATCHES = (4, 60)
_RANDOM_BATCHES = (16, 1024)
_SAMPLED_ELEMENTS = 1 << 20


def search_matrix(code: Code, field: type[FieldArray], seed: int = 0) -> FieldArray:
    """A k x B matrix in the paper's form that keeps the code's promise.

    Whether a symbol can be repaired depends only on its own row and those below. So rows are
    chosen from last to first, each checked against every pattern that erases its symbol, and a
    dead end starts again. Raises ValueError after some seconds without success.
    """
    limits.check_searchable(code, field.order)
    if not limits.needs_search(code, field.order):
        rows = [_cauchy_rows(code, field, row, np.array([code.B + row])) for row in range(code.k)]
        return field(np.concatenate(rows))
    search = _Search(code, field, np.random.default_rng(seed))
    matrix = search.attempt(is_first=True)
    while matrix is None:
        matrix = search.attempt(is_first=False)
    return matrix


def random_matrix(code: Code, field: type[FieldArray], rng: np.random.Generator) -> FieldArray:
    """The paper's method: its zero pattern, the rest uniform over the whole field. Unverified."""
    return field(_random_matrices(code, field, rng, 1)[0])


def success_probability(code: Code, field_order: int, samples: int, seed: int) -> float:
    """The share of random matrices that keep the code's promise, as in the paper's Table II."""
    if samples < 1:
        raise ValueError(f"there must be at least 1 sample, not {samples}")
    limits.check_affordable(code)
    field = finite_field(field_order)
    rng = np.random.default_rng(seed)
    batch = max(1, _SAMPLED_ELEMENTS // (code.n * code.B))
    valid = sum(
        verify.count_valid(code, _random_matrices(code, field, rng, min(batch, samples - done)))
        for done in range(0, samples, batch)
    )
    return valid / samples


def _random_matrices(
    code: Code, field: type[FieldArray], rng: np.random.Generator, count: int
) -> FieldArray:
    return field(rng.integers(field.order, size=(count, code.k, code.B)) * parity_mask(code))


def _cauchy_rows(code: Code, field: type[FieldArray], row: int, points: np.ndarray) -> FieldArray:
    """1 / (point - column) where the row may be non-zero, for each point from B up."""
    columns = parity_columns(code, row)
    rows: FieldArray = field.Zeros((len(points), code.B))
    rows[:, columns] = np.reciprocal(field(points[:, np.newaxis]) - field(columns))
    return rows


class _Search:
    def __init__(self, code: Code, field: type[FieldArray], rng: np.random.Generator) -> None:
        self._code = code
        self._field = field
        self._rng = rng
        self._steps = 0

    def attempt(self, is_first: bool) -> FieldArray | None:
        matrix: FieldArray = self._field.Zeros((self._code.k, self._code.B))
        for row in reversed(range(self._code.k)):
            for candidates in self._candidates(row, is_first):
                passed = self._passing(matrix, row, candidates)
                if len(passed):
                    matrix[row] = passed[0]
                    break
            else:
                return None
        return matrix

    def _candidates(self, row: int, is_first: bool) -> Iterator[FieldArray]:
        """Cauchy rows come first: they give the MDS block that the proof starts from."""
        code, field = self._code, self._field
        if is_first and field.order >= code.n:
            yield _cauchy_rows(code, field, row, np.array([code.B + row]))
        spare = field.order - code.B
        # With too few points for all rows, Cauchy rows would only lead to the same dead ends.
        for count in _CAUCHY_BATCHES if spare >= code.k else ():
            points = code.B + self._rng.choice(spare, min(count, spare), replace=False)
            yield _cauchy_rows(code, field, row, points)
        columns = parity_columns(code, row)
        for count in _RANDOM_BATCHES:
            rows = field.Zeros((count, code.B))
            rows[:, columns] = self._rng.integers(1, field.order, size=(count, len(columns)))
            yield rows

    def _passing(self, matrix: FieldArray, row: int, candidates: FieldArray) -> FieldArray:
        """The candidates that no pattern loses, given the rows below."""
        window = verify.window_vectors(self._code, matrix, row)
        length, width = window.shape
        for patterns in verify.promised_patterns(self._code, row, copies=len(candidates)):
            # Candidates ride behind the erased vectors, so all of them share one elimination.
            vectors = self._field(np.concatenate([window, candidates[:, :width]]))
            behind = np.tile(length + np.arange(len(candidates)), (len(patterns), 1))
            stacks = vectors[np.hstack([patterns, behind])]
            others = patterns.shape[1]
            self._spend(others * (len(patterns) * (others // 2 + len(candidates)) * width))
            self._spend((others + 1) * _CALL_STEPS)
            candidates = candidates[~in_span(stacks, others).any(axis=0)]
            if len(candidates) == 0:
                break
        return candidates

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > limits.MAX_SEARCH_STEPS:
            order, bound = self._field.order, field_size_bound(self._code)
            cause = (
                f"the field may be too small; any with more than {bound} elements has one"
                if order <= bound
                else "one exists, but the search is too expensive; try a larger field"
            )
            raise ValueError(f"found no matrix for code {self._code} over GF({order}): {cause}")
