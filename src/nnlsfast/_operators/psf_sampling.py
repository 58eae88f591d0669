"""The light of a PSF on other pixels."""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Psf = NDArray[np.float64]


def resampled(light: Psf, ratios: Any) -> Psf:
    """On pixels that are so many times as wide along each axis, with the same sum and centre."""
    is_positive = light.min() >= 0
    total = light.sum()
    for axis, ratio in enumerate(ratios):
        if ratio != 1:
            reach = max(math.ceil((light.shape[axis] // 2 + 0.5) / ratio - 0.5 - 1e-6), 0)
            light = integrated(light, axis, np.arange(-reach, reach + 1), ratio, 3)
    if is_positive:  # the spline undershoots beside a steep core
        light = np.maximum(light, 0)
        light *= total / light.sum()
    return light


def integrated(light: Psf, axis: int, centres: Any, ratio: float, degree: int) -> Psf:
    """The light on pixels that are `ratio` samples wide, from a spline through its cumulative sum."""
    n = light.shape[axis]
    edges = np.arange(n + 1) - n // 2 - 0.5
    enclosed = np.insert(np.cumsum(light, axis), 0, 0, axis)
    spline = scipy.interpolate.make_interp_spline(edges, enclosed, min(degree, n), axis=axis)
    return np.subtract(*(spline(np.clip(ratio * (centres + side), edges[0], edges[-1])) for side in (0.5, -0.5)))
