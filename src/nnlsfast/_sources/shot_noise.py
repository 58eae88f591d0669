"""Measure the noise on what the sources leave. In the frame itself, their sharp light passes for shot noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.separable import filtered
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.stamps import boxes, pixels_of
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import DIFFERENCE, estimate_noise, fit_line, plane_axes

Array = NDArray[Any]

_PIXELS = 2**14  # around the brightest sources, which give the gain to a few percent
_MIN_WINDOWS = 10  # of the noise's filter, without which no line is fitted
_REACH = 10  # pixels, the most from each
_TO_CHANGE, _TO_ADD = 5.0, 3.0  # standard errors, from which the sources overrule a measured gain, or the lack of one


def gain_without(data: Array, light: Array, weights: Array, psf: Array, correlation: float) -> float:
    """Of a frame that is known to have shot noise.

    The errors of the sources' model grow as the square of their `light`, and so are told from that noise.
    """
    spacing = _spacing(correlation, psf.ndim)
    depth = 1 / np.where(weights > 0, weights, np.nan)
    light = np.maximum(light, 0, dtype=float)
    fitted = estimate_noise(data - light, psf, spacing, depth=depth, read=light**2, subtracted=light, significance=0)
    return fitted.noise.gain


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
    """Against the sources' light alone, since the sky's own noise need not be that of photons."""
    spacing = _spacing(view.correlation, view.psf.values.ndim)
    if not (axes := plane_axes((2 * reach + 1).tolist(), 4 * spacing + 1)):
        return view.gain
    frames = view.data, view.light, view.maps()[0]
    pixels = np.transpose(pixels_of(places, view.shape))
    data, light, weights = np.stack([boxes(frames, pixel, reach) for pixel in pixels], axis=1)
    square = np.square(filtered(data - light, DIFFERENCE, axes, spacing, 1))
    light, weights = (filtered(values, DIFFERENCE**2, axes, spacing, 1) for values in (np.maximum(light, 0), weights))
    if (is_whole := np.isfinite(square)).sum() < _MIN_WINDOWS:
        return view.gain
    light = light[is_whole]
    line = fit_line((square * weights)[is_whole], light, 0.0, np.square(light), None)
    if not line.significance:
        return view.gain
    # The change shrinks to nothing as it becomes insignificant, so that chance never decides between two gains.
    error = abs(line.slope / line.significance)
    change = line.slope - view.gain
    least = (_TO_CHANGE if view.gain else _TO_ADD) * error
    return view.gain + change * (1 - (least / change) ** 2) if abs(change) > least else view.gain


def _spacing(correlation: float, axes: int) -> int:
    """How far apart two pixels have independent noise."""
    return math.ceil(correlation ** (1 / min(axes, 2)))
