"""Options that reduce to the core problem: further rows, a penalty's matrix, and a range for the sum.

Each wraps a `Solve` in another, so they combine with each other, and run on either device.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnlsfast._nnls.algebra import Array, padded
from nnlsfast._nnls.problem import DEFAULT, Batch

# It fills `X` and `norms` of a batch for some of its problems, and their responses to the ridge.
Solve = Callable[[Batch, Array, Array], None]

_FOR_EACH = ("which", "roots", "B", "lower", "upper", "l1", "ridge", "total")


def some(batch: Batch, todo: Array) -> Batch:
    """A copy of these problems."""
    fields: dict[str, Any] = {name: one[todo] for name in _FOR_EACH if len(one := getattr(batch, name)) > 1}
    return batch._replace(**fields, X=batch.X[todo], norms=batch.norms[todo])


def solve_all(solve: Solve, batch: Batch, responses: int = 0) -> Array:
    """Return that many responses for each problem."""
    solve(batch, np.arange(len(batch.X)), found := np.zeros((len(batch.X), responses)))
    return found


def stacked(batch: Batch, rows: Array, roots: Array) -> Batch:
    """With further `rows` under each matrix, whose right-hand sides are 0. `roots` weigh them in each problem."""
    (count, m, n), first = batch.A.shape, max(batch.A.shape[1], padded(batch.data_rows))
    A = np.zeros((count, first + len(rows), n))
    A[:, :m], A[:, first:] = batch.A, rows
    weights = np.ones((max(len(roots), len(batch.roots)), A.shape[1]))
    weights[:, : batch.roots.shape[1]], weights[:, first:] = batch.roots, roots[:, None]
    return batch._replace(A=A, roots=weights)


def with_ridge_matrix(solve: Solve, matrix: Array) -> Solve:
    """The ridge multiplies `|matrix @ x|²` in place of `|x|²`."""

    def solve_stacked(batch: Batch, todo: Array, responses: Array) -> None:
        part = some(batch, todo)
        if len(todo) and part.ridge.any():
            roots = np.sqrt(part.ridge[:, 0])
            part = stacked(part, matrix, roots if np.ptp(roots) else roots[:1])
        responses[todo] = solve_all(solve, part._replace(ridge=DEFAULT), responses.shape[1])
        batch.X[todo], batch.norms[todo] = part.X, part.norms

    return solve_stacked


def with_range_of_totals(solve: Solve) -> Solve:
    """The problem is convex, so a minimum whose sum is out of range is replaced by that at the nearer end."""

    def solve_within(batch: Batch, todo: Array, responses: Array) -> None:
        if batch.total.shape[1] < 2:
            solve(batch, todo, responses)
            return
        solve(batch._replace(total=DEFAULT), todo, responses)
        with np.errstate(invalid="ignore"):
            sums = batch.X.sum(axis=1)
            nearest = np.clip(sums, *batch.total.T)
        outside = todo[(batch.norms[todo] < np.inf) & (nearest != sums)[todo]]
        if len(outside):
            solve(batch._replace(total=nearest[:, None], is_warm=True), outside, responses)

    return solve_within


def objective(batch: Batch, ridge_matrix: Array | None) -> Array:
    """Twice the value that is minimised, at `X`."""
    value = np.square(batch.norms)
    if batch.ridge.size:
        terms = batch.X if ridge_matrix is None else np.einsum("kj,ij->ki", batch.X, ridge_matrix)
        value = value + np.sum((batch.ridge if ridge_matrix is None else batch.ridge[:, :1]) * terms**2, axis=1)
    return value + 2 * np.sum(batch.l1 * batch.X, axis=1) if batch.l1.size else value


def typical_weights(batch: Batch, is_poisson: bool) -> Array:
    """Of the data's rows, with which least squares resembles the problem."""
    weights = np.square(batch.roots[:, : batch.data_rows]) if batch.roots.size else np.ones((1, batch.data_rows))
    if not is_poisson:
        return weights
    counts = np.where((weights > 0) & (batch.B[:, : batch.data_rows] > 0), batch.B[:, : batch.data_rows], np.inf)
    least = counts.min(axis=1, keepdims=True, initial=np.inf)
    return weights / np.where(counts < np.inf, counts, np.where(least < np.inf, least, 1.0))
