"""Measure how a frame contradicts its PSF, for the plan, and apply that correction to a PSF."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.default import points
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import build_model, mosaic
from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._operators.psf_core import core_of
from nnlsfast._plan import Plan, PsfCorrection
from nnlsfast._sources.criteria import MIN_STARS
from nnlsfast._util.memo import once_per_array
from nnlsfast.psf._correct import Mixture, correction
from nnlsfast.psf._spectrum import Spectrum

_LIT = 10.0  # times the noise: from this level, an error of a tenth in a source's model would show


@once_per_array
def digest(psf: NDArray[np.float64]) -> str:
    return hashlib.sha256(repr(psf.shape).encode() + psf.astype("<f4").tobytes()).hexdigest()[:16]


def is_measured(plan: Plan, psf: CleanPsf) -> bool:
    return plan.psf_correction is not None and plan.psf_correction.psf == digest(psf.values)


def measured(pieces: Sequence[Frame], plan: Plan, is_series: bool, workers: int | None) -> PsfCorrection:
    """The spectrum of points is flat, as if the PSF were too wide. So they decide, or else are taken off.

    Many sources that differ in size are small objects, which a PSF that is too wide has passed for points.
    """
    psf = pieces[0].psf
    models = [build_model(piece, plan) for piece in pieces]
    lights = [one.light() for one in models]
    sigmas = core_of(psf.values)[0]
    # The spectrum shows white noise at its finest scales, but not noise that is correlated.
    variances = (np.nanmean(one.noise.variance(one.frame.with_nan())) for one in models)
    noise = math.sqrt(plan.correlation * max(variances)) if plan.correlation > 1 else 0.0
    mixture = correction(Spectrum(lights, sigmas), psf.sharpest(), noise)
    is_searched = mixture.shares or is_series
    found, resolved = points.find([mosaic(models)], "auto", workers) if is_searched else points.Outcome()
    if resolved:  # objects of one size that are wider than the PSF have a flat spectrum too
        return PsfCorrection(digest(psf.values))
    if not found:
        return PsfCorrection(digest(psf.values), *mixture)
    if found.show_the_psf:
        widths, change, steps = found.refinements[0].to_lists(len(sigmas)) if is_series else ((), (), ())
        return PsfCorrection(digest(psf.values), widths=widths, change=change, steps=steps)
    if len(found.table) < MIN_STARS:
        parts = zip(lights, np.split(found.light, len(lights)), strict=True)
        # What a wrong PSF leaves of a bright source would also look too sharp, so its pixels are left out.
        least = _LIT * plan.sigma
        rest = [np.where(own[: len(light)] > least, np.nan, light - own[: len(light)]) for light, own in parts]
        mixture = correction(Spectrum(rest, sigmas), psf.sharpest(), noise)
    return PsfCorrection(digest(psf.values), *mixture)


def corrected(psf: CleanPsf, own: PsfCorrection) -> CleanPsf:
    if not own.shares:
        return psf._replace(refinement=Refinement.from_lists(own.widths, own.change, own.steps)) if own.widths else psf
    mixture = Mixture(own.shares, own.scales)
    grid = psf.grid and psf_grid.mapped(psf.grid, mixture.of)
    samples = psf.samples and psf.samples._replace(values=np.array([mixture.of(one) for one in psf.samples.values]))
    return psf._replace(values=_mixed(psf.values, mixture), grid=grid, samples=samples)


@once_per_array
def _mixed(psf: NDArray[np.float64], mixture: Mixture) -> NDArray[np.float64]:
    values = mixture.of(psf)
    values.flags.writeable = False
    return values
