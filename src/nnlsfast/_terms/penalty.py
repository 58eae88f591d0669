"""What a penalty is: a description that users hold, and a term that a backend evaluates."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import NOWHERE, Operand, Real, Vector, kernel
from nnlsfast._backend.scalars import where
from nnlsfast._runtime.patterns import REAL, VECTOR, takes
from nnlsfast._terms.split import NO_SPLIT, SPLIT_TYPES, GradientSplit, add_penalty
from nnlsfast._util import checks as check

_POWER_ITERATIONS = 40
_ROUNDINGS = 1000.0  # a difference of two values must exceed this many of their roundings to be trusted


class PenaltyTerm(ABC):
    """A kind of penalty made ready on a backend. It works in the solver's units."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        self._backend = backend
        self._run = backend.run
        self._x_shape = self._shape = shape  # the second is that of the weights
        self._profile: Operand = 1.0  # each unknown's weight, over the largest

    def configure(self, penalty: "Penalty", x_unit: float, value_unit: float) -> float:
        """Take a penalty's constants, and return the largest in the solver's units."""
        weight = float(np.max(penalty.weight))
        if isinstance(penalty.weight, np.ndarray):
            given = check.broadcast(check.unflattened(penalty.weight, self._shape), self._shape, "weight", "x")
            self._profile = self._backend.operand(given, weight)
        else:
            self._profile = 1.0
        return self._scale(penalty, weight, x_unit, value_unit)

    @abstractmethod
    def _scale(self, penalty: Any, weight: float, x_unit: float, value_unit: float) -> float: ...

    @abstractmethod
    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        """Add to the gradient and to its split, and return the penalty's value."""

    def remainder(self, x: Vector, direction: Vector, step: float) -> float:
        """How far the penalty at `x + step * direction` lies above its tangent.

        Without a formula, this is a difference of values or, where that would cancel, the trapezoid rule.
        """
        before, gradient = self._probe(x, direction, 0.0)
        (slope,) = self._run(vectors.dot, gradient, direction, 1.0)
        after, gradient = self._probe(x, direction, step)
        above = after - before - step * slope
        trapezoid = step * (self._run(vectors.dot, gradient, direction, 1.0)[0] - slope) / 2
        return where(abs(above) <= _ROUNDINGS * self._backend.eps * abs(before), trapezoid, above)

    def lipschitz(self, x: Vector, scratch: Vector) -> float:
        """The largest curvature of a quadratic penalty, by the power method."""
        size = 0.0
        self._run(vectors.assign, scratch, self._backend.operand(np.random.default_rng(0).normal(size=len(x))), 1.0)
        for _ in range(_POWER_ITERATIONS):
            self._run(vectors.assign, scratch, self._probe(x, scratch, 1.0)[1], 1.0)
            self._run(vectors.add_scaled, scratch, 1.0, self._probe(x, x, 0.0)[1], -1.0)
            if not (size := math.sqrt(self._run(vectors.dot, scratch, scratch, 1.0)[0])):
                break
            self._run(vectors.multiply, scratch, 1 / size)
        return size

    def _probe(self, x: Vector, direction: Vector, step: float) -> tuple[float, Vector]:
        """The value and the gradient along a line."""
        point, gradient = self._probe_buffers
        self._run(vectors.offset, point, x, direction, step)
        self._run(vectors.assign, gradient, 0.0, 1.0)
        return self.add_gradient(point, gradient, (0.0, NOWHERE, NO_SPLIT)), gradient

    @functools.cached_property
    def _probe_buffers(self) -> list[Vector]:
        return [self._backend.zeros(math.prod(self._x_shape)) for _ in range(2)]


@dataclass(frozen=True)
class Context:
    """What `Penalty.evaluate` is given besides its vectors."""

    run: Callable[..., Sequence[float]]
    """`run(kernel, *operands)` runs a kernel, and returns its sums and maxima."""
    shape: tuple[int, ...]
    """The shape of the unknowns."""
    weight: Operand
    """The penalty's weight on the device: a number, or a vector. A kernel reads it with `at`."""
    _backend: Backend = field(repr=False)


@dataclass(frozen=True)
class Penalty:
    """A regularisation term that is added to the data term. A subclass must define `evaluate`.

    `weight` is the regularisation weight: a number, or an array with a value for each unknown.
    """

    weight: Any
    quadratic: ClassVar[bool] = False
    """Whether it is a polynomial of degree 2 at most, as some methods require."""
    needs_nonnegative: ClassVar[bool] = False
    """Whether it is defined only for `x >= 0`."""
    _term: ClassVar[type[PenaltyTerm] | None] = None  # fused kernels, if it has them

    def __post_init__(self) -> None:
        if np.ndim(self.weight) == 0 and not isinstance(self.weight, np.ndarray):
            check.number(self.weight, "weight", closed=True)
            return
        weights = np.array(check.not_empty(np.atleast_1d(check.finite_array(self.weight, "weight")), "weight"), float)
        if weights.min() < 0:
            raise ValueError("weight has negative values: pass numbers of at least 0")
        weights.flags.writeable = False
        object.__setattr__(self, "weight", weights)

    def evaluate(self, x: Vector, gradient: Vector, context: Context) -> float:
        """Write the penalty's gradient at `x` into `gradient`, and return its value.

        Both must include the weight, and are in the units of your data. The vectors are flat, and on the CPU they are
        NumPy arrays.
        """
        if (kind := self._own_term()) is None:
            raise TypeError(f"penalty={type(self).__name__} has no formula: define its evaluate method")
        term = kind(context._backend, context.shape)
        term.configure(self, 1.0, 1.0)
        context.run(vectors.assign, gradient, 0.0, 1.0)
        return term.add_gradient(x, gradient, (0.0, NOWHERE, NO_SPLIT))

    def _term_type(self) -> type[PenaltyTerm]:
        return (type(self).evaluate is Penalty.evaluate and self._own_term()) or _Evaluated

    def _own_term(self) -> type[PenaltyTerm] | None:
        return self._term


@takes(VECTOR, SPLIT_TYPES, VECTOR, REAL)
@kernel()
def _add_derivative(i: int, gradient: Vector, split: GradientSplit, own: Vector, factor: Real) -> None:
    derivative = factor * own[i]
    add_penalty(i, gradient, split, derivative, derivative if derivative > 0 else type(derivative)(0))


class _Evaluated(PenaltyTerm):
    """A penalty known only by its `evaluate`."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        self._point, self._gradient = (backend.zeros(math.prod(shape)) for _ in range(2))

    def _scale(self, penalty: Penalty, weight: float, x_unit: float, value_unit: float) -> float:
        if not isinstance(self._profile, float):
            self._profile = self._backend.operand(self._backend.download(self._profile) * weight)
        operand = weight if isinstance(self._profile, float) else self._profile
        self._penalty = penalty
        self._context = Context(self._run, self._shape, operand, self._backend)
        self._x_unit = x_unit
        self._value_unit = value_unit
        return 0.0

    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        self._backend.need_host()
        self._run(vectors.assign, self._point, x, self._x_unit)
        value = float(self._penalty.evaluate(self._point, self._gradient, self._context))
        self._run(_add_derivative, gradient, split, self._gradient, self._x_unit / self._value_unit)
        return value / self._value_unit
