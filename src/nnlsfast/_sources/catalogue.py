"""The table of sources, and their picture."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import DISTINCT, EXTENDED, LIKELY, OUTLIER, PSF_UNCERTAINTY, RESOLVED
from nnlsfast._operators.psf_core import FWHM
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.stamps import pixels_of

Array = NDArray[Any]

BLEND, BORDER, SATURATED, BAD_FIT = 1, 2, 4, 8


def empty(axes: int, rows: int = 0) -> Array:
    measured = [*"xyz"[:axes], "flux"]
    floats = [(name, float) for name in (*measured, *(f"{name}_error" for name in measured))]
    return np.zeros(rows, [("id", np.int64), ("frame", np.int64), *floats, ("flags", np.int64)])


def places_of(table: Array) -> Array:
    """In index order."""
    return np.stack([table[name] for name in "zyx" if name in (table.dtype.names or ())], axis=-1)


def table_of(field: SourceList, unit: float, axes: int) -> Array:
    """A row for each source and view, source by source."""
    rows, views, places = field.rows, field.views, field.rows["place"]
    table, errors = empty(axes, len(rows) * len(views)).reshape(len(rows), -1), np.zeros_like(places)
    # A poor fit widens the errors, and so does structure in the light around a source.
    widening = np.sqrt(np.maximum(rows["chi2"], 1 + rows["clutter"] / rows["flux_error"] ** 2))
    errors[:, field.axes] = rows["position_error"] * widening.mean(axis=1, keepdims=True)
    table["id"], table["frame"] = np.indices(table.shape)
    for name, place, error in zip("xyz"[:axes], places.T[::-1], errors.T[::-1], strict=False):
        table[name], table[f"{name}_error"] = place[:, None], error[:, None]
    table["flux"] = unit * rows["flux"]
    table["flux_error"] = unit * rows["flux_error"] * widening
    is_blended = field.neighbours(places, DISTINCT * FWHM)[:, 1] < len(rows)
    elongation = np.ptp(np.linalg.eigvalsh(rows["size"]), axis=2)  # of a pair that is too close to be split
    is_blended |= (elongation > OUTLIER * rows["size_error"].max(axis=2) + PSF_UNCERTAINTY / 2).any(axis=1)
    is_cut = ((places < field.radius - 0.5) | (places > np.subtract(views[0].shape, field.radius + 0.5))).any(axis=1)
    table["flags"] = (BLEND * is_blended + BORDER * is_cut)[:, None] + BAD_FIT * (rows["chi2"] > DISTINCT)
    for flags, view in zip(table["flags"].T, views, strict=True):
        flags += 0 if view.saturated is None else SATURATED * view.saturated[pixels_of(places, view.shape)]
    return table.ravel()


def resolved_widths(field: SourceList) -> Array:
    """The FWHM that each source itself has along each axis, if the PSF as it was given is right; or 0 for a point."""
    sizes, errors = np.einsum("nvaa->nva", field.rows["size"]), field.rows["size_error"]
    widths = np.array([view.stamps.widths[field.axes] for view in field.views])
    widths = widths * (1 + np.where(sizes > LIKELY * errors, np.minimum(sizes, 2 * EXTENDED), 0))
    out, sigmas = np.zeros((len(sizes), 3)), np.array([view.sigmas[field.axes] for view in field.views])
    out[:, field.axes] = FWHM * np.min(sigmas * np.sqrt(np.maximum(widths**2 - 1, 0)), axis=1)
    return out * (out.max(axis=1, keepdims=True) > RESOLVED)


def joined(tables: Sequence[Array], views: int, are_given: bool) -> Array:
    """Of the frames of a series, each with so many views. Only sources whose places were given share their ids."""
    table, lengths = np.concatenate(tables), [len(one) for one in tables]
    if not are_given:
        table["id"] += np.repeat(np.cumsum([0, *(one["id"].max(initial=-1) + 1 for one in tables[:-1])]), lengths)
    table["frame"] += np.repeat(views * np.arange(len(tables)), lengths)
    return table


def draw(x: Array, places: Array, flux: Array, widths: Array) -> Array:
    """Add Gaussians of these FWHM, with their flux and centroid. One of no width is shared by the nearest pixels."""
    lines, indices = [], []
    for axis, (place, width, n) in enumerate(zip(places.T, widths.T, x.shape, strict=True)):
        sigma = np.maximum(width / FWHM, 0.1)[:, None]
        reach = min(math.floor(OUTLIER * sigma.max() + 0.5), n) + 1
        pixels = np.rint(place)[:, None] + np.arange(-reach, reach + 1)
        shares = np.exp(-0.5 * np.square((pixels - place[:, None]) / sigma))
        shares[:, [0, -1]] = 0
        shares /= shares.sum(axis=1, keepdims=True)
        # Sampling moves the centroid of a narrow Gaussian, and linear interpolation moves it back.
        shift = place[:, None] - (shares * pixels).sum(axis=1, keepdims=True)
        shares += np.abs(shift) * (np.where(shift > 0, np.roll(shares, 1, 1), np.roll(shares, -1, 1)) - shares)
        shape = (len(place), *(-1 if k == axis else 1 for k in range(x.ndim)))
        lines.append(shares.reshape(shape))
        indices.append(np.pad(np.arange(n), 2 * reach, "symmetric")[pixels.astype(int) + 2 * reach].reshape(shape))
    count = max(1, x.size // math.prod(line.size // len(line) for line in lines))  # which bounds the memory
    for some in (slice(start, start + count) for start in range(0, len(flux), count)):
        light = functools.reduce(np.multiply, (line[some] for line in lines), flux[some].reshape(-1, *[1] * x.ndim))
        np.add.at(x, tuple(index[some] for index in indices), light.astype(x.dtype))
    return x
