"""A box within an array, which is cut out of it or added to it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnlsfast._backend.base import Backend
from nnlsfast._backend.grid import as_three_axes
from nnlsfast._backend.kernel import Real, Vector, formula, kernel
from nnlsfast._runtime.patterns import INT, VECTOR, takes

# Where the box starts, the array's last two lengths, the box's, and its weights along each axis.
RegionLayout = tuple[int, int, int, int, int, tuple[Vector, ...]]

_LAYOUT_TYPES = (*(INT,) * 5, (VECTOR, VECTOR, VECTOR))


@formula
def _element(a: int, b: int, c: int, layout: RegionLayout) -> tuple[int, int, Real]:
    """Its index in the array, its index in the box, and its weight."""
    start, height, width, rows, columns, weights = layout
    weight = weights[0][a] * weights[1][b] * weights[2][c]
    return start + (a * height + b) * width + c, (a * rows + b) * columns + c, weight


@takes(VECTOR, VECTOR, _LAYOUT_TYPES)
@kernel()
def _cut(a: int, b: int, c: int, box: Vector, array: Vector, layout: RegionLayout) -> None:
    outer, inner, weight = _element(a, b, c, layout)
    box[inner] = weight * array[outer]


@takes(VECTOR, VECTOR, _LAYOUT_TYPES)
@kernel()
def _add(a: int, b: int, c: int, box: Vector, array: Vector, layout: RegionLayout) -> None:
    outer, inner, weight = _element(a, b, c, layout)
    array[outer] += weight * box[inner]


class Region:
    """The part `parts` of an array of `shape`, times any weights along each axis."""

    def __init__(self, backend: Backend, parts: Sequence[Any], shape: tuple[int, ...], weights: Any = None) -> None:
        self.shape = tuple(int(part.stop - part.start) for part in parts)
        self.size, self._box = math.prod(self.shape), as_three_axes(self.shape, 1)
        self._run = backend.run_box
        factors = as_three_axes(tuple(weights or map(np.ones, self.shape)), np.ones(1))
        start = int(np.ravel_multi_index([part.start for part in parts], shape))
        self._layout = start, *as_three_axes(shape, 1)[1:], *self._box[1:], tuple(map(backend.operand, factors))

    def cut(self, array: Vector, box: Vector) -> Vector:
        self._run(_cut, self._box, box, array, self._layout)
        return box

    def add(self, box: Vector, array: Vector) -> None:
        self._run(_add, self._box, box, array, self._layout)
