"""One view, prepared for the source search: its data above the zero level, in units of its noise."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.psf_core import core_of, covariance_of
from nnlsfast._runtime.patterns import BOX, takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._sources.stamps import Stamps, nearest_pixel, pixels_of
from nnlsfast._terms.noise import Noise, variance_at
from nnlsfast._util.windows import in_3d

Array = NDArray[Any]

_UNBLURRED = 0.3  # pixels: under a smaller sigma, a source lights one pixel wherever it lies in it
IMAGE_TYPES = (BOX, "float32[1]", "float32[1]", "float32[1]", ("float32", "float32[1]", "float32", "float32"))


@takes("float64[1]", "float64[2]", IMAGE_TYPES)
@parallel
def _core_variances(task: int, thread: int, job: Any) -> None:
    """The variance of a typical pixel in the core of a source at each place."""
    out, places, (shape, data, light, weights, (least, bases, slope, gain)) = job
    for n in range(len(places)):
        pixel = nearest_pixel(places[n])
        i = 0
        for axis in range(3):
            i = i * shape[axis] + min(max(pixel[axis], 0), shape[axis] - 1)
        rest = np.float32(0) if math.isnan(data[i]) else data[i] - light[i]
        variance = variance_at(least, bases[i * (len(bases) > 1)], slope, rest)
        weight = weights[i * (len(weights) > 1)]
        out[n] = (variance + gain * max(light[i], 0.0) / 2) / (weight if weight > 0 else 1.0)


class View:
    """`data` are above the zero level, and NaN where they are not usable. They and their `noise` have one unit.

    `dark` is their value under no light at all, and `light` is the image of the sources found so far.
    """

    def __init__(
        self,
        data: Array,
        noise: Noise,
        psf: CleanPsf,
        threads: int,
        saturated: Array | None = None,
        top: float = math.nan,
        dark: Any = 0.0,
    ) -> None:
        self.psf = psf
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

    def image(self) -> tuple[Any, ...]:
        """As `IMAGE_TYPES`: the shape, the data, the light, the weights, and the noise's line and gain."""
        least, base, slope = self.line
        noise = np.float32(least), base, np.float32(slope), np.float32(self.gain)
        return self.shape, self.data.reshape(-1), self.light.reshape(-1), self.weights, noise

    def flux_noise(self, places: Array) -> Array:
        """About the least error that the flux of a source at each of these places can have."""
        out = np.empty(len(places))
        _core_variances(1, True, 1, (out, np.ascontiguousarray(places), self.image()))
        return np.sqrt(out * (self.correlation / self._energy))

    def surroundings(self) -> Array:
        """The local mean of what the sources leave, where that is positive."""
        residual = self.data - self.light
        residual = np.nan_to_num(residual, copy=False) if self.has_gaps else residual
        mean = blurred(residual, gaussians(2 * self.sigmas, self.shape), self.threads)
        return np.maximum(mean, 0, out=mean)
