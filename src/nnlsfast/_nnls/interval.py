"""Profile-likelihood intervals of `s = w · x` (Venzon and Moolgavkar 1988).

The least rise `E(s)` of twice the objective is convex. One more row, `ρ (w · x - v)`, gives a point of that curve for
any `v`, with its slope `2t`, where `t = ρ² (v - s)`. `√E` is nearly straight, so Newton's method on it finds each end.
"""

import numpy as np

from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.problem import Batch
from nnlsfast._nnls.reductions import Solve, objective, solve_all, some, stacked, typical_weights

_CLOSE = 1e-4  # of the rise, from which the tangent is exact to about its square
_NEGLIGIBLE = 1e-6  # of an interval's width
_GROWTH, _UNBOUNDED, _MAX_STEPS = 30.0, 1e9, 100


def ends(batch: Batch, solve: Solve, w: Array, rise: Array, ridge_matrix: Array | None, is_poisson: bool) -> Array:
    """For a batch that is solved: each problem's least and greatest `s` at which `E` is within its `rise`."""
    todo, found = np.flatnonzero(batch.norms < np.inf), np.full((len(batch.X), 2), np.nan)
    if not (len(todo) and w.any()):
        found[todo] = 0.0
        return found
    part = some(batch, todo)
    weights = np.mean(typical_weights(part, is_poisson), axis=0)
    squares = np.einsum("i,kij->kj", weights, np.square(np.nan_to_num(part.A)))
    rho = np.sqrt(squares.max() or 1.0) / np.abs(w).max()
    with np.errstate(all="ignore"):
        for side, sign in enumerate((-1, 1)):
            extended = stacked(part, sign * w[None], np.array([rho]))
            sides = np.zeros((len(todo), extended.A.shape[1]))
            sides[:, : part.B.shape[1]] = part.B
            extended = extended._replace(B=sides, X=part.X.copy(), norms=part.norms.copy(), is_warm=True)
            allowed = np.broadcast_to(rise, len(found))[todo]
            found[todo, side] = sign * _greatest(extended, solve, sign * w, rho, allowed, ridge_matrix)
    return found


def _greatest(batch: Batch, solve: Solve, w: Array, rho: float, rise: Array, ridge_matrix: Array | None) -> Array:
    """`v` and `s` count from the fit's own `w · x`."""
    best, least = np.einsum("kj,j->k", batch.X, w), objective(batch, ridge_matrix)
    todo: Array = np.arange(len(batch.X))
    corner = np.where(w > 0, batch.upper if batch.upper.size else np.inf, batch.lower if batch.lower.size else 0.0)
    limit, unit = np.broadcast_to(np.where(w != 0, corner * w, 0).sum(axis=-1), len(todo)), np.sqrt(rise) / rho
    found, v, low, high = np.full(len(todo), np.nan), 4 * unit, 0 * unit, unit + np.inf
    for step in range(_MAX_STEPS):
        batch.B[:, -1] = best + v
        solve_all(solve, batch)
        value, excess = np.einsum("kj,j->k", batch.X, w), objective(batch, ridge_matrix) - least
        s, t = value - best, np.maximum(rho**2 * (best + v - value), 0)
        gap, is_short = (rise - excess) / (2 * t), excess < rise  # by convexity, the end is no farther than `gap`
        is_close = (np.abs(excess / rise - 1) < _CLOSE) | (~is_short & (-gap < _NEGLIGIBLE * s))
        is_stuck = is_short & ((value >= limit) | (gap < _NEGLIGIBLE * np.maximum(s, _NEGLIGIBLE * unit)))
        is_endless, has_failed = is_short & (s > _UNBOUNDED * unit), ~(batch.norms >= 0)
        found[todo] = np.select(
            [has_failed, is_close, is_stuck, is_endless],
            [np.nan, np.minimum(value + gap, limit), value, np.inf],
            np.nan,
        )
        low, high, ratio = np.where(is_short, v, low), np.where(is_short, high, v), np.sqrt(rise / excess)
        # On a bound, the slope says nothing of the curve before it.
        t = np.where(is_short, t, np.fmin(t, 2 * excess / s))
        v = np.fmin(s + (ratio - 1) * excess / t + ratio * t / rho**2, _GROWTH * v)
        v = np.where(
            (low < v) & (v < high) & (step % 8 < 7),
            v,
            np.minimum((low + high) / 2, _GROWTH * np.where(low > 0, low, high)),
        )
        if not len(rest := np.flatnonzero(~(has_failed | is_close | is_stuck | is_endless))):
            break
        batch = some(batch, rest)
        todo, best, least, limit, unit, rise = (one[rest] for one in (todo, best, least, limit, unit, rise))
        v, low, high = v[rest], low[rest], high[rest]
    return found
