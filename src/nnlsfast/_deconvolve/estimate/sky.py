"""Estimate the sky background as a plane through the darkest blocks of a frame."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._plan import Plan
from nnlsfast._terms.noise import BLOCK, MAD, NOISELESS, Noise, block_means, plane_axes

_ROUNDS = 30  # the most in which the blocks of the sky are chosen anew
_SIGNIFICANT = 3.0  # standard deviations, for one test in a frame
_SKY_SHARE = 0.2  # of the blocks, which must be flat and dark for a sky to be detected
_MIN_BLOCKS = 9  # of those, which leave a plane some freedom
_FLAT = 3.0  # times their noise: the most that such blocks scatter
_DARK = 2.0  # times that noise: a block so little above the plane always counts as sky
_SKY_MARGIN = 0.5  # in the scatter of its blocks: the wings of sources raise a fitted sky
_FLOOR_MARGIN = 2.0  # the same for a sky that only bounds the fit, which must leave room for noise
# How far anything may lie under a sky that is in view.
_FEATURE_SIDE = 3  # pixels along each side of a small dark feature
_FEATURE_SCATTER, _FEATURE_NOISE = 4.0, 8.0  # for such a feature, in that scatter and in its own noise
# A stack's haze.
_HAZE_LEVELS = 0.2, 0.9  # the quantiles of the blocks that stand for its empty parts and for the specimen
_FLAT_HAZE = 0.1  # of a stack's contrast: the most that the haze on its empty parts varies


class Sky(NamedTuple):
    """Above the background that was given."""

    plane: tuple[float, ...]  # the level at the first pixel, then the slope along each axis; or only a level
    least: float
    scatter: float  # of the blocks around it
    is_in_view: bool  # flat, wide and with nothing darker, rather than only the faintest light
    is_negative: bool  # somewhere, significantly

    def lowered(self, margin: float) -> tuple[float, ...]:
        return self.plane[0] - margin * self.scatter, *self.plane[1:]


def surface(plan: Plan, corner: Sequence[int], shape: Sequence[int]) -> Field:
    """The plan's sky over a window that starts at `corner`."""
    level, *slopes = plan.sky or (0.0,)
    axes = zip(slopes, corner, np.indices(shape, sparse=True), plan.shape, strict=False)
    return sum((slope * np.clip(start + index, 0, n - 1) for slope, start, index, n in axes), level)


def block_side(shape: Sequence[int]) -> tuple[list[int], int]:
    """The axes of a frame along which blocks extend, and their length."""
    axes = plane_axes(shape, BLOCK)
    return axes, BLOCK if axes else 1


def planned_sky(
    patches: NDArray[Any], corners: Sequence[tuple[int, ...]], sigma: float, is_asked: bool
) -> tuple[float, ...]:
    """The plan's `sky`, from patches without their background. Unless it `is_asked` for, it must be plain to see."""
    sky = fit_sky(patches, corners, sigma)
    if is_asked or sky.is_negative:
        return sky.lowered(_SKY_MARGIN)
    if patches.ndim == 4:
        return level_under_haze(patches)
    return sky.lowered(_FLOOR_MARGIN) if sky.is_in_view and sky.least > _SIGNIFICANT * sky.scatter else ()


def fit_sky(patches: NDArray[Any], corners: Sequence[tuple[int, ...]], sigma: float) -> Sky:
    """`sigma` is the noise that a pixel adds to the mean of many.

    Where no empty sky is visible, the level lies safely below the faintest light.
    """
    axes, side = block_side(patches.shape[1:])
    means = block_means(patches, axes, side)
    patch, *places = np.nonzero(~np.isnan(means))
    if not (levels := means[patch, *places]).size:
        return Sky((0.0,), 0.0, 0.0, False, False)
    sides = np.array([side if axis in axes else 1 for axis in range(1 - patches.ndim, 0)])
    centres = np.array(corners)[patch] + np.transpose(places) * sides + (sides - 1) / 2
    noise = max(sigma / math.sqrt(side ** len(axes)), NOISELESS**2 * np.abs(levels).max())
    terms = np.c_[np.ones(len(levels)), centres - (centre := centres.mean(axis=0))]
    for columns in (terms.shape[1], 1):
        plane, dark, scatter = _lower_envelope(terms[:, :columns], levels, noise)
        fitted = terms[:, :columns] @ plane
        is_flat = scatter <= _FLAT * noise and dark.sum() >= max(_SKY_SHARE * len(dark), _MIN_BLOCKS)
        # A slope must stand out where the sky is seen, or it may be the light of a large source.
        if is_flat and np.ptp(fitted[dark]) > _SIGNIFICANT * scatter:
            break
    below = levels[dark & (fitted < 0)]
    is_negative = bool(below.size and below.mean() < -noise * (_SKY_MARGIN + _SIGNIFICANT / math.sqrt(below.size)))
    # Small dark features hide in a block's mean, and the blur has made them shallower than they are.
    darkest = float(np.fmin.reduce(block_means(patches, axes, min(side, _FEATURE_SIDE)), axis=None))
    allowed = _FEATURE_SCATTER * scatter + _FEATURE_NOISE * sigma / math.sqrt(_FEATURE_SIDE ** len(axes))
    if is_flat and darkest > fitted.min() - allowed:
        first = plane[0] - plane[1:] @ centre[: columns - 1]
        return Sky((float(first), *plane[1:].tolist()), float(fitted.min()), scatter, True, is_negative)
    faintest = float(levels.min())
    level = max(darkest - (float(np.median(levels)) - faintest) / 2, min(faintest, 0.0))
    return Sky((level,), level, 0.0, False, is_negative)


def level_under_haze(patches: NDArray[Any]) -> tuple[float, ...]:
    """The level of a stack's empty parts, if it has any, less the haze that may lie on them.

    Haze leaves no part flat to within the noise, so the darkest blocks are judged against the specimen's contrast.
    """
    levels = block_means(patches, *block_side(patches.shape[1:]))
    if not (levels := levels[~np.isnan(levels)]).size:
        return ()
    darkest, dark, bright = np.quantile(levels, [0, *_HAZE_LEVELS]).tolist()
    level = darkest - (dark - darkest)
    return (level,) if level > 0 and dark - darkest < _FLAT_HAZE * (bright - darkest) else ()


def _lower_envelope(terms: NDArray[Any], levels: NDArray[Any], noise: float) -> tuple[Any, Any, float]:
    """Least squares over the blocks that lie little above the fit, by the scatter of those that lie below it."""
    dark = np.ones(len(levels), bool)
    for _ in range(_ROUNDS):
        plane = np.linalg.lstsq(terms[dark].T @ terms[dark], terms[dark].T @ levels[dark])[0]
        above = levels - terms @ plane
        scatter = max(noise, MAD * float(np.median(np.abs(above[above <= max(0.0, above.min())]))))
        dark, before = above <= max(_DARK * noise, scatter), dark
        if (dark == before).all():
            break
    return plane, dark, scatter


def shortfall(data: NDArray[Any], zero: Field, noise: Noise) -> float:
    """By how much a `zero` level must fall, so that the frame lies above it. The plan may be of one with more sky.

    The k-th darkest block may lie as far under it as noise takes the k-th of so many, and no farther.
    """
    axes, side = block_side(data.shape)
    means = block_means(data - np.asarray(zero, data.dtype), axes, side)
    if not (means := np.sort(means[~np.isnan(means)])).size:
        return 0.0
    loudest = float(np.max(noise.variance(zero))) / np.min(noise.weights, where=np.greater(noise.weights, 0), initial=1)
    scatter = math.sqrt(loudest * noise.correlation / side ** len(axes))
    ranks = np.unique(np.geomspace(1, (len(means) + 1) // 2, 8).astype(int))
    depths = scatter * scipy.special.ndtri(ranks / (len(means) + 1)) - means[ranks - 1]
    is_too_deep = depths > scatter * (_SKY_MARGIN + _SIGNIFICANT / np.sqrt(ranks))
    return float(depths[is_too_deep].max()) + _FLOOR_MARGIN * scatter if is_too_deep.any() else 0.0
