"""One view, prepared for the source search: its data above the zero level, in units of its noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import SHARPEST_STAR
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.sources.smoothing import blurred, gaussians
from nnlsfast._deconvolve.sources.stamps import Stamps, in_3d
from nnlsfast.psf._core import core_of

Array = NDArray[Any]


class View:
    """`light` is the image of the sources that are found so far. `unit` is the same for all views of a scene."""

    def __init__(self, model: Model, unit: float, threads: int) -> None:
        frame, noise, saturation = model.frame, model.noise.in_units_of(unit), model.saturation
        self.frame, self.shape = frame, in_3d(frame.shape, 1)
        self.threads, self.correlation = threads, noise.correlation
        self.data = (model.light() / unit).astype(np.float32, copy=False).reshape(self.shape)
        # The weights, and the variance at the zero level, have one value if that holds for all pixels.
        least, base, slope = noise.line(model.zero / unit)
        self.weights = np.asarray(noise.weights, np.float32).reshape(-1)
        self.line = float(least), np.asarray(base, np.float32).reshape(-1), float(slope)
        self.gain = float(noise.gain)  # the variance that a unit of the sources' light adds
        self.saturated = saturation and saturation.pixels.reshape(self.shape)
        self.top = float(np.mean(saturation.level - model.zero)) / unit if saturation else math.nan
        sigmas, self.centre = (np.array(in_3d(tuple(one), 0.0)) for one in core_of(frame.psf.values))
        # Along an axis with no blur, or with one pixel, a source has no position between pixels.
        self.sigmas = sigmas * (sigmas > SHARPEST_STAR / 2) * np.greater(self.shape, 1)
        self.light: Array
        self.stamps: Stamps

    def variance(self, light: Any) -> Any:
        """Of each pixel at a weight of 1, under so much light."""
        least, base, slope = self.line
        base = base.reshape(self.shape) if len(base) > 1 else base[0]
        return np.maximum(least, base + slope * light) if slope else base

    def surroundings(self) -> Array:
        """The local mean of what the sources leave."""
        residual = self.data - self.light
        residual = residual if self.frame.usable is None else np.nan_to_num(residual, copy=False)
        return blurred(residual, gaussians(2 * self.sigmas, self.shape), self.threads)
