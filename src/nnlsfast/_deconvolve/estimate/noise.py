"""Measure the noise's spatial correlation, and regions where it exceeds the noise model."""

import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nnlsfast._constants import BLOCK, DISTINCT, DOMINANT, LIKELY, NARROWER, NOISELESS, PATCH, PATCHES
from nnlsfast._terms.noise import DIFFERENCE, Noise, block_means, filtered, leakage, plane_axes, windows

_STRIDE = 3  # windows this far apart have nearly independent noise


def spacing_for(correlation: float, shape: tuple[int, ...]) -> int:
    """How far apart two pixels have independent noise. The correlation is the area over which they do not."""
    return math.ceil(correlation ** (1 / max(len(plane_axes(shape, len(DIFFERENCE))), 1)))


def correlation(data: NDArray[Any], psf: NDArray[np.float64]) -> float:
    """The noise's power where the PSF passes light, over its variance.

    A scene has no more power at fine scales than at coarse ones. So the data's spectrum at low frequencies, times the
    PSF's, bounds the light at higher ones, and what far exceeds that bound is noise.
    """
    axes = plane_axes(data.shape[-psf.ndim :], PATCH // 4)
    if not axes:
        return 1.0
    shape, plane = [min(data.shape[axis], PATCH // len(axes)) for axis in axes], tuple(range(-len(axes), 0))
    taper = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in shape])
    power = _quiet_spectrum(np.moveaxis(data, axes, plane), taper)
    if power is None:
        return 1.0
    passed = _tapered_power(np.moveaxis(psf, axes, plane), taper)
    frequencies = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    rings = np.rint(min(shape) * np.linalg.norm(frequencies, axis=0)).astype(int)
    finest = np.average(power, weights=np.prod(np.sin(np.pi * np.array(frequencies)), axis=0) ** 8)
    # The real blur may be narrower, so that its transfer function falls more slowly.
    if _noise_power_bound(power, passed**NARROWER, rings) <= DISTINCT * finest:
        return 1.0
    noise = max(_noise_power_bound(power, passed, rings), finest)
    by_ring = (np.bincount(rings.flat, power.flat) / np.bincount(rings.flat))[rings]
    return float(noise / np.minimum(by_ring, noise).mean())


def _noise_power_bound(power: NDArray[Any], passed: NDArray[Any], rings: NDArray[Any]) -> float:
    """Return the highest power, in any ring of frequencies, that the blurred scene cannot account for."""
    scene, noise = math.inf, 0.0
    for ring in range(1, min(rings.shape) // 2 + 1):
        found, light = power[rings == ring], passed[rings == ring]
        is_blocked = light <= np.sort(light)[len(light) // 3]  # a streak passes some directions and not others
        if (blocked := found[is_blocked].mean()) > DOMINANT * scene * light[is_blocked].mean():
            noise = max(noise, blocked)
        scene = min(scene, found.mean() / light.mean())
    return noise


def _quiet_spectrum(data: NDArray[Any], taper: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """The mean shape of the periodogram, over the half of the blocks that vary least."""
    plane, size = tuple(range(-taper.ndim, 0)), [1] * (data.ndim - taper.ndim) + [3] * taper.ndim
    if (gaps := np.isnan(data)).any():  # a few bad pixels must not spoil every block
        total, seen = (scipy.ndimage.uniform_filter(np.where(gaps, 0.0, v), size) for v in (data, 1.0))
        data = np.where(gaps, total / np.where(seen > 0.5, seen, np.nan), data)
    picks: Any = (..., *(slice(None, None, n // 3) for n in taper.shape), *[slice(None)] * taper.ndim)
    every = sliding_window_view(data, taper.shape, plane)[picks]
    places = np.arange(count := math.prod(every.shape[: data.ndim]))[:: count // (8 * PATCHES) | 1]
    blocks = every[np.unravel_index(places, every.shape[: data.ndim])]
    # A block that is mostly black has no noise there, and only the taper's edge shapes its spectrum.
    blocks = blocks[(blocks > blocks.min(plane, keepdims=True)).mean(plane) > 0.5]
    blocks = (blocks - (blocks * taper).sum(plane, keepdims=True) / taper.sum()) * taper
    energy = np.square(blocks).sum(plane)
    if not (is_noisy := energy > NOISELESS**2 * energy.max(initial=0)).any():
        return None
    is_quiet = is_noisy & (energy <= np.median(energy[is_noisy]))
    spectra = scipy.fft.fftn(blocks[is_quiet], axes=plane)
    return np.einsum("k,k...->...", 1 / energy[is_quiet], spectra.real**2 + spectra.imag**2)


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


def noise_map(data: NDArray[Any], noise: Noise, psf: Any, spacing: int, depth: Any) -> Any:
    """The factor by which each pixel's variance distinctly exceeds `depth` times that of `noise`, or 1.0 for all."""
    axes = plane_axes(data.shape[-psf.ndim :], 3 * BLOCK)
    side, where = (BLOCK // _STRIDE + 1) ** (3 - len(axes)), (axes, spacing, _STRIDE)
    if min((data.shape[axis] for axis in axes), default=0) < side * _STRIDE + 4 * spacing:
        return 1.0
    size, unit = [3 if k in axes else 1 for k in range(-data.ndim, 0)], noise.sigma  # whose square may overflow
    residual = np.abs(filtered(data, DIFFERENCE, *where)) / unit
    level = filtered(data, [0, 1 / 3, 1 / 3, 1 / 3, 0], *where) / unit if noise.gain else 0.0
    variance = noise.in_units_of(unit).variance(level)
    variance = variance * (filtered(depth, [0, 0, 1, 0, 0], *where) if np.ndim(depth) else 1.0)
    for is_suspect in (False, True):  # the light that leaks through the filter is measured only if it could matter
        leaked = leakage(psf, axes, spacing) * windows(data / np.float64(unit), *where)[2] if is_suspect else 0.0
        ratio = np.nan_to_num(np.pi / 2 * block_means(residual / (variance + leaked) ** 0.5, axes, side) ** 2, nan=1.0)
        # A median over neighbouring blocks is blind to stars.
        if (ratio := scipy.ndimage.median_filter(ratio, size, mode="nearest")).max(initial=0) <= LIKELY:
            return 1.0
    ratio = scipy.ndimage.maximum_filter(np.where(ratio > DISTINCT, ratio, 1), size)  # for blocks across a border
    for axis in axes:
        ratio = ratio.take((np.arange(data.shape[axis]) - 2 * spacing).clip(0) // (side * _STRIDE), axis, mode="clip")
    return ratio
