"""Measure the noise on what the sources leave. In the frame itself, their sharp light passes for shot noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import DETECTION, LIKELY
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.stamps import around
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import Fitted, estimate_noise

Array = NDArray[Any]

_PIXELS = 2**14  # around the brightest sources, which give the gain to a few percent
_REACH = 10  # pixels, the most from each


def noise_without(data: Array, light: Array, weights: Array, psf: Array, correlation: float) -> Fitted:
    """The errors of the sources' model grow as the square of their `light`, and so are told from its shot noise."""
    spacing, depth = math.ceil(correlation ** (1 / min(psf.ndim, 2))), 1 / np.where(weights > 0, weights, np.nan)
    light = np.maximum(light, 0, dtype=float)
    return estimate_noise(data - light, psf, spacing, depth=depth, read=np.square(light), subtracted=light)


def refine_gains(field: SourceList, rows: Array) -> bool:
    """Give each view the gain that these sources show, where it contradicts the view's. Return whether any has."""
    reach = np.minimum(np.where(field.radius > 0, field.radius + 2, 0), [1, _REACH, _REACH])
    is_inner = ((rows["place"] >= reach) & (rows["place"] <= np.subtract(field.views[0].shape, reach + 1))).all(axis=1)
    rows = rows[is_inner]
    places = rows["place"][np.argsort(-mean_flux(rows)[0])[: _PIXELS // np.prod(2 * reach + 1) + 1]]
    gains = [_gain(view, places, reach) if len(places) else view.gain for view in field.views]
    has_changed = gains != [view.gain for view in field.views]
    for view, gain in zip(field.views, gains, strict=True):
        view.gain = gain
    field.rows["is_settled"] &= not has_changed
    return has_changed


def _gain(view: View, places: Array, reach: Array) -> float:
    weights, psf = view.maps()[0], view.psf.values
    data, light, weights = (
        np.array([around(values, place, reach) for place in places]).reshape(-1, *(2 * reach + 1)[-psf.ndim :])
        for values in (view.data, view.light, weights)
    )
    fitted = noise_without(data, light, weights, psf, view.correlation)
    gain = fitted.noise.gain
    is_other = fitted.significance * abs(gain - view.gain) > (DETECTION if view.gain else LIKELY) * gain
    return gain if gain and is_other else view.gain
