"""The image of a point anywhere between pixels, from a quintic spline through the PSF.

Kernels see every frame as three axes, of which the leading ones may have length 1.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOX, INDICES, INT, takes
from nnlsfast._runtime.sums import filter_row
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.spline import DEGREE, plain_spline, spline_of
from nnlsfast._util.windows import in_3d, overlap

Array = NDArray[Any]

_PIXELS_FOR_A_SOURCE = 20_000  # that are added in the time that Python spends on it
_CONVOLUTION = 5  # pixels that are added in the time that one is convolved
_WORK_ROWS = 4  # for a stamp and a slope, after each of the first two filters
_CELLS = 8  # resolution elements in a source's window: fitting its background then costs under a tenth in precision
_WINDOWS = 8  # of that size, which the interpolated core of a source covers
_SLIGHT_WINGS = 1e-5  # of the PSF's light: wings with less are not drawn
SPLINE_TYPES = ("float32[4]", BOX, "float64[2]", "float64[2]")


@inlined
def _tap(distance: float, slope: int, share: float) -> Any:
    """The quintic B-spline or, unless `slope` is 0, so many times its derivative."""
    a = 3 - abs(distance)
    b, c = max(a - 1, 0.0), max(a - 2, 0.0)
    a4 = a * a * a * a
    b4 = 6 * b * b * b * b
    c4 = 15 * c * c * c * c
    value = slope * math.copysign(a4 - b4 + c4, -distance) / 24 if slope else (a * a4 - b * b4 + c * c4) / 120
    return np.float32(share * value)


@inlined
def _taps(t: float, slope: int, share: float) -> Any:
    """Those of the spline at a fraction `t` between two coefficients, times a `share`."""
    before = _tap(t + 2, slope, share), _tap(t + 1, slope, share), _tap(t, slope, share)
    return (*before, _tap(t - 1, slope, share), _tap(t - 2, slope, share), _tap(t - 3, slope, share))


@inlined
def _span(length: int, step: int, offset: float, pixels: int) -> tuple[int, int, int, float]:
    """Along an axis: the first coefficient that some pixels need, their number and spacing, and the fraction left.

    With no blur the spacing is 0, so that all taps, whose sum is 1, fall on one coefficient.
    """
    place = length // 2 + step * offset
    whole = math.floor(place)
    return (whole - 2, (pixels - 1) * step + DEGREE + 1, 1, place - whole) if length > 1 else (0, 1, 0, 0.0)


@inlined
def nearest_pixel(place: Any) -> tuple[int, int, int]:
    return math.floor(place[0] + 0.5), math.floor(place[1] + 0.5), math.floor(place[2] + 0.5)


@inlined
def _three_places(first: int, spacing: int, step: int, phase: int) -> tuple[int, int, int]:
    """Of coefficients in a table's row, which holds a `phase` of every `step`-th one, then the next, and so on."""
    a, b, c = first, first + spacing, first + 2 * spacing
    return a % step * phase + a // step, b % step * phase + b // step, c % step * phase + c // step


@internal
def _along_rows(out: Any, tables: Any, shares: Any, spans: Any, step: int, width: int, slope: int) -> None:
    """Interpolate `width` pixels in each row of the mean of the `tables`, which are zero beyond their ends."""
    (z0, depth, _, _), (y0, height, _, _), (x0, _, k, t) = spans
    phase = tables.shape[3] // step
    left = max(-(x0 // step), 0)
    right = min((tables.shape[3] - 1 - DEGREE * k - x0) // step + 1, width)
    x = x0 + left * step
    offsets = _three_places(x, k, step, phase) + _three_places(x + 3 * k, k, step, phase)
    for i in range(depth * height * width):
        out[i] = 0
    adds = False
    for node in range(len(tables) if left < right else 0):
        if shares[node]:
            taps = _taps(t, slope, shares[node])
            for z in range(max(-z0, 0), min(depth, tables.shape[1] - z0)):
                for y in range(max(-y0, 0), min(height, tables.shape[2] - y0)):
                    first = (z * height + y) * width
                    filter_row(out[first + left : first + right], tables[node, z0 + z, y0 + y], offsets, taps, adds)
            adds = True


@internal
def _across_rows(out: Any, values: Any, groups: int, span: Any, step: int, shape: Any, slope: int) -> None:
    """Interpolate between the rows of each of some `groups`, to the number and the length of rows in `shape`."""
    _, given, k, t = span
    rows, length = shape
    k *= length
    offsets = 0, k, 2 * k, 3 * k, 4 * k, 5 * k
    taps = _taps(t, slope, 1.0)
    together = rows if step == 1 else 1  # rows whose sources follow each other
    for group in range(groups):
        for row in range(0, rows, together):
            target = out[(group * rows + row) * length :][: together * length]
            filter_row(target, values[(group * given + row * step) * length :], offsets, taps, False)


@internal
def stamp(out: Any, work: Any, spline: Any, source: int, box: Any, slopes: Any) -> None:
    """A source of unit flux over the box, and in the next rows its derivatives by its position along some axes."""
    tables, steps, shares, places = spline
    first, (depth, height, width) = box
    along_z = _span(tables.shape[1], steps[0], first[0] - places[source, 0], depth)
    along_y = _span(tables.shape[2], steps[1], first[1] - places[source, 1], height)
    along_x = _span(tables.shape[3] - steps[2] + 1, steps[2], first[2] - places[source, 2], width)
    spans = along_z, along_y, along_x
    for j in range(1 + len(slopes)):
        axis = slopes[j - 1] if j else -1
        # A slope shares the filters of the stamp itself, up to that along its own axis.
        rows, planes = work[int(axis == 2)], work[2 + int(axis > 0)]
        if axis == -1 or axis == 2:
            _along_rows(rows, tables, shares[source], spans, steps[2], width, -steps[2] * (axis == 2))
        if axis != 0:
            _across_rows(planes, rows, along_z[1], along_y, steps[1], (height, width), -steps[1] * (axis == 1))
        _across_rows(out[j], planes, 1, along_z, steps[0], (depth, height * width), -steps[0] * (axis == 0))


@takes("float32[3]", "float64[1]", SPLINE_TYPES, BOX, (INT, INDICES), "float32[3]")
@parallel
def _add_stamps(task: int, thread: int, job: Any) -> None:
    """Each task draws in its own range along one `axis`, so that every pixel sums its sources in their order."""
    light, flux, spline, reach, (axis, ends), scratch = job
    work, values = scratch[thread], scratch[thread, _WORK_ROWS:]
    for source in range(len(flux)):
        centre = nearest_pixel(spline[3][source])
        factor = np.float32(flux[source])
        z0, depth = _within(centre[0], reach[0], light.shape[0], ends[task:], axis == 0)
        y0, height = _within(centre[1], reach[1], light.shape[1], ends[task:], axis == 1)
        x0, width = _within(centre[2], reach[2], light.shape[2], ends[task:], axis == 2)
        if min(depth, height, width) > 0:
            stamp(values, work, spline, source, ((z0, y0, x0), (depth, height, width)), ends[:0])
            for z in range(depth):
                for y in range(height):
                    target = light[z0 + z, y0 + y, x0 : x0 + width]
                    filter_row(target, values[0], ((z * height + y) * width,), (factor,), True)


@inlined
def _within(centre: int, reach: int, length: int, ends: Any, is_divided: bool) -> tuple[int, int]:
    """The first pixel of a stamp along an axis, and their number."""
    low, high = (ends[0], ends[1]) if is_divided else (0, length)
    return max(centre - reach, low), min(centre + reach + 1, high) - max(centre - reach, low)


def radius_for(sigmas: Array) -> NDArray[np.int64]:
    """Of the window in which a source is fitted, which holds `_CELLS` resolution elements."""
    return np.ceil(math.sqrt(math.pi) * _CELLS ** (1 / max(int(np.count_nonzero(sigmas)), 1)) * sigmas).astype(np.int64)


class Stamps:
    """Draws points under a frame's PSF with its `refinement`.

    `total` is the sum that the refined PSF had before it was normalised. The core is interpolated for each source.
    Wings beyond `reach` are smooth, so they are not, and one convolution draws those of many.
    """

    def __init__(self, psf: CleanPsf, shape: tuple[int, ...], radius: Array, refinement: Refinement) -> None:
        self._shape = shape
        self.refinement = refinement
        self.psf, self.total = refinement.applied_to(psf)
        half = np.array(in_3d(self.psf.values.shape, 1)) // 2
        self.reach = np.minimum(np.ceil(_WINDOWS ** (1 / np.count_nonzero(radius)) * radius), half + (radius > 0))
        self.reach = self.reach.astype(np.int64)
        self._longest_axis = int(np.argmax(shape / (self.reach + 1)))
        reach = tuple(self.reach.tolist())
        is_plain = refinement.change is None and refinement == Refinement() and not (psf.grid or psf.samples)
        self._spline = plain_spline(psf.values, reach) if is_plain else spline_of(psf, refinement, self.total, reach)
        largest = np.maximum(self.reach, radius)
        self._work_size = int(np.prod(2 * largest * self._spline.steps + (DEGREE + 1) ** (largest > 0)))

    def spline(self, places: Array) -> tuple[Any, ...]:
        """What `stamp` needs for sources at these places."""
        shares = np.ones((len(places), 1))
        grid = self.psf.grid
        for nodes, along in zip(grid.positions, places.T[-grid.ndim :], strict=True) if grid else ():
            shares = (shares[:, :, None] * psf_grid.shares(nodes, along).T[:, None]).reshape(len(places), -1)
        tables, steps, shift = self._spline
        return tables, steps, np.ascontiguousarray(shares), np.add(places, shift, order="C")

    def scratch(self, threads: int) -> Array:
        """For each thread, the rows in which `stamp` works on a core or on a fit's window, and one for its result."""
        return np.empty((threads, _WORK_ROWS + 1, self._work_size), np.float32)

    def add_cores(self, light: Array, places: Array, flux: Array, threads: int) -> None:
        if len(places):
            axis = self._longest_axis
            parts = axis, np.arange(threads + 1) * self._shape[axis] // threads
            job = light, np.ascontiguousarray(flux), self.spline(places), tuple(self.reach.tolist()), parts
            _add_stamps(threads, True, threads, (*job, self.scratch(threads)))

    def draw(self, light: Array, places: Array, flux: Array, threads: int) -> None:
        """Overwrite `light` with the image of these sources."""
        light[...] = 0
        if self._wings and len(places) * (self._wings.psf.size + _PIXELS_FOR_A_SOURCE) < _CONVOLUTION * light.size:
            wings = self._wings.psf.reshape(in_3d(self._wings.psf.shape, 1)).astype(light.dtype)
            corners = np.transpose(pixels_of(places, self._shape)) - np.array(wings.shape) // 2
            for corner, factor in zip(corners, flux.tolist(), strict=True):
                window, inner = overlap(corner, wings.shape, self._shape)
                light[window] += factor * wings[inner]
        elif self._wings:
            np.add.at(light, pixels_of(places, self._shape), flux)
            light[...] = self._wings.apply(light.ravel(), workers=threads).reshape(self._shape)
        self.add_cores(light, places, flux, threads)

    @property
    def full_reach(self) -> Array:
        """With the wings."""
        return np.maximum(self.reach, np.array(in_3d(self.psf.values.shape, 1)) // 2 * self.has_wings)

    @property
    def has_wings(self) -> bool:
        return self._wings is not None

    @functools.cached_property
    def _wings(self) -> Blur | None:
        wings = self.psf.values.copy()
        axes = zip(wings.shape, self.reach[-wings.ndim :], strict=True)
        wings[tuple(slice(max(n // 2 - k, 0), n // 2 + k + 1) for n, k in axes)] = 0
        return Blur(wings, self._shape[-wings.ndim :], boundary="zero") if wings.sum() > _SLIGHT_WINGS else None


def boxes(frames: Sequence[Array], pixel: Array, reach: Array) -> Array:
    """One of each frame around a pixel, which is NaN beyond the frame."""
    window, inner = overlap(pixel - reach, 2 * reach + 1, frames[0].shape)
    each = np.full((len(frames), *(2 * reach + 1)), np.nan)
    for box, values in zip(each, frames, strict=True):
        box[inner] = values[window]
    return each


def pixels_of(places: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The index of the nearest pixel of the frame."""
    return tuple(np.floor(places + 0.5).clip(0.0, np.subtract(shape, 1.0)).astype(np.intp).T)
