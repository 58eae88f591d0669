"""Directions that several families share. Each function writes a line's direction and prepares the line."""

import math

from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, formula, kernel
from nnlsfast._backend.scalars import ratio
from nnlsfast._runtime.patterns import BOUNDS, INT, OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import Line
from nnlsfast._terms.split import scaling


@takes(VECTOR, VECTOR, VECTOR, REAL, BOUNDS, OPERAND, INT, REAL, REAL)
@kernel(sums=1)
def _to_projection(
    i: int,
    p: Vector,
    x: Vector,
    g: Vector,
    alpha: Real,
    lower: Operand,
    upper: Operand,
    part: Operand,
    stored: int,
    limit: Real,
    reach: Real,
) -> tuple[Real]:
    move = -alpha * scaling(x[i], g[i], at(part, i), stored, limit) * g[i]
    move = clip(move, reach * (at(lower, i) - x[i]), at(upper, i) - x[i])
    p[i] = move
    return (g[i] * move,)


def to_projection(f: Iterate, line: Line, alpha: float, limit: float = 1.0, reach: float = 1.0) -> None:
    """`P(x - α D g) - x`. A `limit` of 1 on the scaling makes `D` the identity.

    With `reach` below 1, an unknown goes at most that fraction of the way to its lower bound.
    """
    (slope,) = f.run(_to_projection, line.direction, f.x, f.gradient, alpha, f.lower, f.upper, *f.split(), limit, reach)
    f.prepare(line, slope)


@formula
def is_binding(x: Real, g: Real, lower: Real, upper: Real) -> bool:
    """Whether an unknown is at a bound that its gradient presses it against."""
    return (x <= lower and g >= 0) or (x >= upper and g <= 0)


@takes(VECTOR, VECTOR, VECTOR, BOUNDS)
@kernel()
def mark_unbound(i: int, free: Vector, x: Vector, g: Vector, lower: Operand, upper: Operand) -> None:
    free[i] = not is_binding(x[i], g[i], at(lower, i), at(upper, i))


@takes(VECTOR, VECTOR, OPERAND, REAL)
@kernel(sums=1)
def _conjugate(i: int, p: Vector, g: Vector, free: Operand, beta: Real) -> tuple[Real]:
    p[i] = beta * p[i] - at(free, i) * g[i]
    return (g[i] * p[i],)


def conjugate(f: Iterate, line: Line, free: Operand, beta: float = 0.0) -> None:
    """The negative gradient in the `free` unknowns, plus `beta` times the line's last direction."""
    f.prepare(line, *f.run(_conjugate, line.direction, f.gradient, free, beta))


@takes(VECTOR, VECTOR, VECTOR, BOUNDS)
@kernel(sums=1, maxima=1)
def _nearest_bound(i: int, p: Vector, x: Vector, g: Vector, lower: Operand, upper: Operand) -> tuple[Real, Real]:
    gap = (at(lower, i) if p[i] < 0 else at(upper, i)) - x[i]
    return g[i] * p[i], (abs(p[i] / gap) if p[i] != 0 else p[i])


def slope_and_longest_step(f: Iterate, line: Line) -> tuple[float, float]:
    """The slope along a direction, and the largest feasible step (Lantéri et al. 2001, eq. 2.7)."""
    slope, rate = f.run(_nearest_bound, line.direction, f.x, f.gradient, f.lower, f.upper)
    return slope, ratio(1.0, rate, math.inf)
