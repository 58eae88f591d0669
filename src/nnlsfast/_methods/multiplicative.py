"""ISRA and Richardson-Lucy: `x ← x (U / V)ⁿ` for the split gradient `V - U` (Lantéri et al. 2001, eq. A.9)."""

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, at, formula, kernel, larger
from nnlsfast._methods.interior import step_inside
from nnlsfast._methods.protocol import Iterations
from nnlsfast._objective import Line, Objective
from nnlsfast._terms.split import TINY, positive_part

# `U / V` is known to about a rounding error only, and an exact zero would stay zero for ever.
_LEAST_FACTOR = 2.0**-20


@formula
def _growth(g: Real, part: Real, stored: int, exponent: Real) -> Real:
    """`(U / V)ⁿ - 1`."""
    real = type(g)
    least = real(_LEAST_FACTOR - 1)
    growth = larger(least, -g / positive_part(g, part, stored))
    if exponent == 2:
        return larger(least, growth * (growth + real(2)))
    return growth if exponent == 1 else larger(least, real((real(1) + growth) ** exponent) - real(1))


@kernel()
def _multiply(i: int, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real) -> None:
    """Positive values stop short of underflow, from which they could not return."""
    if x[i] > 0:
        x[i] = larger(type(x[i])(TINY), x[i] + x[i] * _growth(g[i], at(part, i), stored, exponent))


@kernel(sums=1)
def _direction(
    i: int, p: Vector, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real
) -> tuple[Real]:
    move = x[i] * _growth(g[i], at(part, i), stored, exponent)
    p[i] = move if x[i] + move > type(move)(TINY) else type(move)(0)
    return (g[i] * p[i],)


def multiplicative(
    f: Objective, *, exponent: float = 1.0, relaxed: bool = False, conserve_flux: bool = False
) -> Iterations:
    # For least squares a step along a line can take one product with `AᵀA`, where evaluating takes two.
    line = f.line() if relaxed or f.problem.term.quadratic else None
    (flux,) = f.run(vectors.dot, f.x, 1.0, 1.0)
    f.evaluate()
    while True:
        yield None
        if line is None:
            f.run(_multiply, f.x, f.gradient, *f.split(), exponent)
        else:
            _step_along(f, line, exponent, relaxed)
        if conserve_flux:  # section 5, remark 3
            f.run(vectors.multiply, f.x, flux / (f.run(vectors.dot, f.x, 1.0, 1.0)[0] or 1.0))
        if line is None or conserve_flux:
            f.evaluate()


def _step_along(f: Objective, line: Line, exponent: float, relaxed: bool) -> None:
    """Eq. A.5."""
    (slope,) = f.run(_direction, line.direction, f.x, f.gradient, *f.split(), exponent)
    f.aim(line, slope)
    if relaxed:
        step_inside(f, line, at_least=1.0)
    else:
        f.advance(line, 1.0)
