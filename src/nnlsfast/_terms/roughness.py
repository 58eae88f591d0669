"""A penalty on the slope and the curvature of `v = sqrt(x + offset)`.

Each element's `length` is `sqrt(δ² + (1 - mix) |∇v|² + mix |∇²v|²)`, with the Frobenius norm of the Hessian. Only
elements with all their neighbours have one, and the arrays have margins of zeros, so no kernel tests for an edge.
"""

import math
from typing import Any

import numpy as np

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Operand, Real, Vector, formula, kernel, larger, near, weighted
from nnlsfast._runtime.patterns import BYTES, INT, OPERAND, REAL, VECTOR, takes
from nnlsfast._terms.penalty import PenaltyTerm
from nnlsfast._terms.split import SPLIT_TYPES, TINY, GradientSplit, add_penalty

_DAMPING = 2.0  # the finest ripples are that much stiffer than the diagonal says, and would make steps overshoot
# The margin, then for each axis: its stride, and the factors on a squared first and a squared second difference.
Stencil = tuple[int, tuple[int, ...], tuple[Real, ...], tuple[Real, ...]]

_STENCIL_TYPES = [((INT, (INT,) * axes, (REAL,) * axes, (REAL,) * axes),) for axes in (1, 2, 3)]


@formula
def _second(v: Vector, j: int, a: int) -> Real:
    return (near(v, j + a) - near(v, j)) - (near(v, j) - near(v, j - a))


@formula
def _mixed(v: Vector, j: int, a: int, b: int) -> Real:
    return (near(v, j + a + b) - near(v, j + a)) - (near(v, j + b) - near(v, j))


@takes(VECTOR, VECTOR, REAL)
@kernel()
def _root(i: int, v: Vector, x: Vector, offset: Real) -> None:
    v[i] = math.sqrt(larger(type(offset)(TINY), x[i] + offset))


@takes(VECTOR, VECTOR, BYTES, _STENCIL_TYPES, OPERAND, REAL, REAL)
@kernel(sums=1)
def _lengths(
    i: int, out: Vector, v: Vector, inside: Vector, stencil: Stencil, w: Operand, delta: Real, per_knee: Real
) -> tuple[Real]:
    """Write each element's weight over its length, reduced above the knee."""
    margin, strides, slopes, bends = stencil
    real = type(delta)
    j = i + margin
    square = real(0)
    for p in range(len(strides)):
        a = strides[p]
        first = near(v, j + a) - near(v, j)
        second = bends[p] * _second(v, j, a)
        square += slopes[p] * first * first + second * second
        for q in range(p):
            mixed = _mixed(v, j, a, strides[q])
            square += real(2) * bends[p] * bends[q] * mixed * mixed
    weight = weighted(real(inside[i]), w, i)
    length = real(math.sqrt(delta * delta + square))
    rise = square / (length + delta)
    ease = real(math.sqrt(real(1) + per_knee * rise))
    out[i] = weight / (length * ease)
    return (weight * real(2) * rise / (ease + real(1)),)


@takes(VECTOR, SPLIT_TYPES, VECTOR, VECTOR, _STENCIL_TYPES, REAL, REAL)
@kernel()
def _gradient(
    i: int, g: Vector, split: GradientSplit, v: Vector, d: Vector, stencil: Stencil, weight: Real, damping: Real
) -> None:
    """`V` is `damping` times the diagonal of the Hessian, with the diffusivities `d` held."""
    margin, strides, slopes, bends = stencil
    real = type(weight)
    j = i + margin
    derivative = diagonal = real(0)
    for p in range(len(strides)):
        a = strides[p]
        here = near(v, j)
        back, own, ahead = near(d, j - a), near(d, j), near(d, j + a)
        derivative += slopes[p] * (own * (here - near(v, j + a)) + back * (here - near(v, j - a)))
        bent = back * _second(v, j - a, a) - real(2) * own * _second(v, j, a) + ahead * _second(v, j + a, a)
        derivative += bends[p] * bends[p] * bent
        diagonal += slopes[p] * (own + back) + bends[p] * bends[p] * (back + real(4) * own + ahead)
        for q in range(p):
            b = strides[q]
            beside, corner = near(d, j - b), near(d, j - a - b)
            factor = real(2) * bends[p] * bends[q]
            twisted = own * _mixed(v, j, a, b) + corner * _mixed(v, j - a - b, a, b)
            twisted -= back * _mixed(v, j - a, a, b) + beside * _mixed(v, j - b, a, b)
            derivative += factor * twisted
            diagonal += factor * (own + corner + back + beside)
    derivative *= real(0.5) * weight / near(v, j)
    add_penalty(i, g, split, derivative, larger(derivative, damping * weight * diagonal))


class RoughnessTerm(PenaltyTerm):
    """Axes shorter than three elements are not smoothed along."""

    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        self._axes = [axis for axis, n in enumerate(shape) if n > 2]
        self._strides = tuple(math.prod(shape[axis + 1 :]) for axis in self._axes) or (0,)
        inside = np.zeros(shape, np.uint8)
        inside[tuple(slice(1, -1) if n > 2 else slice(None) for n in shape)] = 1
        self._inside = backend.upload(inside)
        self._margin = -(-2 * self._strides[0] // 16) * 16
        self._v, self._diffusivity = (backend.zeros(inside.size + 2 * self._margin) for _ in range(2))
        self._cores = [one[self._margin : self._margin + inside.size] for one in (self._v, self._diffusivity)]

    def _scale(self, penalty: Any, weight: float, x_unit: float, value_unit: float) -> float:
        spacing = penalty.spacing or (1.0,) * len(self._shape)
        if len(spacing) != len(self._shape):
            raise ValueError(f"spacing={spacing} does not suit x of shape {self._shape}: pass one for each axis")
        real: Any = self._backend.dtype.type
        squares = [spacing[axis] ** -2 for axis in self._axes] or [0.0]
        slopes, bends = (tuple(real(f * s) for s in squares) for f in (1 - penalty.mix, math.sqrt(penalty.mix)))
        self._stencil = self._margin, self._strides, slopes, bends
        self._weight = weight * (math.sqrt(x_unit) / value_unit)
        self._offset = penalty.offset / x_unit
        self._delta = max(penalty.delta / math.sqrt(x_unit), TINY)
        self._per_knee = math.sqrt(x_unit) / penalty.knee if penalty.knee else 0.0
        return max(self._weight, self._offset, self._delta)

    def add_gradient(self, x: Vector, gradient: Vector, split: GradientSplit) -> float:
        v, diffusivity = self._cores
        self._run(_root, v, x, self._offset)
        (total,) = self._run(
            _lengths, diffusivity, self._v, self._inside, self._stencil, self._profile, self._delta, self._per_knee
        )
        self._run(_gradient, gradient, split, self._v, self._diffusivity, self._stencil, self._weight, _DAMPING)
        return self._weight * total
