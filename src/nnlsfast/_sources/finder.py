"""Find the peaks of the filtered views."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CHUNK
from nnlsfast._runtime.language import internal
from nnlsfast._runtime.patterns import BOX, INT, takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.curvature import curvatures_for
from nnlsfast._sources.matched_filter import Filter
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View
from nnlsfast._util.eigenvalues import eigenvalues

Array = NDArray[Any]

PROMINENT = 6.0  # the `snr` that a peak seldom has on a filament or in a tight cluster, since those are its clutter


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


class Peaks(NamedTuple):
    """What the filtered image shows of each candidate. A point has a curvature of 1 in every direction."""

    places: Array
    flux: Array
    noise: Array  # the standard deviation of the flux
    clutter: Array  # the same from the structure around it
    borders: Array  # the number of axes along which the frame ends within it
    hessians: Array  # over a point's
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
        return self.take(np.flatnonzero(which))

    def take(self, indices: Array) -> "Peaks":
        return Peaks(*(one.take(indices, axis=0) for one in self))


class Finder:
    """Filters the views for points under their `psfs`.

    `response` is the flux that a point would have at each pixel, in the mean of all views.
    """

    def __init__(self, views: Sequence[View], psfs: Sequence[Array], axes: Array) -> None:
        self._filters = [Filter(view, psf) for view, psf in zip(views, psfs, strict=True)]
        self._blurred = axes
        self._centre = self._filters[0].centre
        self._threads = views[0].threads
        self._weights: Any = sum((one.weights for one in self._filters[1:]), self._filters[0].weights)
        shares = np.array([np.mean(one.weights) for one in self._filters], float)
        taps = tuple(one.taps for one in self._filters)
        self._curvatures = curvatures_for(taps, tuple(shares / shares.sum()), views[0].shape, tuple(axes))
        seen = float(np.mean(views[0].weights > 0)) if views[0].has_gaps else 1.0
        self.size = seen * self._curvatures.size  # in the PSF's sigma
        self._combine()

    def update(self, views: Sequence[View], places: Array) -> None:
        """Filter what is left of each view without the light of the sources, which lie at these places."""
        for one, view in zip(self._filters, views, strict=True):
            one.update(view.light, places, view.stamps.full_reach)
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

    def under_wider_psf(self, peaks: Peaks, widths: Array) -> Peaks:
        """Along each axis, points are then flatter than expected. The filter's own width halves that effect."""
        factors = (1 + np.square(np.maximum(widths[self._curvatures.axes], 1))) / 2
        return peaks._replace(curvatures=eigenvalues(factors[:, None] * peaks.hessians)) if max(factors) > 1 else peaks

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
        clutter, borders, hessians = self._curvatures.at(self.response, self._weights, pixels, self._threads)
        hessians /= np.maximum(flux, np.finfo(np.float32).tiny)[:, None, None]
        return Peaks(places, flux, noise, clutter, borders, hessians, subtracted + eigenvalues(hessians))

    def _noise(self, pixels: Array) -> Array:
        return np.broadcast_to(self._weights, self.response.shape)[*pixels.T].astype(float) ** -0.5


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
