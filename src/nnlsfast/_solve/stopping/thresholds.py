"""Rules that stop when something has become small."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, kernel
from nnlsfast._runtime.patterns import BOUNDS, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.stopping.base import Check, Rule
from nnlsfast._terms.data import DataTerm
from nnlsfast._util import checks as check

# A Barzilai-Borwein method takes a very short step now and then, long before it has converged.
_IN_A_ROW = 3


def _when(holds: Callable[[], bool], reason: str) -> Check:
    return lambda _: holds() and reason


@dataclass(frozen=True)
class Discrepancy(Rule):
    """Stop by the discrepancy principle: when twice the data term has fallen to `N * sigma**2`, for `N` data.

    For Gaussian noise, `sigma` is the standard deviation, or 1 if `weights` are inverse variances. For Poisson noise it
    is 1 if the data are counts, and `sqrt(g)` if each photon adds `g` to the data. When this rule chooses the `ridge`
    of a batch, `sigma` may be an array with a value for each problem.
    """

    sigma: Any

    def __post_init__(self) -> None:
        if not np.ndim(self.sigma):
            check.number(self.sigma, "sigma")

    def start(self, f: Iterate) -> Check:
        check.number(self.sigma, "sigma")
        level = self._noise_level(f.objective.term)
        return _when(lambda: f.data_value <= level, "the residual has fallen to the noise level")

    def _noise_level(self, term: DataTerm) -> float:
        return term.count * (self.sigma / math.sqrt(term.value_unit)) ** 2 / 2


@dataclass(frozen=True)
class RelativeChange(Rule):
    """Stop when three iterations in a row have each changed the objective by at most `tol` of its value."""

    tol: float

    def __post_init__(self) -> None:
        check.number(self.tol, "tol", closed=True)

    def start(self, f: Iterate) -> Check:
        last = math.inf
        calm = 0

        def holds() -> bool:
            nonlocal last, calm
            calm = calm + 1 if abs(f.value - last) <= self.tol * abs(f.value) else 0
            last = f.value
            return calm >= _IN_A_ROW

        return _when(holds, "the objective has stopped changing")


@takes(VECTOR, VECTOR, BOUNDS)
@kernel(sums=1)
def _projected_step(i: int, x: Vector, g: Vector, lower: Operand, upper: Operand) -> tuple[Real]:
    step = clip(-g[i], at(lower, i) - x[i], at(upper, i) - x[i])
    return (step * step,)


def _square(run: Any, *operands: Any) -> float:
    return run(_projected_step, *operands)[0]


@dataclass(frozen=True)
class ProjectedGradient(Rule):
    """Stop when the projected gradient, `|P(x - g) - x|`, is at most `tol` times a reference gradient norm.

    `P` is the projection onto the bounds, and `g` is the gradient with `A` scaled to norm 1. The reference is `|AᵀW(y -
    b)|` for Gaussian noise and `|Aᵀw|` for Poisson noise. It depends only on the data, so a good starting point does
    not make the rule stricter.
    """

    tol: float

    def __post_init__(self) -> None:
        check.number(self.tol, "tol", closed=True)

    def start(self, f: Iterate) -> Check:
        square = f.watch(functools.partial(_square, f.run, f.x, f.gradient, f.lower, f.upper))
        return _when(
            lambda: math.sqrt(square()) <= self.tol * f.scaling.gradient_scale, "the projected gradient is small"
        )
