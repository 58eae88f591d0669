"""One view, prepared for the source search: its data above the zero level, in units of its noise."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.psf_core import core_of, covariance_of
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._sources.stamps import Stamps, in_3d, pixels_of
from nnlsfast._terms.noise import Noise

Array = NDArray[Any]

_UNBLURRED = 0.3  # pixels: under a smaller sigma, a source lights one pixel wherever it lies in it


class View:
    """`data` are above the zero level, and NaN where they are not usable. They and their `noise` have one unit.

    `corner` is their place in the frame that the PSF's grid covers, and `dark` their value under no light at all.
    `light` is the image of the sources found so far.
    """

    def __init__(
        self,
        data: Array,
        noise: Noise,
        psf: CleanPsf,
        threads: int,
        corner: tuple[int, ...] = (0, 0, 0),
        saturated: Array | None = None,
        top: float = math.nan,
        dark: Any = 0.0,
    ) -> None:
        self.psf = psf
        self.corner = corner
        self.shape = in_3d(data.shape, 1)
        self.threads = threads
        self.correlation = noise.correlation
        self.data = np.ascontiguousarray(data, np.float32).reshape(self.shape)
        self.has_gaps = bool(np.ndim(noise.weights)) and not np.all(noise.weights)
        # The weights, and the variance at the zero level, have one value if that holds for all pixels.
        least, base, slope = noise.line(0.0)
        self.weights = np.asarray(noise.weights, np.float32).reshape(-1)
        self.line = float(least), np.asarray(base, np.float32).reshape(-1), float(slope)
        self.gain = float(noise.gain)  # the variance that a unit of the sources' light adds
        self.saturated = None if saturated is None else saturated.reshape(self.shape)
        self._dark = dark
        self._energy = float(np.square(psf.values).sum())
        self.top = top  # the level at which pixels saturate
        sigmas, self.centre = (np.array(in_3d(tuple(one), 0.0)) for one in core_of(psf.values))
        # Along an axis with no blur, or with one pixel, a source has no position between pixels.
        self.sigmas = sigmas * (sigmas > _UNBLURRED) * np.greater(self.shape, 1)
        spreads = np.sqrt(np.diag(covariance := covariance_of(psf.values)))
        self.tilt = covariance / np.outer(spreads, spreads)  # the correlations between the axes of the PSF's core
        self.light: Array = np.broadcast_to(np.float32(0), self.shape)
        self.stamps: Stamps

    def has_negative(self) -> bool:
        return bool(np.fmin.reduce(self.data, axis=None) < np.max(self._dark) - 1)

    def is_negative(self, pixels: Array) -> Array:
        """Whether the data at each of these pixels lie below those of no light, by more than their typical noise."""
        return self.data[*pixels.T] < np.broadcast_to(self._dark, self.shape)[*pixels.T] - 1

    def is_saturated(self, places: Array) -> Array:
        return np.zeros(len(places), bool) if self.saturated is None else self.saturated[pixels_of(places, self.shape)]

    def negated(self) -> "View":
        """The negative of what the sources leave, with the noise of a typical pixel."""
        view = copy.copy(self)
        view.data = self.light - self.data
        view.saturated = None
        view.line = 0.0, np.ones(1, np.float32), 0.0
        view.gain = 0.0
        return view

    def maps(self) -> tuple[Array, Array]:
        """The weight of each pixel, and its variance at the zero level."""
        weights, base = (np.broadcast_to(one, self.data.size) for one in (self.weights, self.line[1]))
        return weights.reshape(self.shape), base.reshape(self.shape)

    def variance(self, light: Any, base: Any = None) -> Any:
        """Of each pixel at a weight of 1, under so much light. With `base`, of those that have that at zero."""
        least, own, slope = self.line
        if base is None:
            base = own.reshape(self.shape) if len(own) > 1 else own[0]
        if not (slope and np.ndim(light)):
            return np.maximum(least, base + slope * light) if slope else base
        variance = slope * light
        variance += base
        return np.maximum(variance, least, out=variance)

    def flux_of_light(self, places: Array) -> Array:
        """The flux of a source whose peak would equal the known sources' light at each of these places."""
        return self.light[pixels_of(places, self.shape)] / self.psf.values.max()

    def flux_noise(self, places: Array) -> Array:
        """About the least error that the flux of a source at each of these places can have."""
        pixels = pixels_of(places, self.shape)
        weights, base = (
            one.reshape(self.shape)[pixels] if len(one) > 1 else one for one in (self.weights, self.line[1])
        )
        light = self.light[pixels]
        rest = self.data[pixels] - self.light[pixels]
        variance = self.variance(np.where(np.isnan(rest), 0, rest), base)
        variance = variance + self.gain * np.maximum(light, 0) / 2  # a source's mean over its core
        return np.sqrt(self.correlation * variance / np.where(weights > 0, weights, 1) / self._energy)

    def surroundings(self) -> Array:
        """The local mean of what the sources leave, where that is positive."""
        residual = self.data - self.light
        residual = np.nan_to_num(residual, copy=False) if self.has_gaps else residual
        mean = blurred(residual, gaussians(2 * self.sigmas, self.shape), self.threads)
        return np.maximum(mean, 0, out=mean)
