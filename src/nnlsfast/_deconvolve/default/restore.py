"""Restore a frame by the default method: correct the PSF, take off the point sources, and fit what is left."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._deconvolve import notes
from nnlsfast._deconvolve.default import correction, points
from nnlsfast._deconvolve.default.binning import Bins
from nnlsfast._deconvolve.default.evidence import Problem
from nnlsfast._deconvolve.default.floor import local_floor
from nnlsfast._deconvolve.default.sky import sky_alone
from nnlsfast._deconvolve.default.stop import Settled
from nnlsfast._deconvolve.estimate.noise import noise_map
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.likelihood import as_counts
from nnlsfast._deconvolve.model import Model, as_field, build_model
from nnlsfast._deconvolve.restore import UNSHARED, Restoration, Shared, Show, chi_square
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._plan import Plan
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._sources import catalogue
from nnlsfast._sources.criteria import EXTENDED, MIN_STARS
from nnlsfast._sources.search import Known
from nnlsfast._terms.noise import PHOTON_FLOOR, Noise

_UNBLURRED = 1e-3  # times the usual smoothing, where there is no blur: it only fills the ignored pixels
_SLIGHT = 0.05  # of a typical pixel's variance: a smaller rise is not worth a map of weights
_SAME_PSF = 0.03  # of its norm: a frame whose own sources show a PSF so near to its series' uses the series'
_DEEPEST = 4.0  # photons under the origin: read noise of four standard deviations reaches so far
_MOST_RAISED = 4.0  # the factor on a pixel's weight, up to which the line of the noise is trusted


def model(frame: Frame, plan: Plan) -> Model:
    """With the corrected PSF, and with the noise raised wherever the frame shows more than the plan says."""
    widths = []
    if (own := plan.psf_correction) and correction.is_measured(plan, frame.psf):
        widths = own.mean_widths
        psf = correction.corrected(frame.psf, own)
        frame = dataclasses.replace(frame, psf=psf, notes=(*frame.notes, *notes.on_the_spectrum(own)))
    built = build_model(frame, plan)
    noise = _reaching_the_data(built.noise, built.frame)
    if np.ndim(factors := noise_map(built.frame, noise)):
        noise = noise._replace(weights=noise.weights / factors)
    return built._replace(noise=noise, estimates=_with_widths(built.estimates, widths))


def _with_widths(estimates: Mapping[str, float], factors: Sequence[float]) -> dict[str, float]:
    names = (f"psf_width_{axis}" for axis in "xyz")
    changed = {name: estimates.get(name, 1.0) * k for name, k in zip(names, factors[::-1], strict=False)}
    return {**estimates, **changed}


def _reaching_the_data(noise: Noise, frame: Frame) -> Noise:
    """Lower the origin, if any pixel lies farther below it than read noise can take one."""
    if not noise.gain:
        return noise
    data = frame.with_nan()
    origins = noise.origin - noise.read / noise.gain
    deepest = np.fmax.reduce(origins - data, axis=None) if np.ndim(origins) else origins - np.fmin.reduce(data, None)
    if (fall := float(deepest) - _DEEPEST * noise.gain) <= 0:
        return noise
    lowered = noise._replace(origin=noise.origin - fall)
    if noise.gain * fall < _SLIGHT * noise.typical_variance(noise.origin + noise.sigma**2 / noise.gain):
        return lowered
    # The weights give the other pixels their variance back, as far as the line is to be trusted.
    level = scipy.ndimage.uniform_filter(np.nan_to_num(data, nan=np.nanmedian(data)), 3)
    return lowered._replace(
        weights=noise.weights * np.minimum(lowered.variance(level) / noise.variance(level), _MOST_RAISED)
    )


def restore(
    models: Sequence[Model], settings: ImageSettings, last: LastRun, show: Show, shared: Shared = UNSHARED
) -> Result:
    first = models[0]
    shape = models[0].frame.shape
    known = shared.refinement if settings.correct_psf else Refinement()
    of_the_whole = Known(known, shared.population, shared.are_points, shared.rounds)
    found, resolved = points.find(models, settings.sources, settings.workers, of_the_whole, settings.threshold)
    each = [_agreed(one.frame.psf, found.refinements[k] if found else known) for k, one in enumerate(models)]
    models = [_with_psf(one, own) for one, own in zip(found.models if found else models, each, strict=True)]

    def with_sources(x: NDArray[Any]) -> NDArray[Any]:
        return found.drawn(x, settings.widths(len(shape))) if found else x

    if settings.fits_only_sources:
        result = sky_alone(models, settings)
    else:
        light = list(found.light.reshape(-1, *shape)) if found else [0.0] * len(models)
        result = _extended(models, light, settings, last, lambda x: show(with_sources(x)), shared.sky_excess)
    found = found and found.with_unexplained_light(result)
    psf = each[0].applied_to(first.frame.psf)[0]
    factors = each[0].widths[-len(shape) :] if found or first.frame.psf.refinement else ()
    result = dataclasses.replace(
        result,
        sources=catalogue.empty(len(shape)),
        psf=psf.grid or psf.values,
        estimates=_with_widths(result.estimates, factors) | ({"resolved": resolved} if resolved else {}),
        notes=notes.on_the_sources(each[0], len(shape)),
    )
    return found.added_to(result, with_sources) if found else result


def _agreed(psf: CleanPsf, own: Refinement | None) -> Refinement:
    """That of the series, unless the frame's `own` sources show another PSF."""
    if not (own and psf.refinement):
        return own or psf.refinement or Refinement()
    ours, theirs = psf_grid.alike([one.applied_to(psf)[0].values for one in (own, psf.refinement)])
    return psf.refinement if np.square(ours - theirs).sum() < _SAME_PSF**2 * np.square(theirs).sum() else own


def _with_psf(view: Model, refinement: Refinement) -> Model:
    """Sources that are narrower than the PSF prove it too wide. Wider ones may have a size of their own."""
    narrowed = refinement._replace(widths=tuple(min(width, 1.0) for width in refinement.widths))
    if refinement.widening(view.frame.psf).max() > 1 + EXTENDED:
        narrowed = Refinement(narrowed.widths)
    return view._replace(frame=dataclasses.replace(view.frame, psf=narrowed.applied_to(view.frame.psf)[0]))


def _extended(
    models: Sequence[Model], taken: Any, settings: ImageSettings, last: LastRun, show: Show, excess: float | None
) -> Result:
    """Fit the extended emission. `taken` is the light of the sources, which each view has lost."""
    noise, smoothing = settings.noise, settings.smoothing
    if all(one.frame.psf.values.size == 1 for one in models):  # nothing is amplified, so nothing need be held back
        models = [one.above_background() for one in models]
        smoothing = _UNBLURRED * smoothing
    if noise == "auto":
        noise = "poisson" if any(one.noise.gain for one in models) else "gaussian"
    if noise == "poisson":
        models = _counted(models, 0.0 if settings.noise == "poisson" else None)
    settings = dataclasses.replace(settings, noise=noise, smoothing=smoothing)
    if not (bins := Bins.of(models, settings)):
        return _fitted(models, taken, settings, last, show, excess)[0]
    first = models[0]
    binned, taken = list(map(bins.model, models)), list(map(bins.means, taken))
    result, freedom = _fitted(
        binned, taken, bins.settings(settings, first.frame), last, lambda x: show(bins.scene(x, first)), excess
    )
    fit = bins.fit(cast(Fit, result._fit), models)
    host = dataclasses.replace(settings, device="cpu")
    return dataclasses.replace(
        result,
        x=bins.scene(result.x, first),
        background=np.array(first.background, result.x.dtype) if np.ndim(first.background) else first.background,
        chi2=chi_square(models, fit, freedom / bins.size, host.backend(result.x.dtype)),
        _fit=fit,
    )


def _fitted(
    models: Sequence[Model], taken: Any, settings: ImageSettings, last: LastRun, show: Show, excess: float | None
) -> tuple[Result, float]:
    """With the degrees of freedom for each pixel."""
    restoration = Restoration(models, settings.noise, settings, last, least_photons=PHOTON_FLOOR)
    term, blur, run = restoration.term, restoration.blur, restoration.run
    floors = (local_floor(*view, blur, run, settings.workers) for view in zip(models, taken, strict=True))
    floor = run.backend.operand(functools.reduce(np.minimum, floors))  # one view may show darkness that another hides
    # The sources are a part of the picture, beside which the grain of a sky is not worth further steps.
    light = np.ravel(taken[0])
    path = math.sqrt(np.einsum("i,i", light, light, dtype=float)) / term.noise.sigma
    problem = Problem(term.noise, term.misfit_unit, term.coverage, settings.smoothing, floor, path=path)
    stop = Settled.under(blur.psf, problem, is_tile=models[0].frame.shape != models[0].frame.whole)
    result = restoration.minimise(stop, {"problem": problem}, show)
    if excess or (excess is None and restoration.has_empty_sky):
        excess = restoration.trim(result, excess, fades=True)
    estimates = {"sky_excess": excess or 0.0, "weight": problem.weight}
    return restoration.finish(result, estimates, problem.freedom), problem.freedom


def _counted(models: Sequence[Model], origin: float | None) -> list[Model]:
    """A camera's offset is not light, so it joins the zero level, and is added back to the result."""
    first, *others = (one if one.noise.gain else one._replace(noise=as_counts(one, origin)) for one in models)
    zero = np.maximum(first.zero, first.noise.origin) if np.any(first.noise.origin > first.zero) else first.zero
    return [first._replace(zero=as_field(zero, first.frame.shape)), *others]


def pilot(whole: Model, settings: ImageSettings, least: float) -> Shared:
    """Tiles share what the sources show of the PSF and of themselves, unless the pilot sees too few."""
    wanted = "auto" if settings.has_places else settings.sources
    known = Known(None if settings.correct_psf else Refinement())
    found, resolved = points.find([whole], wanted, settings.workers, known)
    if not found or len(found.table) < MIN_STARS:
        return Shared(resolved=resolved)
    return Shared(
        refinement=found.refinements[0],
        population=found.population,
        are_points=found.are_points,
        rounds=found.rounds or None,
        psf_error=found.psf_error,
        resolved=resolved,
    )
