"""The default method: a penalised fit whose regularisation weights maximise the local Bayesian evidence.

The unknown `u` gives the scene as `x = σ (u + κ u² / 4)`. For photon noise this is Anscombe's (1948) transform, in
which the noise has unit variance, and constant noise is its limit of small `κ`. The method minimises the misfit
plus the penalty of `smoothness` above the local floor of `floor`, and renews that penalty's weights every few steps.
The steps are those of L-BFGS (Liu and Nocedal 1989) with one pair, a diagonal preconditioner and a projection.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from nnlsfast._backend.kernel import Operand, Real, Vector, at, formula, kernel, larger, near
from nnlsfast._backend.scalars import Scalar
from nnlsfast._deconvolve.default.smoothness import PenaltyOperand, Smoothness, curvature_at, penalty_at
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import INT, OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import MAX_BACKTRACKS, SUFFICIENT_DECREASE, share_to_keep
from nnlsfast._solve.methods.protocol import Iterations, Method
from nnlsfast._terms.noise import Noise
from nnlsfast._terms.split import STORES_U

# In the solver's units: `σ`, `κ`, and `σ` over the misfit that stands for one unit of log-likelihood.
Scales = tuple[Real, Real, Real]
# Then the preconditioner, the last step, the last gradient and the floor.
Point = tuple[PenaltyOperand, Scales, Vector, Vector, Vector, Vector]

STEPS_PER_UPDATE = 5  # between two updates of the weights, which change slowly
_DATA_CURVATURE = 0.4  # of the misfit, in the preconditioner: blur lowers it from 1 at most frequencies
_LEAST_SEEN = 1e-3  # of the largest sensitivity, which keeps that curvature above 0 beyond the frame
_MIN_BEND = 0.4  # the least `κ`, so that bright light converges under constant noise too
_POINT_TYPES = (
    [((VECTOR, (VECTOR,) * axes, (INT,) * axes, INT, REAL),) for axes in (1, 2, 3)],
    (REAL, REAL, REAL),
    VECTOR,
    VECTOR,
    VECTOR,
    VECTOR,
)


@formula
def _in_u(i: int, gradient: Real, point: Point) -> tuple[Real, Real]:
    """The gradient with respect to `u`, and the preconditioner, which is 0 for an unknown that the bound holds."""
    (u, _, _, margin, _), (_, bend, to_likelihood), preconditioner, _, _, floor = point
    real = type(bend)
    own, h = near(u, i + margin), preconditioner[i]
    is_free = (own > floor[i]) | (gradient < 0)
    return gradient * to_likelihood * (real(1) + real(0.5) * bend * own), (h if is_free else real(0))


@formula
def _add_penalty(i: int, gradient: Vector, point: Point, sign: Real) -> tuple[Real, Real]:
    """Add its gradient with respect to `x`, or subtract it. Return what `penalty_at` does."""
    penalty, (_, bend, to_likelihood), _, _, _, _ = point
    real = type(bend)
    value, derivative = penalty_at(i, penalty)
    slope = real(1) + real(0.5) * bend * near(penalty[0], i + penalty[3])
    gradient[i] += sign * derivative / (to_likelihood * slope)
    return value, derivative


@formula
def _products(i: int, gradient: Vector, point: Point) -> tuple[Real, Real, Real, Real]:
    """For L-BFGS: of the last step `s`, the gradient `g` and its change `t`."""
    _, _, _, s, last, _ = point
    g, h = _in_u(i, gradient[i], point)
    t = g - last[i]
    return s[i] * (g if h > 0 else type(g)(0)), s[i] * t, t * h * g, t * h * t


@takes(VECTOR, _POINT_TYPES)
@kernel(sums=5)
def _measure(i: int, gradient: Vector, point: Point) -> tuple[Real, ...]:
    value, _ = _add_penalty(i, gradient, point, type(gradient[i])(1))
    return (value, *_products(i, gradient, point))


@takes(VECTOR, _POINT_TYPES)
@kernel()
def _drop_weights(i: int, gradient: Vector, point: Point) -> None:
    """The penalty leaves the last gradient too, so that new weights do not count as a change of the gradient."""
    point[4][i] -= _add_penalty(i, gradient, point, type(gradient[i])(-1))[1]


@takes(VECTOR, _POINT_TYPES, VECTOR)
@kernel(sums=5)
def _take_weights(i: int, gradient: Vector, point: Point, curvature: Vector) -> tuple[Real, ...]:
    """As `_measure`, after `_drop_weights`. `curvature` is that of the misfit."""
    penalty, _, preconditioner, _, last, _ = point
    real = type(gradient[i])
    preconditioner[i] = real(1) / (curvature[i] + curvature_at(i, penalty))
    value, derivative = _add_penalty(i, gradient, point, real(1))
    last[i] += derivative
    return (value, *_products(i, gradient, point))


@formula
def _move(i: int, x: Vector, point: Point, change: Real) -> Real:
    """Change `u` as far as its bound allows, and return by how much."""
    (u, _, _, margin, _), (sigma, bend, _), _, _, _, floor = point
    real = type(sigma)
    before = near(u, i + margin)
    u[i + margin] = new = larger(floor[i], before + change)
    x[i] = sigma * new * (real(1) + real(0.25) * bend * new)
    return new - before


@takes(VECTOR, VECTOR, _POINT_TYPES, VECTOR, REAL, REAL, REAL)
@kernel(sums=2)
def _step(
    i: int, x: Vector, gradient: Vector, point: Point, curvature: Vector, scale: Real, a: Real, b: Real
) -> tuple[Real, Real]:
    """Return the slope along the step, and its squared length in units of the noise, as far as the data see it."""
    g, h = _in_u(i, gradient[i], point)
    _, _, _, s, last, _ = point
    move = _move(i, x, point, -scale * h * (g - a * (g - last[i])) - b * s[i] if h > 0 else type(a)(0))
    s[i] = move
    last[i] = g
    return g * move, curvature[i] * move * move


@takes(VECTOR, _POINT_TYPES, REAL)
@kernel()
def _shorten(i: int, x: Vector, point: Point, keep: Real) -> None:
    s = point[3]
    s[i] += _move(i, x, point, (keep - type(keep)(1)) * s[i])


@formula
def _root(light: Real, bend: Real) -> Real:
    """The `u` of so much light, in units of `σ`."""
    real = type(bend)
    return real(2) * light / (real(1) + real(math.sqrt(real(1) + bend * light)))


@takes(VECTOR, VECTOR, VECTOR, VECTOR, OPERAND, (REAL, REAL, REAL), REAL, REAL)
@kernel()
def _start(
    i: int, u: Vector, curve: Vector, floor: Vector, x: Vector, seen: Operand, scales: Any, growth: Real, unit: Real
) -> None:
    """`x` is the data's local mean. The curvature there stays, so a peak moves faster as it grows, as in RL."""
    real = type(unit)
    light = x[i] / scales[0]
    bend = scales[1]
    floor[i] = _root(floor[i] / scales[0], bend)
    u[i] = larger(floor[i], _root(light, bend))
    curve[i] = unit * (at(seen, i) + real(_LEAST_SEEN)) * (real(1) + bend * light) / (real(1) + growth * light)


@dataclass
class Problem:
    """What the method must know beyond the data term, and what it leaves behind."""

    noise: Noise  # of the data where `x = 0`
    misfit_unit: float  # the misfit that stands for one unit of log-likelihood
    coverage: float  # `Aᵀw` in a typical pixel
    smoothing: float
    floor: Vector  # under `x`; the method overwrites it with that under `u`
    weight: float = 0.0  # the mean of the weights that it chose last
    freedom: float = 0.0  # the degrees of freedom for each pixel that the data determine at those weights
    gain: float = 0.0  # in log-posterior for each pixel, since those weights were chosen
    path: float = 0.0  # how far the picture has moved, in units of the noise: the sum of the steps' lengths


def iterate(f: Iterate, *, problem: Problem) -> Iterations:
    run = f.run
    real = cast(Any, f.backend.dtype.type)
    term = f.objective.term
    noise = problem.noise
    growth = noise.gain / noise.sigma
    misfit_unit = problem.misfit_unit / term.value_unit
    sigma = noise.sigma / f.scaling.x_unit
    scales = real(sigma), real(max(growth, _MIN_BEND)), real(sigma / misfit_unit)
    smoothness = Smoothness(f)
    psf = cast(Blur, f.objective.operator).psf
    curvature = f.scaling.part if f.scaling.stored == STORES_U else f.vector()  # this method splits no gradient
    point = smoothness.operand, scales, smoothness.spare, f.vector(), f.vector(), problem.floor

    def step(*factors: Scalar) -> Sequence[Scalar]:
        slope, square = run(_step, f.x, f.gradient, point, curvature, *factors)
        f.evaluate()
        return slope, square, *run(_measure, f.gradient, point)

    take_step = f.compiled(step, advances=False)
    renew = f.backend.compiled(smoothness.renew)
    drop_weights = f.backend.compiled(lambda: run(_drop_weights, f.gradient, point))
    take_weights = f.backend.compiled(lambda: run(_take_weights, f.gradient, point, curvature))
    unit = _DATA_CURVATURE * term.weight_unit / problem.coverage
    run(_start, smoothness.u, curvature, problem.floor, f.x, f.scaling.seen, scales, growth, unit)
    run(_shorten, f.x, point, 1.0)  # which makes `x` from `u`
    f.evaluate()
    for nit in itertools.count():
        yield None
        if nit % STEPS_PER_UPDATE == 0:
            if nit:
                drop_weights()
            # The start is blurred, so it has only a share of the scene's roughness.
            sharpening = 1.0 if nit else 1 / float((psf**2).sum())
            problem.weight, problem.freedom = renew(problem.smoothing, sharpening)
            penalty, sg, st, tg, tt = take_weights()
            at_update = f.value / misfit_unit + penalty / 2
        # The two-loop recursion, on scalar products alone.
        scale, a = (st / tt, sg / st) if st > 0 and tt > 0 else (1.0, 0.0)
        b = a - (tg - a * tt) / tt if a else 0.0
        before = f.value / misfit_unit + penalty / 2
        slope, square, penalty, sg, st, tg, tt = take_step(scale, a, b)
        length = math.sqrt(square)
        for _ in range(MAX_BACKTRACKS):
            rise = f.value / misfit_unit + penalty / 2 - before
            if rise <= SUFFICIENT_DECREASE * min(slope, 0.0) + f.backend.eps * abs(before) or not slope:
                break
            keep = share_to_keep(slope, rise)
            run(_shorten, f.x, point, keep)
            f.evaluate()
            penalty, sg, st, tg, tt = run(_measure, f.gradient, point)
            slope = keep * slope
            length = keep * length
        problem.path += length
        problem.gain = (at_update - f.value / misfit_unit - penalty / 2) / term.count


# It is not among `methods`, because `solve` knows no noise level.
DEFAULT = Method(
    "auto",
    "Penalised maximum likelihood for a non-negative scene, with smoothing weights from the local Bayesian evidence",
    "Anscombe 1948, Biometrika 35, 246; MacKay 1992, Neural Computation 4, 415; "
    "Liu and Nocedal 1989, Mathematical Programming 45, 503",
    iterate,
    noise=("gaussian", "poisson"),
    bounds=False,
    signed_operator=False,
    _back_projects=True,
    _scaled=True,
)
