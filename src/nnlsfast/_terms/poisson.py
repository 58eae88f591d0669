"""The Kullback-Leibler divergence: `Σ w (m - y - y log(m / y))`. The model is `m = Ax + b`."""

import math

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Field
from nnlsfast._backend.kernel import Operand, Real, Vector, at, formula, kernel, larger, put
from nnlsfast._backend.logarithm import log_remainder
from nnlsfast._runtime.patterns import OPERAND, OUTPUT, REAL, VECTOR, takes
from nnlsfast._terms.data import DataTerm

# Where `Ax` is 0, an FFT returns noise of either sign, a few roundings of the data's rms in size. The model
# is kept above a floor of that size, or `y / m` would spread this noise over the whole gradient.
_FLOOR_ROUNDINGS = 4.0


@formula
def _derivative(m: Real, y: Real, w: Real) -> Real:
    return w * (m - y) / m


@takes(VECTOR, OUTPUT, VECTOR, OPERAND, OPERAND, REAL)
@kernel(sums=1)
def _evaluate(i: int, product: Vector, model: Operand, y: Vector, b: Operand, w: Operand, floor: Real) -> tuple[Real]:
    m = product[i] + at(b, i)
    put(model, i, m)
    m = larger(floor, m)
    product[i] = _derivative(m, y[i], at(w, i))
    # Far below the floor, `m / y` could overflow, so `m` is compared with 1 instead. That also serves a negative `y`.
    reference = y[i] if y[i] > floor * floor else type(m)(1)
    inverse = type(m)(1) / reference
    divergence = y[i] * log_remainder((m - reference) * inverse, m * inverse) + (reference - y[i]) * m
    return (at(w, i) * divergence,)


@takes(VECTOR, VECTOR, VECTOR, OPERAND, REAL, REAL)
@kernel()
def _advance(i: int, model: Vector, image: Vector, y: Vector, w: Operand, floor: Real, step: Real) -> None:
    model[i] += step * image[i]
    image[i] = _derivative(larger(floor, model[i]), y[i], at(w, i))


@takes(VECTOR, VECTOR, VECTOR, OPERAND, REAL, REAL)
@kernel(sums=1)
def _remainder(i: int, model: Vector, image: Vector, y: Vector, w: Operand, floor: Real, step: Real) -> tuple[Real]:
    inverse = type(step)(1) / larger(floor, model[i])
    move = step * image[i]
    after = larger(floor, model[i] + move)
    if model[i] < floor or model[i] + move < floor:
        move = after - larger(floor, model[i])
    return (at(w, i) * y[i] * log_remainder(move * inverse, after * inverse),)


class Poisson(DataTerm):
    """The negative log-likelihood of counts."""

    name = "poisson"
    quadratic = False
    degree = 1

    def load(self, raw: Vector, background: Field, least_unit: float) -> None:
        depth = self._load(raw, 0.0, max(least_unit, float(np.max(background))))
        if depth > 0 and not self.takes_negative:
            raise ValueError(
                f"y has negative values (down to {-depth:g}), but counts cannot be negative: use noise='gaussian', "
                "or add what was subtracted to y and pass it as background"
            )
        self.background = self._backend.operand(background, self.unit)
        plain = self._run(vectors.dot, self.y, self.y, 1.0)[0]
        rms = math.sqrt(max(plain, 1.0) / len(self.y))
        self._floor = _FLOOR_ROUNDINGS * self._backend.eps * rms

    def evaluate(self, product: Vector, model: Operand) -> float:
        return self._run(_evaluate, product, model, self.y, self.background, self.weights, self._floor)[0]

    def advance(self, model: Vector, image: Vector, step: float) -> None:
        self._run(_advance, model, image, self.y, self.weights, self._floor, step)

    def remainder(self, model: Vector, image: Vector, step: float) -> float:
        return self._run(_remainder, model, image, self.y, self.weights, self._floor, step)[0]

    def product_from(self, model: Vector, out: Vector) -> None:
        self._run(vectors.offset, out, model, self.background, -1.0)
