"""A direction from the current point, along which the objective costs no further product, and the searches on it.

Each search can be recorded, and so run as one compiled loop: see `_backend.scalars`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Vector
from nnlsfast._backend.scalars import Scalar, maximum, minimum, ratio, root, where
from nnlsfast._solve.objective import Objective
from nnlsfast._solve.workspace import Workspace

SUFFICIENT_DECREASE = 1e-4  # γ and β of Benvenuto et al. 2010
BACKTRACK = 0.4
MAX_BACKTRACKS = 60  # by then the step is below the rounding of any float
_ACCURACY, _MAX_REFINEMENTS, _MAX_CHANGE = 0.01, 8, 10.0  # of a step, in the search for the best
_SHORTEST, _LONGEST = 0.1, 0.5  # the shares of a step that one backtrack may keep (Dennis and Schnabel 1983)


def share_to_keep(slope: float, rise: float) -> float:
    """Of a step with that `slope` at its start and that `rise` at its end: to the minimum of their parabola."""
    return max(_SHORTEST, min(-slope / (2 * (rise - slope)), _LONGEST)) if slope < 0 else 0.0


class Line:
    """A method writes `direction`, and `Iterate.prepare` fills in the rest."""

    def __init__(self, objective: Objective, workspace: Workspace, remainder: Callable[["Line", float], float]) -> None:
        self._objective = objective
        self._remainder = remainder
        self.direction: Vector = workspace.lend(objective.size, 0.0)
        # `Ap` as data, or `AᵀAp` as unknowns. Taking a step overwrites it.
        self.as_unknowns, self.as_data = workspace.pair(0.0)
        self._vectors = self.direction, max(self.as_unknowns, self.as_data, key=len)
        self.slope: Scalar = 0.0
        self.known: tuple[Scalar, Scalar] | None = None  # the last step tried, and the remainder there

    def reset(self, slope: Scalar, known: tuple[Scalar, Scalar] | None = None) -> None:
        self.slope = slope
        self.known = known

    def curvature(self, step: Scalar = 1.0) -> Scalar:
        """The second derivative of the parabola that meets the objective at `step`."""
        if self.known is None or not (self._objective.quadratic or self.known[0] == step):
            self.known = step, maximum(self._remainder(self, step), 0.0)
        known, remainder = self.known
        return ratio(ratio(2 * remainder, known), known)

    def change(self, step: Scalar) -> Scalar:
        """`f(x + step * direction) - f(x)`."""
        return where(step, step * (self.slope + step * self.curvature(step) / 2), 0.0)

    def falls_enough(self, step: Scalar = 1.0, slack: Scalar = 0.0) -> Scalar:
        """Below its current value plus `slack` (Benvenuto et al. 2010, eqs. 16 and 19)."""
        return self.change(step) <= slack + SUFFICIENT_DECREASE * step * self.slope

    def backtrack(self, is_good: Callable[[Scalar], Scalar], step: Scalar) -> Scalar:
        """The first of `step`, `β step`, `β² step`, ... that is good, or else 0, which is then tried too."""

        def trial(step: Scalar, trials: Scalar) -> tuple[Scalar, ...]:
            return is_good(step) | (step <= 0), where(trials < MAX_BACKTRACKS, step * BACKTRACK, 0.0), trials + 1

        return self._objective.backend.repeat(trial, step, 1)[0]

    def armijo(self, slack: Scalar = 0.0, step: Scalar = 1.0) -> Scalar:
        if self._objective.quadratic:  # one trial tells all
            self.curvature(step)
        return self.backtrack(lambda step: self.falls_enough(step, slack), step)

    def minimiser(self, limit: Scalar = math.inf) -> Scalar:
        """The best step up to `limit`: exact for a quadratic, and otherwise to a hundredth."""
        step = where(self.slope < 0, minimum(1.0, limit), 0.0)
        if not self._objective.quadratic:
            return self._objective.backend.repeat(functools.partial(self._refine, limit), step, 0.0, 0.0, 1)[0]
        best = minimum(ratio(-self.slope, self.curvature(step), math.inf), limit)
        return where((step > 0) & (best < math.inf), best, 0.0)  # or it is flat to within rounding

    def _refine(self, limit: Scalar, step: Scalar, last: Scalar, its_curvature: Scalar, trials: Scalar) -> Any:
        """Go to the minimum of the cubic through the last two trials (Nocedal and Wright 2006, section 3.5)."""
        curvature, falls = self.curvature(step), self.falls_enough(step)
        cubic = where(last, ratio(curvature - its_curvature, step - last), 0.0)
        square = curvature - cubic * step
        bottom = square + root(maximum(square * square - 6 * cubic * self.slope, 0.0))
        best = maximum(ratio(-2 * self.slope, maximum(bottom, 0.0), math.inf), step / _MAX_CHANGE)
        best = minimum(best, where(falls, minimum(step * _MAX_CHANGE, limit), step * BACKTRACK))
        is_done = falls & ((abs(best - step) <= _ACCURACY * step) | (trials >= _MAX_REFINEMENTS))
        return is_done | (step <= 0), where(trials < MAX_BACKTRACKS, best, 0.0), step, curvature, trials + 1

    def copy_if(self, condition: Scalar, other: "Line") -> None:
        """Take another's direction and product. The slope must be set afresh."""
        for mine, theirs in zip(self._vectors, other._vectors, strict=True):
            self._objective.backend.run(vectors.copy_if, mine, theirs, 1.0 * condition)

    def combine(self, keep: float, other: "Line", factor: float) -> None:
        """Become `keep * self + factor * other`, with no product. The slope must be set afresh."""
        for mine, theirs in zip(self._vectors, other._vectors, strict=True):
            self._objective.backend.run(vectors.add_scaled, mine, keep, theirs, factor)
