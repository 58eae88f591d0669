"""The normal equations of each source, in a window that it shares with its neighbours and the smooth light.

The window's model is a plane, the neighbours with free fluxes and positions, and the source itself. All but the
source's own terms are eliminated: its flux, its position, its size, and the curvature of the light under it.
Neighbours solve nearly the same system, so a blend converges as in a joint fit.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.memory import thread_rows
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOX, INDICES, INT, takes
from nnlsfast._runtime.sums import filter_row
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.stamps import SPLINE_TYPES, nearest_pixel, stamp
from nnlsfast._sources.view import IMAGE_TYPES, View
from nnlsfast._terms.noise import variance_at

Array = NDArray[Any]

_BLOCK = 1024  # pixels, whose columns stay in the cache while they are multiplied
_NEAR = 0.75  # of the window's radius: a farther neighbour's position is left to its own fit
_RIDGE = 1e-6  # of a column's own norm: float32 stamps tell no two columns apart that differ by less
_TILE = 3  # columns along each side of a part of the Gram matrix, whose sums stay in registers


@internal
def _copy_box(out: Any, values: Any, frame: Any, box: Any, outside: float) -> None:
    """From the flat `values` of a frame, or from one value that holds for all of it."""
    first, shape = box
    fill = outside if len(values) > 1 else values[0]
    for i in range(shape[0] * shape[1] * shape[2]):
        out[i] = fill
    left = max(first[2], 0)
    right = min(first[2] + shape[2], frame[2])
    for z in range(max(first[0], 0), min(first[0] + shape[0], frame[0]) if len(values) > 1 and left < right else 0):
        for y in range(max(first[1], 0), min(first[1] + shape[1], frame[1])):
            target = out[((z - first[0]) * shape[1] + y - first[1]) * shape[2] + left - first[2] :][: right - left]
            # One tap of 1 is a copy, which for so short a row is faster than a loop.
            filter_row(target, values, ((z * frame[1] + y) * frame[2] + left,), (np.float32(1),), False)


@internal
def _load_window(residual: Any, roots: Any, spare: Any, image: Any, box: Any) -> float:
    """The weighted residual about its mean, and the roots of the weights. Return the number of usable pixels."""
    frame, data, model, weights, (least, bases, slope, gain) = image
    size = box[1][0] * box[1][1] * box[1][2]
    light, base = spare
    zero = np.float32(0)
    _copy_box(residual, data, frame, box, math.nan)
    _copy_box(light, model, frame, box, 0.0)
    _copy_box(roots, weights, frame, box, 0.0)
    _copy_box(base, bases, frame, box, 1.0)
    level = count = zero
    for i in range(size):
        is_usable = not math.isnan(residual[i])
        residual[i] = residual[i] - light[i] if is_usable else zero
        roots[i] = roots[i] if is_usable else zero
        level += residual[i]
        count += np.float32(is_usable)
    level /= max(count, np.float32(1))
    for i in range(size):  # weights from the model, since weights from the data would bias the flux
        variance = variance_at(least, base[i], slope, max(level, zero)) + gain * max(light[i], zero)
        roots[i] = math.sqrt(roots[i] / variance)
        residual[i] = (residual[i] - level) * roots[i]
    return float(count)


@inlined
def _multiply(out: Any, a: Any, b: Any, size: int) -> None:
    for i in range(size):
        out[i] = a[i] * b[i]


@internal
def _add_products(gram: Any, columns: Any, a: int, b: int, start: int, stop: int) -> None:
    """Of the `_TILE` columns from `a` with those from `b`, over some pixels."""
    p, q, r = columns[a, start:stop], columns[a + 1, start:stop], columns[a + 2, start:stop]
    x, y, z = columns[b, start:stop], columns[b + 1, start:stop], columns[b + 2, start:stop]
    px = py = pz = qx = qy = qz = rx = ry = rz = np.float32(0)
    for i in range(len(p)):
        px, py, pz = px + p[i] * x[i], py + p[i] * y[i], pz + p[i] * z[i]
        qx, qy, qz = qx + q[i] * x[i], qy + q[i] * y[i], qz + q[i] * z[i]
        rx, ry, rz = rx + r[i] * x[i], ry + r[i] * y[i], rz + r[i] * z[i]
    sums = px, py, pz, qx, qy, qz, rx, ry, rz
    for k in range(_TILE * _TILE):
        gram[a + k // _TILE, b + k % _TILE] += sums[k]


@internal
def _eliminate(out: Any, gram: Any, columns: Any, count: int, size: int) -> None:
    """The Schur complement of the last columns in the Gram matrix, whose diagonal holds the priors on entry."""
    first = count - len(out)
    ridges = gram[len(gram) - 1]
    for start in range(0, size, _BLOCK):
        for a in range(0, count, _TILE):
            for b in range(0, a + 1, _TILE):  # the sums past the diagonal, or past the last column, are never read
                _add_products(gram, columns, a, b, start, min(start + _BLOCK, size))
    for a in range(count - 1):
        ridges[a] = _RIDGE * gram[a, a] + 1e-100
        gram[a, a] += ridges[a]
    for j in range(first):
        inverse = 1 / max(gram[j, j], ridges[j])
        for a in range(j + 1, count):
            factor = gram[a, j] * inverse
            for b in range(j + 1, a + 1):
                gram[a, b] -= factor * gram[b, j]
    for a in range(len(out)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = gram[first + a, first + b]
        if a < len(out) - 1:
            out[a, a] = max(out[a, a], ridges[first + a])


@takes(
    ("float64[4]", "float64[2]", INT),
    "int64[2]",
    "float64[1]",
    SPLINE_TYPES,
    IMAGE_TYPES,
    (BOX, INDICES, "float64[1]", "float32[2]"),
    ("float32[3]", "float32[3]", "float64[3]"),
)
@parallel
def _normal_equations(task: int, thread: int, job: Any) -> None:
    (out, counts, view), members, flux, spline, image, (radius, axes, sigmas, grid), scratch = job
    work, columns, gram = scratch[0][thread], scratch[1][thread], scratch[2][thread]
    places = spline[3]
    d = len(axes)
    size = grid.shape[1]
    place = places[members[task, 0]]
    residual, roots = columns[len(columns) - 1], columns[0]
    centre = nearest_pixel(place)
    corner = centre[0] - radius[0], centre[1] - radius[1], centre[2] - radius[2]
    box = corner, (2 * radius[0] + 1, 2 * radius[1] + 1, 2 * radius[2] + 1)
    counts[task, view] = _load_window(residual, roots, (columns[1], columns[2]), image, box)
    for a in range(len(gram)):
        for b in range(len(gram)):
            gram[a, b] = 0
    n = own = 1 + d
    for k in range(members.shape[1] - 1, -1, -1):
        source = members[task, k]
        if source >= len(flux):
            continue
        distance = 0.0
        for a in range(d):
            distance += ((places[source, axes[a]] - place[axes[a]]) / radius[axes[a]]) ** 2
        slopes = d if distance < _NEAR**2 else 0
        stamp(columns[n:], work, spline, source, box, axes[:slopes])
        for j in range(n, n + 1 + slopes):
            _multiply(columns[j], columns[j], roots, size)
        for a in range(slopes if k else 0):
            # A position is known to about the PSF's width beforehand. Its column is for a unit of flux.
            gram[n + 1 + a, n + 1 + a] = 1 / ((flux[source] * sigmas[axes[a]]) ** 2 + 1e-30)
        own = n
        n = n + 1 + slopes
    pairs = d * (d + 1) // 2
    for a in range(d):
        offsets, plane = work[a], columns[1 + a]
        shift = np.float32(place[axes[a]] - centre[axes[a]])
        for i in range(size):
            offsets[i] = grid[a, i] - shift
            plane[i] = offsets[i] * roots[i]
        for b in range(a + 1):
            # A shear of one axis alone would also rotate the PSF, so each of the two axes takes half.
            stretched, value = columns[n], columns[own]
            is_square = np.float32(a == b)
            other = work[b]
            slope, other_slope = columns[own + 1 + a], columns[own + 1 + b]
            ratio = sigmas[axes[a]] / sigmas[axes[b]]
            share, other_share = np.float32(ratio / 2), np.float32(1 / ratio / 2)
            for i in range(size):
                stretched[i] = share * other[i] * slope[i] + other_share * offsets[i] * other_slope[i]
                stretched[i] -= is_square * value[i]
            _multiply(columns[n + pairs], offsets, columns[1 + b], size)
            n += 1
    for i in range(size):
        columns[n + pairs, i] = residual[i]
    _eliminate(out[task, view], gram, columns, n + pairs + 1, size)


class Windows:
    """The scratch space for fits with so many `members` in windows of that `radius`."""

    def __init__(self, radius: Array, members: int, threads: int) -> None:
        self.axes = axes = np.flatnonzero(radius)
        self._radius = tuple(radius.tolist())
        self._terms = 2 + len(axes) * (len(axes) + 2)
        most = self._terms + members * (1 + len(axes)) + _TILE
        self._grid = (np.indices(2 * radius + 1).reshape(3, -1) - radius[:, None])[axes].astype(np.float32)
        self._columns = thread_rows(threads * most, self._grid.shape[1], np.float32).reshape(threads, most, -1)
        self._grams = np.empty((threads, most, most))

    def normal_equations(
        self, views: Sequence[View], members: Array, places: Array, flux: Array
    ) -> tuple[Array, Array]:
        """For the first source in each row of `members` and for each view, with the number of its usable pixels.

        The last row and column are those of the residual. The noise counts as white.
        """
        out = np.empty((len(members), len(views), self._terms, self._terms))
        pixels = np.empty(out.shape[:2])
        for k, view in enumerate(views):
            sources = members, np.ascontiguousarray(flux[:, k]), view.stamps.spline(places)
            window = self._radius, self.axes, view.sigmas, self._grid
            scratch = view.stamps.scratch(view.threads), self._columns, self._grams
            _normal_equations(
                view.threads, True, len(members), ((out, pixels, k), *sources, view.image(), window, scratch)
            )
        return out, pixels
