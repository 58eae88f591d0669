"""One large problem, by block principal pivoting (Kim and Park 2011) on the Gram matrix, through LAPACK.

Its answer counts only if the true residual shows that nothing is left to gain. It gives up as soon as the columns turn
out ill-conditioned, or the exchanges stop making progress.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from nnlsfast._nnls.solvers.algebra import EPS, Array
from nnlsfast._nnls.solvers.pivoting import PATIENCE
from nnlsfast._nnls.solvers.problem import Batch

_FROM = 3e7  # m n², below which the active-set method is as quick
_SAMPLE, _MIN_EIGENVALUE = 32, 1e-4  # of that many neighbouring columns, for pivoting to be worth a Gram matrix
_MODERATE = 1e100  # the longest column, and the inverse of the shortest, whose Gram matrix needs no rescaling
_FEW, _PROBES = 16, 3  # columns that each probe for a sparse solution adds to the last, and those probes
_MOSTLY_USED = 0.75  # of a probe's columns: a solution that uses more is not sparse
_MIN_PIVOT = 1e-8  # of the Gram matrix of unit columns, below which half of the digits are lost
_GRADIENT_NOISE = 16 * EPS
_PROBE_NOISE = 64 * EPS  # of the gradient, whose residual is that of another solver
_ON_A_BOUND = 64  # times the gradient's noise: so far an unknown may pass its bound by rounding alone
_REFINEMENTS = 3
_NEGLIGIBLE_GAIN = (1e-26, 1e-22)  # absolute, and of the squared residual


class Terms(NamedTuple):
    """The options of one problem, with an element for each unknown."""

    lower: Array
    upper: Array
    l1: Array
    ridge: Array

    @classmethod
    def of(cls, n: int, *rows: Array) -> "Terms":
        return cls(*(row[0] if row.size else np.full(n, v) for row, v in zip(rows, (0, np.inf, 0, 0.0), strict=True)))


def times(A: Any, vector: Array, transposed: bool = False) -> Array:
    """Through SciPy's BLAS, as the factorisations are: NumPy has its own, whose idle threads would compete."""
    if scipy.sparse.issparse(A):
        return (A.T if transposed else A) @ vector
    return scipy.linalg.blas.dgemv(1.0, A.T, vector, trans=not transposed)


def is_large(m: int, n: int, has_ridge: bool) -> bool:
    rows = m + n * has_ridge
    return rows >= n > _SAMPLE and rows * n * n >= _FROM


def attempt(batch: Batch, by_active_set: Callable[[Batch], None]) -> bool:
    """For a batch of one. Return whether it is solved."""
    A = batch.A[batch.which[0]]
    x, roots = batch.X[0], batch.roots[0]
    b = np.zeros(len(A))
    terms = Terms.of(len(x), batch.lower, batch.upper, batch.l1, batch.ridge)
    b[: batch.B.shape[1]] = batch.B[0]
    middle = slice((len(x) - _SAMPLE) // 2, (len(x) + _SAMPLE) // 2)
    with np.errstate(all="ignore"):
        sample = A[:, middle] * (roots[:, None] if roots.size else 1)
        gram = scipy.linalg.blas.dsyrk(1.0, sample.T) + np.diag(terms.ridge[middle])
        gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        if not np.isfinite(gram).all() or scipy.linalg.eigvalsh(gram, lower=False)[0] < _MIN_EIGENVALUE:
            return False
        A, b = (A * roots[:, None], b * roots) if roots.size else (A, b)
        lengths = np.sqrt(np.einsum("ij,ij->j", A, A) + terms.ridge)
    is_moderate = 1 / _MODERATE < lengths.min() <= lengths.max() < _MODERATE
    if not (is_moderate and 0 < scipy.linalg.norm(b, check_finite=False) < np.inf):
        return False
    x[:] = np.nan_to_num(x, posinf=0, neginf=0) if batch.is_warm else 0
    may_be_few = not (terms.lower.any() or batch.total.size or batch.is_warm)
    is_solved = may_be_few and _few_columns(batch, A, b, lengths, terms, by_active_set)
    if is_solved or solve(A, b, lengths, terms, batch.total[0], x):
        batch.norms[0] = scipy.linalg.norm((b - times(A, x))[: batch.data_rows])
        return True
    return False


def _few_columns(batch: Batch, A: Array, b: Array, lengths: Array, terms: Terms, by_active_set: Any) -> bool:
    """Solving for the columns of steepest descent finishes a sparse solution before a Gram matrix could be formed."""
    x = batch.X[0]
    chosen = np.arange(0)
    r = b
    size = scipy.linalg.norm(b)
    for probe in range(_PROBES + 1):
        dual = np.where(terms.upper > 0, (times(A, r, transposed=True) - terms.l1) / lengths, -np.inf)
        dual[chosen] = -np.inf
        if not r.any() or dual.max() < -_PROBE_NOISE * (size + x @ lengths):
            return True
        if probe == _PROBES or np.count_nonzero(x) > _MOSTLY_USED * len(chosen) > _FEW:
            break
        chosen = np.union1d(np.flatnonzero(x), np.argsort(dual)[-_FEW * (probe + 1) :])
        own: dict[str, Any] = {k: v[None, chosen] for k, v in terms._asdict().items() if getattr(batch, k).size}
        columns = A.take(chosen, axis=1)
        start = x[None, chosen]
        whole: dict[str, Any] = {"A": columns[None], "B": b[None], "which": np.zeros(1, int), "roots": np.zeros((1, 0))}
        by_active_set(batch._replace(**whole, **own, X=start, is_warm=True))
        if batch.norms[0] < 0:
            break
        x[chosen] = start[0]
        r = b - times(columns, start[0])
        r = r if batch.norms[0] or len(b) > batch.data_rows or terms.ridge.any() else 0 * r  # an exact fit
    return False


def solve(A: Any, b: Array, lengths: Array, terms: Terms, total: Array, x: Array) -> bool:
    """From the start `x`, for columns of moderate `lengths`. Return whether `x` is proved optimal."""
    size = scipy.linalg.norm(b)
    scale = 1 / lengths
    if scipy.sparse.issparse(A):
        gram = (A.T @ A).toarray()
    else:
        gram = scipy.linalg.blas.dsyrk(1.0, A.T).T
        gram += np.tril(gram, -1).T
    gram *= scale
    gram *= scale[:, None]
    np.fill_diagonal(gram, 1.0)
    unit = size * scale
    cost = terms.l1 - (terms.l1.min() if total.size else 0)
    lower, upper = terms.lower / unit, terms.upper / unit
    z = np.clip(x, terms.lower, terms.upper) / unit
    problem = _Pivoting(gram, lower, upper, unit * total.size)
    for turn in range(_REFINEMENTS + 1):
        x[:] = np.select([z <= lower, z >= upper], [terms.lower, terms.upper], np.clip(z * unit, *terms[:2]))
        r = b - times(A, x)
        dual = scale * (times(A, r, True) - terms.ridge * x - cost) / size
        missing = total.sum() - x.sum()
        if not turn and not problem.pivot(z, dual, missing):
            return False
        step, rest = problem.step(z, dual, missing)
        square = float(np.square(r / size).sum())
        if turn and problem.gain(step, rest) <= _NEGLIGIBLE_GAIN[0] + _NEGLIGIBLE_GAIN[1] * square:
            return True
        z = np.where(problem.side == 0, np.clip(z + step, lower, upper), problem.bound)
    return False


class _Pivoting:
    """For unit columns. `side` is -1 on the lower bound, 1 on the upper, or else 0. Without a sum, `shares` is 0."""

    def __init__(self, gram: Array, lower: Array, upper: Array, shares: Array) -> None:
        self._gram = gram
        self._lower = lower
        self._upper = upper
        self._shares = shares

    def pivot(self, z: Array, dual: Array, missing: float) -> bool:
        """Find each unknown's side, from the dual at `z`."""
        gram, lower, upper = self._gram, self._lower, self._upper
        fewest = len(z) + 1
        patience = 0.0
        self.side = np.select(
            [lower == upper, (z <= lower) & (dual <= EPS), (z >= upper) & (dual >= -EPS)], [-1, -1, 1]
        )
        rows, entries = np.empty_like(gram), np.empty(gram.size)  # fresh pages would cost as much as an exchange
        while patience >= 0:
            self._passive = passive = np.flatnonzero(self.side == 0)
            self.bound = np.where(self.side < 0, lower, upper)
            block = entries[: len(passive) ** 2].reshape(len(passive), len(passive))
            gram.take(passive, 0, rows[: len(passive)], "clip").take(passive, 1, block, "clip")
            self._factor, failed = scipy.linalg.lapack.dpotrf(block.T, lower=True, overwrite_a=True)
            if failed or not len(passive) or self._factor.diagonal().min() ** 2 < _MIN_PIVOT:
                return False
            step, rest = self.step(z, dual, missing)
            # Entries that are on a bound but for rounding would be exchanged for ever; `gain` judges them.
            new = z + step
            noise = _GRADIENT_NOISE * (1 + np.abs(z + step).sum())
            reached = np.select([new < lower - _ON_A_BOUND * noise, new > upper + _ON_A_BOUND * noise], [-1, 1])
            wanted = np.where(self.side == 0, reached, self.side * ((self.side * rest >= -noise) | (lower == upper)))
            if not (wrong := int(np.count_nonzero(wanted != self.side))):
                return True
            fewest, patience = (wrong, PATIENCE) if wrong < fewest else (fewest, patience - 1)
            self.side = wanted
        return False

    def step(self, z: Array, dual: Array, missing: float) -> tuple[Array, Array]:
        """To the minimum on these sides, and the dual that is left there."""
        passive, shares = self._passive, self._shares
        step = np.where(self.side == 0, 0, self.bound - z)
        sides = np.column_stack([dual - times(self._gram, step) if step.any() else dual, shares])[passive]
        free, along = scipy.linalg.lapack.dpotrs(self._factor, sides, lower=True)[0].T
        excess = np.sum(shares * step) + np.sum(shares[passive] * free) - missing
        multiplier = excess / np.sum(shares[passive] * along) if shares.any() else 0.0
        step[passive] = free - multiplier * along
        return step, dual - times(self._gram, step) - multiplier * shares

    def gain(self, step: Array, rest: Array) -> float:
        """The most that the squared residual could still fall."""
        doubtful = np.flatnonzero((self.side != 0) & (self.side * rest < _GRADIENT_NOISE) & (self._lower < self._upper))
        overlap = scipy.linalg.solve_triangular(self._factor, self._gram[np.ix_(self._passive, doubtful)], lower=True)
        if (distance := 1 - np.square(overlap).sum(axis=0)).min(initial=1) < _MIN_PIVOT:
            return np.inf
        leaving = np.minimum(self.side * rest, 0)[doubtful]
        return float(np.sum(step * times(self._gram, step)) + np.sum(leaving**2 / distance))
