"""Detect bad pixels. A blurred scene has no spikes, steps or kinks, so pixels that show one are defects."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._backend.kernel import Real, Vector, formula, kernel, larger, near
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._operators.geometry import profile
from nnlsfast._runtime.patterns import INT, REAL, VECTOR, takes
from nnlsfast._terms.noise import MAD, SAMPLES, plane_axes, sample_of
from nnlsfast._util.memo import once_per_array

Mask = NDArray[np.bool_]

_WIDTHS = (1, 2, 3)  # of a spike, in pixels
_DARKEST, _BRIGHT = 0.01, 0.9  # the quantiles between which the usual values of a frame lie
_MAX_BAD = 0.05  # of the frame: with more spikes or clipped pixels, it is simply sharper than its PSF
_IMPOSSIBLE = 8.0  # standard deviations, for a test of every pixel, whose noise is only roughly known
_PSF_ERROR = 1.5  # the factor by which real light may be sharper than the PSF, before it counts as bad
# No-data values.
_FAR_BELOW = 3.0  # times the range of the usual values: no noise reaches so far under them
_FAR_ABOVE = 1e10  # the same above them, which no detector's range spans
# Padding.
_STEP = 0.6  # the share of its height that light gains within one pixel, at an edge that no blur has softened
_LEAST_STEP = 2.0  # standard deviations: lower steps are noise
_MIN_RIM = 10  # pixels with such a step, from which regions are looked for; a region needs twice as many
# Spikes.
_SHARPEST_STAR = 0.6  # pixels: the sigma of a star that is never taken for a spike, whatever the PSF
_LEAST_RISE = 0.06  # of a star's peak: a lower run is too faint to set a limit
# Clipped cores.
_PLATEAU = 0.06  # of the peak: the ripple that a flat field leaves on a clipped core
_MIN_CORE = 4  # pixels on that plateau, and places on its rim: fewer may be the top of a star
_LEAST_SIDE = 9  # pixels along an axis, which hold a spike and its surroundings


class _Image(NamedTuple):
    """What the tests share."""

    data: NDArray[Any]  # NaN where it is not usable
    psf: NDArray[np.float64]
    axes: list[int]
    sigma: float  # roughly that of the noise
    low: float  # about the darkest value
    workers: int | None


def without_bad_pixels(frame: Frame, workers: int | None) -> Frame:
    """Return the frame with its bad pixels masked and counted."""
    data = frame.with_nan()
    image = bad = None
    with np.errstate(all="ignore"):
        for find in (_far_values, _fills, _spikes, _clipped_cores):
            light = (data - frame.pattern).astype(data.dtype) if find is _spikes and np.ndim(frame.pattern) else data
            if not (image := image if image and image.data is light else _measured(light, frame, workers)):
                break
            if (found := find(image)) is not None and found.any():
                data = np.where(found, np.nan, data)
                bad = found if bad is None else bad | found
    if bad is None or not (usable := ~np.isnan(data)).any():
        return frame
    count = np.count_nonzero(bad if frame.usable is None else bad & frame.usable)
    return dataclasses.replace(frame, usable=usable, bad_pixel_count=int(count))


def _measured(light: NDArray[Any], frame: Frame, workers: int | None) -> _Image | None:
    """None if it is constant. Steps of zero are no part of the noise, so that a lone photon is no spike."""
    values = light.ravel()[(picks := slice(None, -1, light.size // SAMPLES | 1))]
    steps = np.abs(light.ravel()[1:][picks.start : None : picks.step] - values)
    if not (steps := steps[steps > 0]).size:
        return None
    sigma = _quantile(steps, 0.5) * MAD / math.sqrt(2)
    low = _quantile(values[~np.isnan(values)], _DARKEST)
    return _Image(light, frame.psf.sharpest(), plane_axes(light.shape, _LEAST_SIDE), sigma, low, workers)


def _quantile(values: NDArray[Any], share: float) -> float:
    return float(np.partition(values, k := int(share * len(values)))[k])


def _far_values(image: _Image) -> Mask | None:
    """Find no-data values, which lie far below all others, as -9999 does, or far above them, as 1e30 does."""
    data = image.data
    found = None
    sample = sample_of(data)
    for sign, extreme in ((1, np.fmax), (-1, np.fmin), (-1, np.fmin)):
        value = float(extreme.reduce(data, axis=None))
        if not (sign * value > 0 and (others := sample[sign * sample < sign * value]).size):
            continue
        low, high = _quantile(others, _DARKEST), _quantile(others, _BRIGHT)
        gap = _FAR_BELOW * (high - low) if sign < 0 else max(high, high - low) * _FAR_ABOVE
        if high > low and sign * (value - low) > gap:
            rest = np.where(is_it := data == value, np.nan, data)
            if sign * (value - extreme.reduce(rest, axis=None)) > gap:
                data = rest
                found = is_it if found is None else found | is_it
    return found


def _rim(inside: Mask, axis: int, way: int, steps: Any, data: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
    """The last pixels of a region along an axis, and the values that lie so many `steps` farther out, or NaN."""
    lines, within = np.moveaxis(data, axis, 0)[::way], np.moveaxis(inside, axis, 0)[::way]
    first = 2
    last = max(steps)
    marks = np.zeros_like(inside)
    turned = np.moveaxis(marks, axis, 0)[::way]
    end = max(len(lines) - last, first)
    np.greater(within[first:end], within[first + 1 : end + 1], out=turned[first:end])
    places = np.flatnonzero(marks)
    stride = way * math.prod(data.shape[axis:][1:])
    return places, data.ravel()[places + stride * np.array(steps)[:, None]]


def _fills(image: _Image) -> Mask | None:
    """Find padding: regions of zeros, or of the minimum, with a sharp edge. A real dark region has a blurred edge."""
    data = image.data
    found = None
    axes = [axis for axis in image.axes if np.abs(np.diff(_line(image.psf, axis))).max() < _STEP]
    strides = [math.prod(data.shape[axis:][1:]) for axis in axes]
    for value in {0.0, float(np.fmin.reduce(data, axis=None))} if axes else ():
        is_it = data == value
        if sum(np.count_nonzero(is_it.ravel()[k:] & is_it.ravel()[:-k]) for k in strides) < _MIN_RIM:
            continue  # scattered pixels make no region
        rims = [_rim(is_it, axis, way, (1, 4), data) for axis in axes for way in (1, -1)]
        places, beyond = (np.hstack(parts) for parts in zip(*rims, strict=True))
        first, later = np.abs(beyond - value)
        is_step = first > np.maximum(_LEAST_STEP * image.sigma, _STEP * later)
        if np.count_nonzero(is_step) >= _MIN_RIM:
            regions, count = scipy.ndimage.label(is_it)
            steps, rim = (np.bincount(regions.ravel()[places], v, count + 1) for v in (is_step, first + later >= 0))
            is_fill = ((steps >= 2 * _MIN_RIM) & (2 * steps > rim))[regions]
            found = is_fill if found is None else found | is_fill
    return found


@formula
def _rise(data: Vector, i: int, stride: int, width: int) -> tuple[Real, Real]:
    """How far the run from `i + 2 * stride` stands above or below the two values on each side, and their range."""
    first, last = i + 2 * stride, i + (1 + width) * stride
    a, b = near(data, i), near(data, i + stride)
    p, q, r = near(data, first), near(data, first + width // 2 * stride), near(data, last)
    c, d = near(data, last + stride), near(data, last + 2 * stride)
    top = larger(larger(a, b), larger(c, d))
    bottom = -larger(larger(-a, -b), larger(-c, -d))
    rise = larger(-larger(larger(-p, -q), -r) - top, bottom - larger(larger(p, q), r))
    return rise, (top - bottom) + type(a)(0) * (a + b + c + d + p + q + r)  # which is NaN if any is


@takes(VECTOR, VECTOR, INT, INT, REAL)
@kernel(maxima=1)
def _excess(i: int, out: Vector, data: Vector, stride: int, width: int, limit: Real) -> tuple[Real]:
    rise, beside = _rise(data, i, stride, width)
    out[i] = rise - limit * beside
    return (larger(out[i], type(limit)(0)),)


def _spikes(image: _Image) -> Mask | None:
    """Hot and dead pixels and columns, and cosmic rays: short runs that stand out more sharply than any star."""
    data = image.data
    flat = image.data.ravel()
    # Stars side by side make a wider run. Under a thin streak, anything may be a star.
    limits = [np.maximum.accumulate(_sharpest_star(image.psf, axis)) for axis in image.axes]
    if not np.isfinite(limits).all():
        return None
    backend = CpuBackend(data.dtype, image.workers, flush=False)
    found = np.zeros(data.shape, bool)
    scratch = backend.zeros(data.size)
    least = _IMPOSSIBLE * image.sigma
    for axis, own in zip(image.axes, limits, strict=True):
        stride = math.prod(data.shape[axis:][1:])
        shares = np.cumsum(np.sort(profile(image.psf, axis))[::-1])
        for width, limit in zip(_WIDTHS, own.tolist(), strict=True):
            excess = scratch[: data.size - (width + 3) * stride]
            if backend.run(_excess, excess, backend.upload(data), stride, width, limit)[0] <= least:
                continue
            starts = np.flatnonzero(excess > least)
            starts = starts[starts // stride % data.shape[axis] < data.shape[axis] - width - 3]
            starts = starts[excess[starts] > _IMPOSSIBLE * _local_sigma(image, starts + 2 * stride, axis)]
            # Between two stars the sides can be level, but the gap is no deeper than the blur lets it be.
            side, run = flat[starts + stride], flat[starts + 2 * stride]
            deepest = _PSF_ERROR * shares[min(width, len(shares)) - 1] * (side - image.low)
            found.ravel()[starts[(run > side) | (side - run > deepest), None] + stride * np.arange(2, 2 + width)] = True
    if not 0 < np.count_nonzero(found) < _MAX_BAD * found.size:
        return None
    for axis in image.axes if len(image.axes) > 1 else ():  # steep light hides part of a bad column
        found |= found.mean(axis=axis, keepdims=True) > 0.5
    return found


def _local_sigma(image: _Image, places: NDArray[np.intp], axis: int) -> NDArray[Any]:
    """The noise around some pixels, from second differences across the axis, which a bad column leaves alone."""
    data = image.data
    reach = 4 ** (3 - len(image.axes))
    strides = [math.prod(data.shape[one:][1:]) for one in sorted(image.axes, key=lambda one: one == axis)]
    offsets = sum(np.meshgrid(*(stride * np.arange(-reach, reach + 1) for stride in strides), indexing="ij"))
    around = data.ravel().take(places[:, None, None] + np.reshape(offsets, (2 * reach + 1, -1)), mode="clip")
    bends = np.sort(np.abs(np.diff(around, 2, axis=1)).reshape(len(places), around.shape[2] * (2 * reach - 1)))
    return bends[np.arange(len(bends)), (bends >= 0).sum(axis=1) // 2] * MAD / math.sqrt(6)


@once_per_array
def _line(psf: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """Along an axis through the PSF's peak, with a peak of 1."""
    lines = np.moveaxis(psf, axis, -1).reshape(-1, psf.shape[axis])
    return np.pad(lines[lines.max(axis=1).argmax()] / psf.max(), 4)


@once_per_array
def _sharpest_star(psf: NDArray[np.float64], axis: int) -> list[float]:
    """For each width of run, the most that it rises over the range beside it, in the PSF or in a sharper star."""
    line = _line(psf, axis)
    limits = []
    sigma = min(_SHARPEST_STAR, line.sum() / math.sqrt(2 * math.pi) / _PSF_ERROR)
    for width in _WIDTHS:
        stars = np.exp(-0.5 * ((np.arange(width + 4) - (width + 3) / 2 + np.linspace(0, 0.5, 6)[:, None]) / sigma) ** 2)
        runs = np.vstack([stars, np.lib.stride_tricks.sliding_window_view(line, width + 4)])
        sides = runs[:, [0, 1, -2, -1]]
        rise = runs[:, 2:-2].min(axis=1) - sides.max(axis=1)
        rise[len(stars) :] *= _PSF_ERROR  # for a PSF whose own core is that sharp
        limits.append(float((rise / np.ptp(sides, axis=1))[rise > _LEAST_RISE].max(initial=1.0)))
    return limits


def _clipped_cores(image: _Image) -> Mask | None:
    """Find saturated cores that flat-fielding has made uneven: plateaus at the top with too steep a rim."""
    data = image.data
    top = float(np.fmax.reduce(image.data, axis=None))
    height = top - image.low
    count = np.count_nonzero(is_high := data > top - _PLATEAU * height)
    if not (image.axes and _MIN_CORE < count < _MAX_BAD * data.size) or np.count_nonzero(data == top) > 3:
        return None  # exact ties are the saturation that a plan knows
    ratios = []
    for axis in image.axes:
        edge = np.r_[0, np.cumsum(profile(image.psf, axis))]  # of a flat body
        steepest = np.interp(np.interp(_PLATEAU, edge, np.arange(len(edge))) + 1, np.arange(len(edge)), edge)
        least = max(_PSF_ERROR * steepest * height, _IMPOSSIBLE * image.sigma)
        for way in (1, -1):
            _, (inmost, inner, last, beyond) = _rim(is_high, axis, way, (-2, -1, 0, 1), data)
            is_wide = (np.minimum(inmost, inner) > top - _PLATEAU * height) & (beyond < top)
            ratios += ((last - beyond) / least)[is_wide].tolist()
    return is_high if len(ratios) >= _MIN_CORE and np.median(ratios) > 1 else None
