"""Subtract the point sources from a view, before its extended emission is fitted."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import LIKELY
from nnlsfast._deconvolve.estimate.sky import shortfall
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.sources.field import SourceList
from nnlsfast._deconvolve.sources.view import View

Array = NDArray[Any]


def without_sources(model: Model, view: View, errors: Array, field: SourceList, unit: float) -> Model:
    """The noise of the result includes the sources' shot noise, and the `errors` of their model."""
    frame = model.frame
    light = np.multiply(view.light.reshape(frame.shape), unit, dtype=np.result_type(frame.data, np.float32))
    before = view.variance(np.maximum(view.surroundings(), 0) if view.line[2] else 0.0)
    after = before + np.float32(view.gain) * np.maximum(view.light, 0) if view.gain else before
    weights = frame.weights * np.reshape(before / after, frame.shape) if view.gain else frame.weights
    weight_factor: Any = 1.0
    if errors.any():
        view.stamps.add_cores(artefacts := np.zeros_like(view.light), field.rows["place"], LIKELY * errors)
        weight_factor = np.reshape(after / (after + np.square(artefacts, out=artefacts)), frame.shape)
    # Sources that are narrower than the PSF prove it too wide. Wider ones may have a size of their own.
    psf = frame.psf.widened(np.minimum(view.stamps.widths, 1)[-frame.data.ndim :])
    frame = dataclasses.replace(frame, data=frame.data - light, weights=weights, psf=psf)
    floor = model.floor
    if np.any(model.pedestal):  # the wings of crowded sources may have raised the sky
        floor = np.maximum(floor - shortfall(frame.with_nan(), floor, unit * model.correlation**0.5), model.background)
    saturation = None if model.saturation is None else model.saturation - light
    return model._replace(
        frame=frame, floor=floor if np.ndim(floor) else float(floor), saturation=saturation, weight_factor=weight_factor
    )
