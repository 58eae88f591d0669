"""`nnls` and `nnls_batch`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch, labels
from nnlsfast._nnls.options import NO_RIDGE, NOT_NEGATIVE, Options
from nnlsfast._nnls.routes import route_for
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_OBJECT = np.dtype(object)


def nnls(
    A: Any,
    b: ArrayLike,
    maxiter: int | None = None,
    *,
    bounds: Any = NOT_NEGATIVE,
    l1: ArrayLike = 0.0,
    ridge: Any = NO_RIDGE,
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
    """Minimise `|A x - b|` subject to `x >= 0`, exactly. This is a drop-in replacement for `scipy.optimize.nnls`.

    You can also call it from a Numba `@njit` function. There it takes arrays, and the options `bounds`, `l1`,
    `weights`, `sum_to_one` and a numeric `ridge`.

    Parameters
    ----------
    A
        An array of shape `(m, n)`, a SciPy sparse matrix, a `Convolution`, or any object with `matvec` and `rmatvec`.
    b
        The right-hand side, of shape `(m,)`. Masked samples are ignored.
    maxiter
        The maximum number of active-set steps, as in SciPy. It is never needed, because the algorithm always
        terminates. A value of `3 n` or more is ignored.
    bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, x0, full_output
        As in `nnls_batch`. A sparse `A` stays sparse, unless you pass a total, a rule for `ridge`, `noise` or
        `max_nonzero`.
    atol
        This is ignored, with a warning, as in SciPy.

    Returns
    -------
    x, rnorm
        The solution, in float64, and the norm of its residual.

    Raises
    ------
    ValueError
        If the shapes do not match, or if a value is not finite.
    RuntimeError
        If `maxiter` steps were too few, or if no `x` was found that meets the optimality (KKT) conditions.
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
    route = route_for(A, options)
    if maxiter and options.is_plain and np.ndim(A) == 2 and check.integer(maxiter, "maxiter", 0) < 3 * A.shape[1]:
        batch.check_steps(route.dense(), b, int(maxiter))
    if full_output is False and (found := route.quickly(b, x0)) and b.ndim == 1:
        return found
    return route.one(b, x0)[: 2 + check.flag(full_output, "full_output")]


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
    ridge: Any = NO_RIDGE,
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
    """Solve many non-negative least-squares problems exactly, one for each right-hand side `b` in `B`.

    Each problem minimises `(sum(weights * (A x - b)**2) + sum(ridge * x**2)) / 2 + sum(l1 * x)`. Leading axes broadcast
    as in NumPy, and pandas and xarray inputs are aligned by their labels. A problem that contains a NaN or an infinite
    value gives NaN, and a single warning says how many there were.

    Parameters
    ----------
    A
        One matrix of shape `(m, n)`, or a stack of shape `(..., m, n)`. A sparse matrix is converted to a dense one.
    B
        The right-hand sides, of shape `(..., m)`, such as an image cube. Masked samples are ignored. A memory map is
        read in chunks, and a Dask array gives lazy results.
    bounds
        A pair `(lower, upper)` that broadcasts against `X`, or a SciPy `Bounds`. A lower bound of `-inf` allows an
        unknown to be negative, and an upper bound of 0 removes its column from the fit.
    l1
        The weight of an L1 (lasso) penalty, which broadcasts against `X`. The unknowns that it applies to must have
        lower bounds of 0 or more.
    ridge
        The weight of an L2 (Tikhonov) penalty. Pass a number, an array that broadcasts against `X`, or a rule that
        chooses the weight for each problem: `ChiSquare(factor)`, `Discrepancy(sigma)`, `GCV()` or `LCurve()`. `sigma`
        may have a value for each problem.
    ridge_matrix
        A matrix `L` with `n` columns, such as second differences. The penalty then becomes `ridge * sum((L x)**2)`, and
        `ridge` has one value for each problem.
    weights
        The inverse variances of the samples, which broadcast against `B`. A sample of weight 0 is ignored, even if it
        is NaN.
    sum_to_one
        Whether to require `sum(x) == 1`, as in fully constrained unmixing.
    total
        The required value of `sum(x)`: a number, an array with one for each problem, or a tuple `(minimum, maximum)`.
    noise
        `"poisson"` fits the counts in `B` by maximum likelihood. Half the Poisson deviance then replaces the squared
        residual, and `rnorm` is the square root of the deviance. `A`, `B` and the lower bounds must not be negative.
    max_nonzero
        The maximum number of unknowns that may differ from zero. They are chosen by forward selection and swaps, which
        can miss the best set.
    index
        If `A` is a bank of matrices, of shape `(count, m, n)`, the index of the matrix that each problem uses.
    x0
        A starting point, such as the solution of a similar batch. If the minimiser is unique, this changes only the
        time that is taken.
    axis
        The axis of `B` that corresponds to the rows of `A`. `X` has its unknowns along the same axis, and any 1-D
        argument runs along it.
    out
        A float array with the shape of `X`, such as a memory map, into which the solutions are written.
    full_output
        Whether to return `details` as well.
    device
        `"cpu"` or `"cuda"`. On CUDA, if `B` is a device array, then so are `X` and `rnorm`.
    workers
        The maximum number of threads. The default is one for each processor.

    Returns
    -------
    X, rnorm
        The solutions, of shape `(..., n)` and in float64, and `sqrt(sum(weights * (A x - b)**2))` for each problem.
    details
        Returned with `full_output`. `details.ridge` and `details.status` have a value for each problem. The status is 0
        if the problem is solved, 1 if a value is not finite, 2 if no samples are left, and 3 on overflow. It is 4 if no
        ridge meets the rule, so that the nearest was used, and 5 if no `x` was found that meets the optimality
        conditions.
    """
    options = Options(
        bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, index, device, workers
    )
    route = route_for(A, options)
    if axis == -1 and out is None and full_output is False and (found := route.quickly(B, x0)):
        return found[0], np.asarray(found[1])
    return batch.solve(route.dense(), B, options, x0, axis, out, full_output)
