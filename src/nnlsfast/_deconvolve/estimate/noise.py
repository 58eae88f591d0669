"""Measure the noise's spatial correlation, and regions where it exceeds the noise model."""

import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nnlsfast._backend.cpu.separable import filtered
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._terms.noise import DIFFERENCE, NOISELESS, Noise, block_means, leakage, plane_axes, windows
from nnlsfast.psf._correct import SCALES

_STRIDE = 3  # windows this far apart have nearly independent noise
_CHECKED = 2**11  # windows, which give a frame's variance to 3%
_FIRST_RING = 2  # cycles in a block: the taper spreads slower light over the ring before it
_COARSE = 0.25  # cycles a pixel, below which resampling leaves the noise about as it was
_FINE = 0.4  # cycles a pixel: a spectrum that is flat from here on shows white noise
_DISTINCT = 2.0  # a ratio of two variances or powers that the errors of their estimates do not reach
_OUTLIER = 4.0  # standard deviations, at which a window's response is cut off
_MARGIN = 3.0  # standard deviations of the sum over a frame's windows
_LEAST_RANGE = 0.25  # photons: a frame whose values differ by less is in another unit
# The spectrum of the noise.
_SPECTRUM_SIDE = 64  # pixels of a block along all its axes together, which is half a patch along each of two
_LEAST_SIDE = 16  # along an axis of a frame: a shorter one has too few frequencies
_SPECTRUM_BLOCKS = 128  # whose periodograms are averaged
_NARROWER = 0.85  # the power of the transfer function for stars that are sharper than the PSF, and are no noise
_UNEXPLAINED = 4.0  # times the most that the scene can give: a higher power is that of noise
_SPARSE = 4.5  # the kurtosis from which blocks show small objects, where noise has 3
_RESAMPLED = 4.0  # pixels: the area over which a shift by half a pixel along two axes correlates noise
# The map of the noise.
_MAP_WINDOWS = 4  # along each side of one of its blocks
_MAP_LEAST_SIDE = 30  # pixels along an axis of a frame, which hold the blocks of one median
_NOISIER = 3.0  # times the planned variance, which some block must exceed for there to be a map


def spacing_for(correlation: float, shape: tuple[int, ...]) -> int:
    """How far apart two pixels have independent noise. The correlation is the area over which they do not."""
    return math.ceil(correlation ** (1 / max(len(plane_axes(shape, len(DIFFERENCE))), 1)))


def correlation(data: NDArray[Any], psf: NDArray[np.float64]) -> float:
    """The noise's power where the PSF passes light, over its variance.

    A scene has no more power at fine scales than at coarse ones. So the data's spectrum at low frequencies, times the
    PSF's, bounds the light at higher ones, and what far exceeds that bound is noise.
    """
    axes = plane_axes(data.shape[-psf.ndim :], _LEAST_SIDE)
    if not axes:
        return 1.0
    shape = [min(data.shape[axis], _SPECTRUM_SIDE // len(axes)) for axis in axes]
    plane = tuple(range(-len(axes), 0))
    taper = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in shape])
    if not len(blocks := _quiet_blocks(np.moveaxis(data, axes, plane), taper)):
        return 1.0
    power = _mean_spectrum(blocks)
    passed = _tapered_power(np.moveaxis(psf, axes, plane), taper)
    frequencies = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    rings = np.rint(min(shape) * np.linalg.norm(frequencies, axis=0)).astype(int)
    finest_weights = np.prod(np.sin(np.pi * np.array(frequencies)), axis=0) ** 8
    finest = np.average(power, weights=finest_weights)
    # The real blur may be narrower, so that its transfer function falls more slowly. Resampling leaves no white noise
    # at the finest scales, so above such a floor even a much narrower blur is the likelier cause.
    is_white = power[rings == round(_FINE * min(shape))].mean() < _DISTINCT * finest
    ratio = 1.0
    if _noise_power_bound(power, passed ** (SCALES[-1] ** 2 if is_white else _NARROWER), rings) > _DISTINCT * finest:
        ratio = _over_variance(max(_noise_power_bound(power, passed, rings), finest), power, rings)
    if is_white or axes != [-2, -1] or psf.ndim < 3 or data.shape[-3] < 2 or contrast_kept(psf) == 1:
        return ratio
    # A widefield PSF passes some light at every scale of a plane, but its coarse light is nearly the same in the next.
    # So a difference of planes whose spectrum is level over an octave shows the noise.
    if not len(blocks := _quiet_blocks(np.diff(data, min(data.shape[-3] - 1, 2), axis=-3), taper)):
        return ratio
    power = _mean_spectrum(blocks)
    # Beads have a level spectrum too. They light few pixels, and beneath them only the usual resampling is presumed.
    most = _RESAMPLED if _kurtosis(blocks, taper) > _SPARSE else math.inf
    finest = np.average(power, weights=finest_weights)
    first = _FIRST_RING
    while 2 * first <= _COARSE * min(shape):
        octave = [power[rings == k].mean() for k in range(first, 2 * first + 1)]
        if max(octave) < _DISTINCT * min(octave) and min(octave) > _DISTINCT * finest:
            return min(_over_variance(float(np.median(octave)), power, rings), most)
        first *= 2
    return ratio


def _over_variance(noise: float, power: NDArray[Any], rings: NDArray[Any]) -> float:
    """Where the data have less power than that of the `noise` in the passband, all of it is noise."""
    by_ring = (np.bincount(rings.flat, power.flat) / np.bincount(rings.flat))[rings]
    return float(noise / np.minimum(by_ring, noise).mean())


def _noise_power_bound(power: NDArray[Any], passed: NDArray[Any], rings: NDArray[Any]) -> float:
    """Return the highest power, in any ring of frequencies, that the blurred scene cannot account for."""
    scene = math.inf
    noise = 0.0
    for ring in range(1, min(rings.shape) // 2 + 1):
        found, light = power[rings == ring], passed[rings == ring]
        is_blocked = light <= np.sort(light)[len(light) // 3]  # a streak passes some directions and not others
        # Noise fills a ring, whereas the power of a lattice lies in a few of its frequencies.
        if np.median(found[is_blocked]) > _UNEXPLAINED * scene * light[is_blocked].mean():
            noise = max(noise, found[is_blocked].mean())
        scene = min(scene, found.mean() / light.mean())
    return noise


def _quiet_blocks(data: NDArray[Any], taper: NDArray[np.float64]) -> NDArray[np.float64]:
    """The half of the blocks that vary least, each tapered and with a sum of squares of 1."""
    plane = tuple(range(-taper.ndim, 0))
    size = [1] * (data.ndim - taper.ndim) + [3] * taper.ndim
    if (gaps := np.isnan(data)).any():  # a few bad pixels must not spoil every block
        total, seen = (scipy.ndimage.uniform_filter(np.where(gaps, 0.0, v), size) for v in (data, 1.0))
        data = np.where(gaps, total / np.where(seen > 0.5, seen, np.nan), data)
    picks: Any = (..., *(slice(None, None, n // 3) for n in taper.shape), *[slice(None)] * taper.ndim)
    every = sliding_window_view(data, taper.shape, plane)[picks]
    places = np.arange(count := math.prod(every.shape[: data.ndim]))[:: count // _SPECTRUM_BLOCKS | 1]
    blocks = every[np.unravel_index(places, every.shape[: data.ndim])]
    # A block that is mostly black has no noise there, and only the taper's edge shapes its spectrum.
    blocks = blocks[(blocks > blocks.min(plane, keepdims=True)).mean(plane) > 0.5]
    blocks = (blocks - (blocks * taper).sum(plane, keepdims=True) / taper.sum()) * taper
    energy = np.square(blocks).sum(plane)
    if not (is_noisy := energy > NOISELESS**2 * energy.max(initial=0)).any():
        return blocks[:0]
    is_quiet = is_noisy & (energy <= np.median(energy[is_noisy]))
    return blocks[is_quiet] / np.expand_dims(np.sqrt(energy[is_quiet]), plane)


def _mean_spectrum(blocks: NDArray[np.float64]) -> NDArray[np.float64]:
    spectra = scipy.fft.fftn(blocks, axes=range(1, blocks.ndim))
    return np.mean(spectra.real**2 + spectra.imag**2, axis=0)


def _kurtosis(blocks: NDArray[np.float64], taper: NDArray[np.float64]) -> float:
    """Of a typical block, without the taper's own."""
    fourth = np.square(np.square(blocks)).reshape(len(blocks), -1).sum(axis=1)
    return float(np.median(fourth) * np.sum(taper**2) ** 2 / np.sum(taper**4))


def _tapered_power(psf: NDArray[np.float64], taper: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean periodogram of a block of a white scene: the transform of the two autocorrelations' product."""
    plane = tuple(range(-taper.ndim, 0))
    grid = [n * (1 + -(-k // n)) for k, n in zip(psf.shape[-taper.ndim :], taper.shape, strict=True)]
    product: Any = 1.0
    for values in (psf, taper):
        power = np.abs(scipy.fft.rfftn(values, grid, plane)) ** 2
        product = product * scipy.fft.irfftn(power.reshape(-1, *power.shape[-taper.ndim :]).sum(axis=0), grid)
    found = scipy.fft.fftn(product).real[
        tuple(slice(None, None, k // n) for k, n in zip(grid, taper.shape, strict=True))
    ]
    return np.maximum(found / found.max(), np.finfo(float).eps)


def _filtered_noise(frame: Frame, noise: Noise, where: Any) -> tuple[Any, Any, Any]:
    """In units of the noise: the filter's response, the least variance and the line's, and each window's depth."""
    unit = noise.sigma
    around = [0, 1 / 3, 1 / 3, 1 / 3, 0]

    def mean(values: Any, taps: Any) -> Any:
        return filtered(values, taps, *where) if np.ndim(values) else values

    depth = mean(1 / np.where(np.greater(noise.weights, 0), noise.weights, np.nan), DIFFERENCE**2)
    level = mean(frame.with_nan(), around) / unit if noise.gain else 0.0
    local = noise._replace(origin=mean(noise.origin, around), read=mean(noise.read, DIFFERENCE**2))
    return mean(frame.light(), DIFFERENCE) / unit, local.in_units_of(unit).line(level)[:2], depth


def _leaked(frame: Frame, noise: Noise, where: Any) -> Any:
    """The most that the scene adds to the squared response."""
    return leakage(frame.psf.values, *where[:2]) * windows(frame.light() / np.float64(noise.sigma), *where)[2]


def noise_map(frame: Frame, noise: Noise) -> Any:
    """The factor by which each pixel's variance distinctly exceeds that of `noise`, or 1.0 for all."""
    shape = frame.shape
    blurred = frame.shape[-frame.psf.values.ndim :]
    axes = plane_axes(blurred, _MAP_LEAST_SIDE)
    spacing = spacing_for(noise.correlation, blurred)
    side = _MAP_WINDOWS ** (3 - len(axes))
    where = axes, spacing, _STRIDE
    if min((shape[axis] for axis in axes), default=0) < side * _STRIDE + 4 * spacing:
        return 1.0
    size = [3 if k in axes else 1 for k in range(-len(shape), 0)]
    response, line, depth = _filtered_noise(frame, noise, where)
    residual = np.abs(response)
    variance = np.maximum(*line) * depth
    for is_suspect in (False, True):  # the light that leaks through the filter is measured only if it could matter
        leaked = _leaked(frame, noise, where) if is_suspect else 0.0
        ratio = np.nan_to_num(np.pi / 2 * block_means(residual / (variance + leaked) ** 0.5, axes, side) ** 2, nan=1.0)
        # A median over neighbouring blocks is blind to stars.
        if (ratio := scipy.ndimage.median_filter(ratio, size, mode="nearest")).max(initial=0) <= _NOISIER:
            return 1.0
    ratio = scipy.ndimage.maximum_filter(np.where(ratio > _DISTINCT, ratio, 1), size)  # for blocks across a border
    for axis in axes:
        ratio = ratio.take((np.arange(shape[axis]) - 2 * spacing).clip(0) // (side * _STRIDE), axis, mode="clip")
    return ratio


def has_noise(frame: Frame, noise: Noise) -> bool:
    """Whether the frame's own noise is about that, as far as its pixels can tell."""
    spacing = spacing_for(noise.correlation, frame.shape)
    if not (axes := plane_axes(frame.shape, 4 * spacing + 1)):
        return True
    data = frame.with_nan()
    if 0 < np.fmax.reduce(data, axis=None) - np.fmin.reduce(data, axis=None) < _LEAST_RANGE * noise.gain:
        return False  # all its values differ by far less than one photon
    where = axes, spacing, max(round((frame.data.size / _CHECKED) ** (1 / len(axes))), _STRIDE)
    response, (least, expected), depth = _filtered_noise(frame, noise, where)
    square = np.square(response, dtype=float) / depth
    variance = np.broadcast_to(np.maximum(least, expected), square.shape)
    if not (is_whole := np.isfinite(square)).any():
        return True

    def total(values: Any) -> float:
        return float(np.minimum(values, _OUTLIER**2)[is_whole].sum())

    expected = total(np.maximum(expected, 0) / variance)
    margin = _MARGIN * math.sqrt(2 * expected + _OUTLIER**2)
    found = total(square / variance)
    if found > _DISTINCT * expected + margin:
        found = max(total(square / (variance + _leaked(frame, noise, where))), expected)
    return expected / _DISTINCT - margin <= found <= _DISTINCT * expected + margin
