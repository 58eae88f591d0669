"""Detect point sources with a matched filter that does not respond to a smooth background."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._constants import DOMINANT, OUTLIER, SHARPEST_STAR
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._sources.stamps import in_3d, pixels_of
from nnlsfast._sources.view import View

Array = NDArray[Any]


class Filter:
    """A Gaussian as wide as the PSF, less one twice as wide. `weights` are the inverse variances of its response."""

    def __init__(self, view: View) -> None:
        sigmas = np.where(view.sigmas > 0, np.maximum(view.sigmas, SHARPEST_STAR), 0)
        self._view, (self._narrow, self._wide) = view, (gaussians(k * sigmas, view.shape) for k in (1, math.sqrt(3)))
        pairs = [(np.pad(a, len(b) // 2), np.convolve(a, b)) for a, b in zip(self._narrow, self._wide, strict=True)]
        aa, ab, bb = (math.prod(float(p[i] @ p[j]) for p in pairs) for i, j in ((0, 0), (0, 1), (1, 1)))
        self.point = self._of_a_point()
        self._gain = 1 / self.point.max()  # so that the response is a source's flux

        self._data = view.data if view.saturated is None else np.where(view.saturated, np.float32(view.top), view.data)
        self._gaps, weights = np.isnan(self._data) if view.has_gaps else None, view.weights
        if self._gaps is not None:
            self._seen = np.maximum(blurred((~self._gaps).astype(np.float32), self._narrow, view.threads), 1e-3)
            self._seen_around = blurred(self._seen, self._wide, view.threads)
        if len(weights) > 1:
            weights = blurred(weights.reshape(view.shape), self._narrow, view.threads) + np.float32(1e-6)
        self._first = self._smooth(self._data)
        self.weights = weights * np.float32(float(self.point.max()) ** 2 / (aa - 2 * ab + bb) / view.correlation)
        self.weights = self.weights / view.variance(self._first)

    def _smooth(self, values: Array) -> Array:
        if self._gaps is None:
            return blurred(values, self._narrow, self._view.threads)
        return blurred(np.where(self._gaps, np.float32(0), values), self._narrow, self._view.threads) / self._seen

    def apply(self, light: Array | None) -> Array:
        """To the data, less the `light` of the sources."""
        view, smooth = self._view, self._first
        if light is not None:
            residual = self._data - light
            if view.saturated is not None:  # they bound no source's light, since its charge may have bled there
                residual[view.saturated] = 0
            smooth = self._smooth(residual)
        if self._gaps is None:
            return self._less(smooth, blurred(smooth, self._wide, view.threads))
        return self._less(smooth, blurred(smooth * self._seen, self._wide, view.threads) / self._seen_around)

    def _less(self, smooth: Array, around: Array) -> Array:
        return np.multiply(np.subtract(smooth, around, out=around), self._gain, out=around)

    def _of_a_point(self) -> Array:
        """The response around one of unit flux, before any gain."""
        psf = self._view.psf.values
        psf, reaches = psf.reshape(in_3d(psf.shape, 1)), [len(taps) - 1 for taps in self._wide]
        centre = np.rint(self._view.centre).astype(int) + np.array(psf.shape) // 2
        core = psf[tuple(slice(max(c - k, 0), c + k + 1) for c, k in zip(centre, reaches, strict=True))]
        smooth = blurred(np.pad(core.astype(np.float32), np.c_[reaches, reaches]), self._narrow, 1)
        return smooth - blurred(smooth, self._wide, 1)


@parallel
def _excess_squares(task: int, thread: int, job: Any) -> None:
    out, flux, weights, pixels, steps = job
    depth, height, width = flux.shape
    for k in range(len(out)):
        total, count = 0.0, 1e-9
        for s in range(len(steps)):
            z, y, x = pixels[k, 0] + steps[s, 0], pixels[k, 1] + steps[s, 1], pixels[k, 2] + steps[s, 2]
            if 0 <= z < depth and 0 <= y < height and 0 <= x < width:
                noise = DOMINANT / weights[((z * height + y) * width + x) * (len(weights) > 1)]
                total, count = total + max(flux[z, y, x] ** 2 - noise, 0.0), count + 1
        out[k] = total / count


class Response:
    """`flux` is what a source would have at each pixel, in the mean of all views, beside the `lights` of known ones."""

    def __init__(self, filters: Sequence[Filter], radius: Array, lights: Sequence[Array | None]) -> None:
        self._radius, self._axes = radius, np.flatnonzero(radius)
        self._weights: Any = sum((one.weights for one in filters[1:]), filters[0].weights)
        each = [one.apply(light) for one, light in zip(filters, lights, strict=True)]
        shares = (flux * (one.weights / self._weights) for one, flux in zip(filters, each, strict=True))
        self.flux: Any = sum(shares) if filters[1:] else each[0]

    def ratios(self, pixels: Array) -> Array:
        """Of the flux to its noise."""
        return self.flux[*pixels.T] * np.sqrt(np.broadcast_to(self._weights, self.flux.shape)[*pixels.T])

    def peaks(self) -> Array:
        """The significant pixels that are higher than their neighbours along every axis."""
        is_peak = self.flux > OUTLIER / math.sqrt(self._weights.max())
        for axis in self._axes:
            lines, marks = np.moveaxis(self.flux, axis, 0), np.moveaxis(is_peak, axis, 0)
            rises = lines[1:] > lines[:-1]
            marks[1:] &= rises
            marks[:-1] &= ~rises
        pixels = np.stack(np.unravel_index(np.flatnonzero(is_peak), is_peak.shape), axis=1)
        return pixels[self.ratios(pixels) > OUTLIER]

    def confusion_variance(self, places: Array, rim: int = 0) -> Array:
        """The mean square of the response in each window, beyond that of noise: the variance that confusion adds.

        With `rim`, it is taken only on the border of a window that is so many times as large.
        """
        reach = self._radius * max(rim, 1)
        lines = (np.unique(np.linspace(-k, k, 6 * max(rim, 1) + 1).round().astype(int)) for k in reach)
        steps = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
        steps = steps[(np.abs(steps) == reach)[:, self._axes].any(axis=1)] if rim else steps
        out, pixels = np.empty(len(places)), np.stack(pixels_of(places, self.flux.shape), axis=1)
        _excess_squares(1, True, 1, (out, self.flux, self._weights.reshape(-1), pixels, steps))
        return out


def parabolas(values: Array, pixels: Array, axes: Array) -> tuple[Array, Array]:
    """The vertices of those through the peaks at these pixels, and minus their Hessians over their heights."""
    steps, d = np.eye(3, dtype=int)[axes], len(axes)

    def at(step: Array) -> Array:
        return values[pixels_of(pixels + step, values.shape)].astype(float)

    top, places, hessians = at(0 * steps[0]), pixels.astype(float), np.empty((len(pixels), d, d))
    for a, step in enumerate(steps):
        before, after = at(-step), at(step)
        hessians[:, a, a] = 2 - (before + after) / top
        places[:, axes[a]] += (after - before) / top / 2 / np.maximum(hessians[:, a, a], 1e-9)
        for b, other in enumerate(steps[:a]):
            twist = at(step - other) + at(other - step) - at(step + other) - at(-step - other)
            hessians[:, a, b] = hessians[:, b, a] = twist / top / 4
    return places, hessians


def sharpness(response: Response, point: Array, pixels: Array, axes: Array) -> Array:
    """The curvature of each peak over that of a `point`, in all directions but the flattest, as of a pair."""
    expected = parabolas(point, np.array([np.unravel_index(point.argmax(), point.shape)]), axes)[1][0]
    ratios = np.linalg.eigvals(np.linalg.pinv(expected) @ parabolas(response.flux, pixels, axes)[1]).real
    return np.sort(ratios)[:, min(len(axes) - 1, 1)]


def is_near(places: Array, others: Array, radius: Array) -> Array:
    """Whether any of the others lies within two or three times the radius along every axis. Pixels are not negative."""
    cells, marked = (np.maximum(one, 0).astype(int) // np.maximum(radius, 1) for one in (places, others))
    grid = np.zeros(np.concatenate([cells, marked]).max(axis=0, initial=0) + 1, bool)
    grid[*marked.T] = True
    return scipy.ndimage.maximum_filter(grid, np.where(radius, 5, 1).tolist(), mode="constant")[*cells.T]


def saturated_cores(view: View) -> Array:
    """Their centres. The flat top of such a source need not be a peak."""
    if view.saturated is None:
        return np.zeros((0, 3))
    regions, count = scipy.ndimage.label(view.saturated)
    pixels = np.nonzero(regions)
    totals = [np.bincount(regions[pixels], one, count + 1)[1:] for one in (None, *pixels)]
    return np.transpose(totals[1:]) / totals[0][:, None]
