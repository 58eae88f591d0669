"""The default method: a penalised fit whose regularisation weights maximise the local Bayesian evidence.

The unknown `u` gives the scene as `x = σ (u + κ u² / 4)`. For photon noise this is Anscombe's (1948) transform, in
which the noise has unit variance, and constant noise is its limit of small `κ`. The method minimises the misfit
plus the penalty of `smoothness` over `u >= 0`, and renews that penalty's weights every few steps. The steps are those
of L-BFGS (Liu and Nocedal 1989) with one pair, a diagonal preconditioner and a projection.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

from nnlsfast import _constants as tuned
from nnlsfast._backend.kernel import Operand, Real, Vector, at, formula, kernel, larger, near
from nnlsfast._backend.scalars import Scalar
from nnlsfast._deconvolve.smoothness import PenaltyOperand, Smoothness, penalty_at
from nnlsfast._operators.blur import Blur
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import MAX_BACKTRACKS, SUFFICIENT_DECREASE
from nnlsfast._solve.methods.protocol import Iterations
from nnlsfast._terms.noise import Noise
from nnlsfast._terms.split import STORES_U

# In the solver's units: `σ`, `κ`, and the misfit that stands for one unit of log-likelihood.
Scales = tuple[Real, Real, Real]
Point = tuple[PenaltyOperand, Scales, Vector, Vector, Vector]  # then the misfit's curvature, the last step and gradient


@formula
def _in_u(i: int, gradient: Real, point: Point) -> tuple[Real, Real]:
    """The gradient with respect to `u`, and the preconditioner, which is 0 for an unknown that the bound holds."""
    (u, weights, strides, margin, _), (sigma, bend, misfit_unit), curvature, _, _ = point
    real, j, total = type(sigma), i + margin, curvature[i]
    for axis in range(len(strides)):
        w, a = weights[axis], strides[axis]
        total += real(4) * near(w, j) + real(2) * (near(w, j - a) + near(w, j + a))
    h = real(1) / total if near(u, j) > 0 or gradient < 0 else real(0)
    return gradient * (sigma / misfit_unit) * (real(1) + real(0.5) * bend * near(u, j)), h


@kernel(sums=5)
def _measure(i: int, gradient: Vector, point: Point, sign: Real, carry: Real) -> tuple[Real, ...]:
    """Add or subtract the penalty's gradient, and return the sums for L-BFGS. `carry` updates the last gradient too."""
    penalty, (sigma, bend, misfit_unit), _, s, last = point
    real, (value, derivative) = type(sign), penalty_at(i, penalty)
    slope = real(1) + real(0.5) * bend * near(penalty[0], i + penalty[3])
    total, before = gradient[i] + sign * (misfit_unit / sigma) * derivative / slope, last[i] + carry * derivative
    g, h = _in_u(i, total, point)
    gradient[i], t = total, g - before
    if carry:
        last[i] = before
    return value, s[i] * (g if h > 0 else real(0)), s[i] * t, t * h * g, t * h * t


@formula
def _move(i: int, x: Vector, point: Point, change: Real) -> Real:
    """Change `u` as far as its bound allows, and return by how much."""
    (u, _, _, margin, _), (sigma, bend, _), _, _, _ = point
    real, before = type(sigma), near(u, i + margin)
    u[i + margin] = new = larger(real(0), before + change)
    x[i] = sigma * new * (real(1) + real(0.25) * bend * new)
    return new - before


@kernel(sums=1)
def _step(i: int, x: Vector, gradient: Vector, point: Point, scale: Real, a: Real, b: Real) -> tuple[Real]:
    (g, h), s, last = _in_u(i, gradient[i], point), point[3], point[4]
    move = _move(i, x, point, -scale * h * (g - a * (g - last[i])) - b * s[i] if h > 0 else type(a)(0))
    s[i], last[i] = move, g
    return (g * move,)


@kernel()
def _shorten(i: int, x: Vector, point: Point, keep: Real) -> None:
    s = point[3]
    s[i] += _move(i, x, point, (keep - type(keep)(1)) * s[i])


@kernel()
def _start(i: int, u: Vector, curve: Vector, x: Vector, seen: Operand, scales: Any, growth: Real, unit: Real) -> None:
    """`x` is the data's local mean. The curvature there stays, so a peak moves faster as it grows, as in RL."""
    real, light, bend = type(unit), x[i] / scales[0], scales[1]
    u[i] = real(2) * light / (real(1) + real(math.sqrt(real(1) + bend * light)))
    curve[i] = unit * (at(seen, i) + real(tuned.HOLD_BELOW)) * (real(1) + bend * light) / (real(1) + growth * light)


class Evidence:
    """The method, for data of this `noise` at `x = 0`. `weight` is the mean of the weights that it chose last.

    `misfit_unit` is the misfit that stands for one unit of log-likelihood, and `coverage` is `Aᵀw` in a typical pixel.
    """

    def __init__(self, noise: Noise, misfit_unit: float, coverage: float, smoothing: float) -> None:
        self._noise, self._misfit_unit, self._coverage, self._smoothing = noise, misfit_unit, coverage, smoothing
        self.weight = 0.0

    def __call__(self, f: Iterate) -> Iterations:
        run, real, term, noise = f.run, cast(Any, f.backend.dtype.type), f.objective.term, self._noise
        growth, misfit_unit = noise.gain / noise.sigma, self._misfit_unit / term.value_unit
        scales = real(noise.sigma / f.scaling.x_unit), real(max(growth, tuned.MIN_BEND)), real(misfit_unit)
        smoothness, psf = Smoothness(f), cast(Blur, f.objective.operator).psf
        curvature = f.scaling.part if f.scaling.stored == STORES_U else f.vector()  # this method splits no gradient
        point = smoothness.operand, scales, curvature, f.vector(), f.vector()

        def measure(sign: Scalar = 1.0, carry: Scalar = 0.0) -> Sequence[Scalar]:
            return run(_measure, f.gradient, point, sign, carry)

        def step(*factors: Scalar) -> Sequence[Scalar]:
            (slope,) = run(_step, f.x, f.gradient, point, *factors)
            f.evaluate()
            return slope, *measure()

        take_step, misfit = f.compiled(step, advances=False), math.inf
        renew, measure_again = f.backend.compiled(smoothness.renew), f.backend.compiled(measure)
        unit = tuned.DATA_CURVATURE * term.weight_unit / self._coverage
        run(_start, smoothness.u, curvature, f.x, f.scaling.seen, scales, growth, unit)
        run(_shorten, f.x, point, 1.0)  # which makes `x` from `u`
        f.evaluate()
        for nit in itertools.count():
            yield None
            if nit % tuned.STEPS_PER_UPDATE == 0:
                if nit:
                    measure_again(-1.0, -1.0)
                # A misfit that is heading for more than the noise shows an error in the PSF.
                misfit, earlier = max(2 * f.value / misfit_unit / term.count, 1.0), misfit
                excess_misfit = min(max(misfit * min(misfit / earlier, 1.0), 1.0) ** 2, tuned.MAX_EXCESS_MISFIT)
                # The start is blurred, so it has only a share of the scene's roughness.
                sharpening = 1.0 if nit else 1 / float((psf**2).sum())
                (self.weight,) = renew(self._smoothing, self._smoothing * excess_misfit**2, sharpening)
                penalty, sg, st, tg, tt = measure_again(1.0, 1.0)
            # The two-loop recursion, on scalar products alone.
            scale, a = (st / tt, sg / st) if st > 0 and tt > 0 else (1.0, 0.0)
            b = a - (tg - a * tt) / tt if a else 0.0
            before = f.value / misfit_unit + penalty / 2
            slope, penalty, sg, st, tg, tt = take_step(scale, a, b)
            for _ in range(MAX_BACKTRACKS):
                rise = f.value / misfit_unit + penalty / 2 - before
                if rise <= SUFFICIENT_DECREASE * min(slope, 0.0) + f.backend.eps * abs(before) or not slope:
                    break
                keep = max(0.1, min(-slope / (2 * (rise - slope)), 0.5)) if slope < 0 else 0.0  # a parabola's minimum
                run(_shorten, f.x, point, keep)
                f.evaluate()
                (penalty, sg, st, tg, tt), slope = measure(), keep * slope
