"""From a PSF as the user has it to the convolution that is undone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _checks as check
from nnlsfast._operators.convolution import Convolution


def normalised(psf: Any) -> NDArray[np.float64]:
    """The PSF with sum 1. Negative values, which are noise in a measured one, become zero."""
    array = check.psf(psf)
    array = array / np.abs(array).max()
    if array.sum() <= 0.25 * np.abs(array).sum():
        raise ValueError("psf is largely negative, so it is no blur: pass the image of a point source")
    array = np.maximum(array, 0)
    return array / array.sum()


def convolution(psf: NDArray[np.float64], shape: tuple[int, ...], boundary: str, eps: float) -> Convolution:
    """Margins that hold less than a rounding error of the light are cut, since they cost padding."""
    window, center = [], []
    for axis, taps in enumerate(psf.shape):
        profile = psf.sum(axis=tuple(other for other in range(psf.ndim) if other != axis))
        before, after = (int(np.searchsorted(np.cumsum(p), eps / 8)) for p in (profile, profile[::-1]))
        start, stop = min(before, taps // 2), max(taps - after, taps // 2 + 1)
        window.append(slice(start, stop))
        center.append(taps // 2 - start)
    return Convolution(psf[tuple(window)], shape, boundary=boundary, center=center)
