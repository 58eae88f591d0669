"""`nnls` and `nnls_batch`, each one call of a solver that is not kept."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch, labels
from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.options import NOT_NEGATIVE, Options
from nnlsfast._nnls.solver import NNLS
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_OBJECT, _new = np.dtype(object), object.__new__


def nnls(
    A: Any,
    b: ArrayLike,
    maxiter: int | None = None,
    *,
    bounds: Any = NOT_NEGATIVE,
    l1: ArrayLike = 0.0,
    ridge: Any = 0.0,
    ridge_matrix: Any = None,
    weights: ArrayLike | None = None,
    sum_to_one: bool = False,
    total: Any = None,
    noise: str = "gaussian",
    max_nonzero: int | None = None,
    x0: ArrayLike | None = None,
    full_output: bool = False,
    atol: float | None = None,
) -> Any:
    """Minimise `|A x - b|` over `x >= 0`, exactly: a drop-in for `scipy.optimize.nnls`.

    It can also be called from a Numba `@njit` function, on arrays, with `bounds`, `l1`, a numeric `ridge`,
    `weights` and `sum_to_one`.

    Parameters
    ----------
    A
        An `(m, n)` array, a SciPy sparse matrix, a `Convolution`, or anything with `matvec` and `rmatvec`.
    b
        The right-hand side, of shape `(m,)`. Masked samples are left out.
    maxiter
        The most active-set steps of the plain problem. None is needed, since every problem ends; one of `3 n` or more
        is ignored.
    bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, x0, full_output
        As in `nnls_batch`. A sparse `A` stays sparse, except with a total, a rule, `noise` or `max_nonzero`.
    atol
        Ignored, with a warning, as in SciPy.

    Returns
    -------
    x, rnorm
        The solution, in float64, and the norm of its residual.

    Raises
    ------
    ValueError
        If the shapes do not fit, or a value is not finite.
    RuntimeError
        If `maxiter` steps were too few, or no `x` was found that meets the optimality conditions.
    """
    if atol is not None:
        warn("atol has no effect, since the solution is exact: leave it out", DeprecationWarning)
    options = Options(bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero)
    if (
        type(A) is not np.ndarray
        or type(b) is not np.ndarray
        or b.ndim != 1
        or A.dtype is _OBJECT
        or b.dtype is _OBJECT
    ):
        A, b = _as_arrays(A, b)
    solver = _new(NNLS)._prepare(A, options)
    if maxiter and options.is_plain and np.ndim(A) == 2 and check.integer(maxiter, "maxiter", 0) < 3 * A.shape[1]:
        batch.check_steps(solver._dense(), b, int(maxiter))
    if full_output is False and (found := solver._directly(b, x0)) and b.ndim == 1:
        return found
    return solver._one(b, x0, full_output)


def _as_arrays(A: Any, b: Any) -> tuple[Any, Any]:
    """SciPy also takes lists, arrays of objects, and `b` as a column."""
    if isinstance(A, list | tuple) or (isinstance(A, np.ndarray) and A.dtype == object):
        A = _numbers(A, "A")
    if isinstance(b, list | tuple) or (isinstance(b, np.ndarray) and b.dtype == object):
        b = _numbers(b, "b")
    if np.shape(b)[1:] == (1,) and not hasattr(A, "matvec"):
        b = b.iloc[:, 0] if hasattr(b, "iloc") else np.asanyarray(b).reshape(-1) if not hasattr(b, "dims") else b[:, 0]
    return A, np.asarray(b).reshape(-1) if isinstance(b, np.matrix) else b


def _numbers(value: Any, name: str) -> Any:
    array = np.asarray(value) if isinstance(value, np.ndarray) else labels.as_array(value, name)
    return array.astype(float) if array.dtype == object else array


def nnls_batch(
    A: ArrayLike,
    B: ArrayLike,
    *,
    bounds: Any = NOT_NEGATIVE,
    l1: ArrayLike = 0.0,
    ridge: Any = 0.0,
    ridge_matrix: Any = None,
    weights: ArrayLike | None = None,
    sum_to_one: bool = False,
    total: Any = None,
    noise: str = "gaussian",
    max_nonzero: int | None = None,
    index: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    axis: int = -1,
    out: Array | None = None,
    full_output: bool = False,
    device: str = "cpu",
    workers: int | None = None,
) -> Any:
    """For each `b` in `B`, minimise `(sum(weights * (A x - b)**2) + sum(ridge * x**2)) / 2 + sum(l1 * x)`, exactly.

    Leading axes broadcast as in NumPy, and pandas and xarray inputs are aligned by their labels. A problem with a NaN
    or infinite value gets NaN, and one warning counts such problems.

    Parameters
    ----------
    A
        One matrix `(m, n)`, or a stack `(..., m, n)`. A sparse matrix is made dense.
    B
        Right-hand sides `(..., m)`, such as an image cube. Masked samples are left out. A memory map is read a chunk
        at a time, and a Dask array gives lazy results.
    bounds
        `(lower, upper)`, which broadcast against `X`, or a SciPy `Bounds`. `-inf` frees an unknown, and an upper bound
        of 0 leaves its column out.
    l1
        The cost of each unit of `x`, which broadcasts against `X`. Its unknowns need lower bounds of 0 or more.
    ridge
        A number, an array that broadcasts against `X`, or a rule that chooses one for each problem:
        `ChiSquare(factor)`, `Discrepancy(sigma)`, `GCV()` or `LCurve()`. `sigma` may have a value for each problem.
    ridge_matrix
        A matrix `L` with `n` columns, such as second differences. The penalty becomes `ridge * sum((L x)**2)`, with one
        ridge for each problem.
    weights
        Inverse variances, which broadcast against `B`. A row with weight 0 is ignored, even if NaN.
    sum_to_one
        Also require `sum(x) == 1`, as in fully constrained unmixing.
    total
        Also require this `sum(x)`: a number, an array with one for each problem, or a tuple `(least, most)`.
    noise
        `"poisson"` minimises half the Poisson deviance of the counts `B` in place of the squares, and `rnorm` is its
        root. `A`, `B` and the lower bounds must not be negative.
    max_nonzero
        Use at most this many unknowns. They are chosen by forward selection and swaps, which may miss the best set.
    index
        For a bank of matrices `(count, m, n)`, the one that each problem uses.
    x0
        A start, such as the solution of a similar batch. If the minimiser is unique, it changes only the time taken.
    axis
        The axis of `B` that runs along the rows of `A`. `X` has its unknowns there, and a 1-D argument runs along it.
    out
        A float array of the shape of `X` to write into, such as a memory map.
    full_output
        Also return `details`.
    device
        `"cpu"` or `"cuda"`. On CUDA, a `B` that is a device array gives `X` and `rnorm` there.
    workers
        The most threads; by default one for each processor.

    Returns
    -------
    X, rnorm
        The solutions `(..., n)` in float64, and `sqrt(sum(weights * (A x - b)**2))` for each.
    details
        With `full_output`: `details.ridge` and `details.status` for each problem. The status is 0 if it is solved, 1
        if a value is not finite, 2 if no data are left, 3 on overflow, 4 if no ridge meets the rule, and the
        nearest was taken, and 5 if no `x` was found that meets the optimality conditions.
    """
    options = Options(
        bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, index, device, workers
    )
    solver = _new(NNLS)._prepare(A, options)
    if axis == -1 and out is None and full_output is False and (found := solver._directly(B, x0)):
        return found[0], np.asarray(found[1])
    return batch.solve(solver._dense(), B, options, x0, axis, out, full_output)
