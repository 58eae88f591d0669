"""Correct a PSF that is wider than an image's spectrum allows.

The image's power over the squared transfer function is the power that the scene would need. That of real extended
scenes falls at least as fast as 1 / frequency, and seldom more slowly at high frequencies than at low ones. Where it
does not, the transfer function is too low, and it is lifted until it does. The corrected PSF is the non-negative
mixture of shrunken copies of the given one that comes closest to the lifted transfer function. It is
refused if it explains the spectrum's detail worse than the given PSF does.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.geometry import profile
from nnlsfast._operators.psf_sampling import integrated
from nnlsfast.psf._models import Psf
from nnlsfast.psf._spectrum import MIN_LENGTH, Bands, Spectrum

Array = NDArray[Any]

SCALES = 0.85 ** np.arange(6)  # of the copies, over the given PSF's width
CLEAR = 3.0  # times the noise: the power from which a band shows the scene
_MIN_BANDS = 4  # that must be clear, for a slope and a bend
_COARSE = 0.2  # cycles for each sigma: below it, an error in the PSF hardly changes the slope of the scene's power
_LEAST_SLOPE, _STEEPEST = 1.0, 3.0  # the power of extended scenes falls as these powers of the frequency
_UNIT_SUM = 10.0  # the weight of the equation that makes the shares sum to 1
_WHITE = 0.1  # the scatter of a flat log amplitude, which is what points show under the right PSF and no other
_CONTRADICTED = 0.2  # the rise of the log power's variance that refutes a correction: right ones reach a tenth
_LEAST_POWER = 1e-20  # over the square of the data's range, which is below the rounding of their transform
_SLACK = 1.1  # the factor by which a scene's amplitude may stand above a falling curve


class Mixture(NamedTuple):
    """Copies of a PSF, each with its share of the light, and the factor on its width along each axis."""

    shares: tuple[float, ...] = ()
    scales: tuple[tuple[float, ...], ...] = ()
    is_certain: bool = False  # whether no extended scene could have this spectrum under the PSF itself

    def of(self, psf: Psf) -> Psf:
        copies = (share * shrunk(psf, scales) for share, scales in zip(self.shares, self.scales, strict=True))
        return sum(copies, np.zeros(psf.shape)) / sum(self.shares) if self.shares else psf


def shrunk(psf: Psf, scales: Sequence[float]) -> Psf:
    """About its centre of light, so that nothing in the result moves."""
    for axis, (scale, n) in enumerate(zip(scales, psf.shape, strict=True)):
        if scale != 1 and n > 1:
            offsets = np.arange(n) - n // 2
            centre = np.average(offsets, weights=profile(psf, axis))
            psf = integrated(psf, axis, offsets - centre * (1 - scale), 1 / scale, 3)
    psf = np.maximum(psf, 0)
    return psf / psf.sum()


def correction(spectrum: Spectrum, psf: Psf, noise: float = 0.0) -> Mixture:
    """Empty if the spectrum does not contradict the PSF. `noise` is the least that its standard deviation can be."""
    passed = functools.cache(lambda scale: spectrum.passed(shrunk(psf, [scale] * psf.ndim)))
    shares = np.tile(SCALES == 1, (psf.ndim, 1)).astype(float)
    is_certain = False
    seen = []
    for axis in range(psf.ndim):
        if spectrum.shape[axis] < MIN_LENGTH or psf.shape[axis] == 1:
            continue
        bands = spectrum.bands([axis])
        amplitudes, is_clear = _scene_amplitudes(bands.means(spectrum.power), bands.sizes, (noise / spectrum.unit) ** 2)
        if np.count_nonzero(is_clear) < _MIN_BANDS:
            continue
        seen.append((bands, amplitudes * is_clear))

        @functools.cache
        def modulus(scale: float, bands: Bands = bands, is_clear: Array = is_clear) -> Array:
            return np.sqrt(np.maximum(bands.means(passed(scale))[is_clear], np.finfo(float).eps))

        if found := _shares(amplitudes[is_clear], bands.means(spectrum.radius)[is_clear], modulus):
            shares[axis] = found[0]
            is_certain = is_certain or found[1]
    if not (mixture := _joined(shares)).shares:
        return mixture
    # A streak leaves dark fringes in the spectrum. They show its length better than any presumption about the scene.
    given, corrected = (_scatter(spectrum, one, seen) for one in (passed(1.0), spectrum.passed(mixture.of(psf))))
    return mixture._replace(is_certain=is_certain) if corrected < given + _CONTRADICTED else Mixture()


def _scatter(spectrum: Spectrum, passed: Array, seen: Sequence[tuple[Bands, Array]]) -> float:
    """The variance of the log power that a PSF leaves unexplained within the bands where the scene has an amplitude."""
    squares = count = 0.0
    for bands, amplitudes in seen:
        scene = np.square(amplitudes)
        noise = bands.means(spectrum.power) - scene
        factors = scene / np.maximum(bands.means(passed), np.finfo(float).eps)
        expected = factors[bands.labels] * passed.ravel() + noise[bands.labels]
        logs = np.log((spectrum.power.ravel() + _LEAST_POWER) / (expected + _LEAST_POWER))
        sizes = bands.sizes * (scene > 0)
        squares += float(np.sum(sizes * (bands.means(np.square(logs)) - np.square(bands.means(logs)))))
        count += float(sizes.sum())
    return squares / count


def _scene_amplitudes(power: Array, sizes: Array, least_noise: float) -> tuple[Array, Array]:
    """The root of the power without the noise's, and which bands stand clear of that, from the lowest on."""
    noise = max(least_noise, float(np.median(np.repeat(power, sizes)[-sizes.sum() // 4 :])))
    is_clear = np.logical_and.accumulate(_without_dips(power) > CLEAR * noise) & (power > CLEAR * noise)
    return np.sqrt(np.maximum(power - noise, 0)), is_clear


def _without_dips(values: Array) -> Array:
    """The spectrum of a disc or of a grating has narrow gaps, which say nothing about the PSF."""
    return scipy.ndimage.grey_closing(values, 3, mode="nearest")


def _shares(amplitudes: Array, radii: Array, modulus: Callable[[float], Array]) -> tuple[Array, bool] | None:
    """Of each of the `SCALES` and whether that is certain, or None. `modulus` is that of a copy's transfer function."""
    needed = _without_dips(amplitudes / modulus(1.0))
    if np.std(np.log(needed[radii >= min(_COARSE / 2, radii[-_MIN_BANDS])])) < _WHITE:
        return None
    is_coarse = (radii < _COARSE) | (np.arange(len(radii)) < _MIN_BANDS - 1)
    slope = _LEAST_SLOPE
    if np.count_nonzero(~is_coarse) >= _MIN_BANDS:
        slope = np.clip(-2 * np.polyfit(np.log(radii[is_coarse]), np.log(needed[is_coarse]), 1)[0], slope, _STEEPEST)
    presumed, certain = (_rise(needed * radii ** (one / 2)) for one in (slope, _LEAST_SLOPE))
    # A scene may have a peak, as a grating does, but the fault of a PSF lasts to the highest frequency.
    scatter = np.std(np.diff(np.log(amplitudes / modulus(1.0) * radii ** (slope / 2)))) / np.sqrt(2)
    if np.log(presumed[-max(len(radii) // 4, 2) :]).min() <= scatter:
        return None
    # That the scene keeps its own slope is only a presumption, so it may take the PSF no farther than the first copy.
    gains = np.transpose([modulus(scale) / modulus(1.0) for scale in SCALES.tolist()])
    lift = np.maximum(certain, np.minimum(presumed, gains[:, 1]))
    equations = np.vstack([gains / lift[:, None], np.full(len(SCALES), _UNIT_SUM)])
    shares = scipy.optimize.nnls(equations, np.r_[np.ones(len(lift)), _UNIT_SUM])[0]
    return shares / shares.sum(), bool(np.log(certain[-1]) > scatter)


def _rise(values: Array) -> Array:
    """How far each stands above the lowest, from where they stopped falling."""
    lowest = int(np.argmin(values))
    return np.where(np.arange(len(values)) > lowest, np.maximum(values / values[lowest] / _SLACK, 1), 1)


def _joined(shares: Array) -> Mixture:
    """From the shares of `SCALES` along each axis. Wide goes with wide, so equal shares keep the PSF's shape."""
    totals = np.cumsum(shares, axis=1).round(3)
    if (totals[:, 0] == 1).all():
        return Mixture()
    parts = list(itertools.pairwise(np.unique(np.r_[0, totals.ravel()]).tolist()))
    scales = (SCALES[np.sum(totals < end, axis=1)].round(4).tolist() for _, end in parts)
    return Mixture(tuple(round(end - start, 3) for start, end in parts), tuple(map(tuple, scales)))
