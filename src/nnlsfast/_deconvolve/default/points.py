"""Model a scene as point sources plus extended emission.

`search` finds the sources and fits each with a local background. Their image is then subtracted from the data, and
once what is left has been fitted, `catalogue` lists the sources and draws them into the result.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.default.subtraction import without_sources
from nnlsfast._deconvolve.frames import is_inside
from nnlsfast._deconvolve.model import Model
from nnlsfast._runtime.machine import available_threads
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._sources import catalogue, mismatch, search
from nnlsfast._sources.stamps import in_3d, radius_for
from nnlsfast._sources.view import View

Array = NDArray[Any]


class Found(NamedTuple):
    """The sources of a scene, and its views without them."""

    table: Array
    models: list[Model]
    widths: Array  # for each view and axis, the factor on the PSF's width
    show_the_psf: bool
    psf_error: float
    light: Array  # their image in each view
    sizes: Array  # for each row of the table: no source is drawn narrower than the data show it to be

    def drawn(self, x: Array, resolution: Sequence[float]) -> Array:
        """Add the sources to a picture."""
        if not (is_shown := (self.table["frame"] == 0) & (self.table["flux"] > 0)).any():
            return x
        rows, widths = self.table[is_shown], np.maximum(resolution, self.sizes[is_shown])
        return catalogue.draw(x, catalogue.places_of(rows), rows["flux"], widths)

    def added_to(self, result: Result, draw: Callable[[Array], Array]) -> Result:
        """From the result for the extended emission alone."""
        fit, extended = cast(Fit, result._fit), result.x.copy()
        return dataclasses.replace(
            result,
            x=draw(result.x),
            sources=self.table,
            estimates={**result.estimates, "sources": len(self.table) // len(self.models), "psf_error": self.psf_error},
            _extended=extended,
            _fit=dataclasses.replace(fit, background=fit.background + self.light, pedestal=fit.pedestal + self.light),
        )


def _view(model: Model, unit: float, threads: int) -> View:
    frame, noise = model.frame, model.noise.in_units_of(unit, model.zero)
    if not (saturation := model.saturation):
        return View(model.light() / unit, noise, frame.psf, threads, frame.corner)
    top = float(np.mean(saturation.level - model.zero)) / unit
    return View(model.light() / unit, noise, frame.psf, threads, frame.corner, saturation.pixels, top)


def find(
    models: Sequence[Model], wanted: Any, workers: int | None, widths: Sequence[float] | None = None
) -> Found | None:
    """`wanted` is as `sources` in `deconvolve`. The sources refine the PSF's width, unless `widths` fix it."""
    if wanted is None:
        return None
    first, threads = models[0], available_threads(workers)
    unit, shape = first.noise.sigma, first.frame.shape
    views = [_view(model, unit, threads) for model in models]
    radius = radius_for(np.max([view.sigmas for view in views], axis=0) * np.all([view.sigmas for view in views], 0))
    # Along an axis with no blur, the search would take each pixel of a line for a point.
    if not radius.any() or (isinstance(wanted, str) and not radius[np.greater(views[0].shape, 1)].all()):
        return None
    known = None if widths is None else np.array([in_3d(tuple(widths), 1.0)] * len(views))
    if isinstance(wanted, str):
        field, ids = search.Search(views, radius, known, wanted == "only").run(), None
    else:
        places = wanted - first.frame.corner
        ids = np.flatnonzero(is_inside(places, shape))
        field = search.fit_at(views, radius, known, np.pad(places[ids], [(0, 0), (3 - len(shape), 0)]))
    if not field:
        return None
    table = catalogue.table_of(field, unit, len(shape))
    for name, n in zip("xyz", shape[::-1], strict=False) if ids is not None else ():
        table[name] = np.clip(table[name], -0.5, np.nextafter(n - 0.5, 0))
    table = table[is_inside(catalogue.places_of(table), shape)]  # the others stand for light from beyond the frame
    sizes = catalogue.resolved_widths(field)[table["id"], -len(shape) :]
    table["id"] = np.unique(table["id"], return_inverse=True)[1] if ids is None else ids[table["id"]]
    errors = mismatch.model_errors(field.rows)
    models = [
        without_sources(*each, field, unit) for each in zip(models, views, field.rows["flux"].T * errors.T, strict=True)
    ]
    light = np.array([unit * view.light.reshape(shape) for view in views])
    refined = np.array([view.stamps.widths[-len(shape) :] for view in views])
    return Found(
        table,
        models,
        refined,
        mismatch.show_the_psf(field.rows),
        field.psf_error,
        light if views[1:] else light[0],
        sizes,
    )
