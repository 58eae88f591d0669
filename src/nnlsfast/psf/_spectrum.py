"""The power spectrum of an image, as the mean periodogram of tapered windows (Welch 1967)."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._util.symmetry import even_starts
from nnlsfast._util.windows import Window

Array = NDArray[Any]

MAX_PIXELS = 2**18  # in all the windows: the scene's own irregularity limits the precision, so more gain nothing
MIN_LENGTH = 12  # of an axis whose spectrum has enough frequencies to show a blur
_LEAST_PIXELS = 2**14  # in one window
_WINDOW = 32  # in the PSF's sigma, which gives about 16 frequencies that it passes
_SHARPEST = 0.5  # pixels: the sigma that stands for no blur
_BAND = 0.02  # the width of a band of frequencies, in cycles for each sigma
_LOWEST = 2  # cycles in a window: the taper spreads slower light over these
_TAPER_BANDWIDTH = 1.94  # of the Hann taper's square: so many neighbouring frequencies count as one
_BESIDE = 6  # in the PSF's sigma: how far from a large gap the taper stays low


def window_shape(shape: Sequence[int], sigmas: Any) -> tuple[int, ...]:
    least = round(_LEAST_PIXELS ** (1 / len(shape)))
    lengths = (scipy.fft.next_fast_len(max(least, math.ceil(_WINDOW * sigma)), True) for sigma in sigmas)
    return tuple(map(min, shape, lengths))


def busiest(images: Sequence[Array], shape: Sequence[int], most: int, overlap: int) -> list[tuple[int, Window]]:
    """The windows that vary most, up to `most` pixels, each with its image's number. Neighbours `overlap` times."""
    found = []
    for number, image in enumerate(images):
        starts = [even_starts(n, k, overlap) for n, k in zip(image.shape, shape, strict=True)]
        found += [(scatter, number, window) for scatter, window in scatters(image, shape, starts)]
    found.sort(key=lambda one: -one[0])
    return [(number, window) for _, number, window in found[: max(most // math.prod(shape), 1)]]


def scatters(image: Array, shape: Sequence[int], starts: Sequence[Array]) -> Iterator[tuple[float, Window]]:
    """How much the image varies in each window that has these `starts` along the axes, unless it is blank there."""
    thinned = [even_starts(k, 1, min(_WINDOW / k, 1)) for k in shape]
    *leading, last = (one.tolist() for one in starts)
    columns = np.add.outer(last, thinned[-1])
    for corner in itertools.product(*leading) if last else ():
        rows = image[np.ix_(*map(np.add, corner, thinned[:-1]))]
        samples = np.moveaxis(rows[..., columns], -2, 0).reshape(len(last), -1).astype(float)
        for scatter, start in zip(_scatter(samples).tolist(), last, strict=True):
            if scatter >= 0:
                yield scatter, tuple(slice(k, k + n) for k, n in zip((*corner, start), shape, strict=True))


def _scatter(rows: Array) -> Array:
    """For each, the root of the sum of squares about the mean, without overflow. It is NaN if all values are."""
    units = np.fmax.reduce(np.abs(rows), axis=1, keepdims=True)
    rows = rows / np.where(units > 0, units, 1)
    rows -= np.nansum(rows, axis=1, keepdims=True) / np.maximum(np.sum(rows == rows, axis=1, keepdims=True), 1)
    return units[:, 0] * np.sqrt(np.nansum(np.square(rows), axis=1))


class Bands(NamedTuple):
    """Frequencies in groups of rising frequency. Those that belong to none have the label -1."""

    labels: NDArray[np.intp]
    sizes: NDArray[np.intp]

    def means(self, values: Array) -> Array:
        return np.bincount(self.labels + 1, values.ravel())[1:] / self.sizes


class Spectrum:
    """Of images that are NaN where they are not usable, under a blur of about these `sigmas`.

    `power` is in units of `unit ** 2`, in which white noise has its variance. `radius` is each frequency in cycles for
    each sigma, so that the blur is about the same in all directions.
    """

    def __init__(self, images: Sequence[Array], sigmas: Any) -> None:
        self.sigmas = np.maximum(sigmas, _SHARPEST)
        self.shape = shape = window_shape(images[0].shape, self.sigmas)
        windows = [images[k][window] for k, window in busiest(images, shape, MAX_PIXELS, 2)]
        self.unit = max((float(np.nanmax(one)) - float(np.nanmin(one)) for one in windows), default=0.0) or 1.0
        hann = functools.reduce(np.multiply.outer, [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape])
        power = np.zeros(shape)
        energy = 0.0
        for window in windows:
            values, taper = _without_gaps(np.divide(window, self.unit, dtype=float), hann, self.sigmas)
            if taper.any():
                transform = scipy.fft.fftn(((values - np.average(values, weights=taper)) * taper).astype(np.float32))
                power += transform.real**2 + transform.imag**2
                energy += np.square(taper).sum()
        self.power = power / (energy or 1.0)
        self.independent = energy / np.square(hann).sum() / 2 / _TAPER_BANDWIDTH ** len(shape)  # for each frequency
        lines = (np.abs(np.fft.fftfreq(n)) * sigma for n, sigma in zip(shape, self.sigmas, strict=True))
        self._along = np.meshgrid(*lines, indexing="ij", sparse=True)
        self.radius = np.sqrt(sum(one**2 for one in self._along))

    def bands(self, axes: Sequence[int]) -> Bands:
        """The frequencies that lie nearer to one of these axes than to any other."""
        nearest = functools.reduce(np.maximum, (self._along[axis] for axis in axes))
        step = max(self.sigmas[axis] / self.shape[axis] for axis in axes)
        is_used = (nearest >= functools.reduce(np.maximum, self._along)) & (self.radius > (_LOWEST - 0.5) * step)
        labels = np.where(is_used, np.rint(self.radius / max(step, _BAND)).astype(np.intp) + 1, 0).ravel()
        sizes = np.bincount(labels)
        return Bands(np.r_[0, np.cumsum(sizes[1:] > 0)][labels] - 1, sizes[1:][sizes[1:] > 0])

    def _transfer(self, psf: Array) -> Array:
        """Wrapping a large PSF around leaves the modulus at these frequencies unchanged."""
        for axis, (n, k) in enumerate(zip(self.shape, psf.shape, strict=True)):
            psf = np.pad(psf, [(0, -k % n if other == axis else 0) for other in range(psf.ndim)])
            psf = psf.reshape(*psf.shape[:axis], -1, n, *psf.shape[axis + 1 :]).sum(axis)
        return scipy.fft.fftn(psf)

    def passed(self, psf: Array) -> Array:
        """The `power` of a white scene under a PSF: its squared transfer function, as the taper spreads it."""
        transfer = self._transfer(psf)
        power = transfer.real**2 + transfer.imag**2
        for axis in range(power.ndim):
            power = (np.roll(power, 1, axis) + 4 * power + np.roll(power, -1, axis)) / 6
        return power


def _without_gaps(values: Array, taper: Array, sigmas: Array) -> tuple[Array, Array]:
    """The edge of a gap adds power at all frequencies, so small gaps are filled, and the taper avoids large ones."""
    if not (gaps := np.isnan(values)).any():
        return values, taper
    total, seen = (scipy.ndimage.uniform_filter(np.where(gaps, 0.0, one), 3) for one in (values, 1.0))
    values = np.where(gaps, total / np.maximum(seen, 0.5), values)
    if (is_large := gaps & (seen < 0.5)).any():
        # So wide a slope widens the spectrum by a tenth, and only beside the gap.
        near = scipy.ndimage.maximum_filter(is_large, (2 * np.ceil(_BESIDE * sigmas) + 1).astype(int).tolist())
        taper = taper * ~is_large * scipy.ndimage.gaussian_filter(1.0 - near, 2 * sigmas, truncate=3)
    return values, taper
