"""Convolution by any library's FFT: lay the array on the grid, filter it there, and gather the result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend
from nnlsfast._backend.grid import Grid, Placement
from nnlsfast._backend.kernel import Real, Vector, formula, kernel
from nnlsfast._runtime.patterns import BOOL, INDICES, INT, REAL, VECTOR, takes

Transforms = tuple[Callable[[], None], Callable[[], None]]  # forward and inverse, both unnormalised
Planner = Callable[[Vector, Vector, tuple[int, ...]], Transforms]  # for a real grid and half its spectrum


@formula
def _unravel(i: int, height: int, width: int) -> tuple[int, int, int]:
    return i // (height * width), i // width % height, i % width


@takes(VECTOR, VECTOR, (INDICES,) * 3, INT, INT)
@kernel()
def _lay_out(i: int, grid: Vector, array: Vector, sources: Any, height: int, width: int) -> None:
    first, middle, last = sources
    a, b, c = _unravel(i, len(middle), len(last))
    a = first[a]
    b = middle[b]
    c = last[c]
    grid[i] = array[(a * height + b) * width + c] if min(a, b, c) >= 0 else type(grid[i])(0)


@takes(VECTOR, VECTOR, (INDICES,) * 3, (INDICES,) * 3, INT, INT)
@kernel()
def _gather(i: int, array: Vector, grid: Vector, starts: Any, places: Any, height: int, width: int) -> None:
    """The adjoint of `_lay_out`: an element sums every place that it is copied to."""
    a, b, c = _unravel(i, len(starts[1]) - 1, len(starts[2]) - 1)
    total = type(array[i])(0)
    for p in range(starts[0][a], starts[0][a + 1]):
        for q in range(starts[1][b], starts[1][b + 1]):
            row = (places[0][p] * height + places[1][q]) * width
            for r in range(starts[2][c], starts[2][c + 1]):
                total += grid[row + places[2][r]]
    array[i] = total


@takes(VECTOR, VECTOR, VECTOR, REAL, BOOL, REAL)
@kernel()
def _filter(i: int, half: Vector, spectrum: Vector, transfer: Vector, sign: Real, squared: bool, scale: Real) -> None:
    re = transfer[2 * i]
    im = sign * transfer[2 * i + 1]
    if squared:
        re = re * re + im * im
        im = type(sign)(0)
    a, b = scale * spectrum[2 * i], scale * spectrum[2 * i + 1]
    spectrum[2 * i] = a * re - b * im
    spectrum[2 * i + 1] = a * im + b * re


class Border:
    """The product that lays an array on a grid, with its border."""

    in_place = False

    def __init__(self, backend: Backend, axes: tuple[Placement, ...]) -> None:
        self._backend = backend
        self._onto = tuple(backend.upload(axis.source) for axis in axes), axes[1].length, axes[2].length
        places = [np.argsort(axis.source, kind="stable") for axis in axes]
        starts = [np.searchsorted(np.sort(axis.source), np.arange(axis.length + 1)) for axis in axes]
        tables = (tuple(map(backend.upload, group)) for group in (starts, places))
        self._off = *tables, len(axes[1].source), len(axes[2].source)

    def forward(self, x: Vector, out: Vector) -> None:
        self._backend.run(_lay_out, out, x, *self._onto)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._backend.postpone(_gather, out, y, *self._off)


class PaddedFourier:
    """The transform of an array that is padded to its grid."""

    def __init__(self, backend: Backend, plan: Planner, grid: Grid) -> None:
        shape = tuple(n for n in grid.shape if n > 1) or (1,)
        self._backend = backend
        self._y = Border(backend, grid.y)
        self._real = backend.zeros(math.prod(shape))
        self.spectrum = backend.zeros(2 * math.prod(shape[:-1]) * (shape[-1] // 2 + 1))
        self._forward, self._inverse = plan(self._real, self.spectrum, shape)

    def transform(self, array: Vector) -> Vector:
        return self._transform(array, self._y)

    def _transform(self, array: Vector, border: Border) -> Vector:
        border.forward(array, self._real)
        self._backend.call(self._forward)
        return self.spectrum


class PaddedProduct(PaddedFourier):
    """Convolution on a grid that is stored whole."""

    in_place = True

    def __init__(self, backend: Backend, plan: Planner, grid: Grid, psf: NDArray[np.float64], squared: bool) -> None:
        super().__init__(backend, plan, grid)
        self._x = Border(backend, grid.x)
        self._squared = squared
        backend.run(vectors.assign, self._real, backend.upload(grid.wrap(psf, backend.dtype)), 1.0)
        backend.call(self._forward)
        self._transfer = backend.zeros(len(self.spectrum))
        backend.run(vectors.assign, self._transfer, self.spectrum, 1.0)
        self._half = self.spectrum[: len(self.spectrum) // 2]

    def forward(self, x: Vector, out: Vector) -> None:
        self._convolve(x, self._x, out, self._y, 1.0)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._convolve(y, self._y, out, self._x, -1.0)

    def _convolve(self, array: Vector, border: Border, out: Vector, out_border: Border, sign: float) -> None:
        spectrum = self._transform(array, border)
        self._backend.run(_filter, self._half, spectrum, self._transfer, sign, self._squared, 1 / len(self._real))
        self._backend.call(self._inverse)
        out_border.adjoint(self._real, out)
