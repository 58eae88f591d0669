"""Conjugate gradients on a face of the bounds, restarted by an outer loop that chooses the face."""

import itertools
import math
from collections.abc import Iterator

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, kernel
from nnlsfast._backend.scalars import Scalar
from nnlsfast._runtime.patterns import BOUNDS, REAL, VECTOR, takes
from nnlsfast._solve.influence import cg_influence
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import Line
from nnlsfast._solve.methods.directions import conjugate, is_binding, mark_unbound, slope_and_longest_step
from nnlsfast._solve.methods.interior import TO_BOUNDARY, scaled_by_x
from nnlsfast._solve.methods.projection_arc import cauchy_step
from nnlsfast._solve.methods.protocol import INFEASIBLE, Iterations

_MIN_INNER = 4  # k_min, h_max and -τ of Favati et al. 2018, section 4.3
_MAX_OUTER = 512
_NEGLIGIBLE = 1e-15
_CG_PROGRESS, _GP_PROGRESS = 0.1, 0.25  # η₁ and η₂ of Moré and Toraldo 1991


def _cg(f: Iterate, line: Line, free: Operand) -> Iterator[tuple[float, float]]:
    """CG in the `free` unknowns, ignoring the bounds (Favati et al., eqs. 11, 12). Yields `α` and `β`."""
    before = 0.0
    while True:
        (now,) = f.run(vectors.dot, f.gradient, f.gradient, free)
        beta = now / before if before else 0.0
        before = now
        conjugate(f, line, free, beta)
        alpha = line.minimiser()
        f.advance(line, alpha, bounded=False)
        yield alpha, beta


def _project(f: Iterate) -> float:
    violation = f.project()
    f.evaluate()
    return violation


@takes(VECTOR, VECTOR, BOUNDS)
@kernel()
def _fix_violated(i: int, free: Vector, x: Vector, lower: Operand, upper: Operand) -> None:
    if not at(lower, i) <= x[i] <= at(upper, i):
        free[i] = 0


def iocg(f: Iterate, *, inner_max: int = 10) -> Iterations:
    """Favati et al. 2018, section 4.4. An unknown that has left the bounds stays on them for good."""
    line, free = f.line(), f.vector(1.0)
    influence = cg_influence(f)
    f.evaluate()
    yield None
    for outer in itertools.count(1):
        influence.restart(free)
        score = math.inf
        for inner, (alpha, beta) in enumerate(_cg(f, line, free), start=1):
            last = score
            score = influence.follow(free, alpha, beta)
            if not score < last:  # the step has begun to fit noise: take it back
                f.run(vectors.add_scaled, f.x, 1.0, line.direction, -alpha)
                influence.undo(alpha)
                inner -= 1
                break
            if inner == inner_max:
                break
            yield INFEASIBLE
        f.run(_fix_violated, free, f.x, f.lower, f.upper)
        violation = _project(f)
        yield violation <= _NEGLIGIBLE or inner <= min(_MIN_INNER, inner_max - 1) or outer > _MAX_OUTER


def _restarted_cg(f: Iterate, noise_level: float, inner_max: int, use_active_set: bool) -> Iterations:
    """Run CG until it meets the discrepancy principle, project, and correct the result in the same way."""
    line, free = f.line(), f.vector(1.0)
    f.evaluate()
    while True:
        yield None
        for inner, _ in enumerate(_cg(f, line, free), start=1):
            if inner == inner_max or f.data_value <= noise_level:
                break
            yield INFEASIBLE
        _project(f)
        if use_active_set:
            f.run(mark_unbound, free, f.x, f.gradient, f.lower, f.upper)


def pri(f: Iterate, noise_level: float, *, inner_max: int = 10) -> Iterations:
    """Calvetti et al. 2004: every unknown takes part in each correction."""
    return _restarted_cg(f, noise_level, inner_max, use_active_set=False)


def asm(f: Iterate, noise_level: float, *, inner_max: int = 10) -> Iterations:
    """Morigi et al. 2007: unknowns whose bounds have positive multipliers are left out."""
    return _restarted_cg(f, noise_level, inner_max, use_active_set=True)


def nn_fcgls(f: Iterate, *, inner_max: int = 30, memory: int = 10) -> Iterations:
    """Gazzola and Wiaux 2017: MRNSD's direction, made conjugate to the last few. A bound forces a restart."""
    line = f.line()
    past = [(f.line(), 0.0) for _ in range(min(memory, inner_max))]
    f.evaluate()
    while True:
        for inner in range(inner_max):
            yield None
            f.prepare(line, *f.run(scaled_by_x, line.direction, f.x, f.gradient))
            for old, curvature in past[:inner]:
                line.combine(1.0, old, -f.coupling(line, old) / curvature)
            slope, longest = slope_and_longest_step(f, line)
            line.reset(slope)
            step = line.minimiser(TO_BOUNDARY * longest)
            kept = past[inner % len(past)][0]
            curvature = line.curvature()
            kept.combine(0.0, line, 1.0)
            past[inner % len(past)] = kept, curvature
            f.advance(line, step)
            if not (0 < step < TO_BOUNDARY * longest and curvature):
                break


@takes(VECTOR, VECTOR, VECTOR, BOUNDS)
@kernel(sums=2)
def _update_face(i: int, face: Vector, x: Vector, g: Vector, lower: Operand, upper: Operand) -> tuple[Real, Real]:
    """Mark the unknowns off their bounds. Count the marks that changed, and the bounds that do not bind."""
    real = type(x[i])
    low, high = at(lower, i), at(upper, i)
    inside = real(1) if low < x[i] < high else real(0)
    changed = abs(inside - face[i])
    face[i] = inside
    return changed, (real(0) if inside or is_binding(x[i], g[i], low, high) else real(1))


@takes(VECTOR, VECTOR, VECTOR, VECTOR, REAL, BOUNDS)
@kernel(sums=1)
def _along_projected(
    i: int, p: Vector, x: Vector, g: Vector, goal: Vector, step: Real, lower: Operand, upper: Operand
) -> tuple[Real]:
    p[i] = clip(step * (goal[i] - x[i]), at(lower, i) - x[i], at(upper, i) - x[i])
    return (g[i] * p[i],)


def gpcg(
    f: Iterate, *, gp_max: int = 10, inner_max: int = 50, cg_tol: float = 0.0, cg_reduction: float = 0.0
) -> Iterations:
    """Moré and Toraldo 1991: gradient projection finds a face, and CG explores it.

    CG ends when its progress slows or, if either is given, when the gradient on the face is small: `cg_reduction` times
    that at the start of this call of CG, as in Wang and Ma 2007, or `cg_tol` times the gradient's norm at zero.
    """
    line, face, goal = f.line(), f.vector(), f.vector()
    start = f.checkpoint()

    def update_face() -> tuple[Scalar, ...]:
        return tuple(f.run(_update_face, face, f.x, f.gradient, f.lower, f.upper))

    def gradient_on_face() -> float:
        return math.sqrt(f.run(vectors.dot, f.gradient, f.gradient, face)[0])

    project_gradient = f.compiled(lambda: (cauchy_step(f, line, goal),))
    search_towards_goal = f.compiled(lambda: _search_towards(f, line, goal))
    f.evaluate()
    loose = math.inf
    while True:
        best = 0.0
        for _ in range(gp_max if loose else 0):
            yield None
            best = max(best, fall := project_gradient()[0])
            changed, _ = update_face()
            if not changed or fall <= _GP_PROGRESS * best:
                break
        yield None
        start.save()
        best = 0.0
        enough = max(cg_tol * f.scaling.gradient_scale, cg_reduction and cg_reduction * gradient_on_face())
        for inner, (alpha, _) in enumerate(_cg(f, line, face), start=1):
            best = max(best, fall := -line.change(alpha))
            if inner == inner_max or (gradient_on_face() <= enough if enough else fall <= _CG_PROGRESS * best):
                break
            yield INFEASIBLE
        f.run(vectors.assign, goal, f.x, 1.0)
        if f.project():
            start.restore()
            search_towards_goal()
        _, loose = update_face()


def _search_towards(f: Iterate, line: Line, goal: Vector) -> None:
    """The projected search along `P(x + step (goal - x))`."""

    def is_good(step: Scalar) -> Scalar:
        f.prepare(line, *f.run(_along_projected, line.direction, f.x, f.gradient, goal, step, f.lower, f.upper))
        return (line.slope <= 0) & line.falls_enough()

    line.backtrack(is_good, 1.0)
    f.advance(line, 1.0)
