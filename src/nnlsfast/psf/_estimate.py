"""A PSF from an image alone: from its stars or beads if it has enough, or else from its power spectrum."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.psf_core import FWHM, core_of
from nnlsfast._util import checks as check
from nnlsfast.psf._correct import CLEAR, correction
from nnlsfast.psf._measure import measure
from nnlsfast.psf._models import Psf, offsets
from nnlsfast.psf._spectrum import MIN_LENGTH, Spectrum, busiest

Array = NDArray[Any]

MAX_PIXELS = 2**22  # of the part of a frame that is looked at
_MIN_STARS = 5
_STAR_MARGIN = 1.6  # times the width that the spectrum shows, or a pixel: wider sources are not points
_WIDEST = 8.0  # pixels: the sigma for which the first windows are large enough
_STEEPER = 0.5  # in the slope of the power: a fall so much steeper than a scene's is no sign of blur, unless it bends
_MAX_WEIGHT = 200  # frequencies: the model is only roughly true, so no band may count for much more than another
_EVIDENCE = 10.0  # in the log-likelihood: by this much a blur must explain the spectrum better than none
_LEAST_SIGMA = 0.6  # pixels: the pixels' own area and the scene's texture can imitate a narrower blur
_LEAST_DEPTH = 1.0  # planes: along the first of three axes, so can the likeness of a series' frames
_UNLIKE = 2.0  # the ratio of widths along the two axes of a plane that the scene's own grain can imitate
_CUTOFF = 0.5  # cycles for each sigma, where a Gaussian passes under a hundredth
_WIDER = 1.25  # a lens has wings that the fit takes for the scene's slope, and what is too wide is then corrected


class Estimate(NamedTuple):
    """A PSF, and the number of `stars` that it was measured from, which is 0 if it comes from the spectrum."""

    psf: Psf
    stars: int

    def __str__(self) -> str:
        if self.psf.size == 1:
            return "the image shows no blur, so the PSF is one pixel"
        widths = " x ".join(f"{FWHM * sigma:.2f}" for sigma in core_of(self.psf)[0])
        origin = f"measured from {self.stars} point sources" if self.stars else "estimated from the image's spectrum"
        return f"the PSF is {origin}, with FWHM {widths} pixels"


def estimate(image: Any) -> Psf:
    """Estimate a PSF from the image alone.

    If the image has five or more isolated stars or beads, the PSF is measured from them, as `measure` does. Otherwise
    it is a mixture of Gaussians whose widths are fitted to the image's power spectrum. Along an axis that shows no blur
    the PSF has length 1. A spectrum cannot tell blur from objects that are soft themselves, so a PSF from the optics
    or from beads is more trustworthy.

    Parameters
    ----------
    image
        A signal, an image or a volume. Any axes before the last three index frames. NaN marks missing pixels.
    """
    data = check.not_empty(check.real_array(image, "image"), "image")
    frame = (0,) * max(data.ndim - 3, 0)
    usable = np.isfinite(data[frame]) & ~np.broadcast_to(np.ma.getmask(image), data.shape)[frame]
    if not usable.any():
        raise ValueError("image has no usable pixel, as all are NaN or masked: check the data")
    return estimated(np.where(usable, data[frame], np.nan)).psf


def bounded(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The shape of a part with at most so many pixels, which keeps the short axes whole."""
    lengths = list(shape)
    for count, axis in enumerate(np.argsort(shape).tolist()):
        lengths[axis] = min(shape[axis], round(most ** (1 / (len(shape) - count))))
        most //= lengths[axis]
    return tuple(lengths)


def estimated(frame: Array) -> Estimate:
    """From one frame of floats, which are NaN where they are not usable."""
    light = frame[busiest([frame], bounded(frame.shape, MAX_PIXELS), 1, 1)[0][1]]
    sigmas = _sigmas(light)
    if light.ndim == 3 and not sigmas[0]:
        plane = light[busiest(list(light), light.shape[1:], 1, 1)[0][0]]
        if from_stars := _from_stars(plane, sigmas[1:]):
            return from_stars._replace(psf=from_stars.psf[None])
    elif from_stars := _from_stars(light, sigmas):
        return from_stars
    sigmas *= _WIDER
    lines = (
        np.exp(-0.5 * (axis / (s or 1)) ** 2) for axis, s in zip(offsets(None, list(4 * sigmas)), sigmas, strict=True)
    )
    psf = functools.reduce(np.multiply, lines)
    psf /= psf.sum()
    return Estimate(correction(Spectrum([light], sigmas), psf).of(psf), 0)


def _from_stars(light: Array, sigmas: Array) -> Estimate | None:
    """If enough sources have one width, which is not far above the `sigmas` that the spectrum shows."""
    try:
        with warnings.catch_warnings(action="ignore"):
            psf, details = measure(light, full_output=True)
    except ValueError:  # it has none, or they are not alike
        return None
    if len(details.sources) < _MIN_STARS or (core_of(psf)[0] > _STAR_MARGIN * np.maximum(sigmas, 1)).any():
        return None
    return Estimate(psf, len(details.sources))


def _sigmas(light: Array) -> Array:
    """Of the Gaussian that fits the spectrum, or 0 along an axis with no blur. A plane's axes are presumed alike."""
    sigmas = np.full(light.ndim, _WIDEST)
    for _ in range(2):  # the directions that belong to an axis depend on the widths
        spectrum = Spectrum([light], sigmas)
        sigmas = np.array([_sigma(spectrum, [axis]) for axis in range(light.ndim)])
    if light.ndim == 3 and sigmas[0] < _LEAST_DEPTH:
        sigmas[0] = 0
    plane = [light.ndim - 2, light.ndim - 1]
    if light.ndim > 1 and min(light.shape[-2:]) >= MIN_LENGTH and not _differ(spectrum, sigmas, plane):
        sigmas[plane] = sigmas[plane].max()
        sigmas[plane] = _sigma(Spectrum([light], sigmas), plane)
    return sigmas


def _differ(spectrum: Spectrum, sigmas: Array, axes: list[int]) -> bool:
    """Whether one axis has a far narrower blur, and shows detail that the other's blur would have removed."""
    sharp, soft = sorted(axes, key=lambda axis: sigmas[axis])
    if sigmas[soft] <= _UNLIKE * max(sigmas[sharp], _LEAST_SIGMA / 2):
        return False
    bands = spectrum.bands([sharp])
    frequency = bands.means(spectrum.radius) / spectrum.sigmas[sharp]
    power = np.interp(_CUTOFF / sigmas[soft], frequency, bands.means(spectrum.power))
    return bool(power > CLEAR * np.median(spectrum.power))


def _sigma(spectrum: Spectrum, axes: Sequence[int]) -> float:
    """Fit `noise + amplitude * frequency**-slope * exp(-(2π sigma frequency)²)` by Whittle's (1953) likelihood."""
    if min(spectrum.shape[axis] for axis in axes) < MIN_LENGTH:
        return 0.0
    bands = spectrum.bands(axes)
    # The lowest band holds some of the light that does not change along these axes at all.
    power = bands.means(spectrum.power)[1:]
    frequency = bands.means(spectrum.radius)[1:] / spectrum.sigmas[axes[0]]
    if len(power) < 2 or not power.any():
        return 0.0
    power = np.maximum(power / power.max(), np.finfo(float).eps)
    weights = np.minimum(bands.sizes[1:] * spectrum.independent, _MAX_WEIGHT)
    terms = np.array([np.ones(len(power)), -np.log(frequency / frequency[0]), -np.square(2 * math.pi * frequency)])

    def misfit(p: Array) -> tuple[float, Array]:
        """`p` has the logarithms of the noise and of the amplitude, the slope, and the square of sigma."""
        log_model = np.logaddexp(p[0], log_scene := p[1:] @ terms)
        ratio = power * np.exp(-log_model)
        share = np.exp(log_scene - log_model)
        pull = weights * (1 - ratio)
        return float(weights @ (log_model + ratio)), np.r_[pull @ (1 - share), terms @ (pull * share)]

    def fit(sigma: float) -> Any:
        steepest = len(spectrum.shape) + 1  # the slope that objects with sharp edges have, by Porod's law
        bounds = [(-50, 5), (-50, 50), (0, steepest), (0, (1 / frequency[0] / 2) ** 2)]
        bounds[2:] = bounds[2:] if sigma else [(0, steepest + _STEEPER), (0, 0)]
        start = [math.log(power.min()), 0.0, 2.0, sigma**2]
        return scipy.optimize.minimize(misfit, start, jac=True, bounds=bounds)

    best = min((fit(sigma) for sigma in (1.0, 3.0, _WIDEST)), key=lambda one: one.fun)
    sigma = math.sqrt(best.x[3])
    return sigma if sigma >= _LEAST_SIGMA and fit(0.0).fun - best.fun > _EVIDENCE else 0.0
