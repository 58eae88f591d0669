"""A local floor under the scene, which keeps dark rings from forming around bright objects.

The bound at the zero level stops ringing only on an empty sky. On a nebula or in a cell, the level that matters is the
local one, which the data's running minimum estimates. The scene may well be darker than that, most of all where the
data have a valley of their own. So the floor lies far below it, except beside light so bright that its ringing would
hide any such depth. All this is done on the means of blocks about two sigmas wide, which tames the noise.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.model import Model
from nnlsfast._operators.blur import Blur
from nnlsfast._solve.run import Run
from nnlsfast._util.memo import once_per_array
from nnlsfast.psf._core import core_of

Array = NDArray[Any]

_UNBLURRED = 0.25  # pixels: along an axis with a smaller sigma, each slice has a floor of its own
_CLEAR = 2  # blocks from a bright object to where its core has faded
_RINGS = 4  # blocks from a bright object to its last ring, which is also the widest valley that the blur has filled
_MIN_WEIGHT = 0.25  # of a typical block's: one with less, as under a subtracted star, says nothing of the level
_DEPTH, _VALLEY_DEPTH = 0.5, 2.0  # how far the scene may lie under the minimum, as shares of it and of its valley
_SLIGHT = 1e-3  # of the PSF's light: wings with less do not raise the minimum
_RINGING = 0.15  # of a peak's height: the depth that its ringing can reach


def local_floor(model: Model, sources: Any, blur: Blur, run: Run, workers: int | None) -> Array:
    """Above the zero level and in the run's units, for each unknown. `sources` is the light that the data have lost."""
    unit, psf = run.scaling.x_unit, model.frame.psf.values
    light = model.light(run.backend.dtype) / unit
    sigmas = core_of(psf)[0]
    sides = np.where(sigmas > _UNBLURRED, 2 * np.maximum(np.floor(sigmas), 1) + 1, 1).astype(int).tolist()
    starts = [_starts(*axis) for axis in zip(sides, model.frame.corner, light.shape, model.frame.whole, strict=True)]
    if any(side > 1 and len(own) <= _CLEAR for side, own in zip(sides, starts, strict=True)):
        return np.zeros(blur.x_shape, light.dtype)  # no pixel of so thin a frame is clear of a bright object
    running = functools.partial(_running, axes=[axis for axis, side in enumerate(sides) if side > 1])

    weights = model.noise.weights * model.trust
    if np.ndim(weights):
        seen = _block_means(weights := np.asarray(weights, light.dtype), starts)
        means = _block_means(np.where(weights > 0, weights * light, 0), starts) / np.maximum(seen, _MIN_WEIGHT)
        means[seen < _MIN_WEIGHT] = np.nan
    else:
        means = _block_means(light, starts)
    low = running(np.fmin, means, _CLEAR)
    if (wings := _wings(psf, tuple(sides))) is not None:
        # The wings of bright light raise the minimum. The data are blurred already, so this takes off too much.
        spill = Blur(wings, means.shape, boundary="reflect").apply(np.fmax(means, 0).ravel(), workers=workers)
        farther = (1 - float(wings.sum())) * running(np.fmin, low, _RINGS - _CLEAR)
        low = np.fmax(running(np.fmin, means - spill.reshape(means.shape), _CLEAR), farther)
    low = np.fmax(low, 0)
    valley = running(np.minimum, running(np.maximum, low, _RINGS), _RINGS) - low
    if np.ndim(sources):
        means = np.fmax(means, 0) + _block_means(sources / unit, starts)
    ringing = _RINGING * np.fmax(running(np.fmax, means, _RINGS) - low, 0)
    depth = _DEPTH * low + _VALLEY_DEPTH * valley
    with np.errstate(all="ignore"):
        floor = low - np.nan_to_num(depth / (1 + (ringing / depth) ** 4))
    floor = running(np.add, floor, 1) / 3 ** sum(side > 1 for side in sides)
    if model.frame.usable is not None:  # a gap may hide any darkness, which another view may show
        floor *= _block_means(model.frame.usable.astype(light.dtype), starts) >= _MIN_WEIGHT
    floor = np.maximum(floor, 0).astype(light.dtype)
    for axis in reversed(range(light.ndim)):
        pixels = np.arange(blur.x_shape[axis]) - blur.frame[axis].start
        centres = (starts[axis] + np.r_[starts[axis][1:], light.shape[axis]] - 1) / 2
        floor = _interpolated(floor, np.interp(pixels, centres, np.arange(len(centres))), axis)
    return floor


@once_per_array
def _wings(psf: Array, sides: tuple[int, ...]) -> Array | None:
    """The share of a block's light that falls on each other block beyond its neighbours, or None if that is slight."""
    for axis, (side, n) in enumerate(zip(sides, psf.shape, strict=True)):
        reach = math.ceil(n // 2 / side)
        distances = np.abs((np.arange(n) - n // 2) / side - np.arange(-reach, reach + 1)[:, None])
        psf = np.moveaxis(np.tensordot(np.maximum(1 - distances, 0), psf, (1, axis)), 0, axis)
    psf[tuple(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in psf.shape)] = 0
    return psf if psf.sum() > _SLIGHT else None


def _starts(side: int, corner: int, length: int, whole: int) -> Array:
    """Of the blocks along an axis. They lie symmetrically in the whole frame, so that tiles and flips agree on them."""
    phase = whole * (side + 1) // 2  # twice this is `whole`, modulo the odd `side`
    return np.arange(-((corner - phase) % side), length, side).clip(0)


def _along(values: Array, axis: int) -> tuple[int, ...]:
    return -1, *[1] * (values.ndim - 1 - axis)


def _block_means(values: Array, starts: list[Array]) -> Array:
    for axis, own in enumerate(starts):
        lengths = np.diff(own, append=values.shape[axis]).astype(values.dtype)
        values = np.add.reduceat(values, own, axis) / lengths.reshape(_along(values, axis))
    return values


def _running(function: np.ufunc, values: Array, reach: int, axes: list[int]) -> Array:
    """A reduction over the box around each value. It takes a tenth of the time of SciPy's filters at this size."""
    for axis in axes:
        n = values.shape[axis]
        padded = np.moveaxis(values.take(np.arange(-reach, n + reach), axis, mode="clip"), axis, 0)
        values = np.moveaxis(functools.reduce(function, (padded[k : k + n] for k in range(2 * reach + 1))), 0, axis)
    return values


def _interpolated(values: Array, places: Array, axis: int) -> Array:
    whole = places.astype(int)
    out = np.diff(values, axis=axis, append=values.take([-1], axis)).take(whole, axis)
    out *= (places - whole).astype(values.dtype).reshape(_along(values, axis))
    out += values.take(whole, axis)
    return out
