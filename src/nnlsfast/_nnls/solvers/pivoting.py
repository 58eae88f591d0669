"""What the two forms of block principal pivoting share. Each number here is a vector of lanes."""

from typing import Any

from nnlsfast._nnls.solvers.algebra import four_products
from nnlsfast._runtime.lanes import where
from nnlsfast._runtime.language import inlined

SUBTRACTED_FROM = 2e-4  # of the terms that it is the difference of: a squared residual that keeps 11 digits
PATIENCE = 3.0  # exchanges of everything that may fail to lessen the violations


@inlined
def eliminate(j: int, rows: int, matrix: Any, factor: Any, inverse: Any, scaled: Any) -> None:
    """Column `j` of `L D` in `matrix = L D Lᵀ`, given the `inverse` of `D` before it. Three more rows are written."""
    for k in range(j):
        scaled[k] = factor[j, k] * inverse[k]
    for i in range(j, rows, 4):
        p, q, r, s = four_products(factor, i, i + 3, scaled[:j])
        factor[i, j], factor[i + 1, j] = matrix[i, j] - p, matrix[i + 1, j] - q
        factor[i + 2, j], factor[i + 3, j] = matrix[i + 2, j] - r, matrix[i + 3, j] - s


@inlined
def most_exchanges(n: int) -> int:
    """A problem that needs more is left to the active-set method, so that it does not hold up the other lanes."""
    return 3 * n + 10


@inlined
def progress(wrong: Any, fewest: Any, patience: Any) -> tuple[Any, Any]:
    """The fewest violations so far, and the patience. Below zero, only the last violation is exchanged (Murty)."""
    return where(wrong < fewest, wrong, fewest), where(wrong < fewest, PATIENCE, patience - 1)
