"""One problem with a sparse matrix. Coordinate descent finishes a well-conditioned one in a few products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from nnlsfast._nnls.solvers import large
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.large import Terms
from nnlsfast._runtime.calls import Compiled
from nnlsfast._runtime.patterns import INDICES, INT, takes
from nnlsfast._solve.solver import MAX_DENSE_ENTRIES
from nnlsfast._solve.solver import solve as solve_iteratively
from nnlsfast._solve.stopping import ProjectedGradient
from nnlsfast._terms.penalties import L1
from nnlsfast._util import checks as check

_ROUND = 10  # sweeps between checks of progress
_MAX_ROUNDS = 50
_TOLERANCE = 1e-14
_ITERATIVE_TOLERANCE, _ITERATIVE_STEPS = 1e-12, 100_000


@takes(INDICES, "uint32[1]", "float64[1]", ("float64[1]",) * 4, "float64[1]", "float64[1]", INT)
@Compiled
def sweep_columns(starts: Array, rows: Array, values: Array, terms: Any, x: Array, r: Array, count: int) -> float:
    """Minimise over each unknown in turn, for unit columns. Return the length of the last sweep's moves."""
    lower, upper, l1, ridge = terms
    moved = 0.0
    for sweep in range(count):
        moved = 0.0
        for j in range(len(x)):
            if x[j] == lower[j] and 0 < sweep < count - 1 and sweep % 3:  # these mostly stay so
                continue
            where, entries = rows[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]]
            dual = 0.0
            for k in range(len(where)):
                dual += entries[k] * r[where[k]]
            new = min(max(x[j] + (dual - l1[j] - ridge[j] * x[j]), lower[j]), upper[j])
            move = new - x[j]
            x[j] = new
            if move != 0:
                moved += move * move
                for k in range(len(where)):
                    r[where[k]] -= move * entries[k]
    return math.sqrt(moved)


def _descend(A: Any, b: Array, terms: Terms, x: Array) -> bool:
    """It gives up once its rate shows that it would be slow."""
    structure = A.indptr.astype("i8"), A.indices.astype("u4" if len(b) < 2**32 else "i8")
    last = math.inf
    for done in range(1, _MAX_ROUNDS + 1):
        moved = sweep_columns.run(*structure, A.data, terms, x, b - A @ x, _ROUND)
        if moved <= _TOLERANCE:
            return True
        if moved >= last or moved * (moved / last) ** (_MAX_ROUNDS - done) > _TOLERANCE:
            return False
        last = moved
    return False


def checked(given: Any) -> Any:
    """A private copy, stored by columns."""
    if given.ndim != 2 or given.dtype.kind == "c":
        raise ValueError(f"A is {given.dtype} of shape {given.shape}: pass a real matrix")
    A = scipy.sparse.csc_array(given, dtype=np.float64, copy=given.format == "csc")
    A.sum_duplicates()
    return A


def solve(A: Any, b: Array, roots: Array, terms: Terms, start: Array, densely: Callable[[Array], Array]) -> Array:
    """`densely(start)` solves the problem through a dense matrix."""
    values = A.data
    counts = np.diff(A.indptr)
    m, n = A.shape
    if roots.size:
        own = roots[A.indices]
        values, b = np.where(own > 0, values, 0) * own, np.where(roots > 0, b, 0) * roots
    check.finite_array(values, "A")
    filled = np.flatnonzero(counts)
    peaks = np.sqrt(terms.ridge)
    lengths = np.zeros(n)
    peaks[filled] = np.maximum(np.maximum.reduceat(np.abs(values), A.indptr[filled]), peaks[filled])
    peaks[is_empty := peaks == 0] = 1
    values = values / np.repeat(peaks, counts)  # first, so that no square overflows
    lengths[filled] = np.add.reduceat(values * values, A.indptr[filled])
    lengths = np.sqrt(lengths + terms.ridge / peaks / peaks + is_empty)
    A = scipy.sparse.csc_array((values / np.repeat(lengths, counts), A.indices, A.indptr), A.shape)
    lengths = lengths * peaks
    nearest = np.clip(0, terms.lower, terms.upper)
    size = max(scipy.linalg.norm(check.finite_array(b, "b")), np.abs(nearest * lengths).max(initial=0)) or 1.0
    unit = size / lengths
    b = b / size
    scaled = Terms(terms.lower / unit, terms.upper / unit, terms.l1 / lengths / size, terms.ridge / lengths / lengths)
    z = np.clip(np.where(is_empty, 0, start / unit), scaled.lower, scaled.upper)
    if not _descend(A, b, scaled, z):
        if m * n <= MAX_DENSE_ENTRIES:
            return densely(z * unit)
        if n * n > MAX_DENSE_ENTRIES or not (b.any() and large.solve(A, b, np.ones(n), scaled, np.zeros(0), z)):
            A = scipy.sparse.vstack([A, scipy.sparse.diags_array(np.sqrt(scaled.ridge))]) if scaled.ridge.any() else A
            keywords: dict[str, Any] = {"penalty": L1(scaled.l1)} if scaled.l1.any() else {}
            z = iterate(A, np.pad(b, (0, A.shape[0] - m)), x0=z, bounds=scipy.optimize.Bounds(*scaled[:2]), **keywords)
    return np.select([z <= scaled.lower, z >= scaled.upper], terms[:2], np.clip(z * unit, *terms[:2]))


def iterate(A: Any, b: Array, **keywords: Any) -> Array:
    """For what is too large to factorise."""
    rule = ProjectedGradient(_ITERATIVE_TOLERANCE)
    result = solve_iteratively(A, b, method="gpcg", stop=rule, max_iter=_ITERATIVE_STEPS, **keywords)
    if not result.success:
        raise RuntimeError(
            "A is too large to factorise, and too ill-conditioned for iterations to meet the optimality conditions: "
            "pass a ridge, or use nnlsfast.solve for an approximate solution"
        )
    return result.x
