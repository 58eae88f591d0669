"""Measure how the sources differ from their model: in the PSF's width, in the gain, and in the PSF's shape."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast import _constants as tuned
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.stamps import in_3d, pixels_of
from nnlsfast._terms.noise import DIFFERENCE, filtered, fit_line, windows

Array = NDArray[Any]

_ROUNDS = 6
_SAME_SIZE = 0.04  # of the PSF's width: a knot would seldom come so near to it by chance
_MAX_DEVIATION = 1.35  # standard errors, in the median: twice what noise gives, which leaves room for blends


class Locus(NamedTuple):
    """The relative excess of width that enough sources share."""

    size: Array  # along each axis
    members: Array
    is_precise: bool  # whether enough of them are bright enough to be told from galaxies one by one


def _locus(matrices: Array, errors: Array, is_sure: Array) -> Locus | None:
    """None if there is none, or if it does not differ from the PSF's."""
    sizes, spread = np.einsum("naa->na", matrices), np.hypot(errors, tuned.PSF_UNCERTAINTY / 2)
    is_round = np.ptp(np.linalg.eigvalsh(matrices), axis=1) < 2 * tuned.EXTENDED + tuned.LIKELY * errors.max(axis=1)
    if (count := np.count_nonzero(is_sure := is_sure & is_round)) < tuned.MIN_STARS:
        return None
    size = np.quantile(sizes[is_sure], 0.5, axis=0, weights=1 / spread[is_sure], method="inverted_cdf")
    for _ in range(_ROUNDS // 2):
        members = is_sure & (np.abs(sizes - size) < tuned.LIKELY * spread).all(axis=1)
        if members.sum() < max(tuned.MIN_STARS, count / tuned.LIKELY):
            return None
        size = np.average(sizes[members], 0, weights := spread[members] ** -2.0)
    error = np.linalg.norm(weights * errors[members], axis=0) / weights.sum(axis=0)
    precise = int(np.sum(errors[members].mean(axis=1) < tuned.EXTENDED / tuned.LIKELY))
    differs = (np.abs(size) > tuned.LIKELY * error + tuned.PSF_UNCERTAINTY / 10).any()
    return Locus(size, members, precise >= tuned.MIN_STARS) if differs else None


def refine_widths(field: SourceList, is_sure: Array) -> tuple[bool, Array]:
    """Stars share one size, which galaxies and blends do not.

    Return whether the sources were fitted anew, and which share a size that is too large for an error in the PSF.
    """
    first = np.array([view.stamps.widths for view in field.views])
    widths, is_resolved = first.copy(), np.zeros_like(is_sure)
    for count in range(_ROUNDS):
        before = widths.copy()
        for k, own in enumerate(widths):
            if found := _locus(field.rows["size"][:, k], field.rows["size_error"][:, k], is_sure):
                own[field.axes] *= 1 + np.clip(found.size, -2 * tuned.EXTENDED, 2 * tuned.EXTENDED)
                if own.max() > (tuned.MAX_WIDTH_FACTOR if found.is_precise else math.sqrt(tuned.MAX_WIDTH_FACTOR)):
                    field.set_widths(first)
                    return True, found.members
        if (widths == before).all():
            return count > 0, is_resolved
        field.set_widths(widths.copy())
        field.step()
        field.step()
    return True, is_resolved


def show_the_psf(rows: Array) -> bool:
    """Whether many sources share one size, as points do, or the brightest of a few has just the shape of the PSF."""
    sizes, errors = np.einsum("nvaa->nva", rows["size"]), rows["size_error"]
    if len(rows) < tuned.MIN_STARS:
        best = mean_flux(rows)[0].argmax()
        return bool((np.abs(sizes[best]) + errors[best] < _SAME_SIZE).all() and not excess_chi2(rows)[best].any())
    spread = np.hypot(errors, tuned.PSF_UNCERTAINTY)
    # Where the PSF varies over the frame, only neighbours share a size.
    nearest = scipy.spatial.cKDTree(rows["place"]).query(rows["place"], 2)[1][:, 1]
    from_all = np.abs(sizes - np.median(sizes, axis=0)) / spread
    from_nearest = np.abs(sizes - sizes[nearest]) / np.hypot(spread, spread[nearest])
    return bool(min(np.median(from_all), np.median(from_nearest)) < _MAX_DEVIATION)


def refine_gains(field: SourceList, rows: Array) -> bool:
    """Once their light is taken off, sources show their shot noise far better than a frame with them in it does.

    Return whether that contradicts the plan of any view.
    """
    radius, has_changed = np.minimum(field.radius, [2, 2, 2 * len(DIFFERENCE)]), False
    offsets = np.moveaxis(np.indices(2 * radius + 1), 0, -1) - radius
    places = rows["place"][np.argsort(-mean_flux(rows)[0])[: 3 * tuned.SAMPLES // offsets.size + 1]]
    places = places[((places >= radius) & (places <= np.subtract(field.views[0].shape, radius + 1))).all(axis=1)]
    pixels = pixels_of((places[:, None] + offsets.reshape(-1, 3)).reshape(-1, 3), field.views[0].shape)
    for view in field.views if offsets.shape[2] >= len(DIFFERENCE) else ():
        weights = np.broadcast_to(view.weights, view.data.size).reshape(view.shape)
        data, light, weights = (v[pixels].reshape(-1, offsets.shape[2]) for v in (view.data, view.light, weights))
        square, level, _ = windows(np.subtract(data, light, dtype=float), [-1], 1, 1)
        light, weights = (filtered(v.astype(float), DIFFERENCE**2, [-1], 1, 1) for v in (np.maximum(light, 0), weights))
        if (is_whole := np.isfinite(square)).sum() < tuned.BLOCK:
            continue
        light, leaked = light[is_whole], np.square(tuned.PSF_UNCERTAINTY / 10 * light[is_whole])
        least, gain, _, significance, _ = fit_line((square * weights)[is_whole], light, leaked, 0.0, None)
        if view.correlation > 1 and least:  # the filter passes only a share of such noise
            gain *= float(np.mean(view.variance(np.mean(level[is_whole])))) / least
        if significance * abs(gain - view.gain) > (tuned.DETECTION if view.gain else tuned.LIKELY) * gain:
            view.gain, has_changed = gain, True
    field.rows["is_settled"] &= not has_changed
    return has_changed


def excess_chi2(rows: Array) -> Array:
    """Beyond what an error in the noise's estimate gives."""
    return np.maximum(rows["chi2"] - math.sqrt(tuned.DISTINCT), 0)


def model_errors(rows: Array) -> Array:
    """For each source and view: the residual that noise does not explain, relative to the source's own light."""
    excess = np.sqrt(excess_chi2(rows) * rows["pixels"]) * rows["flux_error"]
    return excess / np.maximum(np.abs(rows["flux"]), excess + 1e-30)


def brightest(rows: Array) -> Array:
    """The indices of the few sources that show the PSF best. Fewer than three cannot tell it from their neighbours."""
    ratios = np.divide(*mean_flux(rows))
    best = np.argsort(-ratios)[: tuned.MIN_STARS + 2]
    best = best[ratios[best] > tuned.DETECTION / tuned.EXTENDED]
    return best if len(best) > 2 else best[:0]


def _around(values: Array, place: Array, reach: Array) -> Array:
    """A box of them, which repeats the frame's border."""
    axes = zip(np.rint(place).astype(int), reach, values.shape, strict=True)
    return values[np.ix_(*(np.arange(at - k, at + k + 1).clip(0, n - 1) for at, k, n in axes))]


def psf_error(field: SourceList, rows: Array) -> float:
    """The residual that the brightest sources share, over their signal.

    Noise and neighbours differ from source to source, so they drop out of the product of two residuals.
    """
    if not len(best := rows[brightest(rows)]):
        return 0.0
    errors = []
    for view, fluxes in zip(field.views, best["flux"].T, strict=True):
        boxes = (
            _around(view.data, place, field.radius) - _around(view.light, place, field.radius)
            for place in best["place"]
        )
        residuals = np.array([np.ma.masked_invalid(box.ravel()).anom().filled(0) for box in boxes]) / fluxes[:, None]
        products = np.einsum("ai,bi->ab", residuals, residuals)[np.triu_indices(len(best), 1)]
        errors.append(math.sqrt(max(np.quantile(products, 0.25), 0) / np.square(view.stamps.psf.values).sum()))
    return max(errors)


class PsfArtefacts:
    """The flux that errors in the PSF can imitate around a source of unit flux."""

    def __init__(self, field: SourceList) -> None:
        psf, self._field = field.views[0].stamps.psf.values, field
        self._reach = np.minimum(2 * field.views[0].stamps.reach, field.views[0].shape)
        psf = np.pad(psf.reshape(in_3d(psf.shape, 1)) / psf.max(), 1).astype(np.float32)
        self._shares = tuned.DETECTION * tuned.PSF_UNCERTAINTY * _around(psf, np.array(psf.shape) // 2, self._reach)

    def learn(self, response: Array, rows: Array) -> None:
        """Estimate the PSF's artefacts as the residual that most of these sources have in common."""
        pairs = zip(rows["place"], mean_flux(rows)[0].tolist(), strict=True)
        common = np.sort([_around(response, place, self._reach) / flux for place, flux in pairs], axis=0)[
            len(rows) // 4
        ]
        # Spikes and rings reach into the window. Light that does not may be a regular array of sources.
        in_window = np.zeros(common.shape, bool)
        in_window[
            tuple(map(slice, np.maximum(self._reach - self._field.radius, 0), self._reach + self._field.radius + 1))
        ] = True
        common *= scipy.ndimage.binary_propagation(in_window & (common > 0), np.ones((3, 3, 3)), common > 0)
        common = scipy.ndimage.maximum_filter(common, 3)  # places are rounded to pixels
        self._shares = np.maximum(
            self._shares, np.minimum(tuned.DOMINANT * common, tuned.DETECTION * tuned.PSF_UNCERTAINTY)
        )

    def at(self, places: Array, flux: Array) -> Array:
        """The sum over the sources that are brighter than `flux`."""
        others, (brighter, _), reach = self._field.rows["place"], mean_flux(self._field.rows), self._reach + 0.49
        trees = (scipy.spatial.cKDTree(one / reach) for one in (places, others))
        pairs = next(trees).sparse_distance_matrix(next(trees), 1, np.inf, "ndarray")
        i, j = (pairs[name][brighter[pairs["j"]] > flux[pairs["i"]]] for name in "ij")
        shares = self._shares[*np.rint(places[i] - others[j] + self._reach).astype(int).T]
        return np.bincount(i, shares * brighter[j], len(places))
