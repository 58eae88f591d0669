"""Find the peaks of the filtered views, and measure their curvatures and their clutter."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CHUNK
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOX, INT, takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.matched_filter import Filter
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View

Array = NDArray[Any]

PROMINENT = 6.0  # the `snr` that a peak seldom has on a filament or in a tight cluster, since those are its clutter
_PEAKS_IN_A_TASK = 256
_BORDER = 2.0  # in the PSF's sigma: nearer to the border, the curvature across it is that of a mirror image
_THINNEST = 4.0  # in the PSF's sigma
_ANNULUS = 3.0, 6.0  # in the PSF's sigma: the radii between which the clutter around a peak is measured
_SPACINGS = 0.5, 1.0, 2.0  # of its samples along 1, 2 and 3 axes, in the same unit
_NOISE_MARGIN = 1.5  # times its expected variance, which the noise in an annulus seldom reaches by chance
_CLUTTER_GAIN = 1.5  # a fitted flux takes up this much more of a texture than the Laplacian does


@takes("bool[3]", "float32[3]", "float32[1]", "float32", BOX, INT)
@parallel
def _mark_peaks(task: int, thread: int, job: Any) -> None:
    """In some rows. Along an axis whose `gap` is 0, a pixel need not exceed its neighbours."""
    marks, response, weights, least, (gap_z, gap_y, gap_x), rows = job
    depth, height, width = response.shape
    for number in range(task * rows, min((task + 1) * rows, depth * height)):
        z = number // height
        y = number % height
        out, own = marks[z, y], response[z, y]
        trust = weights[number * width * (len(weights) > 1) :]
        for x in range(width):
            out[x] = own[x] * abs(own[x]) * (trust[x] if len(weights) > 1 else trust[0]) > least * least
        if gap_z:
            _keep_higher(out, own, response[max(z - 1, 0), y], response[min(z + 1, depth - 1), y], z == 0)
        if gap_y:
            _keep_higher(out, own, response[z, max(y - 1, 0)], response[z, min(y + 1, height - 1)], y == 0)
        if gap_x and width > 1:
            _keep_higher(out[1 : width - 1], own[1:], own, own[2:], False)
            out[0] &= own[0] >= own[1]
            out[width - 1] &= own[width - 1] > own[width - 2]


@internal
def _keep_higher(marks: Any, own: Any, before: Any, after: Any, is_first: bool) -> None:
    for x in range(len(marks)):
        marks[x] &= ((own[x] > before[x]) | is_first) & (own[x] >= after[x])


@inlined
def _at(values: Any, z: int, y: int, x: int) -> float:
    """Beyond its border, a frame repeats its last pixels."""
    depth, height, width = values.shape
    return float(values[min(max(z, 0), depth - 1), min(max(y, 0), height - 1), min(max(x, 0), width - 1)])


@internal
def _hessian(out: Any, values: Any, pixel: Any, steps: Any) -> None:
    """Its negative, from differences over `steps`, which has a row for each of its axes."""
    z, y, x = pixel[0], pixel[1], pixel[2]
    for a in range(len(steps)):
        i, j, k = steps[a, 0], steps[a, 1], steps[a, 2]
        out[a, a] = 2 * _at(values, z, y, x) - _at(values, z + i, y + j, x + k) - _at(values, z - i, y - j, x - k)
        for b in range(a):
            p, q, r = steps[b, 0], steps[b, 1], steps[b, 2]
            across = _at(values, z + i - p, y + j - q, x + k - r) + _at(values, z - i + p, y - j + q, x - k + r)
            along = _at(values, z + i + p, y + j + q, x + k + r) + _at(values, z - i - p, y - j - q, x - k - r)
            out[a, b] = out[b, a] = (across - along) / 4


@takes(("float64[3]", "float64[2]"), "float32[3]", "float32[1]", *("int64[2]",) * 3, BOX, ("float32",) * 3)
@parallel
def _describe(task: int, thread: int, job: Any) -> None:
    """The Hessian at each pixel. At some `offsets` from it, the mean squares of the Laplacian and of its noise."""
    (hessians, around), flux, weights, pixels, offsets, steps, (dz, dy, dx), (along_z, along_y, along_x) = job
    depth, height, width = flux.shape
    for k in range(task * _PEAKS_IN_A_TASK, min((task + 1) * _PEAKS_IN_A_TASK, len(pixels))):
        _hessian(hessians[k], flux, pixels[k], steps)
        squares, noise, count = 0.0, 0.0, 1e-9
        for s in range(len(offsets)):
            z, y, x = pixels[k, 0] + offsets[s, 0], pixels[k, 1] + offsets[s, 1], pixels[k, 2] + offsets[s, 2]
            if dz <= z < depth - dz and dy <= y < height - dy and dx <= x < width - dx:
                twice = np.float32(2) * flux[z, y, x]
                curvature = along_y * (twice - flux[z, y - dy, x] - flux[z, y + dy, x])
                curvature += along_x * (twice - flux[z, y, x - dx] - flux[z, y, x + dx])
                if dz:
                    curvature += along_z * (twice - flux[z - dz, y, x] - flux[z + dz, y, x])
                squares += curvature * curvature
                noise += np.float32(1) / weights[((z * height + y) * width + x) * (len(weights) > 1)]
                count += 1
        around[k, 0] = squares / count
        around[k, 1] = noise / count


class Peaks(NamedTuple):
    """What the filtered image shows of each candidate. A point has a curvature of 1 in every direction."""

    places: Array
    flux: Array
    noise: Array  # the standard deviation of the flux
    clutter: Array  # the same from the structure around it
    borders: Array  # the number of axes along which the frame ends within it
    curvatures: Array  # along its principal axes, in rising order

    @property
    def flattest(self) -> Array:
        return self.curvatures[:, 0]

    @property
    def sharpest(self) -> Array:
        return self.curvatures[:, -1]

    @property
    def snr(self) -> Array:
        return self.flux / np.hypot(self.noise, self.clutter)

    def where(self, which: Array) -> "Peaks":
        return Peaks(*(one[which] for one in self))


class Finder:
    """Filters the views. `response` is the flux that a point would have at each pixel, in the mean of all views."""

    def __init__(self, views: Sequence[View], axes: Array) -> None:
        self._filters = [Filter(view) for view in views]
        self._blurred = axes
        self._centre, self._threads = views[0].centre, views[0].threads
        self._weights: Any = sum((one.weights for one in self._filters[1:]), self._filters[0].weights)
        self._sigmas = sigmas = np.mean([one.taps.sigmas for one in self._filters], axis=0)
        # A frame that is thinner than a point shows no curvature across it.
        is_long = np.take(views[0].shape / np.maximum(sigmas, 1), axes) > _THINNEST
        axes = axes[is_long] if is_long.any() else axes
        self.size = float(np.prod(np.take(views[0].shape, axes) / sigmas[axes]))  # in the PSF's sigma
        self.size *= float(np.mean(views[0].weights > 0)) if views[0].has_gaps else 1.0
        self._steps = np.maximum(np.rint(sigmas), 1).astype(int) * np.isin(range(3), axes)
        shares = np.array([np.mean(one.weights) for one in self._filters], float)
        shares /= shares.sum()
        self._along = np.zeros(3)  # the Laplacian's weights, which make it too give a point's flux
        point = sum(k * self._hessian_at_peak(one.taps.point) for k, one in zip(shares, self._filters, strict=True))
        self._over_point = np.linalg.pinv(point)
        self._along[axes] = 1 / np.diag(point) / len(axes)
        pairs = zip(shares, self._filters, strict=True)
        self._noise_gain = sum(k * one.taps.laplacian_gain(self._steps, self._along) for k, one in pairs)
        self._annulus = _annulus(tuple(sigmas), tuple(axes))
        self._combine()

    def update(self, lights: Sequence[Array]) -> None:
        """Filter what is left of each view without the light of known sources."""
        for one, light in zip(self._filters, lights, strict=True):
            one.apply(light)
        self._combine()

    def _combine(self) -> None:
        shares = (one.response * (one.weights / self._weights) for one in self._filters)
        self.response: Any = sum(shares) if self._filters[1:] else self._filters[0].response

    def peaks(self, least: float, is_wanted: Callable[[Array], Array] | None = None) -> Peaks:
        """The local maxima that lie so many standard deviations above the noise, at places that are wanted."""
        response = self.response
        is_peak = np.empty(self.response.shape, bool)
        depth, height, width = response.shape
        gaps = tuple(int(axis in self._blurred) for axis in range(3))
        rows = -(-CHUNK // width)
        job = is_peak, response, self._weights.reshape(-1), np.float32(least), gaps, rows
        _mark_peaks(self._threads, True, -(-depth * height // rows), job)
        pixels = np.stack(np.unravel_index(np.flatnonzero(is_peak), is_peak.shape), axis=1)
        places = _vertices(response, pixels, self._blurred) - self._centre
        if is_wanted:
            pixels = pixels[which := is_wanted(places)]
            places = places[which]
        return self._described(places, pixels, response[*pixels.T].astype(float), self._noise(pixels), 0.0)

    def fitted(self, places: Array, flux: Array, errors: Array) -> Peaks:
        """Of sources that are subtracted. A fitted flux is free of the smooth light that a peak's height includes."""
        pixels = np.stack(pixels_of(places + self._centre, self.response.shape), axis=1)
        return self._described(places, pixels, flux, errors, 1.0)

    def dips(self, least: float) -> Array:
        """The pixels that lie so many standard deviations below zero."""
        pixels = np.argwhere(self.response < -least / math.sqrt(self._weights.max()))
        return pixels[self.response[*pixels.T] < -least * self._noise(pixels)]

    def _described(self, places: Array, pixels: Array, flux: Array, noise: Array, subtracted: float) -> Peaks:
        """`subtracted` is the curvature that was taken off with a fitted source."""
        margins = _BORDER * self._sigmas * (self._steps > 0)
        borders = ((pixels < margins) | (pixels > np.subtract(self.response.shape, 1) - margins)).sum(axis=1)
        hessians, (squares, variances) = self._measured(self.response, pixels, self._annulus)
        # Clutter is measured in the Laplacian, since the fit's own background takes up any smoother light.
        clutter = _CLUTTER_GAIN * np.sqrt(np.maximum(squares - _NOISE_MARGIN * self._noise_gain * variances, 0))
        curvatures = _eigenvalues(self._over_point @ hessians) / np.maximum(flux, np.finfo(np.float32).tiny)[:, None]
        return Peaks(places, flux, noise, clutter, borders, subtracted + curvatures)

    def _noise(self, pixels: Array) -> Array:
        return np.broadcast_to(self._weights, self.response.shape)[*pixels.T].astype(float) ** -0.5

    def _measured(self, values: Array, pixels: Array, offsets: Array) -> tuple[Array, Array]:
        steps = np.diag(self._steps)[self._steps > 0]
        hessians, around = np.empty((len(pixels), len(steps), len(steps))), np.empty((len(pixels), 2))
        laplacian = tuple(self._steps.tolist()), tuple(self._along.astype(np.float32))
        job = (hessians, around), values, self._weights.reshape(-1), np.ascontiguousarray(pixels), offsets, steps
        _describe(self._threads, True, -(-len(pixels) // _PEAKS_IN_A_TASK), (*job, *laplacian))
        return hessians, around.T

    def _hessian_at_peak(self, point: Array) -> Array:
        peak = np.array([np.unravel_index(point.argmax(), point.shape)])
        return self._measured(point, peak, peak[:0])[0][0] / point.max()


def _eigenvalues(matrices: Array) -> Array:
    """In rising order. LAPACK would take twenty times as long for the many small matrices of an image."""
    if matrices.shape[-1] != 2:
        return np.sort(np.linalg.eigvals(matrices).real)
    (a, b), (c, d) = np.moveaxis(matrices, 0, -1)
    half_gap = np.sqrt(np.maximum(np.square(a - d) / 4 + b * c, 0))
    return np.stack([(a + d) / 2 - half_gap, (a + d) / 2 + half_gap], axis=1)


@functools.lru_cache(8)
def _annulus(sigmas: tuple[float, ...], axes: tuple[int, ...]) -> Array:
    """Offsets around a peak, beyond its own response. They lie symmetrically, so a flip does not change them."""
    lines = np.arange(-_ANNULUS[1], _ANNULUS[1] + 0.1, _SPACINGS[len(axes) - 1])
    nodes = np.stack(np.meshgrid(*[lines] * len(axes)), axis=-1).reshape(-1, len(axes))
    distances = np.linalg.norm(nodes, axis=1)
    nodes = nodes[(distances > _ANNULUS[0]) & (distances <= _ANNULUS[1])]
    offsets = np.zeros((len(nodes), 3), int)
    offsets[:, axes] = np.rint(nodes * np.take(sigmas, axes))
    return offsets[np.unique(np.ravel_multi_index((offsets - offsets.min()).T, [np.ptp(offsets) + 1] * 3), True)[1]]


def _shifted(values: Array, pixels: Array, step: Array) -> Array:
    return values.take(np.ravel_multi_index((pixels + step).T, values.shape, mode="clip")).astype(float)


def _vertices(values: Array, pixels: Array, axes: Array) -> Array:
    """Of the parabolas through the peaks at these pixels, along each axis."""
    top = values[*pixels.T]
    places = pixels.astype(float)
    for axis, step in zip(axes, np.eye(3, dtype=int)[axes], strict=True):
        before, after = _shifted(values, pixels, -step), _shifted(values, pixels, step)
        places[:, axis] += (after - before) / 2 / np.maximum(2 * top - before - after, np.finfo(float).tiny)
    return places


def saturated_cores(view: View) -> Array:
    """Their centres. The flat top of such a source need not be a peak."""
    if view.saturated is None:
        return np.zeros((0, 3))
    regions, count = scipy.ndimage.label(view.saturated)
    pixels = np.nonzero(regions)
    totals = [np.bincount(regions[pixels], one, count + 1)[1:] for one in (None, *pixels)]
    return np.transpose(totals[1:]) / totals[0][:, None]
