"""Recover the negative values that were lost when a frame was stored with its sky subtracted."""

import dataclasses
import math

import numpy as np
import scipy

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._terms.noise import BLOCK, block_means, plane_axes, sample_of
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn

_NEAR_AN_END = 1 / 16  # of an integer's range: the noise of a sky stays within this of zero
_MIN_JUMPS = 20  # between neighbours at the two ends of the range
_CLIPPED = 0.2  # how far the share of zeros is from a half, in a clipped sky that lies within half a sigma of zero
_MIN_SKY = 0.2  # of the blocks
_STARRY = 1.5  # times the mean of a typical block of the sky: a brighter one holds a star
_QUANTILES = np.array([0.2, 0.4, 0.6, 0.8])  # of the sky's positive values
_NORMAL = 0.03  # sigmas: how near those lie to a normal distribution's. An amplified photon's pulses miss it by 0.07.
_MIN_LEVELS = 3.0  # in a sigma: counts of a few photons have true zeros
_LOCAL = 5  # pixels along each side of the mean that gives the light at a clipped pixel, to a fifth of the noise


def unwrapped(frame: Frame) -> Frame:
    """Unsigned integers wrap from -1 to their maximum. Light could not jump from end to end between pixels."""
    data = frame.data
    if data.dtype.kind != "u" or data.dtype.itemsize > 4:
        return frame
    top = int(np.iinfo(data.dtype).max)
    near = int(_NEAR_AN_END * top)
    if data.max() <= top - near:
        return frame
    is_high = data > top - near
    is_low = data < near
    # Saturated and hot pixels stand at the very top, so only the values just under it count.
    is_under_top = is_high & (data < top)
    beside_low = scipy.ndimage.binary_dilation(is_low)
    jumps = np.count_nonzero(is_under_top & beside_low)
    if jumps < max(_MIN_JUMPS, np.count_nonzero(is_under_top) / 2):
        return frame
    warn(
        f"image is {data.dtype}, and its negative values have wrapped around to near {top}, as happens when a sky is "
        f"subtracted from unsigned integers. They are taken as negative: to keep them, pass "
        f"{option('mask=False', '--keep-damaged')}"
    )
    regions = scipy.ndimage.label(is_high)[0]
    is_negative = is_high & np.isin(regions, regions[is_high & beside_low])  # unlike the core of a bright star
    values = np.where(is_negative, data.astype(np.int64) - (top + 1), data)
    note = "the values that had wrapped around zero are taken as negative"
    return dataclasses.replace(frame, data=values.astype(np.result_type(data, np.float32)), notes=(*frame.notes, note))


def unclipped(frame: Frame) -> Frame:
    """Give each zero of a clipped sky its expected value, as one step of the EM algorithm for censored data does."""
    data = frame.with_nan()
    axes = plane_axes(frame.shape, BLOCK)
    some = sample_of(data)
    may_be = axes and np.mean(some == 0) > _MIN_SKY * (0.5 - _CLIPPED) and np.fmin.reduce(data, axis=None) == 0
    if not (may_be and (sigma := _noise_of_clipped_sky(data, axes))):
        return frame
    warn(
        "image has a sky whose noise was clipped at zero, which would bias the fluxes. The zeros are given their "
        f"expected values: to keep them, pass {option('mask=False', '--keep-damaged')}"
    )
    levels = np.linspace(-1.5, 4, 56)  # of the light, in sigmas
    density = np.exp(-(levels**2) / 2) / math.sqrt(2 * math.pi)
    positive = scipy.special.ndtr(levels)
    local = scipy.ndimage.uniform_filter(np.nan_to_num(data) / sigma, _LOCAL ** (3 - len(axes)), axes=axes)
    is_clipped = (data == 0) & (local > density[0] + levels[0] * positive[0])  # unlike a margin of zeros
    filled = np.array(frame.data, data.dtype)
    filled[is_clipped] = sigma * np.interp(
        local[is_clipped], density + levels * positive, levels - density / (1 - positive)
    )
    note = "the pixels that were clipped at zero are given their expected values"
    return dataclasses.replace(frame, data=filled, notes=(*frame.notes, note))


def _noise_of_clipped_sky(data: np.ndarray, axes: list[int]) -> float | None:
    """If much of the frame has zeros scattered among the upper tail of a normal distribution."""
    shares = block_means((data == 0).astype(np.float32), axes, BLOCK)
    is_sky = np.abs(shares - 0.5) < _CLIPPED
    if is_sky.mean() < _MIN_SKY:
        return None
    means = block_means(data, axes, BLOCK)
    is_sky &= means < _STARRY * np.nanmedian(means[is_sky])
    whole = data[tuple(slice(k * (BLOCK if axis in axes else 1)) for axis, k in enumerate(shares.shape, -data.ndim))]
    for axis in axes:
        is_sky = is_sky.repeat(BLOCK, axis)
    values = whole[is_sky & ~np.isnan(whole)]
    zeros = np.mean(values == 0) if values.size else 0.0
    positives = values[values > 0]
    is_scattered = np.count_nonzero(np.diff(values == 0)) > zeros * (1 - zeros) * values.size  # noise gives twice that
    if not (abs(zeros - 0.5) < _CLIPPED and is_scattered):
        return None
    step = float(positives.min())  # between levels, if the data are whole numbers
    limits = np.r_[0, np.quantile(positives, _QUANTILES, method="lower")] + step / 2
    scores = scipy.special.ndtri([min(np.mean(values < limit), 1 - 1 / values.size) for limit in limits])
    if not np.ptp(scores):
        return None
    sigma, mean = np.polyfit(scores, limits, 1)
    is_normal = np.abs(limits - mean - sigma * scores).max() < _NORMAL * sigma
    return float(sigma) if is_normal and sigma > _MIN_LEVELS * step else None
