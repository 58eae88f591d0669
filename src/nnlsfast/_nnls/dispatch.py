"""Solve a chunk of a batch: as the core problem alone, or under a model."""

import math
from typing import Any

import numpy as np

from nnlsfast._nnls.batch_cpu import CpuSolver
from nnlsfast._nnls.models.fit import TOO_FEW, Model
from nnlsfast._nnls.options import Options
from nnlsfast._nnls.ridge import code_of
from nnlsfast._nnls.solvers.algebra import Array, padded
from nnlsfast._nnls.solvers.problem import DEFAULT, Batch

_NONE = np.zeros(1)


def model_of(options: Options, n: int, count: int, noise: Array = _NONE, is_profile: bool = False) -> Model:
    """With room for the results of so many problems."""
    rule = None if is_profile else options.rule
    most = options.max_nonzero or 0
    wanted = options.is_poisson, code_of(rule), float(getattr(rule, "factor", 0.0)), most * (most < n), is_profile
    return Model(*wanted, noise, np.zeros(count), np.zeros(count, np.int64), np.zeros((count * is_profile, 2)))


class Dispatcher:
    """For a batch of `count` problems with `n` unknowns."""

    def __init__(self, options: Options, n: int, count: int, threads: int) -> None:
        self._options = options
        self._n = n
        self._penalty = options.matrix(n)
        self._host = CpuSolver(count, threads)  # as one CUDA kernel, a model takes over ten minutes to compile
        self._device: Any = self._host
        if options.device == "cuda":
            from nnlsfast._nnls.batch_cuda import CudaSolver

            self._device = CudaSolver(count)

    def solve(self, batch: Batch, sigma: Array = _NONE) -> Model:
        """Fill `X` and `norms`. The model holds the other results."""
        model = model_of(self._options, self._n, len(batch.X), sigma)
        todo = np.arange(len(batch.X))
        batch = self._with_penalty(batch)
        if not (model.is_poisson or model.rule):
            self._solve_core(batch, todo)
            if not model.most:
                return model
            has_many = (np.count_nonzero(batch.X, axis=1) > model.most) & (batch.norms < math.inf)
            batch = batch._replace(is_warm=True)
            todo = todo[has_many]
        if len(todo):
            self._host.solve_under(model, batch, todo)
        if (model.marks == TOO_FEW).any():
            raise ValueError(
                f"max_nonzero={model.most} is too few for the bounds and the total: raise it, or widen them"
            )
        return model

    def ends(self, batch: Batch, ridges: Array, w: Array, rise: Array) -> Array:
        """For a batch that is solved: each problem's least and greatest `w @ x` at which the objective has so risen."""
        model = model_of(self._options, self._n, len(batch.X), rise, is_profile=True)
        todo = np.flatnonzero(batch.norms < math.inf)
        model.ends[...] = math.nan
        model.ends[todo] = 0.0
        if self._options.rule:
            batch = batch._replace(ridge=np.nan_to_num(ridges)[:, None] + np.zeros(self._n))
        if len(todo) and w.any():
            batch = _with_rows(self._with_penalty(batch), w[None], np.ones(1))
            self._host.solve_under(model, batch._replace(is_warm=True), todo)
        if batch.total.size and w.any() and not np.ptp(w):  # the ends of the sum itself are known without rounding
            np.clip(model.ends, *np.sort(w[0] * batch.total[:, [0, -1]]).T[..., None], out=model.ends)
        return np.sort(model.ends)  # where the two coincide, rounding may have exchanged them

    def _solve_core(self, batch: Batch, todo: Array) -> None:
        """A range of totals takes two passes, as in `solve_least_squares`, so that the core's fastest solvers serve."""
        has_range = batch.total.shape[1] > 1
        self._device.solve(batch._replace(total=DEFAULT) if has_range else batch, todo)
        if has_range:
            with np.errstate(invalid="ignore"):
                nearest = np.clip(sums := batch.X.sum(axis=1), *batch.total.T)
            if len(outside := todo[(batch.norms < math.inf) & (nearest != sums)]):
                self._device.solve(batch._replace(total=nearest[:, None], is_warm=True), outside)

    def _with_penalty(self, batch: Batch) -> Batch:
        """The ridge multiplies the squares of further rows in place of `|x|²`."""
        if self._penalty is None or not (self._options.rule or batch.ridge.any()):
            return batch
        roots = np.sqrt(batch.ridge[:, 0]) if batch.ridge.size else np.zeros(1)
        return _with_rows(batch, self._penalty, roots if np.ptp(roots) else roots[:1])._replace(ridge=DEFAULT)


def _with_rows(batch: Batch, rows: Array, roots: Array) -> Batch:
    A, roots = stacked(batch.A, batch.roots, batch.data_rows, rows, roots)
    return batch._replace(A=A, roots=roots)


def stacked(A: Array, roots: Array, data_rows: int, rows: Array, their_roots: Array) -> tuple[Array, Array]:
    """Matrices with further `rows` under them, whose right-hand sides are 0, and the roots of all the weights.

    `their_roots` has one for each problem, or one for all.
    """
    count, m, n = A.shape
    first = max(A.shape[1], padded(data_rows))
    whole = np.zeros((count, first + len(rows), n))
    whole[:, :m] = A
    whole[:, first:] = rows
    weights = np.ones((max(len(their_roots), len(roots)), whole.shape[1]))
    weights[:, : roots.shape[1]] = roots
    weights[:, first:] = their_roots[:, None]
    return whole, weights
