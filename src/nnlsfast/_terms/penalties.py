"""Penalties, each with its gradient split as `V - U`, both non-negative (Lantéri et al. 2001)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, kernel, weighted
from nnlsfast._runtime.patterns import OPERAND, REAL, VECTOR, takes
from nnlsfast._terms.edges import EdgeTerm
from nnlsfast._terms.filtered import FilteredTerm
from nnlsfast._terms.penalty import Penalty, PenaltyTerm
from nnlsfast._terms.roughness import RoughnessTerm
from nnlsfast._terms.split import SPLIT_TYPES, GradientSplit, add_penalty
from nnlsfast._util import checks as check


@takes(VECTOR, VECTOR, SPLIT_TYPES, OPERAND, REAL, REAL)
@kernel(sums=1)
def _polynomial(
    i: int, x: Vector, gradient: Vector, split: GradientSplit, w: Operand, linear: Real, square: Real
) -> tuple[Real]:
    linear, square = weighted(linear, w, i), weighted(square, w, i)
    derivative = linear + square * x[i]
    add_penalty(i, gradient, split, derivative, derivative)
    return ((linear + derivative) * x[i],)


class _Polynomial(PenaltyTerm):
    """`Σ linear x + square x² / 2`."""

    def _scale(self, penalty: "Tikhonov | L1", weight: float, x_unit: float, value_unit: float) -> float:
        self._linear = weight * (x_unit / value_unit) if penalty._degree == 1 else 0.0
        self._square = weight * x_unit * (x_unit / value_unit) if penalty._degree == 2 else 0.0
        return max(self._linear, self._square)

    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        return self._run(_polynomial, x, gradient, split, self._profile, self._linear, self._square)[0] / 2

    def remainder(self, x: Vector, direction: Vector, step: float) -> float:
        return self._square * step * step * self._run(vectors.dot, direction, direction, self._profile)[0] / 2

    def lipschitz(self, x: Vector, scratch: Vector) -> float:
        return self._square


@dataclass(frozen=True)
class Tikhonov(Penalty):
    """The L2 penalty `sum(weight * x**2) / 2` or, with an `operator` L, `sum(weight * (L @ x)**2) / 2`.

    L may be anything that `solve` takes as `A`, such as a `Convolution` with a Laplacian kernel.
    """

    operator: Any = field(default=None, repr=False, kw_only=True)
    quadratic = True
    _term = _Polynomial
    _degree = 2

    def _own_term(self) -> type[PenaltyTerm]:
        return _Polynomial if self.operator is None else FilteredTerm


@dataclass(frozen=True)
class L1(Penalty):
    """The L1 penalty `sum(weight * x)`, which favours sparse solutions. It requires `x >= 0`."""

    quadratic, needs_nonnegative = True, True
    _term = _Polynomial
    _degree = 1


@dataclass(frozen=True)
class EdgePreserving(Penalty):
    """Smoothed total variation, `sum(weight * sqrt(|∇x|**2 + delta**2))`, in any dimension.

    `∇x` is the forward differences along every axis, zero at the far ends. Differences well below `delta`,
    which has the units of `x`, are smoothed as by a quadratic penalty; larger ones are kept as edges.
    """

    delta: float
    _term = EdgeTerm

    def __post_init__(self) -> None:
        super().__post_init__()
        check.number(self.delta, "delta")


@dataclass(frozen=True)
class Roughness(Penalty):
    """A penalty on the gradient and the curvature of `v = sqrt(x + offset)`, in any dimension. It requires `x >= 0`.

    Because it acts on the square root, it smooths faint regions strongly and bright ones only a little. With `t =
    sqrt(delta**2 + (1 - mix) * |∇v|**2 + mix * |∇²v|**2) - delta`, the penalty is `sum(weight * 2 * knee * (sqrt(1 + t
    / knee) - 1))`. Without a knee this is `sum(weight * t)`.

    `∇v` holds the forward differences and `∇²v` is the Hessian, at each element that has neighbours on all sides. Axes
    with fewer than three elements are not smoothed. A finite `knee` makes the penalty non-convex.

    Parameters
    ----------
    offset
        The level of `x` above which the smoothing weakens. A few times the noise's standard deviation is a good choice.
    delta
        Differences in `v` that are smaller than this are smoothed as by a quadratic penalty.
    mix
        The balance between the two terms. 0 gives total variation, which preserves edges, and 1 preserves slopes.
    knee
        Differences in `v` that are larger than this, as in the cores of galaxies, are penalised less and less.
    spacing
        The relative size of a voxel along each axis, if the sizes are unequal.
    """

    offset: float
    delta: float
    mix: float = 0.9
    knee: float | None = None
    spacing: tuple[float, ...] | None = None
    needs_nonnegative = True
    _term = RoughnessTerm

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("offset", "delta") if self.knee is None else ("offset", "delta", "knee"):
            check.number(getattr(self, name), name)
        check.number(self.mix, "mix", high=1.0, closed=True)
        if self.spacing is not None:
            steps = self.spacing if np.iterable(self.spacing) else (self.spacing,)
            object.__setattr__(self, "spacing", tuple(check.number(step, "spacing", 1e-6, 1e6) for step in steps))


BUILT_IN = (Tikhonov, L1, EdgePreserving, Roughness)
