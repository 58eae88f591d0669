"""Restore a frame by a named method, which is regularised by the user's penalty or by stopping early."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.likelihood import as_counts
from nnlsfast._deconvolve.model import Model, as_field, build_model
from nnlsfast._deconvolve.restore import UNSHARED, Restoration, Shared, Show
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._plan import Plan
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._solve.stopping import ProjectedGradient, RelativeChange, Rule
from nnlsfast._solve.stopping.automatic import LeastError
from nnlsfast._sources import catalogue

_HOLD_BELOW = 1e-3  # of the largest sensitivity: with no penalty, a pixel below it would amplify noise without limit
_CONVERGED = 1e-7  # the relative change of a penalised objective that float32 just resolves


def model(frame: Frame, plan: Plan) -> Model:
    """The sky is no bound, and the user's weights are used as they are."""
    return build_model(frame, dataclasses.replace(plan, weights_are_read_noise=False)).above_background()


def restore(
    models: Sequence[Model], settings: ImageSettings, last: LastRun, show: Show, shared: Shared = UNSHARED
) -> Result:
    return _restored(models, settings, last, show, shared)[0]


def pilot(whole: Model, settings: ImageSettings, least: float) -> Shared:
    """`least` is the lowest value of the frame. A penalty gives all tiles one minimum, so they share only the start."""
    is_penalised = settings.penalties and settings.rules is None
    settings = dataclasses.replace(settings, rules=(), max_iter=0) if is_penalised else settings
    result, shared = _restored([whole], settings, LastRun(), lambda x: x, Shared(least))
    return shared._replace(nit=None if is_penalised else result.nit, failure=None if result.success else result.message)


def _restored(
    models: Sequence[Model], settings: ImageSettings, last: LastRun, show: Show, shared: Shared
) -> tuple[Result, Shared]:
    noise = settings.noise
    if noise == "auto":
        is_weighted = any(one.is_weighted for one in models)
        noise = "poisson" if any(one.noise.gain for one in models) and not is_weighted else "gaussian"
    if noise == "poisson":
        models = _counted(models, 0.0 if settings.noise == "poisson" else None, shared.origin)
    restoration = Restoration(models, noise, settings, last, hold_below=_HOLD_BELOW, levels=shared.levels)
    result = restoration.minimise(_stop(settings, restoration.dtype), dict(settings.method._image_options), show)
    excess = shared.sky_excess
    stops_early = settings.noise == "auto" and settings.rules is None and not settings.penalties
    if excess or (excess is None and stops_early and restoration.has_empty_sky):
        excess = restoration.trim(result, excess, fades=bool(settings.penalties))
    result = restoration.finish(result, {"sky_excess": excess or 0.0})
    psf = models[0].frame.psf
    result = dataclasses.replace(result, sources=catalogue.empty(result.x.ndim), psf=psf.grid or psf.values)
    origin = float(models[0].noise.origin) if noise == "poisson" else 0.0
    return result, Shared(origin, restoration.run.scaling.levels, excess or 0.0)


def _counted(models: Sequence[Model], origin: float | None, highest: float) -> list[Model]:
    """A camera's offset is not light, so it joins the zero level, and is added back to the result."""
    first, *others = (one._replace(noise=as_counts(one, origin)) for one in models)
    origin = min(float(first.noise.origin), highest)
    zero = as_field(np.maximum(first.zero, origin), first.frame.shape)
    return [first._replace(noise=first.noise._replace(origin=origin), zero=zero), *others]


def _stop(settings: ImageSettings, dtype: Any) -> Rule:
    if settings.penalties:  # the penalty regularises, so the minimum is the best picture
        return RelativeChange(_CONVERGED)
    if settings.method._terminates:
        return ProjectedGradient(4 * float(np.finfo(dtype).eps))
    return LeastError(settings.starts_flat)
