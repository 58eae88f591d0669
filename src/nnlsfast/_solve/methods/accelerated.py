"""Projected gradient steps with Nesterov's momentum."""

import math

from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, kernel
from nnlsfast._runtime.patterns import BOUNDS, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.methods.protocol import Iterations


@takes(VECTOR, VECTOR, VECTOR, REAL, REAL, BOUNDS)
@kernel()
def _extrapolate(
    i: int, x: Vector, g: Vector, last: Vector, step: Real, momentum: Real, lower: Operand, upper: Operand
) -> None:
    descended = x[i] - step * g[i]
    x[i] = clip(descended + momentum * (descended - last[i]), at(lower, i), at(upper, i))
    last[i] = descended


def fista(f: Iterate) -> Iterations:
    """Beck and Teboulle 2009, eqs. 4.1-4.3.

    The gradient of a quadratic is linear, so the step from the extrapolated point is the extrapolated step.
    """
    step = 1 / f.lipschitz()
    last = f.vector()
    t, momentum = 1.0, 0.0
    while True:
        f.evaluate()
        yield None
        f.run(_extrapolate, f.x, f.gradient, last, step, momentum, f.lower, f.upper)
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        momentum = (before - 1) / t
