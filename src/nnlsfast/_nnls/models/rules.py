"""Rules that choose the ridge of a problem, by solving it repeatedly with warm starts.

A ridge is `exp(u)` times a `unit`, which is the sum of the squares of the weighted matrix.
"""

import math

from nnlsfast._nnls.models import poisson
from nnlsfast._nnls.models.fit import (
    CHI_SQUARE,
    CORNER,
    CROSS_VALIDATION,
    MET,
    PRODUCT,
    ROOTS,
    UNMET,
    Fit,
    Model,
    is_solved,
    multiply,
    weigh,
)
from nnlsfast._nnls.solvers.algebra import dot, padded
from nnlsfast._nnls.solvers.problem import own
from nnlsfast._runtime.lanes import WIDTH
from nnlsfast._runtime.language import inlined, internal

_DECADE = math.log(10)
_LEAST = -30 * _DECADE
_MOST = 12 * _DECADE
_GRID_START = -14 * _DECADE
_GRID_STEP = _DECADE / 4
_GRID_POINTS = 61
_TOLERANCE = 1e-8  # of the squared residual
_NEWTON_STEPS = 60
_LONGEST_STEP = 3 * _DECADE
_HALVINGS = 6
_SHORTEST_CHORD = 1e-3  # of an L-curve: shorter ones lie where it has come to its end


@internal
def unit_of(fit: Fit, is_poisson: bool) -> float:
    A = fit.batch.A[fit.batch.which[0]]
    least = poisson.least_count(fit)
    data = penalty = 0.0
    for i in range(len(A)):
        weight = poisson.typical_weight(fit, is_poisson, i, least) if i < fit.batch.data_rows else 1.0
        square = dot(A[i], A[i]) if weight > 0 else 0.0
        for j in range(A.shape[1] // WIDTH * WIDTH, A.shape[1] if weight > 0 else 0):
            square += A[i, j] * A[i, j]
        data, penalty = (data + weight * square, penalty) if i < fit.batch.data_rows else (data, penalty + square)
    return (data / (penalty / A.shape[1]) if penalty > 0 else data) or 1.0


@internal
def choose(k: int, fit: Fit, model: Model, unit: float, is_warm: bool) -> None:
    """Solve problem `k` at the ridge that suits it, and give the model that ridge and its mark."""
    least = _at(fit, model, 0.0, is_warm)
    u = -math.inf
    samples = 0
    for i in range(fit.batch.data_rows):
        samples += fit.vectors[ROOTS, i] != 0
    if is_solved(least) and model.rule in (CROSS_VALIDATION, CORNER):
        u = _corner(fit, model, unit) if model.rule == CORNER else _cross_validate(fit, model, unit, samples)
        _at(fit, model, unit * math.exp(u), True)
    elif is_solved(least):
        is_relative = model.rule == CHI_SQUARE
        wanted = math.sqrt(model.factor) * least if is_relative else own(model.noise, k) * math.sqrt(samples)
        is_met = least == wanted
        if least < wanted:
            u, is_met = _reach(fit, model, unit, least, wanted)
        model.marks[k] = MET if is_met else UNMET
    model.ridges[k] = unit * math.exp(u)


@internal
def _at(fit: Fit, model: Model, ridge: float, is_warm: bool) -> float:
    """The norm of the residual at that ridge."""
    for j in range(fit.batch.ridge.shape[1]):
        fit.batch.ridge[0, j] = ridge
    for i in range(padded(fit.batch.data_rows), fit.batch.A.shape[1]):
        weigh(fit, i, math.sqrt(ridge))
    return poisson.solve(fit, model.is_poisson, is_warm)


@internal
def _length(fit: Fit) -> float:
    """Of what the ridge multiplies."""
    first = padded(fit.batch.data_rows)
    stop = fit.batch.A.shape[1]
    square = 0.0
    multiply(fit, first, stop)
    for i in range(first, stop):
        square += fit.vectors[PRODUCT, i] ** 2
    for j in range(fit.batch.ridge.shape[1]):
        square += fit.batch.X[0, j] ** 2
    return math.sqrt(square)


@inlined
def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


@internal
def _reach(fit: Fit, model: Model, unit: float, least: float, wanted: float) -> tuple[float, bool]:
    """Newton's method on the log of the squared residual's growth, within a bracket. Return `u`, and if it is met."""
    floor = (least / wanted) ** 2
    low = _LEAST
    high = math.inf
    # No ridge below a tenth of this can move the residual so far.
    u = min(max(_log(10 * (1 - floor)) + 2 * (_log(wanted) - _log(_length(fit))) - _log(unit), _LEAST), 0.0)
    for count in range(1, _NEWTON_STEPS + 1):
        square = (_at(fit, model, unit * math.exp(u), True) / wanted) ** 2
        low, high = (u, high) if square < 1 else (low, u)
        is_met = not abs(square - 1) > _TOLERANCE
        if is_met or low >= _MOST or high - low <= 1e-12 or count == _NEWTON_STEPS:
            return u, is_met
        slope = square * fit.responses[0, 0]
        step = math.copysign(math.inf, 1 - square)
        if square > floor and slope > 0:
            step = _log((1 - floor) / (square - floor)) * (square - floor) / slope
        u = min(u + min(max(step, -_LONGEST_STEP), _LONGEST_STEP), _MOST)
        u = u if low < u < high else (low + high) / 2
    return u, False


@internal
def _cross_validate(fit: Fit, model: Model, unit: float, samples: int) -> float:
    """The least of `|Ax - b| / (samples - degrees of freedom)` (Golub, Heath and Wahba 1979): on a grid, then near."""
    best = _GRID_START
    lowest = math.inf
    centre = 0.0
    step = _GRID_STEP
    for count in range(_GRID_POINTS + 2 * _HALVINGS):
        u = _GRID_START + count * _GRID_STEP
        if count >= _GRID_POINTS and (count - _GRID_POINTS) % 2:
            u = centre + step
        elif count >= _GRID_POINTS:
            centre = best
            step = step / 2
            u = centre - step
        norm = _at(fit, model, unit * math.exp(u), True)
        left = samples - fit.responses[0, 1]
        if is_solved(norm) and left > 0 and norm / left < lowest:
            best = u
            lowest = norm / left
    return best


@internal
def _corner(fit: Fit, model: Model, unit: float) -> float:
    """The greatest curvature of the circle through three neighbours on the grid, placed by a parabola."""
    x = y = dx = dy = last = left = middle = right = 0.0
    top = -1
    for count in range(_GRID_POINTS):
        new_x = _log(_at(fit, model, unit * math.exp(_GRID_START + count * _GRID_STEP), True))
        new_y = _log(_length(fit))
        bend = _bend(dx, dy, new_x - x, new_y - y) if count > 1 else 0.0
        right = bend if top == count - 2 else right
        if bend > middle:
            top = count - 1
            left = last
            middle = bend
            right = 0.0
        dx, dy = new_x - x, new_y - y
        x, y = new_x, new_y
        last = bend
    if top < 0:
        return -math.inf
    return _GRID_START + _GRID_STEP * (top + min(max((left - right) / (2 * (left + right - 2 * middle)), -0.5), 0.5))


@inlined
def _bend(ax: float, ay: float, bx: float, by: float) -> float:
    """The curvature of the circle through the ends of two chords."""
    across = math.hypot(ax + bx, ay + by)
    lengths = math.hypot(ax, ay) * math.hypot(bx, by) * across
    return 2 * (ax * by - ay * bx) / lengths if across > _SHORTEST_CHORD and 0 < lengths < math.inf else 0.0
