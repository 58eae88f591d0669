"""ISRA and Richardson-Lucy: `x ← x (U / V)ⁿ` for the split gradient `V - U` (Lantéri et al. 2001, A.9)."""

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, formula, kernel, larger
from nnlsfast._backend.scalars import ratio
from nnlsfast._runtime.patterns import BOUNDS, INT, OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.methods.directions import is_binding
from nnlsfast._solve.methods.interior import step_inside
from nnlsfast._solve.methods.protocol import Iterations, repeated
from nnlsfast._terms.split import STORES_U, TINY, positive_part

Box = tuple[Operand, Operand]  # the bounds

# `U / V` is known to about a rounding error only, and an exact zero would stay zero for ever.
_MIN_GROWTH = 2.0**-20 - 1
_EXPONENT_TYPES = [(INT,), (REAL,)]


@formula
def _growth(g: Real, part: Real, stored: int, exponent: Real, gain: Real) -> Real:
    """`(1 + gain) (U / V)ⁿ - 1`."""
    real = type(g)
    # For least squares `V` is found as `g + U`, which where the data are dark is only the transform's rounding.
    rounding = real(1e-6) if real(1) + real(1e-9) == real(1) else real(1e-15)
    floor = rounding if stored == STORES_U else real(0)
    growth = larger(real(_MIN_GROWTH), -g / larger(floor, positive_part(g, part, stored)))
    if isinstance(exponent, int):  # 1 or 2, compiled apart since a call to `pow` does not vectorise
        growth = growth * (growth + real(2)) if exponent == 2 else growth
    else:
        growth = real((real(1) + growth) ** exponent) - real(1)
    return larger(real(_MIN_GROWTH), growth + gain * (real(1) + growth))


@formula
def _moved(i: int, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real, gain: Real) -> Real:
    return x[i] * _growth(g[i], at(part, i), stored, exponent, gain)


@takes(VECTOR, VECTOR, OPERAND, INT, _EXPONENT_TYPES, (BOUNDS,), REAL)
@kernel()
def _multiply(i: int, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real, box: Box, gain: Real) -> None:
    """Positive values stop short of underflow, from which they could not return."""
    grown = larger(type(gain)(TINY), x[i] + _moved(i, x, g, part, stored, exponent, gain))
    x[i] = clip(grown, at(box[0], i), at(box[1], i)) if x[i] > 0 and at(part, i) > 0 else x[i]


@takes(VECTOR, VECTOR, VECTOR, OPERAND, INT, _EXPONENT_TYPES, (BOUNDS,), REAL)
@kernel(sums=1)
def _direction(
    i: int, p: Vector, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real, box: Box, gain: Real
) -> tuple[Real]:
    move = clip(_moved(i, x, g, part, stored, exponent, gain), at(box[0], i) - x[i], at(box[1], i) - x[i])
    p[i] = move if x[i] + move > type(move)(TINY) and at(part, i) > 0 else type(move)(0)
    return (g[i] * p[i],)


@takes(VECTOR, VECTOR, OPERAND, INT, _EXPONENT_TYPES, (BOUNDS,))
@kernel(sums=2)
def _flux_gap(i: int, x: Vector, g: Vector, part: Operand, stored: int, exponent: Real, box: Box) -> tuple[Real, Real]:
    """The flux `Vᵀx` that a step with the exponent falls short of a plain one by, and the flux it gives."""
    real = type(x[i])
    is_held = is_binding(x[i], g[i], at(box[0], i), at(box[1], i))
    flux = real(0) if is_held else x[i] * positive_part(g[i], at(part, i), stored)
    plain, raised = (
        _growth(g[i], at(part, i), stored, 1, real(0)),
        _growth(g[i], at(part, i), stored, exponent, real(0)),
    )
    return flux * (plain - raised), flux * (real(1) + raised)


def multiplicative(
    f: Iterate, *, exponent: float = 1.0, relaxed: bool = False, conserve_flux: bool = False
) -> Iterations:
    """The relaxed form is eq. A.5, with a line search.

    Without the search, an exponent of 2 turns `c x` into `x / c` and back for ever. The paper normalises the
    flux (section 5, remark 3); here each step gets the flux of a plain one, which moves no fixed point.

    Each step minimises a bound on the objective that is separable, so clipping it to a box keeps the descent.
    """
    exponent = int(exponent) if exponent in (1, 2) else float(exponent)
    # For least squares a step along a line can take one product with `AᵀA`, where evaluating takes two.
    line = f.line() if relaxed or f.objective.term.quadratic else None
    (first_flux,) = f.run(vectors.dot, f.x, 1.0, 1.0)
    state = f.x, f.gradient, *f.split(), exponent, f.backend.in_precision((f.lower, f.upper))

    def step() -> None:
        gain = ratio(*f.run(_flux_gap, *state)) if exponent != 1 and not relaxed else 0.0
        if line is None:
            f.run(_multiply, *state, gain)
        else:
            f.prepare(line, *f.run(_direction, line.direction, *state, gain))
            if relaxed:
                step_inside(f, line, at_least=1.0)
            else:
                f.advance(line, 1.0)
        if conserve_flux:
            f.run(vectors.multiply, f.x, ratio(first_flux, f.run(vectors.dot, f.x, 1.0, 1.0)[0]))
            f.project()
        if line is None or conserve_flux:
            f.evaluate()

    return repeated(f, step, advances=not (line is None or conserve_flux))
