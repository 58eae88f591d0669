"""The checks of a restoration. Each that fails gives a doubt: what is wrong, and what to do about it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.restore import Shared
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.psf_core import core_of
from nnlsfast._operators.psf_grid import mean_of
from nnlsfast._report.sharpness import widths_of
from nnlsfast._solve.result import OUT_OF_ITERATIONS, Result
from nnlsfast._sources.criteria import PSF_UNCERTAINTY
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._terms.noise import NOISELESS
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import in_3d, middle

_POOR_FIT = 2.0  # the reduced chi-square that errors in the noise's estimate do not reach
_GOOD_FIT = 1.15  # the same, below which the residual is not searched for structure
_STRUCTURED = 2.0  # the residual's share of power at the PSF's scale, over that of the noise
_MIN_PIXELS = 1000  # fewer do not give the noise well enough to judge a fit by
_MOST_PIXELS = 2**18  # of the residual that are searched for structure
_VISIBLE = 0.03  # of the image's contrast: a smaller residual cannot be seen, however far above the noise it is
_FAR_TOO_WIDE = 0.6  # a factor on the PSF's width: the nominal PSFs of real microscopes have needed no less than 0.74
_UNRESOLVED = 1.15  # pixels across the PSF: nearly all its light then lies in one
_ONE_PIXEL = 0.999  # of the light: a PSF with more in one pixel is meant to leave the image as it is
_SATURATED = 0.01  # of the pixels, which the cores of a few stars do not reach
_BEADS = "psf may not be that of this image, and one from beads or stars would be safer"


class Doubt(NamedTuple):
    """Of several frames that fail one check, the one with the highest `severity` speaks for all."""

    severity: float
    text: str


def judged(result: Result, settings: ImageSettings) -> Result:
    """With the doubts of each frame and of the whole, which are also warnings."""
    frames = result.frames or (result,)
    warn_of_bad_pixels(sum(frame.estimates.get("damaged", 0) for frame in frames))
    found = [[check(frame, settings) if frame.noise else None for check in _CHECKS] for frame in frames]
    doubts = []
    for of_one_check in zip(*found, strict=True):
        if failed := [(doubt, k) for k, doubt in enumerate(of_one_check) if doubt]:
            worst, number = max(failed)
            which = f" This holds for {len(failed)} of {len(frames)} frames, most of all for frame {number}"
            doubts.append(f"{worst.text}.{which}" if len(frames) - len(failed) > 0 else worst.text)
            warn(doubts[-1])
    own = (tuple(doubt.text for doubt in row if doubt) for row in found)
    frames = tuple(dataclasses.replace(frame, doubts=one) for frame, one in zip(result.frames, own, strict=False))
    return dataclasses.replace(result, doubts=tuple(doubts), frames=frames)


def warn_of_bad_pixels(count: float) -> None:
    if count:
        warn(
            f"{count:.0f} bad pixels are left out of the fit, such as hot, dead or clipped pixels and cosmic rays: "
            f"to fit them too, pass {option('mask=False', '--keep-damaged')}"
        )


def _unfinished(frame: Result, _: ImageSettings) -> Doubt | None:
    if frame.status != OUT_OF_ITERATIONS:
        return None
    more, exact = option("max_iter", "--max-iter"), option("stop=None", "--iterations")
    return Doubt(0, f"the stopping rule was not met in {frame.nit} iterations: raise {more}, or fix them with {exact}")


def _of_the_residual(error: float, settings: ImageSettings) -> Doubt | None:
    """From the share of their light that the PSF fails to model."""
    if error <= PSF_UNCERTAINTY:
        return None
    remedy = "they could not correct it, so pass a PSF from beads, or from a frame with more isolated stars"
    if not settings.correct_psf:
        remedy = f"leave out {option('correct_psf=False', '--keep-psf')}, so that they can correct it"
    return Doubt(
        error,
        f"psf does not match the brightest sources, which share a residual of {error:.0%} of their signal, so "
        f"the fluxes may be biased: {remedy}",
    )


def _unlike_the_sources(frame: Result, settings: ImageSettings) -> Doubt | None:
    return _of_the_residual(frame.estimates.get("psf_error", 0), settings)


def _of_the_widths(resolved: float) -> Doubt | None:
    if not resolved:
        return None
    return Doubt(
        resolved,
        f"{resolved:.0f} objects of one size are over a fifth wider than psf, so they are not listed as point sources: "
        f"if they are stars or spots, pass {option('psf=None', '--psf estimate')} to measure the PSF from them, and if "
        f"they have a size of their own, pass {option('sources=None', '--sources none')}",
    )


def _narrower_than_the_sources(frame: Result, _: ImageSettings) -> Doubt | None:
    return _of_the_widths(frame.estimates.get("resolved", 0))


def of_the_pilots(pilots: Sequence[Shared], settings: ImageSettings) -> list[str]:
    """The doubts of a tiled run, from the pilot of each frame."""
    error = max((one.psf_error for one in pilots), default=0.0)
    resolved = max((one.resolved for one in pilots), default=0)
    return [doubt.text for doubt in (_of_the_residual(error, settings), _of_the_widths(resolved)) if doubt]


def _misfit(frame: Result, settings: ImageSettings) -> Doubt | None:
    # An early stop, a penalty or a model of sources alone leaves a residual on purpose.
    is_full_fit = settings.is_default and settings.rules is None and not settings.fits_only_sources
    if not (is_full_fit and frame.success and settings.smoothing <= 1) or _unlike_the_sources(frame, settings):
        return None
    if (chi2 := frame.chi2 or 0) <= _GOOD_FIT or frame._fit is None or frame.x.size < _MIN_PIXELS:
        return None
    signal, residual = frame._fit.signal_and_residual()
    unit = float(np.nanmax(np.abs(signal))) or 1.0
    if np.nanvar(residual / unit) * (1 - 1 / chi2) <= _VISIBLE**2 * np.nanvar(signal / unit):
        return None
    symptom = f"chi2 is {chi2:.3g}"
    cause = _BEADS
    if chi2 <= _POOR_FIT:
        if _structure(residual / unit, mean_of(frame.psf)) < _STRUCTURED * frame.estimates["correlation"]:
            return None
        symptom += ", and the residual shows the scene"
    if (zeros := np.mean(np.abs(signal + frame.background) < NOISELESS * unit)) > 0.5:
        cause = f"{zeros:.0%} of its pixels are zero, as if the detector's black level had clipped the faint light"
    look = option("result.residual", "the output of --residual")
    return Doubt(
        chi2, f"the result does not fit the image ({symptom}): {cause}. Look at {look} before you trust any detail"
    )


def _structure(residual: NDArray[Any], psf: NDArray[Any]) -> float:
    """The share of its power that a blur of half the PSF's width passes, over that of white noise."""
    side = round(_MOST_PIXELS ** (1 / psf.ndim))
    frame = residual.reshape(-1, *residual.shape[-psf.ndim :])[0]  # of the first view
    part = np.nan_to_num(frame[middle(frame.shape, [side] * frame.ndim)]).astype(np.float32)
    part = part.reshape(in_3d(part.shape, 1))
    taps = gaussians(np.array(in_3d(tuple(core_of(psf)[0] / 2), 0.0)), part.shape)
    passed = math.prod(np.square(one).sum() for one in taps)
    return float(blurred(part, taps, 1).var() / (part.var() or 1.0) / passed)


def _far_from_the_psf(frame: Result, _: ImageSettings) -> Doubt | None:
    if (factor := min(frame.estimates.get(f"psf_width_{axis}", 1.0) for axis in "xyz")) >= _FAR_TOO_WIDE:
        return None
    return Doubt(
        1 / factor,
        f"psf is far too wide for the image, which shows {factor:.2f} times its width, and the correction may not "
        "suffice: check the pixel size and the optics, or measure a PSF from beads or stars",
    )


def _undersampled(frame: Result, _: ImageSettings) -> Doubt | None:
    """Along a depth, coarse steps are usual and harmless, so only the axes of a plane count."""
    psf = mean_of(frame.psf)
    if psf.max() > _ONE_PIXEL * psf.sum() or (width := max(widths_of(psf)[-2:])) >= _UNRESOLVED:
        return None
    return Doubt(
        1 / width,
        f"the image is undersampled, since the PSF is {width:.2f} pixels wide where Nyquist asks for 2, so no detail "
        "within a plane can be restored: check the pixel size, or use less binning or more magnification",
    )


def _saturated(frame: Result, _: ImageSettings) -> Doubt | None:
    if (share := frame.estimates["saturated"] / frame.x.size) <= _SATURATED:
        return None
    return Doubt(
        share, f"{share:.0%} of the pixels are saturated, so the result only guesses their light: expose for less time"
    )


_CHECKS: tuple[Callable[[Result, ImageSettings], Doubt | None], ...] = (
    _misfit,
    _unlike_the_sources,
    _narrower_than_the_sources,
    _far_from_the_psf,
    _undersampled,
    _saturated,
    _unfinished,
)
