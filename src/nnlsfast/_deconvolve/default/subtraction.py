"""Subtract the point sources from a view, before its extended emission is fitted."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.estimate.sky import shortfall
from nnlsfast._deconvolve.model import Model, Saturation, as_field
from nnlsfast._sources.criteria import GOOD_FIT
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.orientation import turned_places
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View
from nnlsfast._util.symmetry import Turn

Array = NDArray[Any]

_DISTRUST = 3.0  # times the error that a source's misfit shows, since its pixels err together and not at random


def without_sources(model: Model, field: SourceList, number: int, back: Turn, light: Array) -> Model:
    """The noise of the result includes the sources' shot noise, and the errors of their model in that view.

    `back` turns that view as its frame lies, and `light` is the sources' image there.
    """
    frame = model.frame
    view = field.views[number]
    rows = field.rows
    # The flux that would leave as much residual as noise does not explain, up to a source's own.
    errors = np.sqrt(np.maximum(rows["chi2"][:, number] - GOOD_FIT, 0) * rows["pixels"][:, number])
    errors = np.minimum(errors * rows["flux_error"][:, number], np.abs(rows["flux"][:, number]))
    weights, trust = map(back, _weights_and_trust(view, rows["place"], _DISTRUST * errors))
    noise = model.noise._replace(weights=model.noise.weights * weights)
    places = turned_places(back, rows["place"], view.shape)
    saturation = model.saturation and _unexplained(model.saturation, light, places)
    frame = dataclasses.replace(frame, data=frame.data - light)
    zero = model.zero
    if np.any(zero - model.background):  # the wings of crowded sources may have raised the sky
        zero = np.maximum(zero - shortfall(frame.with_nan(), zero, model.noise), model.background + frame.steps)
    return model._replace(
        frame=frame, noise=noise, zero=as_field(zero, frame.shape), saturation=saturation, trust=trust
    )


def _weights_and_trust(view: View, places: Array, errors: Array) -> tuple[Field, Field]:
    """The shares of a pixel's weight that the sources' shot noise leaves, and then the `errors` of their fluxes."""
    shape = view.shape[-view.psf.values.ndim :]
    variance = before = view.variance(view.surroundings() if view.line[2] else 0.0)
    weights = trust = 1.0
    if view.gain:
        variance = np.maximum(view.light, 0)
        variance *= view.gain
        variance += before
        weights = (before / variance).reshape(shape)
    if errors.any():
        artefacts = np.zeros(view.shape, np.float32)
        view.stamps.add_cores(artefacts, places, errors, view.threads)
        artefacts *= artefacts
        artefacts += variance
        trust = np.divide(variance, artefacts, out=artefacts).reshape(shape)
    return weights, trust


def _unexplained(saturation: Saturation, light: Array, places: Array) -> Saturation:
    """With no level in the regions that hold a source. Where its light does not saturate, its charge has bled."""
    regions = scipy.ndimage.label(saturation.pixels)[0]
    explained = regions[pixels_of(places[:, -regions.ndim :], regions.shape)]
    return saturation._replace(level=np.where(np.isin(regions, explained), -np.inf, saturation.level - light))
