"""Minimise the Poisson deviance by Newton's method, each of whose steps is a weighted problem of the core.

The deviance is expanded around `nu`, an estimate of `μ = A x`. For a count `b > 0` that gives the weight `b / nu²` and
the target `2 nu - nu² / b`. A count of 0 costs `μ`, which is linear, so it gets a slight weight that limits the step.
"""

import numpy as np

from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.problem import UNSOLVED, Batch, own
from nnlsfast._nnls.reductions import Solve, solve_all, some
from nnlsfast._runtime.calls import Compiled

_SLIGHT = 1e-4  # the weight of a count of 0, over that of a typical count
_TOLERANCE = 1e-11  # of each term of the gradient
_FREE_STEPS, _MAX_STEPS = 12, 300
_MAX_FALL = 0.6  # of any `nu` in one step; up to 0.68, the objective is sure to fall


@Compiled
def multiply(A: Array, which: Array, X: Array, out: Array) -> float:
    """The first rows of each `A x`. BLAS's idle threads would compete with the solver's."""
    for k in range(len(out)):
        matrix, x = A[own(which, k)], X[k]
        for i in range(out.shape[1]):
            row, total = matrix[i], 0.0
            for j in range(len(x)):
                total += row[j] * x[j]
            out[k, i] = total
    return 0.0


def with_poisson_noise(solve: Solve) -> Solve:
    """The norm becomes the root of the deviance."""

    def solve_counts(batch: Batch, todo: Array, responses: Array) -> None:
        if len(todo):
            with np.errstate(all="ignore"):
                _newton(solve, batch, todo, responses)

    return solve_counts


def _newton(solve: Solve, batch: Batch, todo: Array, responses: Array) -> None:
    part, m = some(batch, todo), batch.data_rows
    given = np.broadcast_to(part.roots[:, :m] if part.roots.size else 1.0, (len(todo), m))
    b = np.where(given == 0, 0.0, part.B[:, :m])
    typical = b.sum(axis=1, keepdims=True) / np.count_nonzero(b, axis=1, keepdims=True)
    zero_variance, nu = np.where(typical > 0, typical, 1.0) / _SLIGHT, b.copy()
    if part.is_warm:
        multiply.run(part.A, part.which, part.X, nu)
        nu = np.where(given == 0, 0.0, np.where((nu > 0) & (nu < np.inf), nu, b))
    sides, roots = np.zeros((len(todo), part.B.shape[1])), np.ones((len(todo), part.A.shape[1]))
    sides[:], roots[:, : part.roots.shape[1]] = part.B, part.roots
    part = part._replace(B=sides, roots=roots)
    for step in range(_MAX_STEPS):
        is_zero = b == 0
        variance = np.where(is_zero, zero_variance, nu * nu / b)
        part.B[:, :m], part.roots[:, :m] = np.where(is_zero, nu, 2 * nu) - variance, given / np.sqrt(variance)
        found, mu = solve_all(solve, part, responses.shape[1]), np.empty_like(nu)
        multiply.run(part.A, part.which, part.X, mu)
        np.copyto(mu, 0.0, where=given == 0)
        change = (mu - nu) / np.where(is_zero, zero_variance, nu)
        is_solved = (part.norms >= 0) & (part.norms < np.inf)
        is_open = is_solved & (np.where(is_zero, np.abs(change), change * change).max(axis=1, initial=0) > _TOLERANCE)
        if not is_open.all():
            done, ratios = ~is_open, (mu[~is_open] - b[~is_open]) / b[~is_open]
            terms = np.where(is_zero[done], mu[done], b[done] * (ratios - np.log(mu[done] / b[done])))
            terms = np.where(np.abs(ratios) < 0.5, b[done] * (ratios - np.log1p(ratios)), terms)
            deviances = 2 * np.sum(np.square(given[done]) * terms, axis=1)
            found[done, :1] *= (np.square(part.norms[done]) / deviances)[:, None]
            batch.X[todo[done]], responses[todo[done]] = part.X[done], found[done]
            batch.norms[todo[done]] = np.where(is_solved[done], np.sqrt(deviances), part.norms[done])
            part, todo = some(part, np.flatnonzero(is_open)), todo[is_open]
            b, nu, mu, given, zero_variance, change = (
                one[is_open] for one in (b, nu, mu, given, zero_variance, change)
            )
        if not len(todo):
            return
        # Limiting each fall by itself is quicker, and shortening the whole step is sure.
        falls = np.where(b == 0, 0.0, -change)
        falls = falls if step < _FREE_STEPS else falls.max(axis=1, keepdims=True)
        nu, part = nu + (mu - nu) / np.maximum(falls / _MAX_FALL, 1), part._replace(is_warm=True)
    batch.norms[todo] = UNSOLVED
