"""Minimise the Poisson deviance by Newton's method, each of whose steps is a weighted problem of the core.

The deviance is expanded around `nu`, an estimate of `μ = A x`. For a count `b > 0` that gives the weight `b / nu²` and
the target `2 nu - nu² / b`. A count of 0 costs `μ`, which is linear, so it gets a slight weight that limits the step.

Near the end the weights hardly change. They are then kept, and with them the Gram matrix, unless a rule needs the
exact curvature.
"""

import math

from nnlsfast._nnls.models.fit import (
    COUNTS,
    MEANS,
    PRODUCT,
    ROOTS,
    VARIANCES,
    Fit,
    forget_weights,
    is_solved,
    multiply,
    solve_least_squares,
)
from nnlsfast._nnls.solvers.problem import UNSOLVED
from nnlsfast._runtime.language import internal

_SLIGHT = 1e-4  # the weight of a count of 0, over that of a typical count
_TOLERANCE = 1e-11  # of each term of the gradient
_KEPT_WEIGHTS = 0.05  # the share by which they may have drifted
_FREE_STEPS, _MAX_STEPS = 12, 300
_MAX_FALL = 0.6  # of any `nu` in one step; up to 0.68, the objective is sure to fall
_FARTHEST = 100.0  # the factor by which a start may miss a count: from farther, the count itself is the better start


@internal
def solve(fit: Fit, is_poisson: bool, is_warm: bool) -> float:
    """Under either kind of noise. Return the norm, which for counts is the root of the deviance."""
    if not is_poisson:
        return solve_least_squares(fit, is_warm)
    batch, m = fit.batch, fit.batch.data_rows
    b, given, mu = fit.vectors[COUNTS], fit.vectors[ROOTS], fit.vectors[PRODUCT]
    nu, variance = fit.vectors[MEANS], fit.vectors[VARIANCES]
    zero_variance = _start(fit, is_warm) / _SLIGHT
    drift = math.inf
    for step in range(_MAX_STEPS if first_unreached(fit) < 0 else 0):
        if drift > (_KEPT_WEIGHTS if fit.responses.shape[1] == 0 else 0.0):
            forget_weights(fit)
            for i in range(m):
                variance[i] = zero_variance if b[i] == 0 else nu[i] * nu[i] / b[i]
                batch.roots[0, i] = given[i] / math.sqrt(variance[i])
        for i in range(m):
            batch.B[0, i] = nu[i] + variance[i] * (-1.0 if b[i] == 0 else b[i] / nu[i] - 1)
        if not is_solved(solve_least_squares(fit, is_warm or step > 0)):
            return batch.norms[0]
        multiply(fit, 0, m)
        gradient = fall = drift = 0.0
        for i in range(m):
            mu[i] = mu[i] if given[i] != 0 else 0.0
            if b[i] == 0:
                gradient = max(gradient, abs(mu[i] - nu[i]) / variance[i])
                continue
            change = mu[i] / nu[i] - 1
            staleness = abs(nu[i] * nu[i] / (b[i] * variance[i]) - 1)
            gradient = max(gradient, abs(change) * (abs(change) + staleness))
            fall = max(fall, -change)
            drift = max(drift, 2 * abs(change) + staleness)
        if not gradient > _TOLERANCE:
            return _conclude(fit)
        for i in range(m):  # limiting each fall by itself is quicker, and shortening the whole step is sure
            own = fall if step >= _FREE_STEPS else 0.0 if b[i] == 0 else 1 - mu[i] / nu[i]
            nu[i] += (mu[i] - nu[i]) / max(own / _MAX_FALL, 1.0)
    batch.norms[0] = UNSOLVED
    return UNSOLVED


@internal
def _start(fit: Fit, is_warm: bool) -> float:
    """Set `nu`, and return a typical count."""
    b, given, nu, mu = fit.vectors[COUNTS], fit.vectors[ROOTS], fit.vectors[MEANS], fit.vectors[PRODUCT]
    m = fit.batch.data_rows
    total = 0.0
    count = 0
    for i in range(m):
        total = total + b[i]
        count = count + (b[i] != 0)
    typical = total / count if total > 0 else 1.0
    multiply(fit, 0, m * is_warm)
    for i in range(m):
        is_near = is_warm and given[i] != 0 and b[i] / _FARTHEST < mu[i] < _FARTHEST * (b[i] or typical)
        nu[i] = mu[i] if is_near else b[i]
    return typical


@internal
def first_unreached(fit: Fit) -> int:
    """A count that no column can reach, which makes the deviance infinite, or -1."""
    A, upper = fit.batch.A[fit.batch.which[0]], fit.batch.upper[0]
    for i in range(fit.batch.data_rows):
        j = 0 if 0 < fit.vectors[COUNTS, i] < math.inf else -1  # the solver reports those that are not finite
        while 0 <= j < len(upper):
            j = -1 if A[i, j] != 0 and upper[j] > 0 else j + 1
        if j >= 0:
            return i
    return -1


@internal
def _conclude(fit: Fit) -> float:
    b, given, mu = fit.vectors[COUNTS], fit.vectors[ROOTS], fit.vectors[PRODUCT]
    deviance = 0.0
    for i in range(fit.batch.data_rows):
        term = mu[i]
        if b[i] != 0:
            excess = (mu[i] - b[i]) / b[i]
            term = b[i] * (excess - (math.log1p(excess) if abs(excess) < 0.5 else math.log(mu[i] / b[i])))
        deviance += 2 * given[i] * given[i] * term
    if fit.responses.shape[1] and deviance > 0:
        fit.responses[0, 0] *= fit.batch.norms[0] * fit.batch.norms[0] / deviance
    fit.batch.norms[0] = math.sqrt(max(deviance, 0.0))
    return fit.batch.norms[0]


@internal
def typical_weight(fit: Fit, is_poisson: bool, i: int, least: float) -> float:
    """Of a row of the data, with which least squares resembles the problem. `least` is that of `least_count`."""
    weight = fit.vectors[ROOTS, i] * fit.vectors[ROOTS, i]
    return weight / max(fit.vectors[COUNTS, i], least) if is_poisson else weight


@internal
def least_count(fit: Fit) -> float:
    """Of those above zero, or 1 if there is none."""
    least = math.inf
    for i in range(fit.batch.data_rows):
        least = min(least, fit.vectors[COUNTS, i] if fit.vectors[COUNTS, i] > 0 else math.inf)
    return least if least < math.inf else 1.0
