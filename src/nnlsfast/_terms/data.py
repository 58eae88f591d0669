"""What the data terms share: the data, brought to a unit in which their peak is 1, and their weights."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nnlsfast._backend.base import Backend, Field
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, larger
from nnlsfast._runtime.patterns import OPERAND, REAL, VECTOR, takes


@takes(VECTOR, OPERAND, OPERAND)
@kernel(sums=1, maxima=2)
def _extremes(i: int, y: Vector, offset: Operand, w: Operand) -> tuple[Real, Real, Real]:
    """Of the values that have weight: how many are not finite, the largest size, the most negative."""
    real = type(y[i])
    value = y[i] - at(offset, i) if at(w, i) > 0 else real(0)
    finite = abs(value) < real(math.inf)
    return (real(0) if finite else real(1)), abs(value), (-value if value < 0 else real(0))


@takes(VECTOR, VECTOR, OPERAND, OPERAND, REAL)
@kernel(sums=2)
def _rescale(i: int, y: Vector, raw: Vector, offset: Operand, w: Operand, unit: Real) -> tuple[Real, Real]:
    real = type(y[i])
    weight = at(w, i)
    y[i] = (raw[i] - at(offset, i)) / unit if weight > 0 else real(0)
    return weight * y[i] * y[i], (real(1) if weight > 0 else real(0))


@takes(VECTOR, VECTOR, OPERAND, OPERAND)
@kernel(sums=1)
def _weighted_signal(i: int, out: Vector, y: Vector, background: Operand, w: Operand) -> tuple[Real]:
    out[i] = at(w, i) * (y[i] - at(background, i))
    return (out[i],)


@takes(VECTOR, VECTOR, OPERAND, OPERAND)
@kernel()
def _signal(i: int, out: Vector, y: Vector, background: Operand, w: Operand) -> None:
    out[i] = y[i] - at(background, i) if at(w, i) > 0 else type(y[i])(math.nan)


class RangeError(ValueError):
    """The data, or what follows from them, do not fit the working precision."""


class Moments(NamedTuple):
    """Means, over the values with weight, of powers of the standardised residual `r` and of `a = Ax`."""

    r: float
    r2: float
    r4: float
    a: float
    a2: float
    a_r2: float


@takes(VECTOR, VECTOR, OPERAND, OPERAND, REAL)
@kernel(sums=6)
def _standardise(i: int, out: Vector, y: Vector, b: Operand, w: Operand, floor: Real) -> tuple[Real, ...]:
    """With a `floor` the variance is a Poisson count's, here midway between the model and the datum."""
    real = type(floor)
    a = larger(out[i], real(0)) if at(w, i) > 0 else real(0)
    m = out[i] + at(b, i)
    variance = real(0.5) * (larger(floor, m) + y[i]) if floor > 0 else real(1)
    r = (m - y[i]) * real(math.sqrt(at(w, i) / variance))
    out[i] = r
    return r, r * r, (r * r) * (r * r), a, a * a, a * r * r


class DataTerm(ABC):
    """`Σ w φ(Ax, y)`.

    A term keeps what it needs of `Ax` in a vector called the model, so that a line search needs no product.
    """

    name: str
    quadratic: bool
    degree: int  # the term grows as this power of the data's unit
    takes_negative = False  # whether counts below zero are fitted, rather than refused

    def __init__(self, backend: Backend, size: int) -> None:
        self._backend = backend
        self._run = backend.run
        self.y: Vector = backend.zeros(size)
        self.weights: Operand = 1.0
        self.weight_unit = 1.0
        self.uniform = True
        self.background: Operand = 0.0
        self.unit = 1.0
        self._floor = 0.0  # under the model, where the term needs it positive
        self.count = size  # of values with weight
        self.energy = 0.0  # `Σ w y²`

    @property
    def value_unit(self) -> float:
        return self.weight_unit * self.unit * self.unit ** (self.degree - 1)

    def set_weights(self, weights: Field) -> None:
        """Before `load`, which leaves out the values of weight 0."""
        self.weight_unit = float(np.max(weights))
        self.uniform = not isinstance(weights, np.ndarray) or bool(weights.min() == self.weight_unit)
        self.weights = 1.0 if self.uniform else self._backend.operand(weights, self.weight_unit)

    def weighted_signal(self, out: Vector) -> float:
        """Write `w (y - b)`, and return its sum."""
        return self._run(_weighted_signal, out, self.y, self.background, self.weights)[0]

    def signal(self, out: Vector) -> None:
        """Write `y - b`, or NaN where there is no weight."""
        self._run(_signal, out, self.y, self.background, self.weights)

    def standardise(self, product: Vector) -> Moments:
        """Overwrite `Ax` with the residual over its standard deviation, up to a constant factor."""
        sums = self._run(_standardise, product, self.y, self.background, self.weights, self._floor)
        return Moments(*(total / self.count for total in sums))

    def _load(self, raw: Vector, offset: Operand, least_unit: float) -> float:
        """Set `y` to `raw - offset` in its unit, and return how far it goes below zero."""
        bad, peak, depth = self._run(_extremes, raw, offset, self.weights)
        if bad:
            raise RangeError(
                f"y has {bad:.0f} values that are NaN, infinite or too large for {self._backend.dtype}: "
                "replace them, or give them weight 0"
            )
        self.unit = max(peak, least_unit) or 1.0
        self.energy, count = self._run(_rescale, self.y, raw, offset, self.weights, self.unit)
        self.count = round(count)
        return depth

    @abstractmethod
    def load(self, raw: Vector, background: Field, least_unit: float) -> None:
        """Take new data, in the user's units."""

    @abstractmethod
    def evaluate(self, product: Vector, model: Operand) -> float:
        """From `Ax` in `product`: set the model, overwrite `product` with `w φ'`, and return the value."""

    @abstractmethod
    def advance(self, model: Vector, image: Vector, step: float) -> None:
        """Move the model by `step * image`, and overwrite `image` with `w φ'` there."""

    @abstractmethod
    def remainder(self, model: Vector, image: Vector, step: float) -> float:
        """How far the term at that step lies above its tangent. Unlike a difference, this cancels nothing."""

    @abstractmethod
    def product_from(self, model: Vector, out: Vector) -> None:
        """Recover `Ax` from the model."""
