"""Restore an oversampled frame on fewer, wider pixels.

Its transfer function is zero over most of the spectrum, so the means of small bins hold all that the data show of the
scene. The scene is then a quadratic B-spline with a knot for each bin, which keeps it positive and keeps its flux.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.cpu.separable import along_axes
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import Model, Saturation
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.halo_split import HALO_ERROR, choose_split
from nnlsfast._operators.psf_core import core_of
from nnlsfast._operators.psf_sampling import resampled
from nnlsfast._solve.fit import Fit
from nnlsfast._util import checks as check
from nnlsfast._util.memo import once_per_array

Array = NDArray[Any]

_CUTOFF = 0.01  # of the transfer function, where its band is taken to end
_BAND = 0.25  # cycles for each bin: the most that the band may reach, since a restoration goes beyond it
_LEAST_SIGMA = 1.9  # of the PSF's core, in bins: a Gaussian with that band has it
_LEAST_BINS = 32  # along an axis: fewer cost nothing, and most of them would lie near its ends
_LEAST_LINES = 16  # along that axis: for fewer, its matrices would take more memory than the bins save
_LEAST_KEPT = 0.9  # of the pixels' weight: a bin has none if one of its pixels has none
_SPLINE = np.array([1, 6, 1]) / 8  # the quadratic B-spline at its knots
_CORRECTIONS = 3  # of a spline's coefficients, each of which leaves a tenth of the error in the band


@once_per_array
def _widest_bins(psf: NDArray[np.float64]) -> tuple[int, ...]:
    """In pixels, along each axis."""
    if (widest := (core_of(psf)[0] / _LEAST_SIGMA).astype(int).clip(1)).max() > 1:
        shape = [scipy.fft.next_fast_len(2 * n) for n in psf.shape]
        in_band = np.nonzero(np.abs(scipy.fft.rfftn(psf.astype(np.float32), shape)) > _CUTOFF)
        bands = [np.minimum(own, n - own).max(initial=1) / n for own, n in zip(in_band, shape, strict=True)]
        widest = np.minimum(widest, np.divide(_BAND, bands).astype(int).clip(1))
    return tuple(widest.tolist())


class _Axis(NamedTuple):
    """Bins of a `width` that divides the whole frame, so that its tiles and its mirror image agree on them."""

    width: float
    first: int  # the number of the first that lies within the tile
    total: int  # in the whole frame
    means: Any  # the sparse matrix that takes pixels to bins
    spline: Any  # and the one that takes a spline's coefficients to pixels

    @classmethod
    def of(cls, widest: int, corner: int, length: int, whole: int) -> "_Axis":
        total = -(-whole // widest)
        first = -(-corner * total // whole)
        stop = (corner + length) * total // whole
        pixels = np.arange(length)
        width = whole / total
        left = (corner + pixels) / width - first  # the edge of each pixel, in bins
        own = np.floor(left).astype(int)
        share = np.minimum((own + 1 - left) * width, 1)
        bins = np.r_[own, own + 1]
        shares = np.r_[share, 1 - share] / width
        is_kept = (bins >= 0) & (bins < stop - first) & (shares > np.finfo(np.float32).eps)
        means = shares[is_kept], (bins[is_kept], np.tile(pixels, 2)[is_kept])
        nearest, t = np.divmod(left + 0.5 / width, 1)
        taps = np.r_[(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2] if widest > 1 else np.repeat([0.0, 1, 0], length)
        knots = np.clip(nearest.astype(int) + np.array([[-1], [0], [1]]), 0, stop - first - 1)
        spline = taps, (np.tile(pixels, 3), knots.ravel())
        shape = stop - first, length
        matrix = scipy.sparse.csr_array
        return cls(width, first, total, matrix(means, shape), matrix(spline, shape[::-1]))


class Bins:
    """The bins of a frame's views. Each holds `size` pixels."""

    def __init__(self, frame: Frame, widest: Sequence[int]) -> None:
        self._axes = [_Axis.of(*axis) for axis in zip(widest, frame.corner, frame.shape, frame.whole, strict=True)]
        self._widths = tuple(axis.width for axis in self._axes)
        self.size = math.prod(self._widths)

    @classmethod
    def of(cls, models: Sequence[Model], settings: ImageSettings) -> "Bins | None":
        """None if the frame is not oversampled, or if bins would lose much of what its weights say."""
        frame = models[0].frame
        widest = np.min([_widest_bins(psf) for one in models for psf in one.frame.psf.each()], axis=0)
        widest = np.minimum(widest, np.floor_divide(frame.whole, _LEAST_BINS)).clip(1)
        widest[np.multiply(frame.shape, _LEAST_LINES) > frame.data.size] = 1
        if widest.max() == 1 or settings.boundary != "free" or np.less(frame.shape, 2 * widest - 1).any():
            return None
        bins = cls(frame, widest.tolist())
        weights = [one.noise.weights for one in models]
        return bins if all(np.mean(bins._weights(own)) >= _LEAST_KEPT * np.mean(own) for own in weights) else None

    def means(self, values: Any) -> Any:
        return along_axes([axis.means for axis in self._axes], values) if np.ndim(values) else values

    def _weights(self, weights: Any) -> Any:
        """Of the plain mean, since a weighted one would not lie at the bin's centre."""
        with np.errstate(divide="ignore"):
            return 1 / self.means(np.divide(1.0, weights))

    def model(self, model: Model) -> Model:
        frame, noise = model.frame, model.noise
        # The power of the noise stays as it is at the frequencies that the PSF passes.
        correlation = max(noise.correlation / self.size, 1.0)
        factor = noise.correlation / self.size / correlation
        noise = noise._replace(
            sigma=noise.sigma * math.sqrt(factor),
            gain=noise.gain * factor,
            origin=self.means(noise.origin),
            read=self.means(noise.read) * factor,
            weights=self._weights(noise.weights),
            correlation=correlation,
        )
        binned = Frame.of(frame.index, self.means(frame.with_nan()), self._psf(frame.psf), 0.0, noise.weights, None)
        corner, whole = zip(*((axis.first, axis.total) for axis in self._axes), strict=True)
        top = model.saturation
        return model._replace(
            frame=dataclasses.replace(binned, corner=corner, whole=whole),
            noise=noise,
            zero=self.means(model.zero),
            background=self.means(model.background),
            saturation=top and Saturation(self.means(top.level), self.means(~top.pixels) == 0),
            trust=self._weights(model.trust),
        )

    def _psf(self, psf: CleanPsf) -> CleanPsf:
        values = _binned(psf.values, self._widths)
        grid = psf.grid
        split = None
        if grid:
            grid = psf_grid.mapped(grid, lambda one: _binned(one, self._widths))
            grid = psf_grid.seen_from(grid, np.subtract(self._widths, 1) / 2, self._widths)
        binned = CleanPsf(values, psf.pedestal, grid)
        if psf.split:
            shape = tuple(axis.total for axis in self._axes)
            split = choose_split(binned.each(), [n // 2 for n in values.shape], shape, "free", HALO_ERROR)
        return binned._replace(split=split)

    def settings(self, settings: ImageSettings, frame: Frame) -> ImageSettings:
        widths = np.divide(settings.widths(len(self._widths)), self._widths)
        return dataclasses.replace(
            settings, resolution=tuple(widths.tolist()), dtype=settings.precision(frame.data.dtype)
        )

    def scene(self, x: Array, model: Model) -> Array:
        """On the pixels. Both pictures include the part of the `model`'s zero level that a result keeps."""
        kept = model.zero - model.background
        light = np.maximum(np.subtract(x, self.means(kept), dtype=x.dtype, casting="unsafe"), 0)
        return np.add(out := along_axes([axis.spline for axis in self._axes], light), kept, out=out, casting="unsafe")

    def fit(self, fit: Fit, models: Sequence[Model]) -> Fit:
        """On the pixels of the `models`, and on the host."""
        first = models[0]
        binned = check.real_array(fit.product, "the fit")
        product = np.array([self._with_means(one) for one in binned.reshape(-1, *fit.shape[-len(self._axes) :])])
        signal = np.array([one._replace(zero=first.zero).light(binned.dtype) for one in models]) / fit.unit
        shape = signal.shape[not models[1:] :]
        return Fit(shape, fit.unit, product.ravel(), signal.ravel(), first.zero, first.zero - first.background)

    def _with_means(self, means: Array) -> Array:
        """The spline that has these in the bins."""
        coefficients = means
        matrices = [axis.means @ axis.spline for axis in self._axes]
        for _ in range(_CORRECTIONS):
            coefficients = coefficients + means - along_axes(matrices, coefficients)
        return along_axes([axis.spline for axis in self._axes], coefficients)


@once_per_array
def _binned(psf: NDArray[np.float64], widths: tuple[float, ...]) -> NDArray[np.float64]:
    """What one coefficient of the spline adds to the bins."""
    taps = functools.reduce(np.multiply.outer, [_SPLINE if width > 1 else np.ones(1) for width in widths])
    padded = np.pad(resampled(psf, widths), [(n // 2, n // 2) for n in taps.shape])
    return check.psf(scipy.ndimage.convolve(padded, taps, mode="constant"))
