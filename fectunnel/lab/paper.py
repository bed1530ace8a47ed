"""The paper's numerical results: its Table II, and loss on its two channels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from galois import FieldArray
from numpy.typing import NDArray

from fectunnel.channels import Fritchman, GilbertElliott
from fectunnel.codes.baselines import parse_code
from fectunnel.codes.parameters import Code
from fectunnel.codes.theory.construct import random_matrix, success_probability
from fectunnel.codes.theory.fields import finite_field
from fectunnel.codes.theory.verify import failing_pattern
from fectunnel.lab.simulation import Simulator
from fectunnel.lab.simulation.sampling import burst_histogram
from fectunnel.lab.simulation.sweep import Link, Point, run_sweep

FIELD = 997
EPSILONS = (0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.008, 0.01, 0.012, 0.015, 0.02)

# The paper names a code by T, column span B+1 and column distance N+1.
_TABLE_COLUMNS = ((7, 8, 6), (7, 8, 2), (7, 7, 5), (7, 7, 3), (7, 6, 4), (7, 5, 5))
_PRINTED_TABLE = {
    3: (0, 0.0617, 0, 0.0037, 0, 0),
    7: (0.1290, 0.3473, 0.0780, 0.1390, 0.0437, 0.0060),
    13: (0.4643, 0.5713, 0.3440, 0.3760, 0.2263, 0.1320),
    31: (0.7787, 0.7910, 0.6860, 0.6687, 0.5773, 0.4980),
    61: (0.8950, 0.8897, 0.8340, 0.8173, 0.7667, 0.7253),
}
_LONGEST_BURST = 20


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    model: GilbertElliott | Fritchman
    codes: tuple[str, ...]

    def loss(self, slots: int, seed: int, progress: Callable[[float, str], None]) -> list[Point]:
        simulators = {name: _simulator(name, seed) for name in self.codes}
        links = [Link(replace(self.model, eps=eps), "eps", str(eps)) for eps in EPSILONS]
        return run_sweep(simulators, links, slots, seed, None, progress)

    def bursts(self, slots: int, seed: int) -> NDArray[np.int64]:
        return burst_histogram(self.model, slots, seed, _LONGEST_BURST)


EXPERIMENTS = (
    Experiment(
        "gilbert-elliott",
        "Gilbert-Elliott channel, alpha = 1e-4, beta = 0.6",
        GilbertElliott(alpha=1e-4, beta=0.6, eps=0.0),
        ("7,6,2", "midas:7,5,2", "ms:7,7", "mds:7,4"),
    ),
    # The paper says both "4-state" and M = 4. Its crossovers fit four states in all: with four
    # bad ones, Martinian-Sundberg stays best up to eps = 0.004.
    Experiment(
        "fritchman",
        "Fritchman channel, alpha = 3e-5, beta = 0.6, 3 bad states",
        Fritchman(alpha=3e-5, beta=0.6, eps=0.0, m=3),
        ("11,10,2", "midas:11,9,2", "ms:11,11", "mds:11,6"),
    ),
)


def success_table(samples: int, seed: int, progress: Callable[[float, str], None]) -> str:
    """Table II in Markdown: how often a random matrix is right, with the printed value after."""
    rows = [["Field", *("P({},{},{})".format(*column) for column in _TABLE_COLUMNS)]]
    rows.append(["---"] * len(rows[0]))
    for index, (order, printed) in enumerate(_PRINTED_TABLE.items()):
        progress(index / len(_PRINTED_TABLE), f"GF({order})")
        codes = (Code(T, span - 1, distance - 1) for T, span, distance in _TABLE_COLUMNS)
        ours = (success_probability(code, order, samples, seed) for code in codes)
        rows.append([str(order), *map("{:.3f} ({:.3f})".format, ours, printed)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _simulator(name: str, seed: int) -> Simulator:
    code = parse_code(name)
    return Simulator(code, matrix=_drawn_matrix(code, seed) if isinstance(code, Code) else None)


def _drawn_matrix(code: Code, seed: int) -> FieldArray:
    """The paper's random method, tried until the matrix keeps the code's promise."""
    rng = np.random.default_rng(seed)
    while True:
        matrix = random_matrix(code, finite_field(FIELD), rng)
        if failing_pattern(code, matrix) is None:
            return matrix
