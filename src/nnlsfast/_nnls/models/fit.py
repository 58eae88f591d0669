"""A thread's own copy of one problem, which a model changes and solves again and again."""

import math
from typing import Any, NamedTuple

from nnlsfast._nnls.solvers import kernels
from nnlsfast._nnls.solvers.algebra import Array, padded
from nnlsfast._nnls.solvers.problem import Batch, own
from nnlsfast._nnls.solvers.work import Matrix, matrix_info
from nnlsfast._runtime.language import inlined, internal

NO_RULE, CHI_SQUARE, DISCREPANCY, CROSS_VALIDATION, CORNER = range(5)
MET, UNMET, TOO_FEW = range(3)  # the marks: a rule may be met at no ridge, and `most` may be too few for the bounds
PER_ROW = 5  # vectors of a `Fit`: the data, the roots of their weights, their mean and variance, and `A x`
COUNTS, ROOTS, MEANS, VARIANCES, PRODUCT = range(PER_ROW)


class Model(NamedTuple):
    """What a batch asks beyond the core problem. A range of totals is a second column of the batch's `total`."""

    is_poisson: bool
    rule: int
    factor: float  # of `CHI_SQUARE`
    most: int  # unknowns that may differ from zero, or 0 for all
    is_profile: bool  # whether `X` is solved, and the ends of an interval are wanted for the last row of `A`
    noise: Array  # each problem's standard deviation or, for a profile, the rise that it allows
    # The results, for each problem.
    ridges: Array
    marks: Array
    ends: Array


class Fit(NamedTuple):
    """The problem is the only one of its `batch`."""

    batch: Batch
    vectors: Array  # see `PER_ROW`
    totals: Array  # the least and the most
    responses: Array  # to the ridge
    nothing: Array  # in place of an array of a batch
    limit: Array  # of steps
    memory: Any


@internal
def load(k: int, given: Batch, fit: Fit) -> None:
    """Problem `k`."""
    batch = fit.batch
    batch.which[0] = own(given.which, k)
    b, roots, total = own(given.B, k), own(given.roots, k), own(given.total, k)
    for i in range(batch.B.shape[1]):
        root = roots[i] if len(roots) else 1.0
        batch.B[0, i] = fit.vectors[COUNTS, i] = b[i] if i < len(b) and root != 0 else 0.0
        fit.vectors[ROOTS, i] = root
        weigh(fit, i, root)
    _fill(batch.lower[0], own(given.lower, k), 0.0)
    _fill(batch.upper[0], own(given.upper, k), math.inf)
    _fill(batch.l1[0], own(given.l1, k), 0.0)
    _fill(batch.ridge[0], own(given.ridge, k), 0.0)
    _fill(batch.X[0], given.X[k, : batch.X.shape[1] * given.is_warm], 0.0)
    if len(total):
        fit.totals[0], fit.totals[1] = total[0], total[len(total) - 1]


@internal
def _fill(out: Array, values: Array, default: float) -> None:
    for j in range(len(out)):
        out[j] = values[j] if len(values) else default


@inlined
def weigh(fit: Fit, i: int, root: float) -> None:
    """Set the root of a row's weight."""
    if fit.batch.roots[0, i] != root:
        fit.batch.roots[0, i] = root
        forget_weights(fit)


@inlined
def matrix_key(fit: Fit) -> Array:
    """By which the solver knows the matrix that it has loaded: see `MatrixInfo`."""
    return matrix_info(Matrix(*fit.memory[0]).info).key


@inlined
def forget_weights(fit: Fit) -> None:
    """Make the solver weigh the columns again."""
    matrix_key(fit)[1] = -1


@internal
def solve_least_squares(fit: Fit, is_warm: bool) -> float:
    """Return the norm. The problem is convex, so a sum that is out of range is replaced by the nearer end."""
    batch, (matrix, column_work, row_work, qr) = fit.batch, fit.memory
    has_total = batch.total.shape[1] > 0
    is_fixed = has_total and fit.totals[0] == fit.totals[1]
    wanted = fit.totals[0]
    for _ in range(2):
        if is_fixed:
            batch.total[0, 0] = wanted
        varied = Batch(
            batch.A,
            batch.which,
            batch.roots,
            batch.B,
            batch.lower,
            batch.upper,
            batch.l1,
            batch.ridge,
            batch.total if is_fixed else fit.nothing,
            batch.data_rows,
            is_warm,
            batch.X,
            batch.norms,
        )
        kernels.solve_one(0, varied, fit.limit, fit.responses, matrix, column_work, row_work, qr)
        if is_fixed or not (has_total and batch.norms[0] < math.inf):
            break
        total = 0.0
        for j in range(batch.X.shape[1]):
            total += batch.X[0, j]
        wanted = min(max(total, fit.totals[0]), fit.totals[1])
        is_fixed, is_warm = True, True
        if wanted == total:
            break
    return batch.norms[0]


@internal
def multiply(fit: Fit, first: int, stop: int) -> None:
    """Write those rows of `A x` into the last of the fit's vectors."""
    A, x = fit.batch.A[fit.batch.which[0]], fit.batch.X[0]
    out = fit.vectors[PRODUCT]
    for i in range(first, stop):
        out[i] = 0.0
    for j in range(len(x)):
        for i in range(first, stop if x[j] != 0 else first):
            out[i] += A[i, j] * x[j]


@internal
def objective(fit: Fit, stop: int) -> float:
    """Twice the value that is minimised, at `X`. The rows of a penalty end at `stop`."""
    batch = fit.batch
    first = padded(fit.batch.data_rows)
    x = batch.X[0]
    value = batch.norms[0] * batch.norms[0]
    for j in range(len(x)):
        value += x[j] * (2 * batch.l1[0, j] + (batch.ridge[0, j] * x[j] if batch.ridge.shape[1] else 0.0))
    multiply(fit, first, stop)
    for i in range(first, stop):
        term = batch.roots[0, i] * fit.vectors[PRODUCT, i]
        value += term * term
    return value


@inlined
def is_solved(norm: float) -> bool:
    return 0 <= norm < math.inf
