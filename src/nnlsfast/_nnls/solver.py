"""`NNLS`: a matrix and its options, checked once, and the choice of the way in which each call is solved."""

import copy
import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from nnlsfast._nnls import batch, dispatch
from nnlsfast._nnls.batch import Details
from nnlsfast._nnls.options import NO_RIDGE, NOT_NEGATIVE, Options
from nnlsfast._nnls.solvers import kernels, large, sparse
from nnlsfast._nnls.solvers.algebra import EPS, PADDING, Array
from nnlsfast._nnls.solvers.problem import DEFAULT
from nnlsfast._operators.matrix import as_operator
from nnlsfast._solve.solver import MAX_DENSE_ENTRIES
from nnlsfast._util import checks as check
from nnlsfast._util.warn import warn

_FLOAT, _NOTHING = np.dtype(np.float64), np.zeros(0)
_DIRECT_WORK = 100_000  # entries of the matrices of a batch that is not worth threads
_FLAT = 0.1  # of the objective: a solution at which the rounding of G is worth so much is set by that rounding
_MAX_PROBED_COLUMNS = 2000  # of an operator


@functools.lru_cache(maxsize=256)
def _direct_memory(m: int, n: int, has_sum: int, has_ridge: int) -> int:
    """What the compiled solver needs by itself, or 0 if the problem is worth LAPACK, or must be open to Ctrl-C."""
    is_slow = large.is_large(m, n, has_ridge > 0) or kernels.is_long(m, n)
    return 0 if is_slow else kernels.memory_for(m, n, has_sum > 0, has_ridge > 0)


class NNLS:
    """A solver that checks and factorises a matrix and its options once, for many calls of `solve` and `interval`.

    The arguments are those of `nnls_batch`, and the solver keeps its own copies of them. Several threads can share one
    solver, and it can be pickled.
    """

    _shared: Any = None  # the options, if all problems share them
    _direct: Any = None  # the arguments of the compiled solver
    _modelled: Any = None  # the same for a model
    _gram: tuple[Array, Array] | None = None  # the matrix, and the map from `B @ A` to right-hand sides

    def __init__(
        self,
        A: Any,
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
        device: str = "cpu",
        workers: int | None = None,
    ) -> None:
        own = copy.deepcopy((bounds, l1, ridge, ridge_matrix, weights, sum_to_one, total, noise, max_nonzero, index))
        self._prepare(A if hasattr(A, "matvec") else copy.deepcopy(A), Options(*own, device, workers))
        if not (hasattr(A, "matvec") or scipy.sparse.issparse(A)):
            batch.check_early(self._A, self._options)

    def _prepare(self, A: Any, options: Options) -> "NNLS":
        """Without copies. Where only the right-hand sides can differ, keep the arguments of the compiled solver."""
        self._A, self._options = A, options
        self._memory: dict[int, Array] = {}
        if type(A) is np.ndarray and A.ndim == 2 and (A.dtype is _FLOAT or A.dtype.kind in "fiub"):
            m, n = A.shape
            if shared := options.shared(m, n):
                A = A if A.dtype is _FLOAT and A.flags.carray else np.array(A, _FLOAT, order="C")
                if options.has_model:
                    self._modelled = dispatch.alone(A, shared, options)
                    return self
                shared = (A, *shared) if options.ridge_matrix is None else _with_penalty_rows(A, options, *shared)
                matrix, *_, ridge, total = shared
                if size := _direct_memory(len(matrix), n, total.size, ridge.size):
                    self._direct = shared, m, n, size
        elif scipy.sparse.issparse(A):
            self._A = sparse.checked(A)
            self._shared = None if options.has_model else options.shared(*A.shape)
        return self

    @classmethod
    def from_gram(cls, G: ArrayLike, **options: Any) -> "NNLS":
        """Make a solver from the Gram matrix `G = A.T @ A`. Its `solve` method takes `B @ A` in place of `B`.

        The second result of `solve` is then the objective, `x @ G @ x / 2 - c @ x` plus the penalties, for each row `c`
        of `B @ A`. `G` must be symmetric and positive semidefinite. The options `weights`, `noise` and `index`, and
        rules for `ridge`, need the rows of `A`, so they are not accepted.
        """
        gram = np.array(check.finite_array(G, "G"), _FLOAT)
        if gram.ndim != 2 or len(gram) != gram.shape[1]:
            raise ValueError(f"G has shape {gram.shape}: pass the square matrix A.T @ A")
        is_zero, lengths = gram.diagonal() == 0, _lengths(gram)
        scale = 1 / lengths
        unit = gram * scale * scale[:, None]
        values, vectors = np.linalg.eigh(unit)
        rounding = len(gram) * math.sqrt(np.finfo(np.result_type(np.asarray(G), np.float32)).eps) / 100
        if max(np.abs(unit - unit.T).max(initial=0), -values.min(initial=0)) > rounding or gram[is_zero].any():
            raise ValueError("G is not symmetric and positive semidefinite: pass A.T @ A")
        roots = np.sqrt(np.maximum(values, EPS * values.max(initial=1)))  # smaller eigenvalues are only rounding
        solver = cls(roots[:, None] * vectors.T * lengths, **options)
        solver._options.refuse_without_rows()
        solver._gram = gram, scale[:, None] * vectors / roots
        return solver

    def solve(
        self,
        B: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        axis: int = -1,
        out: Array | None = None,
        full_output: bool = False,
    ) -> Any:
        """Return `X` and `rnorm`, as `nnls` does for one right-hand side, or as `nnls_batch` does for several."""
        if self._gram is not None:
            return self._solve_by_gram(B, x0, axis, out, full_output)
        if axis == -1 and out is None and full_output is False and (found := self._directly(B, x0)):
            return found
        if out is None and self._is_one(B, axis):
            return self._one(B, x0, full_output)
        return batch.solve(self._dense(), B, self._options, x0, axis, out, full_output)

    def interval(self, B: ArrayLike, w: ArrayLike, sigma: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """Return the profile-likelihood confidence interval `(low, high)` of `w @ x`, for each right-hand side in `B`.

        The interval contains every value of `w @ x` that some feasible `x` reaches while the squared residual, plus
        twice the penalties, rises by no more than `sigma**2` times the chi-square quantile at `level`. If the data do
        not limit one of its ends, that end is infinite.

        Parameters
        ----------
        w
            A coefficient for each unknown. Pass a unit vector to get the interval of one unknown, or a boolean mask to
            get that of a sum.
        sigma
            The standard deviation of the noise, as a number or as one for each problem. It should be 1 if `weights` are
            inverse variances, and for Poisson counts.
        """
        level = check.number(level, "level", 0, 1)
        return batch.interval(
            self._dense(), B if self._gram is None else self._sides(B), self._options, w, sigma, level
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memory": {}}

    def _directly(self, B: Any, x0: Any) -> tuple[Array, Any] | None:
        """Solve a few small problems with one compiled call. Return None if they are of another kind, or fail."""
        if not (type(B) is np.ndarray and (B.dtype is _FLOAT or B.dtype.kind in "fiub")):
            return None
        if not self._direct:
            return self._modelled.solve(B) if self._modelled and x0 is None else None
        (shared, m, n, size), shape, flags = self._direct, B.shape, kernels.COLD
        if shape == (m,):
            X = x = np.empty(n)
            norms = _NOTHING
        elif len(shape) == 2 and shape[1] == m and 0 < shape[0] * (m * n + 100) <= _DIRECT_WORK:
            X, norms, B = np.empty((shape[0], n)), np.empty(shape[0]), B.ravel()
            x = X.ravel()
        else:
            return None
        if x0 is not None:
            if not (type(x0) is np.ndarray and x0.shape == X.shape and x0.dtype is _FLOAT):
                return None
            X[...], flags = x0, kernels.WARM
        B = B if B.dtype is _FLOAT and B.flags.carray else np.array(B, _FLOAT)
        if (memory := self._memory.pop(0, None)) is None:  # a thread takes it away while it works
            memory = np.empty(size)
        else:
            flags |= kernels.KEPT
        rnorm = kernels.solve_alone.run(shared, m, B, x, norms, flags, kernels.UNLIMITED, memory)
        self._memory[0] = memory
        return ((X, rnorm) if X is x else (X, norms)) if rnorm < math.inf else None

    def _is_one(self, B: Any, axis: int) -> bool:
        if hasattr(self._A, "matvec") and np.shape(B) == as_operator(self._A).y_shape:
            return True
        return np.ndim(B) == 1 and axis in (0, -1) and self._options.is_one_problem(self._A)

    def _one(self, b: Any, x0: Any, full_output: bool) -> tuple[Any, ...]:
        """A problem that fails raises an error."""
        A, options = self._A, self._options
        shape: tuple[int, ...] = (-1,)
        full_output = check.flag(full_output, "full_output")
        if self._shared and scipy.sparse.issparse(A) and not (self._shared[-1].size or np.ma.is_masked(b)):
            found = self._by_sparse(batch.right_side(b, A.shape), x0)
        elif hasattr(A, "matvec"):
            operator = as_operator(A)
            m, n = math.prod(operator.y_shape), math.prod(operator.x_shape)
            if np.shape(b) == operator.y_shape:
                shape, b, x0 = operator.x_shape, np.ravel(b), x0 if x0 is None else np.ravel(x0)
                options = options.flattened(operator.x_shape, operator.y_shape)
            if options.is_plain and not np.ma.is_masked(b) and (m * n > MAX_DENSE_ENTRIES or n > _MAX_PROBED_COLUMNS):
                b = check.finite_array(batch.right_side(b, (m, n)), "b")
                x = sparse.iterate(operator, b, x0=x0)
                found = x, float(scipy.linalg.norm(operator.apply(x).ravel() - b)), Details(batch.SOLVED, 0.0)
            else:
                found = batch.solve_one(self._dense(), b, options, x0)
        else:
            found = batch.solve_one(self._dense(), b, options, x0)
        return (found[0].reshape(shape), *found[1 : 2 + full_output])

    def _by_sparse(self, b: Array, x0: Any) -> tuple[Array, float, Details]:
        assert self._shared is not None
        (m, n), (roots, *rows, _), options = self._A.shape, self._shared, self._options
        A, sides, roots, terms = self._A, b, roots[0], large.Terms.of(n, *rows)
        ridge = float(terms.ridge[0]) if n and not np.ptp(terms.ridge) else math.nan
        if options.ridge_matrix is not None:
            A = scipy.sparse.vstack([A, math.sqrt(ridge) * scipy.sparse.csc_array(options.matrix(n, False))], "csc")
            sides, terms = np.pad(b, (0, A.shape[0] - m)), terms._replace(ridge=np.zeros(n))
            roots = np.pad(roots, (0, A.shape[0] - m), constant_values=1) if roots.size else roots
        start = np.zeros(n) if x0 is None else check.broadcast(check.finite_array(x0, "x0"), (n,), "x0", "x")
        x = sparse.solve(A, sides, roots, terms, start, lambda z: batch.solve_one(self._dense(), b, options, z)[0])
        residual = self._A @ x - b
        residual = np.where(roots[:m] > 0, residual, 0) * roots[:m] if roots.size else residual
        return x, float(scipy.linalg.norm(residual)), Details(batch.SOLVED, ridge)

    def _dense(self) -> Any:
        A = self._A
        if not (scipy.sparse.issparse(A) or hasattr(A, "matvec")):
            return A
        m, n = (
            A.shape
            if scipy.sparse.issparse(A)
            else (math.prod(as_operator(A).y_shape), math.prod(as_operator(A).x_shape))
        )
        if m * n > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"A is {m}x{n}, too large to make dense, as a batch or these options need: "
                "solve one problem at a time without them, or pass them to nnlsfast.solve"
            )
        if scipy.sparse.issparse(A):
            return A.toarray(order="C")
        operator = as_operator(A)
        return np.column_stack([operator.apply(np.eye(1, n, j)[0]).ravel() for j in range(n)])

    def _sides(self, C: Any) -> Array:
        """Right-hand sides whose products with our factor of the Gram matrix are the rows of `C`."""
        assert self._gram is not None
        if (C := check.real_array(C, "B")).shape[-1:] != (n := len(self._gram[0]),):
            raise ValueError(f"B has shape {C.shape} but G is {n}x{n}: pass B @ A, whose last axis has that length")
        return C @ self._gram[1]

    def _solve_by_gram(self, B: Any, x0: Any, axis: int, out: Any, full_output: bool) -> tuple[Any, ...]:
        if axis != -1 or out is not None:
            raise ValueError(
                "axis and out are not supported by a solver from a Gram matrix: move that axis last, and copy X"
            )
        assert self._gram is not None
        plain = copy.copy(self)
        plain._gram = None
        X, _, *details = plain.solve(self._sides(B), x0, full_output=full_output)
        value = np.sum(X * (X @ self._gram[0] / 2 - np.asarray(B)), axis=-1) + self._options.penalty(X)
        # Our factor has the curvature of rounding where G has none, so it ends a solution that G would not.
        squares = np.square(X) @ np.square(_lengths(self._gram[0]))
        is_unbounded = (value < 0) & (EPS * len(self._A) * squares > -_FLAT * value)
        if X.ndim == 1 and is_unbounded:
            raise ValueError(
                "B is not of the form B @ A, and leaves the objective without a minimum: pass bounds or a ridge"
            )
        if is_unbounded.any():
            X[is_unbounded], value[is_unbounded] = math.nan, math.nan
            for one in details:
                one.status[is_unbounded] = batch.NOT_OPTIMAL
            warn(
                f"{is_unbounded.sum()} of {value.size} problems have no minimum, so their results are NaN",
                RuntimeWarning,
            )
        return (X, value if X.ndim > 1 else float(value), *details)


def _lengths(gram: Array) -> Array:
    """Of the columns. One of zeros takes the longest, as its unit."""
    lengths = np.sqrt(np.abs(gram.diagonal()))
    return np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)


def _with_penalty_rows(A: Array, options: Options, roots: Array, *terms: Array) -> tuple[Array, ...]:
    """The matrix and the shared options, with the ridge moved into rows under the matrix."""
    (m, n), (lower, upper, l1, ridge, total), matrix = A.shape, terms, options.ridge_matrix
    if not (type(matrix) is np.ndarray and matrix.dtype is _FLOAT and matrix.shape[1:] == (n,)):
        matrix = options.matrix(n)  # otherwise the solver will notice a value that is not finite
    whole = np.concatenate((A, np.zeros((-m % PADDING, n)), matrix * (math.sqrt(ridge[0, 0]) if ridge.size else 0.0)))
    roots = np.concatenate((roots, np.ones((1, len(whole) - m))), axis=1) if roots.size else roots
    return whole, roots, lower, upper, l1, DEFAULT, total
