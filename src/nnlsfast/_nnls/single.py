"""`nnls`: one problem, by the algorithm that suits its size, shape and conditioning."""

import functools
import math
from typing import Any, NoReturn

import numpy as np
import scipy
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch, coordinate, kernels, labels, large
from nnlsfast._nnls import ridge as rules
from nnlsfast._nnls.algebra import EPS, Array
from nnlsfast._nnls.kernels import NO_LIMIT
from nnlsfast._nnls.operands import split_bounds
from nnlsfast._nnls.problem import UNSOLVED
from nnlsfast._operators.matrix import as_operator
from nnlsfast._solve.solver import MOST_DENSE_ENTRIES, solve
from nnlsfast._solve.stopping import ProjectedGradient
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_LAPACK_FROM = 3e7  # m n²
_PROBE_COLUMNS, _PROBES = 16, 3
_MOST_PROBED_COLUMNS = 2000
_ITERATIVE_TOLERANCE, _ITERATIVE_STEPS = 1e-12, 100_000
_FLOAT = np.dtype(np.float64)
_NOT_NEGATIVE, _NO_TERMS = (0, math.inf), np.zeros((4, 0))
_SMALL = 10_000  # entries


@functools.lru_cache(maxsize=256)
def _memory_for(shape: tuple[int, int]) -> int:
    return kernels.memory_for(*shape, False, False)


def nnls(
    A: Any,
    b: ArrayLike,
    maxiter: int | None = None,
    *,
    bounds: Any = _NOT_NEGATIVE,
    l1: ArrayLike = 0.0,
    ridge: Any = 0.0,
    weights: ArrayLike | None = None,
    sum_to_one: bool = False,
    atol: float | None = None,
) -> tuple[Array, float]:
    """Minimise `|A x - b|` over `x >= 0`, exactly: a drop-in for `scipy.optimize.nnls`.

    It can also be called from a Numba `@njit` function, on arrays, with all but `atol` and a rule for the ridge.

    Parameters
    ----------
    A
        An `(m, n)` array, a SciPy sparse matrix, a `Convolution`, or anything with `matvec` and `rmatvec`.
    b
        The right-hand side, of shape `(m,)`. Masked samples are left out.
    maxiter
        The most active-set steps of the plain problem. None is needed, since every problem ends; one of `3 n` or more
        is ignored.
    bounds, l1, ridge, weights, sum_to_one
        As in `nnls_batch`. With any of them, `A` is made dense.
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
        If `maxiter` steps were too few.
    """
    if atol is not None:
        warn("atol has no effect, since the solution is exact: leave it out", DeprecationWarning)
    are_arrays = type(A) is np.ndarray and type(b) is np.ndarray
    is_plain = bounds is _NOT_NEGATIVE and weights is None and sum_to_one is False
    if not (is_plain and type(l1) is type(ridge) is float and l1 == ridge == 0 and are_arrays):
        rule, (lower, upper) = rules.rule_of(ridge), split_bounds(bounds)
        given = batch.gather(None, b, lower=lower, upper=upper, l1=l1, ridge=0 if rule else ridge, weights=weights)
        if check.flag(sum_to_one, "sum_to_one") or rule or len(given) > 2 or np.ma.is_masked(b):
            return _constrained(given | {"A": A}, rule, sum_to_one)
        if scipy.sparse.issparse(A) or hasattr(A, "matvec"):
            return _structured(A, b, maxiter)
        if labels.are_labelled(A, b):
            arranged = labels.arrange({"A": A, "B": b}, 0)[0]
            A, b = arranged["A"], arranged["B"].T
    elif maxiter is None and _is_ready(A, b):  # the usual call is over in microseconds, so it skips the layers below
        x, memory = np.zeros(A.shape[1]), np.empty(_memory_for(A.shape))
        if (rnorm := kernels.solve_alone.run(A, b, _NO_TERMS, False, False, x, kernels.UNLIMITED, memory)) < math.inf:
            return x, rnorm
    A = _plain(A, "A")
    if A.ndim != 2:
        raise ValueError(f"A has shape {A.shape}: pass a 2-D array, or use nnls_batch for a stack of them")
    return _dense(A, _right_side(b, A.shape), np.zeros(A.shape[1]), maxiter)


def _is_ready(A: Array, b: Any) -> bool:
    is_small = A.ndim == 2 and A.shape[:1] == b.shape and A.size < _SMALL
    return is_small and A.dtype is b.dtype is _FLOAT and A.flags.carray and b.flags.carray


def _constrained(given: dict[str, Any], rule: Any, sum_to_one: bool) -> tuple[Array, float]:
    """As a batch of one."""
    A, b, shape = given["A"], given["B"], None
    if scipy.sparse.issparse(A) or hasattr(A, "matvec"):
        operator = as_operator(A)
        m, n = math.prod(operator.y_shape), math.prod(operator.x_shape)
        if m * n > MOST_DENSE_ENTRIES:
            raise ValueError(f"A is {m}x{n}, too large to make dense for these constraints: pass them to solve instead")
        if np.shape(b) == operator.y_shape:
            shape, wholes = operator.x_shape, (operator.x_shape, operator.y_shape)
            given = {
                name: np.ravel(one) if name != "A" and np.shape(one) in wholes else one for name, one in given.items()
            }
        given["A"] = A.toarray() if scipy.sparse.issparse(A) else _matrix_of(operator)
    given = labels.arrange(given, 0)[0]
    if given["A"].ndim != 2 or any(np.prod(one.shape[:-1]) != 1 for name, one in given.items() if name != "A"):
        raise ValueError("A, b or a constraint has too many axes: pass one problem, or use nnls_batch for several")
    _right_side(np.zeros(given["B"].shape[-1:]), given["A"].shape)
    x, rnorm, status, _ = batch.solve(given, rule, sum_to_one, "cpu", 1, warns=False)
    if status == batch.NO_DATA:
        raise ValueError("b has no data left: unmask some samples, or make some weights positive")
    if status in (batch.NOT_FINITE, batch.OVERFLOW):
        _refuse(given["A"], np.ma.filled(given["B"], 0) if status == batch.NOT_FINITE else np.zeros(0))
    return x.reshape(shape or -1), rnorm.item()


def _matrix_of(operator: Any) -> Array:
    n = math.prod(operator.x_shape)
    return np.column_stack([operator.apply(np.eye(1, n, j)[0]).ravel() for j in range(n)])


def _plain(value: Any, name: str) -> Array:
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.flags.carray:
        return value
    if np.ma.is_masked(value):
        check.finite_array(value, name)
    array = np.asarray(value) if not isinstance(value, np.ndarray) else value
    return np.array(array if array.dtype.kind == "O" else check.real_array(value, name), _FLOAT, order="C")


def _right_side(b: Any, shape: tuple[int, ...]) -> Array:
    b = _plain(b, "b")
    if b.shape != shape[:1]:
        if b.shape != (shape[0], 1):
            raise ValueError(
                f"b has shape {b.shape} but A has shape {shape}: pass one value for each row of A, "
                "or use nnls_batch for several right-hand sides"
            )
        b = b[:, 0]
    return b


def _refuse(A: Any, b: Array) -> NoReturn:
    check.finite_array(A, "A")
    check.finite_array(b, "b")
    raise OverflowError("A and b put the solution beyond the range of float64: rescale them")


def _dense(A: Array, b: Array, x: Array, maxiter: int | None) -> tuple[Array, float]:
    (m, n), limit = A.shape, NO_LIMIT
    if maxiter and check.integer(maxiter, "maxiter", 0) < 3 * n:
        limit = int(maxiter)
    rnorm = None
    if limit == NO_LIMIT and m >= n and m * n * n >= _LAPACK_FROM and n > 32:
        rnorm = _tall_and_large(A, b, x)
    if rnorm is None:
        rnorm = _active_set(A, b, x, limit)
    if rnorm == UNSOLVED:
        raise RuntimeError(f"Maximum number of iterations reached: leave maxiter={maxiter} out, as none is needed")
    if not rnorm < math.inf:
        _refuse(A, b)
    return x, rnorm


def _active_set(A: Array, b: Array, x: Array, steps: int) -> float:
    m, n = A.shape
    memory = np.empty(_memory_for(A.shape))
    return kernels.interruptible(
        lambda limit: kernels.solve_alone.run(A, b, _NO_TERMS, False, False, x, limit, memory), m, n, steps
    )


def _tall_and_large(A: Array, b: Array, x: Array) -> float | None:
    with np.errstate(all="ignore"):
        lengths, size = np.sqrt(np.einsum("ij,ij->j", A, A)), float(scipy.linalg.norm(b, check_finite=False))
    if not (0 < size < math.inf and (np.isfinite(lengths).all() or np.isfinite(A).all())):
        return None
    if lengths.max() > 1e100 or A[:, lengths < 1e-100].any():  # the Gram matrix would leave the range
        peaks = np.maximum(np.abs(A).max(axis=0), np.finfo(float).tiny)
        x *= peaks
        rnorm = _tall_and_large(A / peaks, b, x)
        x /= peaks
        return rnorm
    rnorm = _few_columns(A, lengths, b / size, x)
    if rnorm is None:
        rnorm = large.solve(A, lengths, b / size, x)
    x *= size
    return None if rnorm is None else rnorm * size


def _few_columns(A: Array, lengths: Array, b: Array, x: Array) -> float | None:
    """Solving for the columns that pull hardest finishes a sparse solution before a Gram matrix could be formed."""
    x[:], chosen, r, rnorm = 0, np.arange(0), b, 1.0
    for probe in range(_PROBES + 1):
        pull = large.times(A, r, transposed=True) / np.where(lengths > 0, lengths, 1)
        pull[chosen], pull[lengths == 0] = -1, -1
        if rnorm == 0 or pull.max() < -64 * EPS * (1 + x @ lengths):
            return rnorm
        if probe == _PROBES or np.count_nonzero(x) > 0.75 * len(chosen) > _PROBE_COLUMNS:
            break
        chosen = np.union1d(np.flatnonzero(x), np.argsort(pull)[-_PROBE_COLUMNS * (probe + 1) :])
        columns, part = A.take(chosen, axis=1), x[chosen]
        rnorm = _active_set(columns, b, part, NO_LIMIT)
        x[chosen], r = part, b - large.times(columns, part)
    return None


def _structured(A: Any, b: Any, maxiter: int | None) -> tuple[Array, float]:
    if scipy.sparse.issparse(A):
        return _sparse(A, b, maxiter)
    operator = as_operator(A)
    m, n = math.prod(operator.y_shape), math.prod(operator.x_shape)
    shape = operator.x_shape if np.shape(b) == operator.y_shape else (n,)
    b = _right_side(check.finite_array(b, "b").ravel() if np.shape(b) == operator.y_shape else b, (m, n))
    if m * n <= MOST_DENSE_ENTRIES and n <= _MOST_PROBED_COLUMNS:
        x, rnorm = _dense(_matrix_of(operator), b, np.zeros(n), maxiter)
    else:
        x = _iterate(operator, check.finite_array(b, "b"), None)
        rnorm = float(scipy.linalg.norm(operator.apply(x).ravel() - b))
    return x.reshape(shape), rnorm


def _sparse(given: Any, b: Any, maxiter: int | None) -> tuple[Array, float]:
    if given.ndim != 2 or given.dtype.kind == "c":
        raise ValueError(f"A is {given.dtype} of shape {given.shape}: pass a real matrix")
    A = scipy.sparse.csc_array(given, dtype=np.float64, copy=given.format == "csc")
    A.sum_duplicates()
    check.finite_array(A.data, "A")
    b = check.finite_array(_right_side(b, A.shape), "b")
    (m, n), size = A.shape, float(scipy.linalg.norm(b))
    if not (size and A.nnz):
        return np.zeros(n), size
    counts, lengths = np.diff(A.indptr), np.ones(n)
    filled = np.flatnonzero(counts)
    for measure in (
        lambda v: np.maximum.reduceat(np.abs(v), A.indptr[filled]),
        lambda v: np.sqrt(np.add.reduceat(v * v, A.indptr[filled])),
    ):
        factor = measure(A.data)  # the peak first, so that no square overflows
        factor[factor == 0] = 1
        A.data = A.data / np.repeat(factor, counts[filled])
        lengths[filled] *= factor
    b, x = b / size, np.zeros(n)
    if not coordinate.solve(A, b, x):
        if m * n <= MOST_DENSE_ENTRIES:
            _dense(A.toarray(order="C"), b, x, maxiter)
        elif n * n > MOST_DENSE_ENTRIES or large.solve(A, np.ones(n), b, x) is None:
            x = _iterate(A, b, x)
    return x * size / lengths, size * float(scipy.linalg.norm(A @ x - b))


def _iterate(A: Any, b: Array, start: Array | None) -> Array:
    """For what is too large to factorise."""
    rule = ProjectedGradient(_ITERATIVE_TOLERANCE)
    result = solve(A, b, method="gpcg", x0=start, stop=rule, max_iter=_ITERATIVE_STEPS)
    if not result.success:
        warn("A is too large to factorise and too ill-conditioned to iterate on, so x is only near the optimum")
    return result.x
