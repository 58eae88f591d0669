"""Profile-likelihood intervals of `s = w · x` (Venzon and Moolgavkar 1988).

The least rise `E(s)` of twice the objective is convex. One more row, `ρ (w · x - v)`, gives a point of that curve for
any `v`, with its slope `2t`, where `t = ρ² (v - s)`. `√E` is nearly straight, so Newton's method on it finds each end.
"""

import math

from nnlsfast._nnls.models import poisson
from nnlsfast._nnls.models.fit import PRODUCT, Fit, Model, load, multiply, objective, weigh
from nnlsfast._nnls.solvers.problem import Batch, own
from nnlsfast._runtime.language import internal

_CLOSE = 1e-4  # of the rise, from which the tangent is exact to about its square
_NEGLIGIBLE = 1e-6  # of an interval's width
_GROWTH, _UNBOUNDED, _MAX_STEPS = 30.0, 1e9, 100
_BISECTS_EVERY = 8  # steps, so that the bracket shrinks even where Newton's steps creep
_ALIKE = 16.0  # `ρ` is a power of this, so that most problems of a batch share their weighted matrix


@internal
def find_ends(k: int, given: Batch, fit: Fit, model: Model) -> None:
    """Of problem `k`, which is solved. `w` is the last row of its matrix."""
    last = given.A.shape[1] - 1
    rise = own(model.noise, k)
    rho = 1.0
    for side in range(2):
        load(k, given, fit)
        fit.batch.norms[0] = given.norms[k]
        rho = rho if side else _stiffness(fit, model, rise)
        weigh(fit, last, rho)
        model.ends[k, side] = _end(fit, model, 2.0 * side - 1, rho, rise)


@internal
def _stiffness(fit: Fit, model: Model, rise: float) -> float:
    """The `ρ` that matches the farthest that any one unknown can move `s`, however the columns differ in scale."""
    batch = fit.batch
    least = poisson.least_count(fit)
    A = batch.A[batch.which[0]]
    reach = 0.0
    room = math.inf
    if batch.total.shape[1]:
        room = fit.totals[1]
        for j in range(A.shape[1]):
            room -= batch.lower[0, j]
    for j in range(A.shape[1]):
        square = batch.ridge[0, j] if batch.ridge.shape[1] else 0.0
        for i in range(len(A) - 1 if A[len(A) - 1, j] != 0 else 0):
            weight = poisson.typical_weight(fit, model.is_poisson and i < batch.data_rows, i, least)
            square += weight * A[i, j] * A[i, j] if weight > 0 else 0.0
        move = min(math.sqrt(rise / square) if square > 0 else math.inf, batch.upper[0, j] - batch.lower[0, j], room)
        if batch.l1[0, j] > 0 and not batch.total.shape[1]:
            move = min(move, batch.X[0, j] + rise / batch.l1[0, j])
        reach = max(reach, abs(A[len(A) - 1, j]) * move if move < math.inf else 0.0)
    return _ALIKE ** math.floor(math.log(math.sqrt(rise) / reach) / math.log(_ALIKE) + 1) if reach > 0 else 1.0


@internal
def _end(fit: Fit, model: Model, sign: float, rho: float, rise: float) -> float:
    """The greatest or, for a `sign` of -1, the least. `v` and `s` count from the fit's own `w · x`, that way."""
    batch = fit.batch
    last = fit.batch.A.shape[1] - 1
    w = batch.A[batch.which[0], last]
    limit = 0.0
    unit = math.sqrt(rise) / rho
    for j in range(len(w)):
        limit += sign * w[j] * (batch.upper[0, j] if sign * w[j] > 0 else batch.lower[0, j]) if w[j] != 0 else 0.0
    multiply(fit, last, last + 1)
    best = sign * fit.vectors[PRODUCT, last]
    least = objective(fit, last)
    v = 4 * unit
    low = 0.0
    high = math.inf
    for step in range(_MAX_STEPS):
        batch.B[0, last] = sign * (best + v)
        if not poisson.solve(fit, model.is_poisson, True) >= 0:
            break
        multiply(fit, last, last + 1)
        value = sign * fit.vectors[PRODUCT, last]
        excess = objective(fit, last) - least
        s = value - best
        t = max(rho * rho * (best + v - value), 0.0)
        is_short = excess < rise
        gap = (rise - excess) / (2 * t) if t > 0 else math.copysign(math.inf, rise - excess)  # the end is no farther
        if t > 0 and (abs(excess / rise - 1) < _CLOSE or (not is_short and -gap < _NEGLIGIBLE * s)):
            return sign * max(min(value + gap, limit), best)
        if is_short and (value >= limit or gap < _NEGLIGIBLE * max(s, _NEGLIGIBLE * unit)):
            return sign * max(value, best)
        if is_short and s > _UNBOUNDED * unit and limit == math.inf:
            return sign * math.inf
        low, high = (v, high) if is_short else (low, v)
        # On a bound, the slope says nothing of the curve before.
        t = t if is_short or s <= 0 else min(t, 2 * excess / s)
        ratio = math.sqrt(rise / excess) if excess > 0 and t > 0 else 0.0
        v = min(s + (ratio - 1) * excess / t + ratio * t / (rho * rho) if ratio else math.inf, _GROWTH * v)
        if not (low < v < high and (step + 1) % _BISECTS_EVERY):
            v = min((low + high) / 2, _GROWTH * (low or high))
    return math.nan
