"""Tikhonov's penalty with an operator: `Σ weight (Lx)² / 2`."""

import math
from typing import Any

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Operand, Real, Vector, kernel, larger, weighted
from nnlsfast._operators.matrix import as_operator
from nnlsfast._runtime.patterns import OPERAND, REAL, VECTOR, takes
from nnlsfast._terms.penalty import PenaltyTerm
from nnlsfast._terms.split import SPLIT_TYPES, GradientSplit, add_penalty


@takes(VECTOR, OPERAND)
@kernel(sums=1)
def _apply_weight(i: int, values: Vector, w: Operand) -> tuple[Real]:
    value = values[i]
    values[i] = weighted(value, w, i)
    return (value * values[i],)


@takes(VECTOR, SPLIT_TYPES, VECTOR, VECTOR, REAL)
@kernel()
def _add(i: int, gradient: Vector, split: GradientSplit, x: Vector, back: Vector, weight: Real) -> None:
    """`L` has a norm of about 1, so `weight x` bounds the curvature, and serves as `V`."""
    derivative = weight * back[i]
    add_penalty(i, gradient, split, derivative, larger(derivative, weight * x[i]))


class FilteredTerm(PenaltyTerm):
    """It keeps `L` ready for as long as the penalty has the same one."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        self._given = None
        self._back = backend.zeros(math.prod(shape))

    def configure(self, penalty: Any, x_unit: float, value_unit: float) -> float:
        if penalty.operator is not self._given:
            operator = as_operator(penalty.operator)
            if math.prod(operator.x_shape) != len(self._back):
                raise ValueError(
                    f"penalty has an operator that takes shape {operator.x_shape}, but x has {self._x_shape}: "
                    "pass one for that shape or, in deconvolve, a Convolution or boundary='reflect'"
                )
            self._product = operator.bind(self._backend)
            self._gain, self._shape = operator.gain, operator.y_shape
            self._given = penalty.operator
            self._filtered = self._backend.zeros(math.prod(operator.y_shape))
        return super().configure(penalty, x_unit, value_unit)

    def _scale(self, penalty: Any, weight: float, x_unit: float, value_unit: float) -> float:
        self._weight = weight * (x_unit * self._gain) * (x_unit * self._gain / value_unit)
        return self._weight

    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        value = self._value(x)
        self._product.adjoint(self._filtered, self._back)
        self._run(_add, gradient, split, x, self._back, self._weight)
        return value

    def remainder(self, x: Vector, direction: Vector, step: float) -> float:
        return step * step * self._value(direction)

    def _value(self, x: Vector) -> float:
        self._product.forward(x, self._filtered)
        return self._weight * self._run(_apply_weight, self._filtered, self._profile)[0] / 2
