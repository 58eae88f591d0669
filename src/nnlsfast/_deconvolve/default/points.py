"""Model a scene as point sources plus extended emission.

The sources are found and fitted first, each with a local background. Their image is then subtracted from the data, and
once what is left has been fitted, they are drawn into the result.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._deconvolve.default.subtraction import without_sources
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import Model
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._runtime.machine import available_threads
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._sources import catalogue, forced, refinement
from nnlsfast._sources.admission import Population
from nnlsfast._sources.criteria import DETECTION, MIN_STARS
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.lobes import with_shared_lobe
from nnlsfast._sources.negative import negative_sources
from nnlsfast._sources.orientation import turn_for, turn_table, turned_psf, turned_refinement
from nnlsfast._sources.search import UNKNOWN, Known, Search
from nnlsfast._sources.stamps import radius_for
from nnlsfast._sources.view import View
from nnlsfast._util.symmetry import Turn
from nnlsfast._util.windows import is_inside

Array = NDArray[Any]

_DISTRUSTED = 1e-3  # the trust in a pixel at which the error of a source's model is thirty times its noise


class Points(NamedTuple):
    """Sources as they are drawn into a result. None is drawn narrower than the data show it to be."""

    places: Array
    flux: Array
    widths: Array


class Found(NamedTuple):
    """The sources of a scene, and its views without them."""

    table: Array
    points: Points  # with the neighbours of given sources, which the table leaves out
    models: list[Model]
    refinements: list[Refinement]  # of each view's PSF
    population: Population
    rounds: int  # of the search
    show_the_psf: bool
    are_points: bool  # whether they are drawn as points, since they plainly share one size
    psf_error: float
    light: Array  # their image in each view

    def drawn(self, x: Array, resolution: Sequence[float]) -> Array:
        """Add the sources to a picture."""
        places, flux, widths = self.points
        return catalogue.draw(x, places, flux, np.maximum(resolution, widths)) if len(flux) else x

    def with_unexplained_light(self, result: Result) -> "Found":
        """A source that is far from the PSF's shape, as a saturated one is, leaves light that no fit takes.

        So that the picture keeps that flux, it goes to the nearest source. The table keeps the fitted one.
        """
        places, flux, _ = self.points
        trust = self.models[0].trust
        if not (len(flux) and np.min(trust) < _DISTRUSTED):
            return self
        residual = cast(Fit, result._fit).signal_and_residual()[1].reshape(-1, *np.shape(trust))[0]
        is_left = np.less(trust, _DISTRUSTED) & ~np.isnan(residual)
        nearest = scipy.spatial.cKDTree(places).query(np.argwhere(is_left))[1]
        flux = flux + np.maximum(np.bincount(nearest, residual[is_left], len(flux)), 0)
        return self._replace(points=self.points._replace(flux=flux))

    def added_to(self, result: Result, draw: Callable[[Array], Array]) -> Result:
        """From the result for the extended emission alone."""
        fit = cast(Fit, result._fit)
        extended = result.x.copy()
        return dataclasses.replace(
            result,
            x=draw(result.x),
            sources=self.table,
            estimates={**result.estimates, "sources": len(self.table) // len(self.models), "psf_error": self.psf_error},
            _extended=extended,
            _fit=dataclasses.replace(fit, background=fit.background + self.light, pedestal=fit.pedestal + self.light),
        )


class Outcome(NamedTuple):
    """`resolved` counts the objects of one size that are too wide to be points under the PSF."""

    found: Found | None = None
    resolved: int = 0


def find(
    models: Sequence[Model],
    wanted: Any,
    workers: int | None,
    known: Known = UNKNOWN,
    threshold: float = DETECTION,
) -> Outcome:
    """`wanted` is as `sources` in `deconvolve`. The sources refine the PSF, unless its refinement is `known`."""
    if wanted is None:
        return Outcome()
    frame, unit = models[0].frame, models[0].noise.sigma
    has_places = not isinstance(wanted, str)
    turn = Turn() if has_places else turn_for(frame.data, frame.usable)  # a flip would round the places
    views = [_view(model, turn, unit, available_threads(workers)) for model in models]
    known = known._replace(refinement=known.refinement and turned_refinement(turn, known.refinement))
    radius = radius_for(np.max([view.sigmas for view in views], axis=0) * np.all([view.sigmas for view in views], 0))
    # Along an axis with no blur, the search would take each pixel of a line for a point.
    can_search = radius[np.greater(views[0].shape, 1)].all()
    if not radius.any() or not (can_search or has_places):
        return Outcome()
    ids, given = _inside(wanted, frame) if has_places else (None, None)

    def searched(start: Sequence[Refinement]) -> tuple[Search, Any, bool]:
        """With the rows of the given sources, and whether it has any sources."""
        search = Search(views, radius, known, not has_places and wanted == "only", start)
        listed = None if given is None else forced.add_given(search, given)
        return search, listed, search.run(lambda places: can_search)

    search, listed, has_any = searched(())
    if has_any and not known.refinement and (with_lobe := with_shared_lobe(search.field)):
        search, listed, has_any = searched(with_lobe)
    nothing = Outcome(resolved=0 if has_places else search.resolved)
    negatives = None if has_places else negative_sources(search, views, radius, threshold)
    if can_search and threshold < DETECTION:
        search.add_faint()
    elif not (has_any or negatives):
        return nothing
    is_admitted = search.field.admitted(threshold)
    if not ((is_kept := is_admitted | search.field.rows["is_given"]).any() or negatives):
        return nothing
    candidates = _table(search.field, turn, unit, frame.shape)
    table = candidates[listed if has_places else is_admitted & _is_in_frame(search.field)]
    if negatives:
        table = np.concatenate([table, catalogue.negated(_admitted(*negatives, turn, unit, frame.shape))])
    if not (len(table) or is_kept.any()):
        return nothing
    table["id"] = (np.arange(len(table)) if ids is None else ids)[:, None]
    found = _subtracted(models, search, turn.inverse(), is_kept, candidates[:, 0], table.ravel(), known.are_points)
    return Outcome(found, nothing.resolved)


def _inside(places: Array, frame: Frame) -> tuple[Array, Array]:
    """The numbers of those that lie in a frame or a tile, and their places along three of its axes."""
    ids = np.flatnonzero(is_inside(own := places - frame.corner, frame.shape))
    return ids, np.pad(own[ids], [(0, 0), (3 - len(frame.shape), 0)])


def _view(model: Model, turn: Turn, unit: float, threads: int) -> View:
    frame = model.frame
    noise = model.noise.in_units_of(unit, model.zero).mapped(turn)
    saturation = model.saturation
    given = model.background if frame.background is None else frame.background
    top = float(np.mean(saturation.level - model.zero)) / unit if saturation else math.nan
    pixels = turn(saturation.pixels) if saturation else None
    dark = turn((given - model.zero) / unit)
    psf = turned_psf(turn, frame.psf, frame.corner, frame.shape)
    data = turn(model.light())
    data /= unit
    return View(data, noise, psf, threads, pixels, top, dark)


def _table(field: SourceList, turn: Turn, unit: float, shape: tuple[int, ...]) -> Array:
    """In the frame as it was before the `turn`."""
    table = catalogue.table_of(field, unit, len(shape))
    turn_table(turn.inverse(), table, field.views[0].shape)
    for name, n in zip("xyz", shape[::-1], strict=False):
        table[name] = np.clip(table[name], -0.5, np.nextafter(n - 0.5, 0))
    return table


def _is_in_frame(field: SourceList) -> Array:
    return field.is_inside() | field.rows["is_given"]


def _admitted(field: SourceList, is_admitted: Array, turn: Turn, unit: float, shape: tuple[int, ...]) -> Array:
    return _table(field, turn, unit, shape)[is_admitted & _is_in_frame(field)]


def _subtracted(
    models: Sequence[Model], search: Search, back: Turn, is_kept: Array, first: Array, table: Array, are_points: bool
) -> Found:
    """The candidates that are not kept have modelled the light around the others, so those are not fitted again.

    `first` lists all of them in the first view. `back` turns the views as their frames lie.
    """
    shape, unit = models[0].frame.shape, models[0].noise.sigma
    field, rows = search.field, search.field.rows
    show_the_psf = bool(is_kept.any()) and refinement.show_the_psf(rows[is_kept])
    are_points = are_points or (show_the_psf and catalogue.have_a_precise_size(rows[is_kept]))
    is_drawn = is_kept & _is_in_frame(field) & (first["flux"] > 0)
    widths = catalogue.resolved_widths(field, is_kept, are_points)[is_drawn][:, back.of_axes(range(-len(shape), 0))]
    points = Points(catalogue.places_of(first[is_drawn]), first["flux"][is_drawn], widths)
    rows["flux"][catalogue.is_unseen(field)] = 0
    field.remove(~is_kept)
    field.redraw()
    light = np.empty((len(models), *shape), np.result_type(models[0].frame.data, np.float32))
    for own, view in zip(light, field.views, strict=True):
        np.multiply(back(view.light).reshape(shape), unit, out=own, dtype=own.dtype)
    return Found(
        table,
        points,
        [without_sources(model, field, k, back, light[k]) for k, model in enumerate(models)],
        [turned_refinement(back, view.stamps.refinement) for view in field.views],
        search.population,
        search.rounds,
        show_the_psf,
        are_points,
        field.psf_error if show_the_psf or is_kept.sum() < MIN_STARS else 0.0,  # objects of many sizes share none
        light if len(light) > 1 else light[0],
    )
