"""Interpolate a sheared PSF along its ridge.

In a stack from a stage-scanned light sheet, the PSF moves by several pixels from plane to plane. Along a line of fixed
x it is then undersampled, although it is smooth along its ridge.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.psf_core import covariance_of

Array = NDArray[Any]

_UNDERSAMPLED = 0.9  # pixels: a spline through a profile with a smaller sigma errs by over a percent
_MAX_LOSS = 0.01  # of the PSF's norm, from shifting its slices there and back
_GAIN = 1.5  # times as wide as along that line: how wide the PSF must be along its ridge, for that to help


class Shear(NamedTuple):
    """The ridge moves by `slope` pixels along the axis `across`, for each pixel along the axis `along`."""

    along: int
    across: int
    slope: float

    @classmethod
    def of(cls, psf: Array, degree: int) -> "Shear | None":
        """None if plain interpolation serves, or if the PSF is too sharp across its ridge as well, as a streak is."""
        sigmas = np.sqrt(np.diag(covariance := covariance_of(psf)))
        correlations = np.abs(covariance / np.outer(sigmas, sigmas)) * (1 - np.eye(3))
        pair = np.unravel_index(correlations.argmax(), (3, 3))
        along, across = sorted(map(int, pair), key=lambda axis: sigmas[axis])
        narrowing = np.sqrt(1 - correlations.max() ** 2)
        if sigmas[along] * narrowing > _UNDERSAMPLED or _GAIN * narrowing > 1:
            return None
        shear = cls(along, across, float(covariance[along, across] / covariance[along, along]))
        table = psf.reshape((1,) * (4 - psf.ndim) + psf.shape)
        loss = shear.applied(shear.applied(table, -1.0, degree), 1.0, degree) - table
        return shear if np.square(loss).sum() < _MAX_LOSS**2 * np.square(psf).sum() else None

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
        return np.moveaxis(np.array(shifted), (0, 1), (1 + self.along, 1 + self.across))
