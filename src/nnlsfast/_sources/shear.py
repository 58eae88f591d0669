"""Interpolate a sheared PSF along its ridge.

In a stack from a stage-scanned light sheet, the PSF moves by several pixels from plane to plane. Along a line of fixed
x it is then undersampled, although it is smooth along its ridge.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

_UNDERSAMPLED = 0.9  # pixels: a spline through a profile with a smaller sigma errs by over a percent
_GAIN = 1.5  # times as wide as along that line: how wide the PSF must be along its ridge, for that to help


class Shear(NamedTuple):
    """The ridge moves by `slope` pixels along the axis `across`, for each pixel along the axis `along`."""

    along: int
    across: int
    slope: float

    @classmethod
    def of(cls, covariance: Array) -> "Shear | None":
        """From that of the PSF's core over three axes. None if plain interpolation serves."""
        sigmas = np.sqrt(np.diag(covariance))
        correlations = np.abs(covariance / np.outer(sigmas, sigmas)) * (1 - np.eye(3))
        pair = np.unravel_index(correlations.argmax(), (3, 3))
        along, across = sorted(map(int, pair), key=lambda axis: sigmas[axis])
        narrowing = np.sqrt(1 - correlations.max() ** 2)
        if sigmas[along] * narrowing > _UNDERSAMPLED or _GAIN * narrowing > 1:
            return None
        return cls(along, across, float(covariance[along, across] / covariance[along, along]))

    def applied(self, tables: Array, factor: float, degree: int) -> Array:
        """Shift each slice by `factor` times the slope, for each step from the middle. The first axis holds PSFs."""
        slices = np.moveaxis(tables, (1 + self.along, 1 + self.across), (0, 1))
        nodes = np.arange(slices.shape[1])
        shifted = []
        for k, one in enumerate(slices):
            spline = scipy.interpolate.make_interp_spline(nodes, one, min(degree, len(nodes) - 1))
            shifted.append(
                np.nan_to_num(spline(nodes - factor * self.slope * (k - len(slices) // 2), extrapolate=False))
            )
        return np.moveaxis(shifted, (0, 1), (1 + self.along, 1 + self.across))
