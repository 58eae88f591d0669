"""From the values that a file stores to light, which a blur acts on, and back.

`extras` may state a `gamma` (a power, or `"sRGB"`), a `bayer` pattern, pixels that are `flagged`, and their `weights`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._util.windows import Windowed, load
from nnlsfast.io import _tone_curves
from nnlsfast.io._derived import mapped
from nnlsfast.io._image import Stored

Encode = Callable[[Windowed], Windowed]

STATED = ("gamma", "bayer", "flagged", "weights")
_FAINT = 0.02  # of the mean light
_COLOUR_SCALE = 2.5  # pixels: the sigma over which a mosaic's colour is averaged


def as_light(file: Stored) -> tuple[Stored, Encode | None]:
    """In linear units, with NaN where it is flagged. Then what encodes a result as the file was, if anything must."""
    data, extras = file.data, file.extras
    floats = np.result_type(file.data.dtype, np.float32)
    encode: Encode | None = None
    if extras.get("flagged") is not None:
        data = mapped(_unless, data, extras["flagged"], dtype=floats)
    if gamma := extras.get("gamma"):
        full = np.iinfo(extras["dtype"]).max if extras["dtype"].kind == "u" else 1.0
        lengths = [n if axis == "S" else 1 for axis, n in zip(file.axes, data.shape, strict=True)]
        is_alpha = np.arange(max(lengths)).reshape(lengths) == {2: 1, 4: 3}.get(max(lengths))

        def curved(is_decoding: bool, array: Windowed) -> Windowed:
            curve = functools.partial(_transferred, gamma, is_decoding, full)
            return mapped(curve, array, np.broadcast_to(is_alpha, file.data.shape), dtype=floats)

        data = curved(True, data)
        encode = functools.partial(curved, False)
    elif extras.get("bayer") and file.axes.endswith("YX") and min(data.shape[-2:]) > 1:
        factors, offsets = _colour(values := load(data).astype(floats))
        data = (values - offsets) / factors
        encode = functools.partial(_coloured, factors, offsets)
    return dataclasses.replace(file, data=data), encode


def _coloured(factors: NDArray[Any], offsets: NDArray[Any], grey: Windowed) -> NDArray[Any]:
    return load(grey) * factors + offsets


def _unless(values: NDArray[Any], is_flagged: NDArray[Any]) -> NDArray[Any]:
    return np.where(is_flagged, np.nan, values)


def _transferred(gamma: Any, is_decoding: bool, full: float, values: NDArray[Any], is_alpha: Any) -> NDArray[Any]:
    """`full` stays the brightest value."""
    curve = _tone_curves.decoded if is_decoding else _tone_curves.encoded
    return np.where(is_alpha, values, full * curve(gamma, np.maximum(values / np.float32(full), 0)))


def _colour(mosaic: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The factor and the offset by which each pixel differs from a grey image, if the hue changes slowly (Cok 1987).

    Each of the four kinds of site has its own sky. Above that, its factor is its share of the light nearby.
    """
    sites = [(..., slice(a, None, 2), slice(b, None, 2)) for a, b in np.ndindex(2, 2)]
    plane = -2, -1
    blur = functools.partial(scipy.ndimage.gaussian_filter, sigma=_COLOUR_SCALE, axes=plane)
    means = np.empty((4, *mosaic.shape), mosaic.dtype)
    for mean, site in zip(means, sites, strict=True):
        is_own = np.zeros(mosaic.shape, bool)
        is_own[site] = np.isfinite(mosaic[site])
        mean[...] = blur(np.where(is_own, mosaic, 0)) / np.maximum(blur(is_own.astype(mosaic.dtype)), 1e-30)
    skies = np.quantile(means, 0.05, axis=plane, keepdims=True)
    light = np.maximum(means - skies, 0)
    # Where there is little light, the frame's mean colour stands in.
    light += light.mean(axis=plane, keepdims=True) * _FAINT + np.finfo(mosaic.dtype).tiny
    factors, offsets = np.empty_like(mosaic), np.empty_like(mosaic)
    grey = light.mean(axis=0)
    for own, sky, site in zip(light, skies, sites, strict=True):
        factors[site] = np.maximum(own[site] / grey[site], 1e-3)
        offsets[site] = sky - factors[site] * skies.mean(axis=0)
    return factors, offsets
