"""Borders, and the sizes of the transforms that they need."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.grid import Grid, Placement

BOUNDARIES = ("periodic", "zero", "reflect", "free")

# Nanoseconds an element, fitted to FFTW's measured plans for every such length from 64 to 2400: for each prime
# factor, for having too few factors of two to fill a vector register, and for the rest of an iteration.
_FACTOR_COST = {2: 0.35, 3: 0.8, 5: 1.0, 7: 1.6}
_FEW_TWOS_COST = {1: 3.8, 2: 1.7, 4: 0.6, 8: 0.1}
_OTHER_COST = 8.5


def extend(indices: NDArray[np.int64], length: int, boundary: str) -> NDArray[np.int64]:
    """The element that the border puts at each index, which may lie outside the array, or -1 for a zero."""
    if boundary == "periodic":
        return indices % length
    if boundary == "reflect":
        folded = indices % (2 * length)
        return np.minimum(folded, 2 * length - 1 - folded)
    return np.where((indices >= 0) & (indices < length), indices, -1)


def _cost(size: int) -> float:
    remaining = size
    passes = 0.0
    for factor, cost in _FACTOR_COST.items():
        while remaining % factor == 0:
            remaining = remaining // factor
            passes = passes + cost
    if remaining > 1:
        return np.inf
    return size * (passes + _FEW_TWOS_COST.get(size & -size, 0.0) + _OTHER_COST)


@functools.lru_cache(maxsize=1024)
def fast_size(least: int) -> int:
    """The length, not below `least`, that transforms fastest."""
    if least <= 2:
        return least
    odd_parts = [1]
    for factor in (3, 5, 7):
        odd_parts = [part * factor**k for part in odd_parts for k in range(5) if part * factor**k < 2 * least]
    return min((part << (-(-least // part) - 1).bit_length() for part in odd_parts), key=_cost)


def _lay_out(length: int, before: int, after: int, boundary: str) -> tuple[Placement, Placement]:
    """The unknowns and the data along one axis, where a datum sees `before` and `after` neighbours."""
    if boundary == "free":
        size = fast_size(length + before + after)
        return Placement.padded(length + before + after, size), Placement.padded(length, size, before)
    # Both ends can share one margin of zeros.
    size = fast_size(length + (max(before, after) if boundary == "zero" else before + after))
    if boundary == "periodic" and _cost(length) <= _cost(size):
        size = length
        before, after = 0, 0
    x, y = Placement.padded(length, size), Placement.padded(length, size)
    border = np.r_[-before:0, length : length + after]
    x.source[border] = extend(border, length, boundary)
    return x, y


def make_grid(shape: tuple[int, ...], reach: Sequence[tuple[int, int]], center: tuple[int, ...], boundary: str) -> Grid:
    """The grid on which a datum sees so many neighbours before and after it, along each axis."""
    x, y = zip(*(_lay_out(n, *sides, boundary) for n, sides in zip(shape, reach, strict=True)), strict=True)
    return Grid(x, y, center)


def profile(psf: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """Its sum over the other axes."""
    return psf.sum(axis=tuple(other for other in range(psf.ndim) if other != axis % psf.ndim))
