"""The table of sources, and their picture."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.psf_core import FWHM
from nnlsfast._runtime.patterns import takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.refinement import size_scatter
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._util.eigenvalues import eigenvalues
from nnlsfast._util.windows import in_3d

Array = NDArray[Any]

BLEND, BORDER, SATURATED, BAD_FIT, MASKED = 1, 2, 4, 8, 16
_MAX_EXCESS = 0.25  # of a source's width over the PSF's: a wider one would not have been admitted
_PLAIN = 0.015  # the error to which their common relative width must be known for them to be drawn as points
_UNSEEN = 100.0  # times its usual error: the flux of a source whose pixels are all missing is not measured
_SIGNIFICANT = 3.0  # standard errors, from which a flux or an excess of width counts as measured
_BLENDED = 2.0  # in the PSF's FWHM: a neighbour so near makes a source a blend
_ELONGATED = 4.0  # standard errors, by which the axes of a blend differ, for a test of every source
_OUT_OF_ROUND = 0.01  # of its width: the axes of a single star differ so much, since the PSF is not exact
_BAD_FIT = 2.0  # the reduced chi-square from which a source is flagged
_RESOLVED = 1.5  # pixels: a source whose own FWHM seems larger is drawn at that, since a point would be far off
_DRAWN = 4.0  # sigmas, to which a source is drawn


def empty(axes: int, rows: int = 0) -> Array:
    measured = [*"xyz"[:axes], "flux"]
    floats = [(name, float) for name in (*measured, *(f"{name}_error" for name in measured))]
    columns = [("id", np.int64), ("frame", np.int64), *floats, ("flags", np.int64), ("snr", float), ("size", float)]
    return np.zeros(rows, columns)


def places_of(table: Array) -> Array:
    """In index order."""
    return np.stack([table[name] for name in "zyx" if name in (table.dtype.names or ())], axis=-1)


def places_in(table: Any, name: str) -> Array | None:
    """In index order, from the columns `x`, `y` and `z` of any kind of table; or None if it has no named columns."""
    names = getattr(table, "columns", None) if not isinstance(table, Mapping) else table
    if (names := getattr(getattr(table, "dtype", None), "names", None) if names is None else names) is None:
        return None
    # Spreadsheets start a file with a byte-order mark, which readers may leave in the first name.
    known = {str(one).strip("\ufeff ").lower(): one for one in names} | {one: one for one in names if one in [*"xyz"]}
    if (axes := "".join(axis for axis in "zyx" if axis in known)) not in ("x", "yx", "zyx"):
        found = ", ".join(map(str, names))
        raise ValueError(f"{name} has the columns {found}: name the positions x and y, and z in a volume")
    for axis in axes:
        if str(unit := getattr(table[known[axis]], "unit", None) or "pix") not in ("pix", "pixel", "pixels"):
            raise ValueError(f"{name} gives {axis} in {unit}: pass positions in pixels, counted from 0")
    try:
        return np.transpose([_numbers(table[known[axis]]) for axis in axes])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} has positions that are not numbers ({error}): pass them in pixels") from None


def _numbers(column: Any) -> Array:
    return np.where(np.ma.getmask(column), np.nan, np.asarray(column, float))


def negated(table: Array) -> Array:
    table["flux"] *= -1
    table["snr"] *= -1
    return table


def is_unseen(field: SourceList) -> Array:
    """For each source and view, whether too few of its pixels are usable to say anything of its flux."""
    rows = field.rows
    usual = np.transpose([view.flux_noise(rows["place"]) for view in field.views])
    return rows["flux_error"] > np.maximum(_UNSEEN * usual, np.abs(rows["flux"]) / _SIGNIFICANT)


def table_of(field: SourceList, unit: float, axes: int) -> Array:
    """A row for each source, with one for each view along a second axis."""
    rows, views = field.rows, field.views
    places = field.rows["place"]
    widening = field.widening()
    table = empty(axes, len(rows) * len(views)).reshape(len(rows), len(views))
    errors = np.zeros_like(places)
    errors[:, field.axes] = rows["position_error"] * widening.mean(axis=1, keepdims=True) * ~rows["is_pinned"][:, None]
    table["id"], table["frame"] = np.indices(table.shape)
    for name, place, error in zip("xyz"[:axes], places.T[::-1], errors.T[::-1], strict=False):
        table[name], table[f"{name}_error"] = place[:, None], error[:, None]
    table["flux"] = unit * rows["flux"]
    table["flux_error"] = unit * rows["flux_error"] * widening
    table["snr"] = table["flux"] / table["flux_error"]
    sizes = 1 + np.einsum("nvaa->nv", rows["size"]) / len(field.axes)
    table["size"] = np.where(rows["size_error"].mean(axis=2) < 1, np.maximum(sizes, 0), np.nan)
    is_blended = field.neighbours(places, _BLENDED * FWHM)[:, 1] < len(rows)
    elongation = np.ptp(eigenvalues(rows["size"]), axis=2)  # of a pair that is too close to be split
    is_blended |= (elongation > _ELONGATED * rows["size_error"].max(axis=2) + _OUT_OF_ROUND).any(axis=1)
    is_cut = ((places < field.radius - 0.5) | (places > np.subtract(views[0].shape, field.radius + 0.5))).any(axis=1)
    table["flags"] = (BLEND * is_blended + BORDER * is_cut)[:, None] + BAD_FIT * (rows["chi2"] > _BAD_FIT)
    for flags, view in zip(table["flags"].T, views, strict=True):
        is_masked = np.isnan(view.data[pixels_of(places, view.shape)])
        flags += np.where(view.is_saturated(places), SATURATED, MASKED * is_masked)
    for name in ("flux", "flux_error", "snr", "size"):
        table[name][is_unseen(field)] = np.nan
    return table


def have_a_precise_size(rows: Array) -> bool:
    """Whether the mean size of these sources is known well enough to call them points."""
    return bool(np.sum(rows["size_error"] ** -2.0) > _PLAIN**-2)


def resolved_widths(field: SourceList, is_source: Array, are_points: bool) -> Array:
    """The FWHM that each source itself has along each axis, if the PSF as it was given is right; or 0 for a point.

    Unless the sources plainly `are_points`, each may be as much wider as its error or their scatter allows.
    """
    sizes = np.einsum("nvaa->nva", field.rows["size"])
    errors = field.rows["size_error"]
    excess = np.where(sizes > _SIGNIFICANT * errors, sizes, 0)
    if not are_points:
        excess = excess + np.hypot(errors, 2 * size_scatter(field.rows[is_source]))
    widths = np.array([view.stamps.refinement.widening(view.psf)[field.axes] for view in field.views])
    widths = widths * (1 + np.minimum(excess, _MAX_EXCESS))
    out = np.zeros((len(sizes), 3))
    sigmas = np.array([view.sigmas[field.axes] for view in field.views])
    out[:, field.axes] = FWHM * np.min(sigmas * np.sqrt(np.maximum(widths**2 - 1, 0)), axis=1)
    return out * (out.max(axis=1, keepdims=True) > _RESOLVED)


def joined(tables: Sequence[Array], views: int, are_given: bool) -> Array:
    """Of the frames of a series, each with so many views. Only sources whose places were given share their ids."""
    table = np.concatenate(tables)
    lengths = [len(one) for one in tables]
    if not are_given:
        table["id"] += np.repeat(np.cumsum([0, *(one["id"].max(initial=-1) + 1 for one in tables[:-1])]), lengths)
    table["frame"] += np.repeat(views * np.arange(len(tables)), lengths)
    return table


def draw(x: Array, places: Array, flux: Array, widths: Array) -> Array:
    """Add Gaussians of these FWHM, with their flux and centroid. One of no width is shared by the nearest pixels."""
    x = np.ascontiguousarray(x)
    absent = 3 - x.ndim
    lines, indices = [np.ones((len(flux), 1))] * absent, [np.zeros((len(flux), 1), int)] * absent
    for place, width, n in zip(places.T, widths.T, x.shape, strict=True):
        sigma = np.maximum(width / FWHM, 0.1)[:, None]
        reach = min(math.floor(_DRAWN * sigma.max() + 0.5), n) + 1
        pixels = np.rint(place)[:, None] + np.arange(-reach, reach + 1)
        shares = np.exp(-0.5 * np.square((pixels - place[:, None]) / sigma))
        shares[:, [0, -1]] = 0
        shares /= shares.sum(axis=1, keepdims=True)
        # Sampling moves the centroid of a narrow Gaussian, and linear interpolation moves it back.
        shift = place[:, None] - (shares * pixels).sum(axis=1, keepdims=True)
        shares += np.abs(shift) * (np.where(shift > 0, np.roll(shares, 1, 1), np.roll(shares, -1, 1)) - shares)
        lines.append(shares)
        indices.append(np.pad(np.arange(n), 2 * reach, "symmetric")[pixels.astype(int) + 2 * reach])
    _add_products(1, False, 1, (x.reshape(in_3d(x.shape, 1)), np.array(flux, float), tuple(lines), tuple(indices)))
    return x


@takes([("float32[3]",), ("float64[3]",)], "float64[1]", ("float64[2]",) * 3, ("int64[2]",) * 3)
@parallel
def _add_products(task: int, thread: int, job: Any) -> None:
    """Each source is the outer product of a line of shares along each axis, which fall on the pixels of its indices."""
    out, flux, (along_z, along_y, along_x), (z, y, x) = job
    for n in range(len(flux)):
        for i in range(z.shape[1]):
            for j in range(y.shape[1]):
                row = out[z[n, i], y[n, j]]
                share = flux[n] * along_z[n, i] * along_y[n, j]
                for k in range(x.shape[1] if share else 0):
                    row[x[n, k]] += share * along_x[n, k]
