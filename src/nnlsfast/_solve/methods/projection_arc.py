"""Methods that search along the projection arc `P(x - α D g)`, at one product for each trial."""

from nnlsfast._backend.kernel import Vector
from nnlsfast._backend.scalars import Scalar, equal, where
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.line import BACKTRACK, MAX_BACKTRACKS, Line
from nnlsfast._solve.methods.directions import conjugate, mark_unbound, to_projection
from nnlsfast._solve.methods.protocol import Iterations, repeated


def _shorten(f: Iterate, line: Line, alpha: Scalar, limit: float) -> Scalar:
    """Benvenuto et al. 2010, eq. 16. The line is left prepared for the step that is returned."""

    def is_good(alpha: Scalar) -> Scalar:
        to_projection(f, line, alpha, limit)
        return line.falls_enough()

    return line.backtrack(is_good, alpha)


def _lengthen(f: Iterate, line: Line, trial: Line, alpha: Scalar, limit: float, unless: Scalar) -> Scalar:
    """The last of `α, α / β, α / β², ...` that is good enough, from a line that is prepared for the first."""

    def attempt(alpha: Scalar, kept: Scalar, slope: Scalar, _: Scalar) -> tuple[Scalar, ...]:
        line.copy_if(kept, trial)
        to_projection(f, trial, alpha / BACKTRACK, limit)
        has_ended = equal(trial.slope, slope) | (kept >= MAX_BACKTRACKS)
        return where(trial.falls_enough(), has_ended, True), alpha / BACKTRACK, kept + 1, trial.slope, trial.curvature()

    alpha, _, slope, curvature = f.backend.repeat(attempt, alpha, 0, line.slope, line.curvature(), unless=unless)
    line.reset(slope, (1.0, curvature / 2))
    return alpha


def projected_landweber(f: Iterate, *, alpha: float = 1.8) -> Iterations:
    """Eq. 6, with `alpha` in units of `1 / |A|²`."""
    alpha = alpha / f.lipschitz()
    line = f.line()

    def step() -> None:
        to_projection(f, line, alpha)
        f.advance(line, 1.0)

    return repeated(f, step)


def spa(f: Iterate, *, alpha0: float = 6.0, scaling_limit: float = 1e5) -> Iterations:
    """Eqs. 30 and 31: backtrack from the same step every time."""
    line = f.line()

    def step() -> None:
        _shorten(f, line, alpha0, scaling_limit)
        f.advance(line, 1.0)

    return repeated(f, step)


def pa(f: Iterate, *, alpha0: float = 6.0) -> Iterations:
    return spa(f, alpha0=alpha0, scaling_limit=1.0)


def spa1(f: Iterate, *, alpha0: float = 3.0, scaling_limit: float = 1e5) -> Iterations:
    """Section 3.1, after Lin 2007: try the last step, and lengthen it for as long as it is good enough."""
    line, trial = f.line(), f.line()

    def step(last: Scalar) -> tuple[Scalar]:
        alpha = _shorten(f, line, last, scaling_limit)
        alpha = _lengthen(f, line, trial, alpha, scaling_limit, unless=alpha < last)
        f.advance(line, 1.0)
        return (where(alpha, alpha, alpha0),)

    return repeated(f, step, alpha0)


def pa1(f: Iterate, *, alpha0: float = 3.0) -> Iterations:
    return spa1(f, alpha0=alpha0, scaling_limit=1.0)


def cauchy_step(f: Iterate, line: Line, free: Vector) -> Scalar:
    """Backtrack along the arc from the steepest-descent step in the unknowns that are free. Return the fall."""
    f.run(mark_unbound, free, f.x, f.gradient, f.lower, f.upper)
    conjugate(f, line, free)
    _shorten(f, line, line.minimiser(), 1.0)
    f.advance(line, 1.0)
    return -line.change(1.0)


def projected_gradient(f: Iterate) -> Iterations:
    """Wang and Ma 2007, eq. 29."""
    line, free = f.line(), f.vector()

    def step() -> None:
        cauchy_step(f, line, free)

    return repeated(f, step)
