"""Assemble the result of a stack of frames, and warn of problems that the image alone would not show."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import NOISELESS, PSF_UNCERTAINTY
from nnlsfast._deconvolve import notes
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._solve.fit import StackFit
from nnlsfast._solve.result import STOPPED_BY_RULE, Result
from nnlsfast._sources import catalogue
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn

_POOR_FIT = 2.0  # the reduced chi-square that errors in the noise's estimate do not reach
_MIN_PIXELS = 1000  # fewer do not give the noise well enough to judge a fit by
_VISIBLE = 0.03  # of the image's contrast: a smaller residual cannot be seen, however far above the noise it is


def with_warnings(result: Result, settings: ImageSettings) -> Result:
    frames = result.frames or (result,)
    psf_error = max(frame.estimates.get("psf_error", 0) for frame in frames)
    warn_of_bad_pixels(sum(frame.estimates.get("damaged", 0) for frame in frames))
    warn_of_the_psf(psf_error, settings)
    # An early stop, a penalty or a model of sources alone leaves a residual on purpose.
    is_full_fit = settings.is_default and settings.rules is None and not settings.fits_only_sources
    if is_full_fit and result.success and settings.smoothing <= 1 and psf_error <= PSF_UNCERTAINTY:
        _warn_of_the_fit(max(frames, key=lambda frame: frame.chi2 or 0))
    return result


def _warn_of_the_fit(frame: Result) -> None:
    if (chi2 := frame.chi2 or 0) <= _POOR_FIT or frame._fit is None or frame.x.size < _MIN_PIXELS:
        return
    signal, residual = frame._fit.signal_and_residual()
    unit = float(np.nanmax(np.abs(signal))) or 1.0
    if np.nanvar(residual / unit) * (1 - 1 / chi2) <= _VISIBLE**2 * np.nanvar(signal / unit):
        return
    cause = "psf may not be that of this image, and one from beads or stars would be safer"
    if (zeros := np.mean(np.abs(signal + frame.background) < NOISELESS * unit)) > 0.5:
        cause = f"{zeros:.0%} of its pixels are zero, as if the detector's black level had clipped the faint light"
    warn(
        f"the result does not fit the image (chi2 is {chi2:.3g}): {cause}. Look at "
        f"{option('result.residual', 'the output of --residual')} before you trust any detail"
    )


def warn_of_the_psf(error: float, settings: ImageSettings) -> None:
    if error > PSF_UNCERTAINTY:
        remedy = "they could not correct it, so pass a PSF from beads, or from a frame with more isolated stars"
        if not settings.correct_psf:
            remedy = f"leave out {option('correct_psf=False', '--keep-psf')}, so that they can correct it"
        warn(
            f"psf does not match the brightest sources, which share a residual of {error:.0%} of their signal, so "
            "the fluxes may be biased: " + remedy
        )


def warn_of_bad_pixels(count: float) -> None:
    if count:
        warn(
            f"{count:.0f} bad pixels are left out of the fit, such as hot, dead or clipped pixels and cosmic rays: "
            f"to fit them too, pass {option('mask=False', '--keep-damaged')}"
        )


def check_blank(blank: list[tuple[int, ...]], frames: int) -> None:
    if len(blank) == frames:
        raise ValueError(
            "image has no usable pixel, because all are NaN, covered by mask or of weight 0: "
            "check the data, and that mask is True only where a pixel is to be ignored"
        )
    if blank:
        warn(f"{len(blank)} frames, the first at {blank[0]}, have no usable pixel: they are returned as zeros")


def blank_result(frame: Frame, method: str) -> Result:
    history = {"objective": np.zeros(1), "n_matvec": np.zeros(1)}
    outcome = 0, True, STOPPED_BY_RULE, "no usable pixel", 0.0, 0, history, method, ""
    return Result(np.zeros(frame.shape), *outcome, sources=catalogue.empty(frame.data.ndim), psf=frame.psf.values)


def stack_result(x: NDArray[Any], frames: list[Result], places: list[tuple[Any, ...]], has_places: bool) -> Result:
    """The status and the message are those of the frame that failed, or else of the one that ran longest."""
    worst = max(frames, key=lambda result: (not result.success, result.nit))
    totals: dict[str, Any] = {name: sum(getattr(r, name) for r in frames) for name in ("objective", "n_matvec")}
    noise = " and ".join(sorted({result.noise for result in frames} - {""}))
    names = dict.fromkeys(name for result in frames for name in result.estimates)
    means = {name: float(np.mean([r.estimates[name] for r in frames if name in r.estimates])) for name in names}
    fits: Any = [(place, one._fit) for place, one in zip(places, frames, strict=True) if one._fit]
    totals["chi2"] = float(np.mean([one.chi2 for one in frames if one.chi2 is not None]))
    totals["background"] = frames[0].background
    if any(np.ndim(one.background) or one.background != frames[0].background for one in frames):
        totals["background"] = np.zeros_like(x)
        for place, one in zip(places, frames, strict=True):
            totals["background"][place] = one.background
    if any(one._extended is not None for one in frames):
        totals["_extended"] = extended = np.empty_like(x)
        for k, place in enumerate(places):
            extended[place] = frames[k].extended
            frames[k] = dataclasses.replace(frames[k], _extended=extended[place])
    views = fits[0][1].shape[: -frames[0].x.ndim]
    totals["_fit"] = StackFit(
        (*views, *x.shape), x.dtype, [((*[slice(None)] * len(views), *at), fit) for at, fit in fits]
    )
    totals |= {
        "sources": catalogue.joined([one.sources for one in frames], math.prod(views), has_places),
        "psf": frames[0].psf,
        "notes": notes.joined([one.notes for one in frames]),
    }
    return dataclasses.replace(worst, x=x, noise=noise, estimates=means, frames=tuple(frames), **totals)
