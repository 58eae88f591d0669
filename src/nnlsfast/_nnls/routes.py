"""The one place that chooses how a call is solved, from the kind of its matrix and from its options.

| The matrix | The route |
|---|---|
| Small and dense, with options that all problems share | One compiled call, without the checks of a batch |
| Sparse, for one problem without a model or a total | Coordinate descent |
| An operator that is too large to write out | Iterations |
| Any other, and whatever fails on the first route | A batch, whose chunks `dispatch` solves |
"""

import functools
import math
from typing import Any

import numpy as np
import scipy

from nnlsfast._nnls import batch, dispatch
from nnlsfast._nnls.batch import Details
from nnlsfast._nnls.models import driver
from nnlsfast._nnls.options import Options, Shared
from nnlsfast._nnls.solvers import kernels, large, sides, sparse
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.problem import DEFAULT, Batch, effort
from nnlsfast._operators.matrix import as_operator
from nnlsfast._solve.solver import MAX_DENSE_ENTRIES
from nnlsfast._util import checks as check

_FLOAT = np.dtype(np.float64)
_NOTHING, _FIRST = np.zeros(0), np.zeros(1, np.int64)
_DIRECT_WORK = 100_000  # entries of the matrices of a batch that is not worth threads
_MAX_PROBED_COLUMNS = 2000  # of an operator


def route_for(A: Any, options: Options) -> "Route":
    if type(A) is np.ndarray:
        if A.ndim == 2 and (A.dtype is _FLOAT or A.dtype.kind in "fiub") and (shared := options.shared(*A.shape)):
            return _small_route(A, options, shared) or Route(A, options)
    elif scipy.sparse.issparse(A):
        return _Sparse(sparse.checked(A), options)
    elif hasattr(A, "matvec"):
        return _Operator(A, options)
    return Route(A, options)


def _small_route(A: Array, options: Options, shared: Shared) -> "Route | None":
    """None if the problem is worth LAPACK, must be open to Ctrl-C, or has a fault that only a batch can report."""
    matrix = A if A.dtype is _FLOAT and A.flags.carray else np.array(A, _FLOAT, order="C")
    roots, lower, upper, l1, ridge, total = shared
    if options.ridge_matrix is not None:
        weight = np.sqrt(ridge[:, 0]) if ridge.size else np.zeros(1)
        (matrix,), roots = dispatch.stacked(matrix[None], roots, len(A), options.matrix(A.shape[1]), weight)
        ridge = DEFAULT
    m, n = matrix.shape
    has_sum = total.size > 0
    if not (options.has_model or total.size > 1):
        size = _core_memory(m, n, has_sum, ridge.size > 0)
        return _SmallCore(A, options, (matrix, roots, lower, upper, l1, ridge, total), size) if size else None
    is_negative = options.is_poisson and not (A.min(initial=0) >= 0 and lower.min(initial=0) >= 0)
    if kernels.is_long(driver.SOLVES * m, n) or is_negative or not A.size:
        return None
    has_ridge = bool(ridge.size or (options.rule and options.ridge_matrix is None))
    size = driver.memory_of_search(m, n, min(options.max_nonzero or 0, n), has_sum, has_ridge)
    return _SmallModel(A, options, (matrix, roots, lower, upper, l1, ridge, total), size)


@functools.lru_cache(maxsize=256)
def _core_memory(m: int, n: int, has_sum: bool, has_ridge: bool) -> int:
    is_slow = large.is_large(m, n, has_ridge) or kernels.is_long(m, n)
    return 0 if is_slow else kernels.memory_for(m, n, has_sum, has_ridge)


class Route:
    """Through a batch. The other routes fall back on this one."""

    def __init__(self, A: Any, options: Options) -> None:
        self.A = A
        self.options = options

    def quickly(self, B: Any, x0: Any) -> tuple[Array, Any] | None:
        """The solutions and their norms, or None if the route has no short cut for them, or has anything to report."""
        return None

    def is_one(self, B: Any, axis: int) -> bool:
        return np.ndim(B) == 1 and axis in (0, -1) and self.options.is_one_problem(self.A)

    def one(self, b: Any, x0: Any) -> tuple[Array, float, Details]:
        """A problem that fails raises an error."""
        return batch.solve_one(self.dense(), b, self.options, x0)

    def dense(self) -> Any:
        return self.A


class _Small(Route):
    """It keeps the `arguments` of a compiled solver, which needs memory of that `size`."""

    def __init__(self, A: Array, options: Options, arguments: tuple[Array, ...], size: int) -> None:
        self.A = A
        self.options = options
        self._arguments = arguments
        self._size = size
        self._idle: dict[int, Array] = {}


class _SmallCore(_Small):
    """A few problems without a model. The memory still holds the matrix at the next call."""

    def quickly(self, B: Any, x0: Any) -> tuple[Array, Any] | None:
        if not (type(B) is np.ndarray and (B.dtype is _FLOAT or B.dtype.kind in "fiub")):
            return None
        m, n = self.A.shape
        shape = B.shape
        flags = kernels.COLD
        if shape == (m,):
            X = x = np.empty(n)
            norms = _NOTHING
        elif len(shape) == 2 and shape[1] == m and 0 < shape[0] * effort(m, n) <= _DIRECT_WORK:
            X, norms = np.empty((shape[0], n)), np.empty(shape[0])
            B = B.ravel()
            x = X.ravel()
        else:
            return None
        if x0 is not None:
            if not (type(x0) is np.ndarray and x0.shape == X.shape and x0.dtype is _FLOAT):
                return None
            X[...] = x0
            flags = kernels.WARM
        B = B if B.dtype is _FLOAT and B.flags.carray else np.array(B, _FLOAT)
        if (memory := self._idle.pop(0, None)) is None:  # a thread takes it away while it works
            memory = np.empty(self._size)
        else:
            flags |= kernels.KEPT
        rnorm = kernels.solve_alone.run(self._arguments, m, B, x, norms, flags, kernels.UNLIMITED, memory)
        self._idle[0] = memory
        return ((X, rnorm) if X is x else (X, norms)) if rnorm < math.inf else None


class _SmallModel(_Small):
    """One problem under a model."""

    def quickly(self, B: Any, x0: Any) -> tuple[Array, Any] | None:
        m, n = self.A.shape
        options = self.options
        matrix, roots, lower, upper, l1, ridge, total = self._arguments
        if not (type(B) is np.ndarray and B.shape == (m,) and B.dtype.kind in "fiub" and x0 is None):
            return None
        if options.is_poisson and not B.min(initial=0) >= 0:
            return None
        model = dispatch.model_of(options, n, 1, np.array([float(options.given.get("sigma", 0))]))
        X, norms = np.empty((1, n)), np.empty(1)
        B = np.array(B, _FLOAT, ndmin=2)
        problem = Batch(matrix[None], _FIRST, roots, B, lower, upper, l1, ridge, total, m, False, X, norms)
        memory = np.zeros((1, self._size))
        driver.in_turn(1, False, 1, (_FIRST, 1, *sides.for_tasks(problem, 1), model, kernels.UNLIMITED, memory))
        return (X[0], norms.item()) if 0 <= norms.item() < math.inf and not model.marks.item() else None


class _Sparse(Route):
    """`A` is stored by columns."""

    def __init__(self, A: Any, options: Options) -> None:
        super().__init__(A, options)
        self._shared = None if options.has_model else options.shared(*A.shape)

    def one(self, b: Any, x0: Any) -> tuple[Array, float, Details]:
        if not self._shared or self._shared.total.size or np.ma.is_masked(b):
            return super().one(b, x0)
        m, n = self.A.shape
        shared, options = self._shared, self.options
        A = self.A
        b = batch.right_side(b, (m, n))
        roots = shared.roots[0]
        terms = large.Terms.of(n, shared.lower, shared.upper, shared.l1, shared.ridge)
        ridge = float(terms.ridge[0]) if n and not np.ptp(terms.ridge) else math.nan
        if options.ridge_matrix is not None:
            A = scipy.sparse.vstack([A, math.sqrt(ridge) * scipy.sparse.csc_array(options.matrix(n, False))], "csc")
            terms = terms._replace(ridge=np.zeros(n))
            roots = np.pad(roots, (0, A.shape[0] - m), constant_values=1) if roots.size else roots
        start = np.zeros(n) if x0 is None else check.broadcast(check.finite_array(x0, "x0"), (n,), "x0", "x")
        x = sparse.solve(A, np.pad(b, (0, A.shape[0] - m)), roots, terms, start, lambda z: Route.one(self, b, z)[0])
        residual = self.A @ x - b
        residual = np.where(roots[:m] > 0, residual, 0) * roots[:m] if roots.size else residual
        return x, float(scipy.linalg.norm(residual)), Details(batch.SOLVED, ridge)

    def dense(self) -> Any:
        _check_size(*self.A.shape)
        return self.A.toarray(order="C")


class _Operator(Route):
    """Its data and its unknowns may have several axes."""

    def __init__(self, A: Any, options: Options) -> None:
        super().__init__(A, options)
        self._operator = as_operator(A)
        self._shape = math.prod(self._operator.y_shape), math.prod(self._operator.x_shape)

    def is_one(self, B: Any, axis: int) -> bool:
        return np.shape(B) == self._operator.y_shape or super().is_one(B, axis)

    def one(self, b: Any, x0: Any) -> tuple[Array, float, Details]:
        operator, options, (m, n) = self._operator, self.options, self._shape
        shape: tuple[int, ...] = (n,)
        if np.shape(b) == operator.y_shape:
            shape = operator.x_shape
            b = np.ravel(b)
            x0 = x0 if x0 is None else np.ravel(x0)
            options = options.flattened(operator.x_shape, operator.y_shape)
        if options.is_plain and not np.ma.is_masked(b) and (m * n > MAX_DENSE_ENTRIES or n > _MAX_PROBED_COLUMNS):
            b = check.finite_array(batch.right_side(b, (m, n)), "b")
            x = sparse.iterate(operator, b, x0=x0)
            rnorm = float(scipy.linalg.norm(operator.apply(x).ravel() - b))
            details = Details(batch.SOLVED, 0.0)
        else:
            x, rnorm, details = batch.solve_one(self.dense(), b, options, x0)
        return x.reshape(shape), rnorm, details

    def dense(self) -> Any:
        m, n = self._shape
        _check_size(m, n)
        return np.column_stack([self._operator.apply(np.eye(1, n, j)[0]).ravel() for j in range(n)])


def _check_size(m: int, n: int) -> None:
    if m * n > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"A is {m}x{n}, too large to make dense, as a batch or these options need: "
            "solve one problem at a time without them, or pass them to nnlsfast.solve"
        )
