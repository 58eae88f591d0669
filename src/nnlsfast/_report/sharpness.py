"""How wide a point is before and after a restoration, and whether the pixels are fine enough for it."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

NYQUIST = 2.0  # pixels across the PSF's FWHM: a lens's cut-off frequency then just has two samples in a cycle
_WINDOW = 12.0  # in the PSF's FWHM
_MOST_WINDOWS = 200
_FINER = 8  # samples in a pixel, at which the half maximum is sought


def widths_of(psf: Array) -> list[float]:
    """The FWHM along each axis through the peak, in pixels. A single pixel has 1."""
    return [_width(line) for line in lines_of(psf)]


def lines_of(values: Array) -> list[Array]:
    """Along each axis, through the peak."""
    peak: Any = np.unravel_index(values.argmax(), values.shape)
    return [values[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(values.ndim)]


def _width(line: Array) -> float:
    line = np.pad(line / line.max(), 1)
    width = 0.0
    for side in (line[line.argmax() :], line[line.argmax() :: -1]):
        first = int(np.argmax(side < 0.5))
        width += first - (0.5 - side[first]) / (side[first - 1] - side[first])
    return float(width)


def core_share(point: Array, widths: list[float]) -> float:
    """The share of a point's light in a box of these widths about its peak. Unlike the FWHM, it shows haze."""
    peak = np.unravel_index(point.argmax(), point.shape)
    share = point
    for middle, width in zip(peak, widths, strict=True):
        covered = np.clip((width + 1) / 2 - np.abs(np.arange(len(share)) - middle), 0, 1)
        share = np.tensordot(covered, share, 1)
    return float(np.clip(share, 0, 1))


def widths_between_pixels(point: Array) -> list[float]:
    """As `widths_of`, for a point so narrow that straight lines between its samples would widen it."""
    return [max(_width(scipy.signal.resample(line, _FINER * len(line))) / _FINER, 1.0) for line in lines_of(point)]


def point_after(data: Array, restored: Array, psf: Array) -> Array | None:
    """The PSF under the linear filter that best takes the data to the result. None if the frame cannot show it.

    That filter is their cross-spectrum over the data's spectrum, in tapered windows (Welch 1967). The method is not
    linear, so bright detail is sharper than this, and faint detail less sharp.
    """
    shape = [min(n, 2 * math.ceil(_WINDOW * width / 2)) for n, width in zip(data.shape, widths_of(psf), strict=True)]
    taper = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in shape])
    corners = list(
        itertools.product(*(range(0, n - k + 1, k // 2 or 1) for n, k in zip(data.shape, shape, strict=True)))
    )
    cross, power = np.zeros(shape), np.zeros(shape)
    unit = np.nanmax(np.abs(data), initial=0) or 1.0
    for corner in corners[:: len(corners) // _MOST_WINDOWS + 1]:
        window = tuple(slice(start, start + k) for start, k in zip(corner, shape, strict=True))
        # The Laplacian flattens the spectrum, or the taper would spread the coarse light over all of it.
        pair = [scipy.ndimage.laplace(one[window].astype(float) / unit) for one in (data, restored)]
        before, after = (scipy.fft.fftn(np.where(np.isnan(pair[0]), 0, one) * taper) for one in pair)
        cross += (after * before.conj()).real
        power += np.square(np.abs(before))
    if not power.all():
        return None
    wrapped = np.zeros(shape)
    np.add.at(
        wrapped, np.ix_(*((np.arange(k) - k // 2 + n // 2) % n for k, n in zip(psf.shape, shape, strict=True))), psf
    )
    point = scipy.fft.ifftn(scipy.fft.fftn(wrapped) * cross / power).real
    return point if point.max() > 0 else None
