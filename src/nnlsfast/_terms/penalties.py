"""Penalties, each with its gradient split as `V - U`, both non-negative (Lantéri et al. 2001)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

from nnlsfast import _checks as check
from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Real, Vector, kernel
from nnlsfast._terms.edges import EdgeTerm
from nnlsfast._terms.split import Split, add_penalty


class PenaltyTerm(Protocol):
    """A penalty made ready on a backend."""

    def set_units(self, x_unit: float, value_unit: float) -> float:
        """Bring its constants into the problem's units, and return the largest."""

    def add_gradient(self, x: Vector, gradient: Vector, split: Split) -> float:
        """Add to the gradient and to its split, and return the penalty's value."""

    def excess(self, x: Vector, direction: Vector, step: float) -> float:
        """How far the penalty at `x + step * direction` lies above its tangent."""


@dataclass(frozen=True)
class Penalty(ABC):
    weight: float
    _quadratic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check.number(self.weight, "weight", closed=True)

    @abstractmethod
    def _bind(self, backend: Backend, shape: tuple[int, ...]) -> PenaltyTerm: ...


@dataclass(frozen=True)
class Tikhonov(Penalty):
    """The penalty `weight / 2 * sum(x**2)`."""

    def _bind(self, backend: Backend, shape: tuple[int, ...]) -> PenaltyTerm:
        return _Polynomial(backend, 0.0, self.weight)


@dataclass(frozen=True)
class L1(Penalty):
    """The penalty `weight * sum(x)`, which favours zeros. It needs `x >= 0`."""

    def _bind(self, backend: Backend, shape: tuple[int, ...]) -> PenaltyTerm:
        return _Polynomial(backend, self.weight, 0.0)


@dataclass(frozen=True)
class EdgePreserving(Penalty):
    """Smoothed total variation, `weight * sum(sqrt(|∇x|**2 + delta**2))`, in any dimension.

    `∇x` is the forward differences along every axis, zero at the far ends. Differences well below `delta`,
    which has the units of `x`, are smoothed as by a quadratic penalty; larger ones are kept as edges.
    """

    delta: float
    _quadratic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check.number(self.delta, "delta")

    def _bind(self, backend: Backend, shape: tuple[int, ...]) -> PenaltyTerm:
        return EdgeTerm(backend, shape, self.weight, self.delta)


@kernel(sums=1)
def _polynomial(i: int, x: Vector, gradient: Vector, split: Split, linear: Real, square: Real) -> tuple[Real]:
    derivative = linear + square * x[i]
    add_penalty(i, gradient, split, derivative, derivative)
    return ((linear + derivative) * x[i],)


class _Polynomial:
    """`Σ linear x + square x² / 2`."""

    def __init__(self, backend: Backend, linear: float, square: float) -> None:
        self._run = backend.run
        self._given = self._linear, self._square = float(linear), float(square)

    def set_units(self, x_unit: float, value_unit: float) -> float:
        self._linear = self._given[0] * (x_unit / value_unit)
        self._square = self._given[1] * x_unit * (x_unit / value_unit)
        return max(self._linear, self._square)

    def add_gradient(self, x: Vector, gradient: Vector, split: Split) -> float:
        return self._run(_polynomial, x, gradient, split, self._linear, self._square)[0] / 2

    def excess(self, x: Vector, direction: Vector, step: float) -> float:
        return self._square * step * step * self._run(vectors.dot, direction, direction, 1.0)[0] / 2
