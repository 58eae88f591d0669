"""Methods that never project: they take the best step that stays within the bounds."""

import itertools
import math

import numpy as np
import scipy

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Product
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel
from nnlsfast._backend.scalars import maximum, minimum, ratio, where
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import BOUNDS, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import Line
from nnlsfast._solve.methods.directions import conjugate, is_binding, slope_and_longest_step
from nnlsfast._solve.methods.protocol import Iterations, repeated
from nnlsfast._terms.split import TINY

# Directions proportional to `x` cannot leave zero, so steps stop just short of it.
TO_BOUNDARY = 0.99
_RESTART = 63  # steps after which a gradient that is updated is computed afresh


def step_inside(f: Iterate, line: Line, at_least: float = 0.0) -> None:
    """Take the best step along a prepared line, within the bounds (Lantéri et al. 2001, eq. 2.9)."""
    _, longest = slope_and_longest_step(f, line)
    f.advance(line, line.minimiser(maximum(TO_BOUNDARY * longest, minimum(at_least, longest))))


@takes(VECTOR, VECTOR, VECTOR)
@kernel(sums=1)
def scaled_by_x(i: int, p: Vector, x: Vector, g: Vector) -> tuple[Real]:
    """`-x g`. A value that has all but reached zero stays there, and so stops limiting the step."""
    p[i] = -x[i] * g[i] if g[i] < 0 or x[i] > type(x[i])(TINY) else type(x[i])(0)
    return (g[i] * p[i],)


def mrnsd(f: Iterate, *, relaxed: bool = True) -> Iterations:
    """Favati et al. 2018, eq. 7, which is eq. 4.6 of Lantéri et al. 2001.

    Unless it is `relaxed`, the step is 1 for an image whose flux is 1 (their section 5, remark 3).
    """
    line = f.line()
    (flux,) = f.run(vectors.dot, f.x, 1.0, 1.0)

    def step() -> None:
        f.prepare(line, *f.run(scaled_by_x, line.direction, f.x, f.gradient))
        if relaxed:
            step_inside(f, line)
        else:
            longest = TO_BOUNDARY * slope_and_longest_step(f, line)[1]
            f.advance(line, line.armijo(step=minimum(ratio(1.0, flux), longest)))

    return repeated(f, step)


def _preconditioner(f: Iterate, tolerance: float) -> Product | None:
    """`(PPᵀ)⁻¹` for the circulant `P` that is nearest to `A`, with no singular value below `tolerance`."""
    operator = f.objective.operator
    if not isinstance(operator, Blur):
        return None
    power = np.square(np.abs(scipy.fft.rfftn(operator.psf_within_frame().astype(float))))
    inverse = scipy.fft.irfftn(1 / np.maximum(power, tolerance**2 * power.max() or 1.0), operator.frame_shape)
    inverse = inverse.reshape((1,) * (len(operator.y_shape) - inverse.ndim) + inverse.shape)
    return Blur(inverse, operator.y_shape, center=[0] * inverse.ndim, engine="fft").bind(f.backend)


@takes(VECTOR, VECTOR)
@kernel()
def _whiten(i: int, values: Vector, weights: Vector) -> None:
    values[i] *= math.sqrt(weights[i])


def pmrnsd(f: Iterate, *, tolerance: float = 0.2) -> Iterations:
    """MRNSD on `P⁻¹Ax = P⁻¹y` (Nagy and Strakoš 2000). `g` is the gradient of that problem."""
    objective = f.objective
    line, g = f.line(), f.vector()
    inverse = _preconditioner(f, tolerance)
    change, values = f.workspace.pair()

    def weigh() -> None:
        if not objective.term.uniform:
            f.run(_whiten, values, objective.term.weights)

    def back_project() -> None:
        if inverse:
            inverse.forward(values, values)
        weigh()
        objective.adjoint(values, change)

    def step() -> None:
        (descent,) = f.run(scaled_by_x, line.direction, f.x, g)
        slope, longest = slope_and_longest_step(f, line)
        f.prepare(line, slope)
        f.product_of(line, values)
        weigh()
        back_project()
        (curvature,) = f.run(vectors.dot, line.direction, change, 1.0)
        alpha = minimum(maximum(ratio(-descent, curvature), 0.0), TO_BOUNDARY * longest)
        f.run(vectors.add_scaled, g, 1.0, change, alpha)
        f.advance(line, alpha)

    for _ in (iterations := repeated(f, step)):  # which evaluates first
        f.residual(values)
        back_project()
        f.run(vectors.assign, g, change, 1.0)
        yield None
        yield from itertools.islice(iterations, _RESTART)


@takes(VECTOR, VECTOR, VECTOR, BOUNDS)
@kernel(sums=1, maxima=1)
def _face(i: int, free: Vector, x: Vector, g: Vector, lower: Operand, upper: Operand) -> tuple[Real, Real]:
    """Mark the unknowns off their bounds. Return their squared gradient, and the largest gradient off a bound."""
    zero = type(g[i])(0)
    low, high = at(lower, i), at(upper, i)
    inside = low < x[i] < high
    free[i] = inside
    return (g[i] * g[i] if inside else zero), (zero if inside or is_binding(x[i], g[i], low, high) else abs(g[i]))


@takes(VECTOR, VECTOR, VECTOR, BOUNDS, REAL)
@kernel()
def _release(i: int, free: Vector, x: Vector, g: Vector, lower: Operand, upper: Operand, steepest: Real) -> None:
    if abs(g[i]) >= steepest and not is_binding(x[i], g[i], at(lower, i), at(upper, i)):
        free[i] = 1


def rosen(f: Iterate) -> Iterations:
    """Lantéri et al. 2001, appendix B: steepest descent on a face, meeting one bound at a time.

    The paper releases a bound when the gradient on the face is zero, which rounding never allows. Here it is
    released when its own gradient exceeds the norm of that one, which is Rosen's own rule.
    """
    line, free = f.line(), f.vector()
    overshoot = 1 + 4 * f.backend.eps  # so that rounding lands on the bound, not beside it

    def step() -> None:
        on_face, steepest = f.run(_face, free, f.x, f.gradient, f.lower, f.upper)
        f.run(
            _release, free, f.x, f.gradient, f.lower, f.upper, where(steepest * steepest > on_face, steepest, math.inf)
        )
        conjugate(f, line, free)
        _, longest = slope_and_longest_step(f, line)
        f.advance(line, line.minimiser(overshoot * longest))

    return repeated(f, step)
