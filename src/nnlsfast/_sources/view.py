"""One view, prepared for the source search: its data above the zero level, in units of its noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import SHARPEST_STAR
from nnlsfast._operators.clean_psf import CleanPsf
from nnlsfast._operators.psf_core import core_of
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._sources.stamps import Stamps, in_3d
from nnlsfast._terms.noise import Noise

Array = NDArray[Any]


class View:
    """`data` are above the zero level, and NaN where they are not usable. They and their `noise` have one unit.

    `corner` is their place in the frame that the PSF's grid covers. `light` is the image of the sources found so far.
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
    ) -> None:
        self.psf, self.corner, self.shape = psf, corner, in_3d(data.shape, 1)
        self.threads, self.correlation = threads, noise.correlation
        self.data = np.ascontiguousarray(data, np.float32).reshape(self.shape)
        self.has_gaps = bool(np.ndim(noise.weights)) and not np.all(noise.weights)
        # The weights, and the variance at the zero level, have one value if that holds for all pixels.
        least, base, slope = noise.line(0.0)
        self.weights = np.asarray(noise.weights, np.float32).reshape(-1)
        self.line = float(least), np.asarray(base, np.float32).reshape(-1), float(slope)
        self.gain = float(noise.gain)  # the variance that a unit of the sources' light adds
        self.saturated = None if saturated is None else saturated.reshape(self.shape)
        self.top = top  # the level at which pixels saturate
        sigmas, self.centre = (np.array(in_3d(tuple(one), 0.0)) for one in core_of(psf.values))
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
        residual = np.nan_to_num(residual, copy=False) if self.has_gaps else residual
        return blurred(residual, gaussians(2 * self.sigmas, self.shape), self.threads)
