"""Find slices with a factor and an offset of their own: flickering or unlit planes, and striped rows or columns.

Summed over the other axes, a blurred scene is as smooth as the PSF's profile. So a slice is faulty only if that sum
is sharper than any light could be, and if most of the slice agrees. The faults are then what separates the slices'
profile from a smooth one.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._operators import geometry
from nnlsfast._plan import Slice
from nnlsfast._terms.noise import DIFFERENCE, NOISELESS
from nnlsfast._util.memo import once_per_array

Array = NDArray[Any]

_ORDER = 6  # of the difference that a blur suppresses
_PARTS = 64, 16  # along each axis of a row, and of a plane
_DEPTHS = np.r_[0, np.geomspace(0.02, 2, 9)]  # of a zero level under the darkest parts, over the frame's contrast
_WIDTHS = (1, 2, 3)  # of a run of faulty slices
_AGREEMENT = 5.0  # standard deviations, by which the parts of a slice must agree; so it needs the square of that
_FURTHER_AGREEMENT, _FURTHER_SHARPNESS = 3.0, 0.5  # the same, and the factor on the bound, once one fault is found
_NARROWER = 0.85  # times the PSF's width: light that is so sharp is no fault
_TAILS = 0.02  # of the parts, at either end, which do not count for the zero level and the contrast
_DARK_PARTS = 0.2  # the quantile of a slice's parts that holds the least of the scene
_LEAST_LIGHT = 0.02  # of a typical slice's, which keeps the logarithm of an unlit one finite
_EXPLAINED = 0.5  # of the sharpest difference: the most that a correction may leave of it
_MOST_ISOLATED = 0.2  # of the slices: if more are faulty, all are taken to be
_MOST_FREE = 64  # slices whose faults are fitted one by one, which bounds the cost
_EDGE = 0.5  # of a run's height: if it bends by less on one side, it is an edge
_RIVAL = 0.5  # of the gain of the best run, edges included, which a run must reach
_REMAINDER = 0.02  # of the gain of the runs beside it: a smaller one only mends their errors
_UNLIT = 0.25  # of the light of its neighbours: a slice that got less is left out, since its noise would be amplified


def with_even_slices(frame: Frame) -> Frame:
    """The frame with its faulty slices corrected and listed. Those that got too little light become unusable."""
    for axis in range(frame.data.ndim):
        if frame.shape[axis] > 2 * _ORDER and frame.data.size > frame.shape[axis] * _AGREEMENT**2:
            with np.errstate(all="ignore"):
                found = _faults(_table(frame.light(), axis), _bound(frame.psf.values, axis, frame.shape[axis]))
            frame = frame if found is None else _corrected(frame, axis, *found)
    return frame


def _table(data: Array, axis: int) -> Array:
    """A row for each slice, with the means of its parts."""
    parts = _PARTS[data.ndim > 2]
    for other in (k for k in range(data.ndim) if k != axis):
        count = min(parts, data.shape[other])
        width = data.shape[other] // count
        lines = data.reshape(math.prod(data.shape[:other]), data.shape[other], -1)[:, : count * width]
        lines = lines.reshape(len(lines), count, width, -1)
        means = np.einsum("agwb->agb", lines) / width
        if np.isnan(means).any():
            means = np.nansum(lines, axis=2) / np.sum(lines == lines, axis=2)
        data = means.reshape(*data.shape[:other], count, *data.shape[other + 1 :])
    return np.moveaxis(data, axis, 0).reshape(data.shape[axis], -1).astype(float, "C")


class _Bound(NamedTuple):
    """How sharp the sums of the slices can be."""

    ratio: float  # of their difference to the light that causes it
    reach: int  # in slices, of that light
    is_hazy: bool  # whether it reaches every slice, so that the darkest part of the frame is no zero level


@once_per_array
def _bound(psf: NDArray[np.float64], axis: int, length: int) -> _Bound:
    """From a sheet of light across the axis, even if the PSF is too wide. A PSF that spans the frame shows no ends."""
    is_hazy = psf.shape[axis] >= length and contrast_kept(psf) < 1
    sheet = np.pad(geometry.profile(psf, axis), 0 if is_hazy else _ORDER)
    own = np.abs(np.diff(sheet, _ORDER)).max() / sheet.max()
    return _Bound(float(own / _NARROWER**_ORDER), psf.shape[axis] + _ORDER, is_hazy)


def _shared(table: Array, significance: float = _AGREEMENT) -> Array:
    """The total difference at each place where it fits, or 0 unless most parts agree on it."""
    sharp = np.diff(table, _ORDER, axis=0)
    sharp[np.isnan(sharp)] = 0
    total = np.abs(sharp.sum(axis=1))
    return total * (total > significance * np.sqrt(np.square(sharp).sum(axis=1)))


def _flagged(table: Array, bound: _Bound, significance: float) -> NDArray[np.bool_]:
    """Mark differences that are too sharp for a blurred scene. A grating has less, for its curvature, than a fault."""
    if not (total := _shared(table, significance)).any():
        return total > 0
    light = np.nansum(table - min(np.nanmin(table), 0 if bound.is_hazy else np.inf), axis=1)
    light = scipy.ndimage.maximum_filter1d(light, bound.reach)[_ORDER // 2 : -_ORDER // 2]
    bends = sliding_window_view(np.abs(np.nansum(np.diff(table, 2, axis=0), axis=1)), _ORDER - 1).max(axis=1)
    rounding = NOISELESS * np.nansum(np.abs(table), axis=1).max()
    return total > np.maximum(bound.ratio * light, _ORDER * bends) + rounding


def _faults(table: Array, bound: _Bound) -> tuple[Array, Array] | None:
    """The factor and the offset of each slice. The zero level that a factor acts from is the one that fits best."""
    if not _flagged(table, bound, _AGREEMENT).any():
        return None
    flagged = _flagged(table, bound._replace(ratio=_FURTHER_SHARPNESS * bound.ratio), _FURTHER_AGREEMENT)
    table = _filled(table)
    fits = []
    darkest = np.quantile(table, _TAILS)
    contrast = np.ptp(np.quantile(table, [0, 1 - _TAILS]))
    for zero in (None, *(darkest - contrast * _DEPTHS)):
        if np.isfinite(profile := _profile(table, zero)).all():
            faults = _isolated(profile, flagged)
            evened = _evened(table, *_terms(faults, zero))
            sharp = np.diff(evened, _ORDER, axis=0)[flagged]
            # Only the parts' differences from each other speak against an offset.
            misfit = np.abs(sharp - np.median(sharp, axis=1, keepdims=True)).sum()
            fits.append((misfit, zero, profile, faults, evened))
    _, zero, profile, faults, evened = min(fits, key=lambda fit: fit[0])
    before, after = (np.abs(np.diff(one.sum(axis=1), _ORDER)[flagged]) for one in (table, evened))
    if after[before.argmax()] > _EXPLAINED * before.max():  # what is too sharp is no run of slices
        return None
    if max(np.mean(faults != 0), np.mean(_shared(evened) > 0)) >= _MOST_ISOLATED:  # every slice has a fault
        faults = profile - _trend(profile, _terms(faults, zero)[0] > _UNLIT)
    return _terms(faults, zero)


def _profile(table: Array, zero: float | None) -> Array:
    """A value for each slice, to which its fault adds. With no `zero`, the dark parts hold the least of the scene."""
    if zero is None:
        return np.quantile(table, _DARK_PARTS, axis=1)
    light = np.sum(table - zero, axis=1)
    return np.log(np.maximum(light, _LEAST_LIGHT * np.median(light)))


def _terms(faults: Array, zero: float | None) -> tuple[Array, Array]:
    return (np.ones(len(faults)), faults) if zero is None else (np.exp(faults), -zero * np.expm1(faults))


def _evened(table: Array, factors: Array, offsets: Array) -> Array:
    """An unlit slice is interpolated, and keeps what its factor and its offset do not explain."""
    table = table - offsets[:, None]
    factors = factors[:, None]
    evened = _filled(table / np.where(factors > _UNLIT, factors, np.nan))
    return evened + table - factors * evened


def _filled(table: Array) -> Array:
    """With masked parts interpolated along the axis."""
    places = np.arange(len(table))
    columns = zip(table.T, np.isfinite(table.T), strict=True)
    return np.transpose([np.interp(places, places[seen], one[seen]) for one, seen in columns if seen.any()])


def _isolated(profile: Array, flagged: NDArray[np.bool_]) -> Array:
    """Faults of short runs of slices, by orthogonal matching pursuit on the profile's fourth differences.

    A run must stand out from the lines through its neighbours on both sides, so that an edge is no fault.
    """
    n = len(profile)
    is_open = np.convolve(flagged, np.ones(_ORDER + 1)) > 0
    D = scipy.sparse.diags_array(list(DIFFERENCE), offsets=range(5), shape=(n - 4, n), format="csc")
    faults, is_free, explained = np.zeros(n), np.zeros(n, bool), np.zeros(n)
    while is_free.mean() < _MOST_ISOLATED and is_free.sum() < _MOST_FREE:
        rest = profile - faults
        gradient = D.T @ (D @ rest)
        bends = np.r_[np.nan, np.diff(np.r_[rest[0], rest, rest[-1]], 2), np.nan]
        runs = []
        most = 0.0
        for width in _WIDTHS:
            taps = np.ones(width)
            energy = np.square(np.convolve(DIFFERENCE, taps)).sum()
            heights = np.convolve(gradient, taps, "valid") / energy
            gains = energy * heights**2 * (np.convolve(is_open & ~is_free, taps, "valid") > 0)
            is_edge = np.fmin(bends[: n - width + 1] / heights, bends[width + 1 :] / heights) < _EDGE
            most = max(most, gains.max())
            gains = np.where(is_edge, 0, gains)
            runs.append((gains.max(), int(gains.argmax()), width))
        gain, start, width = max(runs)
        if gain <= max(_RIVAL * most, _REMAINDER * explained[start]):
            break
        is_free[start : start + width] = True
        explained[max(start - _ORDER, 0) : start + width + _ORDER] += gain
        columns = D[:, is_free]
        faults[is_free] = np.linalg.lstsq((columns.T @ columns).toarray(), columns.T @ (D @ profile))[0]
    return faults


def _trend(profile: Array, is_lit: NDArray[np.bool_]) -> Array:
    """The Whittaker smoother that generalised cross-validation prefers, in the cosine basis (Garcia 2010)."""
    places = np.arange(len(profile))
    line = np.polyval(np.polyfit(places[is_lit], profile[is_lit], 1), places)
    spectrum = scipy.fft.dct(np.interp(places, places[is_lit], (profile - line)[is_lit]), norm="ortho")
    roughness = np.geomspace(1e-2, len(places) ** 4, 64)[:, None] * (2 - 2 * np.cos(np.pi * places / len(places))) ** 2
    removed = roughness / (1 + roughness)
    scores = np.square(removed * spectrum / removed.sum(axis=1, keepdims=True)).sum(axis=1)
    return line + scipy.fft.idct((1 - removed[scores.argmin()]) * spectrum, norm="ortho")


def _corrected(frame: Frame, axis: int, factors: Array, offsets: Array) -> Frame:
    is_lit = factors > _UNLIT
    given = frame.with_nan()
    found = (
        Slice(axis, frame.corner[axis] + int(k), float(factors[k] * is_lit[k]), float(offsets[k]))
        for k in np.flatnonzero((factors != 1) | (offsets != 0))
    )
    along = (-1, *[1] * (given.ndim - 1 - axis))
    data = (frame.light() - offsets.astype(given.dtype).reshape(along)) / factors.astype(given.dtype).reshape(along)
    data += frame.pattern
    is_top = given == np.nanmax(given)  # a saturated pixel must keep its value, by which it is known
    data = np.where(np.isnan(data) | (is_top & (is_top.sum() > 1)), frame.data, data)
    usable = ~np.isnan(given) & is_lit.reshape(along)
    return dataclasses.replace(
        frame,
        data=data,
        usable=None if usable.all() else usable,
        bad_pixel_count=frame.bad_pixel_count + int(np.count_nonzero(~np.isnan(given) & ~usable)),
        slices=(*frame.slices, *found),
    )
