"""Measure the shift and the brightness of a view relative to the first.

Each is blurred by the other's PSF, after which they differ only by a shift, a factor, a level and their noise.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._terms.noise import Noise

_ROUNDS = 6  # of the refinement of an offset, each of which moves it by at most a pixel
_MAX_OFFSET = 0.4  # of the frame: the largest offset that is searched, so that most of the views overlap
_PLACES = 2**16  # at which two views are compared
_WELL_SEEN = 0.9  # of the blurred light at a place, which must come from usable pixels
_SHARED = 0.25  # the least squared correlation of two views of one scene
_MISMATCH = 0.3  # of the PSF's width: views that differ as much as a shift of this would make them show other scenes
# Blocks whose brightness has changed.
_BLOCK = 10  # pixels along each side, which hold one star
_ABOVE_NOISE = 16.0  # times its variance: the power from which a block is lit, or has changed
_MOST_CHANGED = 0.25  # of the lit blocks: if more differ, the cause is not a few variable sources


class Match(NamedTuple):
    """The view is `scale` times the first, moved by `offset`, plus `level`. Both are without their backgrounds."""

    offset: NDArray[np.float64]
    scale: float
    level: float


def match(first: Frame, view: Frame, noises: list[Noise], offset: Any, scale: Any, workers: int | None) -> Match | None:
    """What is None is estimated. If that does not make the two agree, they show different scenes and do not match."""
    a, a_seen, a_unit = _blurred(first, view.psf.values, workers)
    b, b_seen, b_unit = _blurred(view, first.psf.values, workers)
    moved = _whole_offset(a * a_seen, b * b_seen, a_seen, b_seen) if offset is None else np.asarray(offset, float)
    places = np.argwhere(a_seen & shifted(b_seen, -np.rint(moved), False))
    places = places[:: len(places) // _PLACES + 1].T
    here = a[tuple(places)]
    axes = [k for k, n in enumerate(a.shape) if n > 2]
    ones = np.ones(places.shape[1])
    if places.shape[1] < 4 * (a.ndim + 2) or not here.std():
        return None if offset is None or scale is None else Match(moved, scale, 0.0)
    terms = np.transpose([here, ones, *(np.gradient(a, axis=k)[tuple(places)] for k in axes)])
    spline = scipy.ndimage.spline_filter(b, mode="nearest")
    for left in range(_ROUNDS if offset is None else 0, -1, -1):  # Lucas and Kanade 1981
        there = scipy.ndimage.map_coordinates(spline, places + moved[:, None], mode="nearest", prefilter=False)
        slope, _, *moves = np.linalg.lstsq(terms, there)[0]
        if left and slope > 0:
            moved[axes] -= np.clip(np.divide(moves, slope), -1, 1)
    a_noise, b_noise = (
        _passed(other.psf.values) * noise.correlation * np.nanmean(noise.variance(own.with_nan())) / unit**2
        for own, other, noise, unit in zip((first, view), (view, first), noises, (a_unit, b_unit), strict=True)
    )
    is_steady = _is_steady(places, here, there, a_noise, b_noise)
    here, there, terms = here[is_steady], there[is_steady], terms[is_steady]
    (a_power, both), (_, b_power) = np.cov(here, there)
    if offset is None or scale is None:
        if not (both > 0 and both**2 > _SHARED * a_power * b_power):
            return None
        # What they do not share, beyond their noise, is compared with the change that a small shift would make.
        factor = math.sqrt(b_power / a_power)
        unshared = np.var(there / factor - here) - (a_noise + b_noise / factor**2)
        width = max(_passed(one.psf.values) for one in (first, view)) ** (-1 / a.ndim) / math.sqrt(2 * math.pi)
        if unshared > (_MISMATCH * width) ** 2 * np.square(terms[:, 2:]).mean() > 0:
            return None
    scale = scale or _slope(a_power, b_power, both, b_noise / a_noise) * b_unit / a_unit
    return Match(moved, scale, float(there.mean()) * b_unit - scale * float(here.mean()) * a_unit)


def _slope(a_power: float, b_power: float, both: float, noise_ratio: float) -> float:
    """By Deming's (1943) regression, since noise in the first view would flatten that of least squares."""
    excess = b_power - noise_ratio * a_power
    root = math.hypot(excess, 2 * both * math.sqrt(noise_ratio))
    return float((root + excess) / (2 * both) if excess > 0 else 2 * both * noise_ratio / (root - excess))


def _is_steady(places: NDArray[Any], here: NDArray[Any], there: NDArray[Any], *noises: Any) -> NDArray[np.bool_]:
    """Whether each place lies outside the few blocks whose brightness has changed, as that of a variable star does."""
    blocks = np.unique(np.ravel_multi_index(places // _BLOCK, places.max(axis=1) // _BLOCK + 1), return_inverse=True)[1]

    def means(values: NDArray[Any]) -> NDArray[Any]:
        return np.bincount(blocks, values) / np.bincount(blocks)

    a, b = (values - means(values)[blocks] for values in (here, there))
    if (is_lit := (power := means(a * a)) > _ABOVE_NOISE * noises[0]).any():
        scale = np.median(means(a * b)[is_lit] / power[is_lit])
        allowed = _ABOVE_NOISE * (scale**2 * noises[0] + noises[1])
        has_changed = means(np.square(b - scale * a)) > allowed
        if has_changed.sum() < _MOST_CHANGED * is_lit.sum():
            return ~has_changed[blocks]
    return np.ones(len(here), bool)


def _passed(psf: NDArray[np.float64]) -> float:
    """The share of white noise's variance that `_blurred` leaves."""
    return float(np.square(scipy.ndimage.gaussian_filter(np.pad(psf, 2), 1.0, mode="constant")).sum())


def _blurred(
    frame: Frame, psf: NDArray[np.float64], workers: int | None
) -> tuple[NDArray[Any], NDArray[np.bool_], float]:
    """Its light, where that is well seen, and its unit."""
    usable = np.broadcast_to(True if frame.usable is None else frame.usable, frame.data.shape)
    light = np.where(usable, frame.data, 0).astype(float) - (0.0 if frame.background is None else frame.background)
    light -= frame.steps
    blur = Blur(psf, light.shape, boundary="zero")
    unit = float(np.abs(light).max()) or 1.0
    total, seen = (
        scipy.ndimage.gaussian_filter(blur.apply(usable * v, workers=workers), 1.0) for v in (light / unit, 1.0)
    )
    return total / np.maximum(seen, 1e-3), seen > _WELL_SEEN * seen.max(), unit


def _whole_offset(a: NDArray[Any], b: NDArray[Any], *seen: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Find the integer shift by cross-correlating gradients, which the border and wide glows do not bias."""
    reach = [int(_MAX_OFFSET * n) for n in a.shape]
    shape = [scipy.fft.next_fast_len(n + k, True) for n, k in zip(a.shape, reach, strict=True)]
    product: Any = 0
    for axis in range(a.ndim):
        slopes = ((np.roll(v, 1, axis) - v) * (ok & np.roll(ok, 1, axis)) for v, ok in zip((a, b), seen, strict=True))
        one, other = (scipy.fft.rfftn(np.delete(v, 0, axis).astype(np.float32), shape) for v in slopes)
        product = product + one.conj() * other
    lags = [np.r_[0 : k + 1, -k:0] for k in reach]
    scores = scipy.fft.irfftn(product, shape)[np.ix_(*lags)]
    return np.array(
        [lag[k] for lag, k in zip(lags, np.unravel_index(scores.argmax(), scores.shape), strict=True)], float
    )


def shifted(values: Any, by: NDArray[Any], fill: Any = None) -> Any:
    """By whole pixels. What enters is `fill`, or else the edge."""
    if not (np.ndim(values) and by.any()):
        return values
    steps = np.clip(by, np.negative(values.shape), values.shape).astype(int).tolist()
    widths = [(max(k, 0), max(-k, 0)) for k in steps]
    padded = np.pad(values, widths, "edge") if fill is None else np.pad(values, widths, constant_values=fill)
    return padded[tuple(slice(after, after + n) for (_, after), n in zip(widths, values.shape, strict=True))]


def aligned(view: Frame, found: Match) -> Frame:
    """On the first view's pixels, and in its units. Data move by whole pixels, and the PSF takes the fraction."""
    whole = np.rint(found.offset)
    psf = view.psf
    usable = shifted(np.ones(view.data.shape, bool) if view.usable is None else view.usable, -whole, False)
    fraction = found.offset - whole

    def moved(values: NDArray[np.float64]) -> NDArray[np.float64]:
        room = np.pad(values, [(math.ceil(abs(part)),) * 2 for part in fraction])
        light = np.maximum(scipy.ndimage.shift(room, fraction, mode="grid-constant"), 0) if fraction.any() else room
        return light / light.sum()

    grid = psf.grid and psf_grid.seen_from(psf_grid.mapped(psf.grid, moved), found.offset.tolist())
    samples = psf.sampled()._replace(shift=tuple(fraction.tolist()))
    precision = np.result_type(view.data, np.float32)
    background = 0.0 if view.background is None else view.background
    return dataclasses.replace(
        view,
        data=(shifted(view.data, -whole).astype(precision) - precision.type(found.level)) / precision.type(found.scale),
        psf=psf._replace(values=moved(psf.values), grid=grid, samples=samples),
        background=shifted(background, -whole) / found.scale,
        steps=shifted(view.steps, -whole) / found.scale,
        usable=None if usable.all() else usable,
    )
