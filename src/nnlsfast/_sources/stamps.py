"""The image of a point anywhere between pixels, from a quintic spline through the PSF.

Kernels see every frame as three axes, of which the leading ones may have length 1.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._constants import CELLS, NOISELESS
from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._operators.psf_sampling import integrated
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.shear import Shear

Array = NDArray[Any]

_DEGREE = 5  # a cubic spline errs by more than the photon noise of a bright star
_MAX_STEPS = 3  # samples for each pixel, which resolve any PSF that is a pixel wide
VALUE = -1  # in place of the axis along which a slope is wanted


def in_3d(values: tuple[Any, ...], fill: Any) -> tuple[Any, ...]:
    return (fill,) * (3 - len(values)) + values


@inlined
def _tap(distance: float, is_slope: bool) -> Any:
    """The quintic B-spline, or its derivative."""
    a = 3 - abs(distance)
    b, c = max(a - 1, 0.0), max(a - 2, 0.0)
    a4, b4, c4 = a * a * a * a, 6 * b * b * b * b, 15 * c * c * c * c
    return np.float32(math.copysign(a4 - b4 + c4, -distance) / 24 if is_slope else (a * a4 - b * b4 + c * c4) / 120)


@inlined
def _span(length: int, step: int, offset: float, pixels: int) -> tuple[int, int, float]:
    """The first coefficient that some pixels need along an axis, how many they need, and the fraction left over."""
    place = length // 2 + step * offset
    whole = math.floor(place)
    return (whole - 2, (pixels - 1) * step + 6, place - whole) if length > 1 else (0, 1, 0.0)


@inlined
def box_around(place: Any, reach: Any, shape: Any) -> Any:
    """The first pixel and the shape of a box, within the frame."""
    z, y, x = math.floor(place[0] + 0.5), math.floor(place[1] + 0.5), math.floor(place[2] + 0.5)
    a, b, c = max(z - reach[0], 0), max(y - reach[1], 0), max(x - reach[2], 0)
    depth, height = min(z + reach[0] + 1, shape[0]) - a, min(y + reach[1] + 1, shape[1]) - b
    return (a, b, c), (depth, height, min(x + reach[2] + 1, shape[2]) - c)


@internal
def stamp(out: Any, work: Any, spline: Any, source: int, box: Any, slope: int) -> None:
    """A source of unit flux over the box, or the derivative of that by its position along the axis `slope`."""
    (tables, steps, shares, places), (first, shape) = spline, box
    z0, depth, along_z = _span(tables.shape[1], steps[0], first[0] - places[source, 0], shape[0])
    y0, height, along_y = _span(tables.shape[2], steps[1], first[1] - places[source, 1], shape[1])
    x0, width, along_x = _span(tables.shape[3], steps[2], first[2] - places[source, 2], shape[2])
    size, values, spare = depth * height * width, work[0], work[1]
    for i in range(size):
        values[i] = 0
    for node in range(len(tables)):
        share = np.float32(shares[source, node])
        for z in range(max(-z0, 0), min(depth, tables.shape[1] - z0) if share else 0):
            for y in range(max(-y0, 0), min(height, tables.shape[2] - y0)):
                row, start = tables[node, z0 + z, y0 + y], (z * height + y) * width
                for x in range(max(-x0, 0), min(width, len(row) - x0)):
                    values[start + x] += share * row[x0 + x]
    for axis in range(3):  # filtering the flat array makes one long loop, whose wrapped ends are never read
        if tables.shape[axis + 1] > 1:
            k, t, is_slope = (height * width, width, 1)[axis], (along_z, along_y, along_x)[axis], axis == slope
            a, b, c = _tap(t + 2, is_slope), _tap(t + 1, is_slope), _tap(t, is_slope)
            d, e, f = _tap(t - 1, is_slope), _tap(t - 2, is_slope), _tap(t - 3, is_slope)
            size -= _DEGREE * k
            for i in range(size):
                nearer = a * values[i] + b * values[i + k] + c * values[i + 2 * k]
                spare[i] = nearer + d * values[i + 3 * k] + e * values[i + 4 * k] + f * values[i + 5 * k]
            values, spare = spare, values
    factor = np.float32(1 if slope == VALUE else -steps[slope])
    for z in range(shape[0]):
        for y in range(shape[1]):
            start, target = (z * steps[0] * height + y * steps[1]) * width, (z * shape[1] + y) * shape[2]
            for x in range(shape[2]):
                out[target + x] = factor * values[start + x * steps[2]]


@parallel
def _add_stamps(task: int, thread: int, job: Any) -> None:
    light, flux, spline, reach, work = job
    for source in range(len(flux)):
        box, values, factor = box_around(spline[3][source], reach, light.shape), work[2], np.float32(flux[source])
        (first, shape), _ = box, stamp(values, work, spline, source, box, np.int64(VALUE))  # type: ignore[arg-type]
        for z in range(shape[0]):
            for y in range(shape[1]):
                row, start = light[first[0] + z, first[1] + y], (z * shape[1] + y) * shape[2]
                for x in range(shape[2]):
                    row[first[2] + x] += factor * values[start + x]


def radius_for(sigmas: Array) -> NDArray[np.int64]:
    """Of the window in which a source is fitted, which holds `CELLS` resolution elements."""
    return np.ceil(math.sqrt(math.pi) * CELLS ** (1 / max(int(np.count_nonzero(sigmas)), 1)) * sigmas).astype(np.int64)


class Stamps:
    """Draws points under a frame's PSF with its `refinement`.

    `total` is the sum that the refined PSF had before it was normalised. The core is interpolated for each source.
    Wings beyond `reach` are smooth, so one convolution draws those of all.
    """

    def __init__(
        self, psf: CleanPsf, shape: tuple[int, ...], corner: Any, radius: Array, refinement: Refinement
    ) -> None:
        self._corner, self._shape, self.refinement = corner, shape, refinement
        self.psf, self.total = refinement.applied_to(psf)
        half = np.array(in_3d(self.psf.values.shape, 1)) // 2
        self.reach = np.minimum(np.ceil(CELLS ** (1 / np.count_nonzero(radius)) * radius), half + (radius > 0))
        self.reach = self.reach.astype(np.int64)
        samples, ratios, shift = psf.sampled()
        self._shift = in_3d(shift, 0.0)
        tables, ratios = samples.reshape(-1, *in_3d(samples.shape[1:], 1)), in_3d(ratios, 1.0)
        steps = np.maximum(np.minimum(np.ceil(ratios), _MAX_STEPS), refinement.steps).astype(int)
        if shear := Shear.of(psf.values, _DEGREE) if max(ratios) == 1 else None:
            tables, steps[shear.along] = shear.applied(tables, -1.0, _DEGREE), _MAX_STEPS
        self._steps = tuple(steps.tolist())
        lines = []
        axes = zip(np.divide(ratios, refinement.widths), self._steps, self.reach, strict=True)
        for axis, (ratio, step, reach) in enumerate(axes, 1):
            n, needed = tables.shape[axis], reach + 2 * _DEGREE * (reach > 0)
            kept = n // 2 + np.arange(-math.ceil(needed * ratio), math.ceil(needed * ratio) + 1)
            is_inside = ((kept >= 0) & (kept < n)).reshape(-1, *[1] * (3 - axis))
            tables = tables.take(kept, axis, mode="clip") * is_inside
            lines.append(np.arange(-needed * step, needed * step + 1) / step)
            if ratio != 1 or step != 1:
                tables = integrated(tables, axis, lines[-1], ratio, _DEGREE)
        if shear:
            nodes = np.multiply(steps, refinement.widths)  # for each of the PSF's own pixels
            tables = shear.applied(tables, nodes[shear.across] / nodes[shear.along], _DEGREE)
        if refinement.change is not None:
            tables = (tables + refinement.change_at(lines, self._shift)) / self.total
        for axis in (1, 2, 3):
            tables = scipy.ndimage.spline_filter1d(tables, _DEGREE, axis, mode="mirror")
        self._tables = np.ascontiguousarray(tables, np.float32)

    def spline(self, places: Array) -> tuple[Any, ...]:
        """What `stamp` needs for sources at these places."""
        shares, grid = np.ones((len(places), 1)), self.psf.grid
        for nodes, start, along in (
            zip(grid.positions, self._corner, places.T[-grid.ndim :], strict=True) if grid else ()
        ):
            shares = (shares[:, :, None] * psf_grid.shares(nodes, along + start).T[:, None]).reshape(len(places), -1)
        return self._tables, self._steps, np.ascontiguousarray(shares), np.add(places, self._shift, order="C")

    def work_size(self, radius: Array) -> int:
        return int(np.prod(2 * radius * self._steps + (_DEGREE + 1) ** (radius > 0)))

    def add_cores(self, light: Array, places: Array, flux: Array) -> None:
        if len(places):
            work, reach = np.empty((3, self.work_size(self.reach)), np.float32), tuple(self.reach.tolist())
            _add_stamps(1, True, 1, (light, np.ascontiguousarray(flux), self.spline(places), reach, work))

    def image(self, places: Array, flux: Array, workers: int | None) -> Array:
        light = np.zeros(self._shape, np.float32)
        if len(places) and self._wings:
            np.add.at(light, pixels_of(places, self._shape), flux)
            light = self._wings.apply(light.ravel(), workers=workers).reshape(self._shape)
        self.add_cores(light, places, flux)
        return light

    @property
    def has_wings(self) -> bool:
        return self._wings is not None

    @functools.cached_property
    def _wings(self) -> Blur | None:
        wings = self.psf.values.copy()
        axes = zip(wings.shape, self.reach[-wings.ndim :], strict=True)
        wings[tuple(slice(max(n // 2 - k, 0), n // 2 + k + 1) for n, k in axes)] = 0
        return Blur(wings, self._shape[-wings.ndim :], boundary="zero") if wings.sum() > NOISELESS else None


def around(values: Array, place: Array, reach: Array) -> Array:
    """A box of them, which repeats the frame's border."""
    axes = zip(np.rint(place).astype(int), reach, values.shape, strict=True)
    return values[np.ix_(*(np.arange(at - k, at + k + 1).clip(0, n - 1) for at, k, n in axes))]


def pixels_of(places: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The index of the nearest pixel of the frame."""
    return tuple(np.clip(np.floor(places + 0.5), 0, np.subtract(shape, 1)).astype(np.intp).T)
