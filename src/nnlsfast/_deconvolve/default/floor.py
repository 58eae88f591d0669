"""A local floor under the scene, which keeps dark rings from forming around bright objects.

The bound at the zero level stops ringing only on an empty sky. On a nebula or in a cell, the level that matters is the
local one, which the data's running minimum estimates. The scene may well be darker than that, most of all where the
data have a valley of their own. So the floor lies far below it, except beside light so bright that its ringing would
hide any such depth. All this is done on the means of blocks about two sigmas wide, which tames the noise.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.cpu.separable import along_axes
from nnlsfast._deconvolve.model import Model
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.psf_core import core_of
from nnlsfast._solve.run import Run
from nnlsfast._util.memo import once_per_array

Array = NDArray[Any]

_UNBLURRED = 0.25  # pixels: along an axis with a smaller sigma, each slice has a floor of its own
_CLEAR = 2  # blocks from a bright object to where its core has faded
_RINGS = 4  # blocks from a bright object to its last ring, which is also the widest valley that the blur has filled
_CROWDED = 2.5  # times the minimum: a block beside one so bright holds mostly the blurred light of that one
_MIN_WEIGHT = 0.25  # of a typical block's: one with less, as under a subtracted star, says nothing of the level
_DEPTH, _VALLEY_DEPTH = 0.5, 2.0  # how far the scene may lie under the minimum, as shares of it and of its valley
_SLIGHT = 1e-3  # of the PSF's light: wings with less do not raise the minimum
_RINGING = 0.15  # of a peak's height: the depth that its ringing can reach
_CACHED_AXES = 12  # whose matrices are kept, for the frames of a series


class _Blocks(NamedTuple):
    """The blocks along an axis of that `length`. The first lacks so many `missing` pixels."""

    side: int
    missing: int
    length: int

    @classmethod
    def of(cls, sigma: float, corner: int, length: int, whole: int) -> "_Blocks":
        """They lie symmetrically in the `whole` frame, so that its tiles and its mirror image agree on them."""
        side = 2 * max(math.floor(sigma), 1) + 1 if sigma > _UNBLURRED else 1
        phase = whole * (side + 1) // 2  # twice this is `whole`, modulo the odd `side`
        return cls(side, (corner - phase) % side, length)

    @property
    def starts(self) -> Array:
        return np.arange(-self.missing, self.length, self.side).clip(0)


@functools.lru_cache(_CACHED_AXES)
def _averaging(blocks: _Blocks) -> Any:
    """The matrix that takes pixels to the means of their blocks."""
    ends = np.r_[blocks.starts, blocks.length]
    shares = np.repeat(1 / np.diff(ends), np.diff(ends)).astype(np.float32)
    return scipy.sparse.csr_array((shares, np.arange(blocks.length), ends))


@functools.lru_cache(_CACHED_AXES)
def _interpolation(blocks: _Blocks, first: int, unknowns: int) -> Any:
    """The matrix that takes blocks to unknowns, of which the frame starts at `first`.

    Beyond the frame it gives zero, since the data do not show how dark the scene is there.
    """
    pixels = np.arange(blocks.length)
    count = len(blocks.starts)
    centres = (blocks.starts + np.r_[blocks.starts[1:], blocks.length] - 1) / 2
    left, share = np.divmod(np.interp(pixels, centres, np.arange(count)), 1)
    places = np.tile(first + pixels, 2), np.r_[left, np.minimum(left + 1, count - 1)].astype(int)
    return scipy.sparse.csr_array((np.r_[1 - share, share].astype(np.float32), places), (unknowns, count))


def local_floor(model: Model, sources: Any, blur: Blur, run: Run, workers: int | None) -> Array:
    """Above the zero level and in the run's units, for each unknown. `sources` is the light that the data have lost."""
    frame = model.frame
    unit, dtype = run.scaling.x_unit, run.backend.dtype
    axes = zip(core_of(frame.psf.values)[0].tolist(), frame.corner, frame.shape, frame.whole, strict=True)
    blocks = [_Blocks.of(*axis) for axis in axes]
    if any(own.side > 1 and len(own.starts) <= _CLEAR for own in blocks):
        return np.zeros(blur.x_shape, dtype)  # no pixel of so thin a frame is clear of a bright object
    blurred = [axis for axis, own in enumerate(blocks) if own.side > 1]
    running = functools.partial(_running, axes=blurred)

    means = _weighted_means(model, blocks, dtype) / unit
    low = running(np.fmin, means, _CLEAR)
    farther = running(np.fmin, low, _RINGS - _CLEAR)
    is_crowded = running(np.fmin, running(np.fmax, means, 1), _CLEAR) > _CROWDED * low
    if (wings := _wings(frame.psf.values, tuple(own.side for own in blocks), means.shape)) is not None:
        # The wings of bright light raise the minimum. The data are blurred already, so this takes off too much.
        spill = wings.apply(np.fmax(means, 0), workers=workers)
        farther *= 1 - wings.gain
        low = np.fmax(running(np.fmin, means - spill, _CLEAR), farther)
    if not (low := np.fmax(np.where(is_crowded, farther, low), 0)).any():
        return np.zeros(blur.x_shape, dtype)

    valley = running(np.minimum, running(np.maximum, low, _RINGS), _RINGS) - low
    depth = _DEPTH * low + _VALLEY_DEPTH * valley
    if np.ndim(sources):
        means = np.fmax(means, 0) + _block_means(sources, blocks) / unit
    ringing = _RINGING * np.fmax(running(np.fmax, means, _RINGS) - low, 0)
    with np.errstate(over="ignore"):
        floor = low - depth / (1 + np.square(np.square(ringing / np.maximum(depth, np.finfo(dtype).tiny))))
    floor = np.maximum(scipy.ndimage.uniform_filter(floor, 3, mode="nearest", axes=blurred), 0).astype(dtype)
    ends = zip(blocks, blur.frame, blur.x_shape, strict=True)
    return along_axes([_interpolation(own, part.start, n) for own, part, n in ends], floor)


def _weighted_means(model: Model, blocks: list[_Blocks], dtype: Any) -> Array:
    """Of the light in each block, or NaN if it has too little weight."""
    light = model.light(dtype)
    weights = np.asarray(model.noise.weights * model.trust, dtype)
    if not weights.ndim:
        return _block_means(light, blocks)
    seen = _block_means(weights, blocks)
    light[weights == 0] = 0
    light *= weights
    return _block_means(light, blocks) / np.where(seen < _MIN_WEIGHT, np.nan, seen)


@once_per_array
def _wings(psf: Array, sides: tuple[int, ...], shape: tuple[int, ...]) -> Blur | None:
    """Spreads the light of blocks over those beyond their neighbours. None if that share is slight."""
    for axis, (side, n) in enumerate(zip(sides, psf.shape, strict=True)):
        reach = math.ceil(n // 2 / side)
        distances = np.abs((np.arange(n) - n // 2) / side - np.arange(-reach, reach + 1)[:, None])
        psf = np.moveaxis(np.tensordot(np.maximum(1 - distances, 0), psf, (1, axis)), 0, axis)
    psf[tuple(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in psf.shape)] = 0
    # The bands of a separable product would take longer to set up than this one transform takes.
    return Blur(psf, shape, boundary="reflect", engine="fft") if psf.sum() > _SLIGHT else None


def _block_means(values: Array, blocks: list[_Blocks]) -> Array:
    return along_axes([_averaging(own) for own in blocks], values)


def _running(function: np.ufunc, values: Array, reach: int, axes: list[int]) -> Array:
    """An extreme over the box around each value, in a tenth of the time that SciPy's filters take at this size."""
    for axis in axes:
        lines = values.take(np.arange(-reach, values.shape[axis] + reach), axis, mode="clip").swapaxes(axis, 0)
        width = 1
        while step := min(width, 2 * reach + 1 - width):
            lines = function(lines[:-step], lines[step:])
            width += step
        values = lines.swapaxes(0, axis)
    return values
