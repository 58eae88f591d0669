"""One view, prepared for the source search: its data above the floor, in units of its noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import PHOTON_FLOOR, SHARPEST_STAR
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.sources.smoothing import blurred, gaussians
from nnlsfast._deconvolve.sources.stamps import Stamps, core_of, in_3d

Array = NDArray[Any]


class View:
    """`light` is the image of the sources that are found so far. `unit` is the same for all views of a scene."""

    def __init__(self, model: Model, unit: float, threads: int) -> None:
        frame, self.threads, self.correlation = model.frame, threads, model.correlation
        self.frame, self.shape = frame, in_3d(frame.shape, 1)
        self.data = ((frame.with_nan() - model.floor) / unit).astype(np.float32, copy=False).reshape(self.shape)
        self.weights = np.asarray(frame.weights / model.weight, np.float32).reshape(-1)  # one, if all are equal
        noise = model.noise.in_units_of(unit, float(np.mean(model.floor)))
        # The variance at a brightness `b` is `max(least, base + slope * b) / weights`.
        least = PHOTON_FLOOR * noise.gain**2
        self.line = float(least), float(-noise.gain * noise.origin if noise.gain else noise.sigma**2), float(noise.gain)
        self.gain = float(noise.gain)  # the variance that a unit of the sources' light adds
        self.saturated = None if model.saturation is None else (frame.data == model.saturation).reshape(self.shape)
        self.top = math.nan if model.saturation is None else (model.saturation - float(np.mean(model.floor))) / unit
        sigmas, self.centre = core_of(frame.psf.values)
        # Along an axis with no blur, or with one pixel, a source has no position between pixels.
        self.sigmas = sigmas * (sigmas > SHARPEST_STAR / 2) * np.greater(self.shape, 1)
        self.light: Array
        self.stamps: Stamps

    def variance(self, brightness: Any) -> Any:
        """Of a pixel of weight 1."""
        least, base, slope = self.line
        return np.maximum(least, base + slope * brightness) if slope else base

    def surroundings(self) -> Array:
        """The local mean of what the sources leave."""
        residual = self.data - self.light
        residual = residual if self.frame.usable is None else np.nan_to_num(residual, copy=False)
        return blurred(residual, gaussians(2 * self.sigmas, self.shape), self.threads)
