"""Model a scene as point sources plus extended emission.

`search` finds the sources and fits each with a local background. Their image is then subtracted from the data,
`restore` fits what is left, and `catalogue` lists the sources and draws them into the result.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import is_inside
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.optics import CleanPsf
from nnlsfast._deconvolve.restore import UNSHARED, Shared, Show, restore
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.sources import catalogue, mismatch, search
from nnlsfast._deconvolve.sources.sky import sky_alone
from nnlsfast._deconvolve.sources.stamps import in_3d, radius_for
from nnlsfast._deconvolve.sources.subtraction import without_sources
from nnlsfast._deconvolve.sources.view import View
from nnlsfast._runtime.machine import available_threads
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun

Array = NDArray[Any]


class Found(NamedTuple):
    """The sources of a scene, and its views without them."""

    table: Array
    models: list[Model]
    psf: CleanPsf  # of the first view, as they refined it
    light: Array  # their image in each view
    estimates: dict[str, float]
    widths: Array  # for each row of the table: no source is drawn narrower than the data show it to be


def restore_scene(
    models: Sequence[Model], settings: ImageSettings, last: LastRun, show: Show = lambda x: x, shared: Shared = UNSHARED
) -> Result:
    shape, found = models[0].frame.shape, find(models, settings, shared.widths)
    table, models = (found.table, found.models) if found else (catalogue.empty(len(shape)), models)
    is_shown = (table["frame"] == 0) & (table["flux"] > 0)

    def with_sources(x: Array) -> Array:
        if not (found and is_shown.any()):
            return x
        widths = np.maximum(settings.widths(len(shape)), found.widths[is_shown])
        return catalogue.draw(x, catalogue.places_of(table[is_shown]), table["flux"][is_shown], widths)

    if settings.fits_only_sources:
        result = sky_alone(models, settings)
    else:
        result = restore(models, settings, last, lambda x: show(with_sources(x)), shared)[0]
    psf = found.psf if found else models[0].frame.psf
    result = dataclasses.replace(result, sources=table, psf=psf.grid or psf.values)
    if not found:
        return result
    fit, extended = cast(Fit, result._fit), result.x.copy()
    fit = dataclasses.replace(fit, background=fit.background + found.light, pedestal=fit.pedestal + found.light)
    estimates = {**result.estimates, **found.estimates}
    return dataclasses.replace(result, x=with_sources(result.x), estimates=estimates, _extended=extended, _fit=fit)


def find(models: Sequence[Model], settings: ImageSettings, widths: Sequence[float] | None = None) -> Found | None:
    """`widths` multiply the PSF's. Unless they are given, they are refined from the sources."""
    if settings.sources is None or not settings.is_automatic:
        return None
    first, threads = models[0], available_threads(settings.workers)
    unit, shape = first.noise.sigma, first.frame.shape
    views = [View(model, unit, threads) for model in models]
    radius = radius_for(np.max([view.sigmas for view in views], axis=0) * np.all([view.sigmas for view in views], 0))
    # Along an axis with no blur, the search would take each pixel of a line for a point.
    if not radius.any() or (isinstance(settings.sources, str) and not radius[np.greater(views[0].shape, 1)].all()):
        return None
    known = None if widths is None else np.array([in_3d(tuple(widths), 1.0)])
    if isinstance(settings.sources, str):
        field, ids = search.Search(views, radius, known, settings.fits_only_sources).run(), None
    else:
        places = settings.sources - first.frame.corner
        ids = np.flatnonzero(is_inside(places, shape))
        field = search.fit_at(views, radius, known, np.pad(places[ids], [(0, 0), (3 - len(shape), 0)]))
    if not field:
        return None
    table = catalogue.table_of(field, unit, len(shape))
    for name, n in zip("xyz", shape[::-1], strict=False) if ids is not None else ():
        table[name] = np.clip(table[name], -0.5, np.nextafter(n - 0.5, 0))
    table = table[is_inside(catalogue.places_of(table), shape)]  # the others stand for light from beyond the frame
    resolved = catalogue.resolved_widths(field)[table["id"], -len(shape) :]
    table["id"] = np.unique(table["id"], return_inverse=True)[1] if ids is None else ids[table["id"]]
    errors = mismatch.model_errors(field.rows)
    models = [
        without_sources(*each, field, unit) for each in zip(models, views, field.rows["flux"].T * errors.T, strict=True)
    ]
    light = np.array([unit * view.light.reshape(shape) for view in views])
    factors = zip("xyz"[: len(shape)], views[0].stamps.widths[::-1].tolist(), strict=False)
    estimates = {f"psf_width_{axis}": factor for axis, factor in factors} | {"psf_error": field.psf_error}
    estimates = {"sources": len(table) // len(views), **estimates}
    return Found(table, models, views[0].stamps.psf, light if views[1:] else light[0], estimates, resolved)
