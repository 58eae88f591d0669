"""Limited-memory BFGS (Liu and Nocedal 1989) on `v = sqrt(x + offset)`, projected onto `x >= 0`.

In `v`, bright and faint light converge alike. The memory holds two pairs of a step `s` and the gradient's change
`t`, and the first guess at the inverse Hessian is `h = 1 / V`, for the split gradient `V - U`.
"""

import functools
import itertools
import math
from collections.abc import Sequence

from nnlsfast._backend.kernel import Operand, Real, Vector, at, formula, kernel, larger
from nnlsfast._backend.scalars import Scalar
from nnlsfast._runtime.patterns import INT, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import MAX_BACKTRACKS, SUFFICIENT_DECREASE, share_to_keep
from nnlsfast._solve.methods.protocol import Iterations
from nnlsfast._terms.split import STORES_U, positive_part

Point = tuple[Vector, Operand, int, Operand, Real]  # the gradient, the split, `Aᵀw` and the offset
Memory = tuple[Vector, ...]  # `s` and `t`, the older pair first

_UNSEEN = 1e-3  # added to `Aᵀw`, or the rounding of the gradient would move unknowns with no sensitivity far
_ROUNDINGS = 8.0  # of the objective, by which a step may seem to raise it
_ROOT_POINT_TYPES = (VECTOR, [(VECTOR, INT, VECTOR), (VECTOR, INT, REAL), (REAL, INT, REAL)], REAL)


@formula
def _in_root(i: int, x: Vector, point: Point) -> tuple[Real, Real, Real]:
    """`v`, the gradient in `v`, and `h`, which is 0 for an unknown that the bound holds."""
    g, part, stored, sensitivity, offset = point
    real = type(offset)
    v = real(math.sqrt(x[i] + offset))
    curvature = positive_part(g[i], at(part, i), stored)
    curvature += offset * (abs(at(sensitivity, i)) + real(_UNSEEN)) if stored == STORES_U else real(_UNSEEN)
    is_free = (x[i] > 0 or g[i] < 0) and at(part, i) > 0
    return v, real(2) * v * g[i], (real(0.25) / curvature if is_free else real(0))


@takes(VECTOR, _ROOT_POINT_TYPES, (VECTOR,) * 4)
@kernel(sums=10)
def _products(i: int, x: Vector, point: Point, memory: Memory) -> tuple[Real, ...]:
    """The newer `t` still holds the last gradient."""
    s1, t1, s2, t2 = memory
    _, g, h = _in_root(i, x, point)
    a = t1[i]
    b = g - t2[i]
    free = g if h > 0 else type(g)(0)
    return (
        s1[i] * free,
        s2[i] * free,
        s1[i] * a,
        s1[i] * b,
        s2[i] * b,
        a * h * g,
        b * h * g,
        a * h * a,
        a * h * b,
        b * h * b,
    )


@takes(VECTOR, _ROOT_POINT_TYPES, (VECTOR,) * 4, *(REAL,) * 5)
@kernel(sums=1)
def _step(
    i: int, x: Vector, point: Point, memory: Memory, scale: Real, a1: Real, a2: Real, b1: Real, b2: Real
) -> tuple[Real]:
    """Make the newer `t` the gradient's change. Move, and put the step and the gradient in the older pair's place."""
    s1, t1, s2, t2 = memory
    v, g, h = _in_root(i, x, point)
    real = type(v)
    t2[i] = g - t2[i]
    move = -scale * h * (g - a1 * t1[i] - a2 * t2[i]) - b1 * s1[i] - b2 * s2[i] if h > 0 else real(0)
    least = -x[i] / (v + real(math.sqrt(point[4])))
    x[i] = larger(real(0), x[i] + move * (real(2) * v + move)) if move > least else real(0)
    move = larger(least, move)
    s1[i] = move
    t1[i] = g
    return (g * move,)


@takes(VECTOR, VECTOR, REAL, REAL)
@kernel()
def _shorten(i: int, x: Vector, s: Vector, offset: Real, keep: Real) -> None:
    real = type(keep)
    back = (keep - real(1)) * s[i]
    x[i] = larger(real(0), x[i] + back * (real(2) * real(math.sqrt(x[i] + offset)) + back))
    s[i] *= keep


def lbfgs(f: Iterate, *, offset: float = 0.01) -> Iterations:
    """`offset` is in units of the data's peak."""
    memory = tuple(f.vector() for _ in range(4))
    scale = 1.0
    pairs = 0
    point = f.backend.in_precision((f.gradient, *f.split(), f.scaling.seen, float(offset)))

    def measure(memory: Memory) -> Sequence[Scalar]:
        f.evaluate()
        return f.run(_products, f.x, point, memory)

    def step(memory: Memory, *factors: Scalar) -> Sequence[Scalar]:
        return *f.run(_step, f.x, point, (*memory[2:], *memory[:2]), *factors), *measure(memory)

    def shorten(memory: Memory, keep: Scalar) -> Sequence[Scalar]:
        f.run(_shorten, f.x, memory[2], point[-1], keep)
        return measure(memory)

    # The two pairs change places at every step.
    turns = [
        [f.compiled(functools.partial(action, order), advances=False) for action in (step, shorten)]
        for order in ((*memory[2:], *memory[:2]), memory)
    ]
    products = measure(memory)
    for take_step, take_back in itertools.cycle(turns):
        yield None
        # The two-loop recursion, on scalar products alone.
        s1g, s2g, s1t1, s1t2, s2t2, t1g, t2g, t1t1, t1t2, t2t2 = products
        pairs = pairs if s2t2 > 0 and t2t2 > 0 else 0
        rho1, rho2 = (1 / st if pairs > k and st > 0 else 0.0 for k, st in ((1, s1t1), (0, s2t2)))
        scale = s2t2 / t2t2 if pairs else 1.0
        a2 = rho2 * s2g
        a1 = rho1 * (s1g - a2 * s1t2)
        b1 = a1 - rho1 * scale * (t1g - a1 * t1t1 - a2 * t1t2)
        b2 = a2 - rho2 * (scale * (t2g - a1 * t1t2 - a2 * t2t2) + b1 * s1t2)

        before = f.value
        slope, *products = take_step(scale, a1, a2, b1, b2)
        pairs += 1
        for tries in range(MAX_BACKTRACKS):
            rise = f.value - before
            if rise <= SUFFICIENT_DECREASE * min(slope, 0.0) + _ROUNDINGS * f.backend.eps * abs(before) or not slope:
                break
            # The parabola's minimum or, if that has failed twice, no step and no memory.
            keep = share_to_keep(slope, rise) if tries < 2 or pairs == 1 else 0.0
            products = take_back(keep)
            slope = keep * slope
            pairs = pairs if keep else 0
