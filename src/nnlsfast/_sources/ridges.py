"""Choose where a fit starts in an image whose PSF is a thin, slanted ridge, such as a streak.

The pixels sample a slanted ridge as a flight of steps. The filtered image can peak at any of them, and a fit stays at
the step where it starts, so that a second source would have to explain the rest of the light.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.psf_core import covariance_of
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.finder import Peaks
from nnlsfast._util.memo import once_per_array

Array = NDArray[Any]

_THIN, _LONG = 0.7, 1.5  # pixels: the sigmas across a ridge and along it
_REACH = 2.0  # in those sigmas: how far from a source its peak can lie
_ACROSS = 0.5  # pixels: the error of a peak's place beside the ridge, from its rounding and from a border
_SLANTED = 0.75  # of the variance along either axis: that across a ridge which has steps


@once_per_array
def _offsets(psf: Array, axes: tuple[int, ...]) -> Array:
    """From a peak to where its source may be. There are none unless the PSF is such a ridge along these two axes."""
    covariance = covariance_of(psf)[np.ix_(axes, axes)]
    variances = np.linalg.eigvalsh(covariance)
    is_thin = variances[0] < min(_THIN**2, _SLANTED * np.diag(covariance).min())
    if not (len(axes) == 2 and is_thin and variances[-1] > _LONG**2):
        return np.zeros((0, 3))
    covariance = covariance + _ACROSS**2 * np.eye(2)
    reaches = np.ceil(_REACH * np.sqrt(np.diag(covariance))).astype(int)
    nodes = np.argwhere(np.ones(2 * reaches + 1)) - reaches
    nodes = nodes[np.einsum("na,ab,nb->n", nodes, np.linalg.inv(covariance), nodes) < _REACH**2]
    return nodes @ np.eye(3)[list(axes)]


def along_the_ridge(field: SourceList, peaks: Peaks) -> Peaks:
    """Each peak is moved to where a single source explains most of the residual."""
    offsets = np.concatenate([_offsets(view.psf.values, tuple(field.axes.tolist())) for view in field.views])
    if not (len(offsets) and len(peaks.places)):
        return peaks
    pixels = np.rint(peaks.places)
    best = np.argmax([field.significance(pixels + offset) for offset in offsets], axis=0)
    return peaks._replace(places=pixels + offsets[best])
