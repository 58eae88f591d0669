"""The edge-preserving penalty `weight Σ sqrt(|∇x|² + δ²)` and its split (Zanella et al. 2009)."""

import math
from typing import Any

import numpy as np

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Operand, Real, Vector, formula, kernel, weighted
from nnlsfast._runtime.patterns import BYTES, INT, OPERAND, REAL, VECTOR, takes
from nnlsfast._terms.penalty import PenaltyTerm
from nnlsfast._terms.split import SPLIT_TYPES, TINY, GradientSplit, add_penalty

# Bit `2 * axis` of `links` says that an element has a next one along the axis; the bit above, a previous.
Strides = tuple[int, ...]

_STRIDES_TYPES = [((INT,) * axes,) for axes in (1, 2, 3)]


@formula
def _difference(x: Vector, i: int, links: Vector, axis: int, stride: int) -> Real:
    return x[i + stride * (int(links[i]) >> 2 * axis & 1)] - x[i]


@takes(VECTOR, VECTOR, BYTES, _STRIDES_TYPES, OPERAND, REAL)
@kernel(sums=1)
def _lengths(i: int, out: Vector, x: Vector, links: Vector, strides: Strides, w: Operand, delta: Real) -> tuple[Real]:
    square = delta * delta
    for axis in range(len(strides)):
        step = _difference(x, i, links, axis, strides[axis])
        square += step * step
    length = type(delta)(math.sqrt(square))
    out[i] = weighted(type(delta)(1) / length, w, i)
    return (weighted(length, w, i),)


@takes(VECTOR, VECTOR, SPLIT_TYPES, VECTOR, BYTES, _STRIDES_TYPES, REAL)
@kernel()
def _gradient(
    i: int,
    x: Vector,
    g: Vector,
    split: GradientSplit,
    diffusivity: Vector,
    links: Vector,
    strides: Strides,
    weight: Real,
) -> None:
    derivative = conductance = type(weight)(0)
    for axis in range(len(strides)):
        if int(links[i]) >> 2 * axis & 1:
            derivative += diffusivity[i] * (x[i] - x[i + strides[axis]])
            conductance += diffusivity[i]
        if int(links[i]) >> 2 * axis & 2:
            previous = i - strides[axis]
            derivative += diffusivity[previous] * (x[i] - x[previous])
            conductance += diffusivity[previous]
    add_penalty(i, g, split, weight * derivative, weight * conductance * x[i])


@takes(VECTOR, VECTOR, BYTES, _STRIDES_TYPES, OPERAND, REAL, REAL)
@kernel(sums=1)
def _remainder(
    i: int, x: Vector, p: Vector, links: Vector, strides: Strides, w: Operand, delta: Real, step: Real
) -> tuple[Real]:
    real = type(delta)
    before, after = delta * delta, delta * delta
    cross, moved = real(0), real(0)
    for axis in range(len(strides)):
        now = _difference(x, i, links, axis, strides[axis])
        move = step * _difference(p, i, links, axis, strides[axis])
        before += now * now
        after += (now + move) * (now + move)
        cross += now * move
        moved += move * move
    length, new_length = real(math.sqrt(before)), real(math.sqrt(after))
    rise = cross / length
    if length + rise > 0:  # the same difference, written so that it does not cancel
        return (weighted((moved - rise * rise) / (new_length + length + rise), w, i),)
    return (weighted(new_length - length - rise, w, i),)


class EdgeTerm(PenaltyTerm):
    """It keeps each element's diffusivity, `weight / sqrt(|∇x|² + δ²)`."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        shape = tuple(length for length in shape if length > 1) or (1,)
        links = np.zeros(shape, np.min_scalar_type(4 ** len(shape) - 1))
        for axis in range(len(shape)):
            along = np.moveaxis(links, axis, 0)
            along[:-1] |= 1 << 2 * axis
            along[1:] |= 2 << 2 * axis
        self._mesh = backend.upload(links), tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        self._diffusivity = backend.zeros(links.size)

    def _scale(self, penalty: Any, weight: float, x_unit: float, value_unit: float) -> float:
        self._weight = weight * (x_unit / value_unit)
        self._delta = max(float(penalty.delta) / x_unit, TINY)
        return max(self._weight, self._delta)

    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        (total,) = self._run(_lengths, self._diffusivity, x, *self._mesh, self._profile, self._delta)
        self._run(_gradient, x, gradient, split, self._diffusivity, *self._mesh, self._weight)
        return self._weight * total

    def remainder(self, x: Vector, direction: Vector, step: float) -> float:
        return self._weight * self._run(_remainder, x, direction, *self._mesh, self._profile, self._delta, step)[0]
