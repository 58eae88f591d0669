"""A matched filter for point sources, which does not respond to a smooth background."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.psf_core import core_of
from nnlsfast._sources.smoothing import blurred, gaussians, high_passed
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View
from nnlsfast._util.memo import once_per_array
from nnlsfast._util.windows import Window, extent, in_3d, overlap, whole

Array = NDArray[Any]

_NARROWEST = 0.6  # pixels: a filter with a smaller sigma would pass single pixels
_PIXELS_FOR_A_WINDOW = 60_000  # that are filtered in the time that Python spends on it


class Taps:
    """A Gaussian as wide as the PSF, less one twice as wide. `point` is its response around a point of unit flux."""

    def __init__(self, psf: Array, sigmas: Array, centre: Array, shape: tuple[int, ...]) -> None:
        self.sigmas = sigmas = np.where(sigmas > 0, np.maximum(sigmas, _NARROWEST), 0)
        self.narrow, self.wide = (gaussians(k * sigmas, shape) for k in (1, math.sqrt(3)))
        psf = psf.reshape(in_3d(psf.shape, 1))
        reaches = [len(taps) - 1 for taps in self.wide]
        middle = np.rint(centre).astype(int) + np.array(psf.shape) // 2
        core = psf[tuple(slice(max(c - k, 0), c + k + 1) for c, k in zip(middle, reaches, strict=True))]
        smooth = blurred(np.pad(core.astype(np.float32), np.c_[reaches, reaches]), self.narrow, 1)
        self.point = smooth - blurred(smooth, self.wide, 1)
        pairs = [(np.pad(a, len(b) // 2), np.convolve(a, b)) for a, b in zip(self.narrow, self.wide, strict=True)]
        first, second = (functools.reduce(np.multiply.outer, lines) for lines in zip(*pairs, strict=True))
        self._taps = first - second
        self.energy = float(np.square(self._taps, dtype=float).sum())

    def laplacian_gain(self, steps: Array, along: Array) -> float:
        """The variance of white noise in a Laplacian of the response, over that in the response."""
        taps = np.pad(self._taps, np.c_[steps, steps])
        laplacian = sum(
            along[axis] * (2 * taps - np.roll(taps, steps[axis], axis) - np.roll(taps, -steps[axis], axis))
            for axis in np.flatnonzero(steps).tolist()
        )
        return float(np.square(laplacian).sum()) / self.energy


@once_per_array
def _taps_for(psf: Array, sigmas: tuple[float, ...], centre: tuple[float, ...], shape: tuple[int, ...]) -> Taps:
    return Taps(psf, np.array(sigmas), np.array(centre), shape)


class Filter:
    """Filters a view with its `taps`. `weights` are the inverse variances of the `response`."""

    def __init__(self, view: View, psf: Array) -> None:
        self._view = view
        self.centre = np.array(in_3d(tuple(core_of(psf)[1]), 0.0))
        self.taps = _taps_for(psf, tuple(view.sigmas), tuple(self.centre), view.shape)
        self._narrow, self._wide = self.taps.narrow, self.taps.wide
        peak = float(self.taps.point.max())
        self._gain = 1 / peak  # so that the response is a source's flux
        self._data = view.data if view.saturated is None else np.where(view.saturated, np.float32(view.top), view.data)
        self._gaps = np.isnan(self._data) if view.has_gaps else None
        weights = view.weights
        if self._gaps is not None:
            self._seen = np.maximum(blurred((~self._gaps).astype(np.float32), self._narrow, view.threads), 1e-3)
            self._seen_around = blurred(self._seen, self._wide, view.threads)
        if len(weights) > 1:
            weights = blurred(weights.reshape(view.shape), self._narrow, view.threads) + np.float32(1e-6)
        self._smoothed, self.response = np.empty((2, *view.shape), np.float32)
        self._last: tuple[Array, Array] | None = None  # the pixels and the reach of the sources that are subtracted
        self._respond(None, whole(view.shape), self._smoothed, self.response)
        weights = weights * np.float32(peak**2 / self.taps.energy / view.correlation)
        variance = view.variance(self._smoothed)
        self.weights = np.divide(weights, variance, out=variance if view.line[2] else None)

    def update(self, light: Array, places: Array, reach: Array) -> None:
        """Make `response` that to the data, less the `light` of sources that each `reach` so far from their place.

        If they are few, only their surroundings and those of the last ones are filtered again.
        """
        shape = self._view.shape
        pixels = np.transpose(pixels_of(places, shape))
        is_first = self._last is None  # which changes the saturated pixels too
        last_pixels, last_reach = self._last or (pixels, reach)
        self._last = pixels, reach
        margin = np.array([len(a) // 2 + len(b) // 2 for a, b in zip(self._narrow, self._wide, strict=True)])
        reach = np.maximum(reach, last_reach) + margin
        cost = np.prod(np.minimum(2 * (reach + margin) + 1, shape)) + _PIXELS_FOR_A_WINDOW
        if is_first or max(len(pixels), len(last_pixels)) * cost > light.size:
            self._respond(light, whole(shape), self._smoothed, self.response)
            return
        for pixel in np.unique(np.concatenate([pixels, last_pixels]), axis=0):
            window = overlap(pixel - reach - margin, 2 * (reach + margin) + 1, shape)[0]
            changed = overlap(pixel - reach, 2 * reach + 1, shape)[0]
            smooth, out = np.empty((2, *extent(window)), np.float32)
            self._respond(light, window, smooth, out)
            inner = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(changed, window, strict=True))
            self.response[changed] = out[tuple(inner)]

    def _respond(self, light: Array | None, window: Window, smooth: Array, out: Array) -> None:
        view = self._view
        residual = self._data[window] if light is None else np.subtract(self._data[window], light[window], out=out)
        if light is not None and view.saturated is not None:
            residual[view.saturated[window]] = 0  # they bound no source's light, since its charge may have bled there
        if self._gaps is None:
            blurred(residual, self._narrow, view.threads, smooth)
            high_passed(smooth, self._wide, self._gain, view.threads, out)
            return
        blurred(np.where(self._gaps[window], np.float32(0), residual), self._narrow, view.threads, smooth)
        np.divide(blurred(smooth, self._wide, view.threads, out), self._seen_around[window], out=out)
        smooth /= self._seen[window]
        np.subtract(smooth, out, out=out)
        out *= self._gain
