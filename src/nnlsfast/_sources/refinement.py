"""Refine a PSF's width and shape from the sources, and measure the errors that it still has."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._sources import stack
from nnlsfast._sources.criteria import DETECTION, EXTENDED, GOOD_FIT, MIN_STARS, PSF_UNCERTAINTY
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.finder import PROMINENT
from nnlsfast._sources.view import View
from nnlsfast._util.eigenvalues import eigenvalues
from nnlsfast._util.windows import middle

Array = NDArray[Any]

_ROUNDS = 6  # the most in which a width is refined
_SAME_SIZE = 0.04  # of the PSF's width: a knot would seldom come so near to it by chance
_MAX_SCATTER = 0.06  # of the widths of points: undersampled or crowded stars reach 0.05, and small objects 0.08
_MEDIAN_SQUARE = 0.455  # of a standard normal variable

_BRIGHT = 30.0  # the signal-to-noise ratio from which a source shows the PSF's shape
_STACKED = 32  # sources, the brightest
_WITNESSES = 3  # fewer sources cannot tell the PSF from their neighbours
_STACKINGS = 3  # each takes up over half of what the last has left
_SLIGHT = 0.001, 0.005  # of the PSF's norm: a change of its shape is never made below these, and always above
_LEAST_GAIN = 0.05  # of the brightest sources' misfit, which a change of shape must remove
_REACH = 1.5  # of a change, in the radius of a source's fit
_SIGNIFICANT = 3.0  # standard errors, from which two sizes differ
_LOCUS_ROUNDS = 3  # in which the sources that share a size are chosen anew
_LEAST_OF_ROUND = 1 / 3  # of the round sources, which must share it
_SIZE_FLOOR = 0.01  # the scatter of the sizes of the brightest points, which no number of photons lowers
_LEAST_WIDENING = 0.002  # of the PSF's width: a smaller change is not worth a new fit
_MOST_WIDENING = 0.18  # the same in one round, beyond which a size is no longer linear in the width
_MAX_WIDTH_FACTOR = 1.3  # times the PSF's width: sources that share a larger one are taken to be resolved


class Locus(NamedTuple):
    """The relative excess of width that enough sources share."""

    size: Array  # along each axis
    is_precise: bool  # whether they are bright or many enough for a scatter like that of galaxies to show


def _locus(matrices: Array, errors: Array, is_sure: Array) -> Locus | None:
    """None if there is none, or if it does not differ from the PSF's."""
    sizes = np.einsum("naa->na", matrices)
    spread = np.hypot(errors, _SIZE_FLOOR)
    is_round = np.ptp(eigenvalues(matrices), axis=1) < 2 * EXTENDED + _SIGNIFICANT * errors.max(axis=1)
    if (count := np.count_nonzero(is_sure := is_sure & is_round)) < MIN_STARS:
        return None
    size = np.quantile(sizes[is_sure], 0.5, axis=0, weights=1 / spread[is_sure], method="inverted_cdf")
    for _ in range(_LOCUS_ROUNDS):
        members = is_sure & (np.abs(sizes - size) < _SIGNIFICANT * spread).all(axis=1)
        if members.sum() < max(MIN_STARS, _LEAST_OF_ROUND * count):
            return None
        size = np.average(sizes[members], 0, weights := 1 / np.square(spread[members]))
    error = np.linalg.norm(weights * errors[members], axis=0) / weights.sum(axis=0)
    precise = float(np.square(np.minimum(EXTENDED / _SIGNIFICANT / errors[members].mean(axis=1), 1)).sum())
    differs = (np.abs(size) > _SIGNIFICANT * error + _LEAST_WIDENING).any()
    return Locus(size, precise >= MIN_STARS) if differs else None


def refine_widths(field: SourceList, is_significant: Array) -> bool:
    """Stars share one size, which galaxies and blends do not. Return whether the sources were fitted anew.

    Sources that share a size that is too large for an error in the PSF are resolved, and leave it as it was.
    """
    first = np.array([view.stamps.refinement.widths for view in field.views])
    widths = first.copy()
    rows = field.rows.copy()
    for count in range(_ROUNDS):
        before = widths.copy()
        for k, own in enumerate(widths):
            if found := _locus(field.rows["size"][:, k], field.rows["size_error"][:, k], is_significant):
                own[field.axes] *= 1 + np.clip(found.size, -_MOST_WIDENING, _MOST_WIDENING)
                if own.max() > (_MAX_WIDTH_FACTOR if found.is_precise else math.sqrt(_MAX_WIDTH_FACTOR)):
                    if count:
                        field.rows = rows
                        _set_widths(field, first)
                    return False
        if (widths == before).all():
            return count > 0
        _set_widths(field, widths)
        field.step()
        field.step()
    return True


def _set_widths(field: SourceList, widths: Array) -> None:
    pairs = zip(field.views, widths.tolist(), strict=True)
    field.refine([view.stamps.refinement._replace(widths=tuple(own)) for view, own in pairs])


def show_the_psf(rows: Array) -> bool:
    """Whether many sources share one size, as points do, or the brightest of a few has just the shape of the PSF."""
    if len(rows) >= MIN_STARS:
        return size_scatter(rows) < _MAX_SCATTER
    best = rows[mean_flux(rows)[0].argmax()]
    deviations = np.abs(np.einsum("vaa->va", best["size"])) + best["size_error"]
    return bool((deviations < _SAME_SIZE).all() and (best["chi2"] < GOOD_FIT).all())


def size_scatter(rows: Array) -> float:
    """Of the brightest sources' relative widths, beyond their errors. Only neighbours agree if the PSF varies."""
    if len(rows := rows[np.argsort(-np.divide(*mean_flux(rows)))[:_STACKED]]) < MIN_STARS:
        return 0.0
    sizes, variances = np.einsum("nvaa->nva", rows["size"]), np.square(rows["size_error"])
    nearest = scipy.spatial.cKDTree(rows["place"]).query(rows["place"], 2)[1][:, 1]
    from_all = _excess_variance(sizes - np.median(sizes, axis=0), variances)
    from_nearest = _excess_variance((sizes - sizes[nearest]) / math.sqrt(2), (variances + variances[nearest]) / 2)
    return math.sqrt(min(from_all, from_nearest))


def _excess_variance(deviations: Array, variances: Array) -> float:
    """In the median."""
    return max(float(np.median(np.square(deviations) / _MEDIAN_SQUARE - variances)), 0.0)


def refine_shapes(field: SourceList, is_point: Array, may_change: bool) -> bool:
    """Add the residual that the brightest points share to each view's PSF, and return whether any has changed.

    What is left of that residual, over the PSF's norm, becomes the field's `psf_error`.
    """
    best = brightest(field.rows, is_point, _STACKED)
    rounds = _STACKINGS * (may_change and len(best) >= MIN_STARS)
    # An error that is small in the PSF can still pass for a source beside the brightest.
    slight = np.clip(DETECTION / np.divide(*mean_flux(field.rows[best])).max(initial=1), *_SLIGHT)
    for count in range(rounds + 1):
        each = [_stacked_change(view, field, best, k) for k, view in enumerate(field.views)]
        field.psf_error = max(error for _, error in each)
        is_same = all(new is view.stamps.refinement for (new, _), view in zip(each, field.views, strict=True))
        if count == rounds or field.psf_error < slight or is_same:
            break
        before = [view.stamps.refinement for view in field.views]
        misfit = field.rows["chi2"][best]
        _refit(field, [refinement for refinement, _ in each], best)
        if np.median(misfit - field.rows["chi2"][best]) < _LEAST_GAIN * max(np.median(misfit) - 1, 0):
            _refit(field, before, best)  # what they share is the light that they lie on
            break
    return count > 0


def _refit(field: SourceList, refinements: Sequence[Refinement], best: Array) -> None:
    """Only the `best` sources, and those in their fits."""
    field.refine(refinements)
    among = np.isin(np.arange(len(field.rows)), field.members[best])
    field.step(among)
    field.step(among)


def _stacked_change(view: View, field: SourceList, best: Array, number: int) -> tuple[Refinement, float]:
    """The refinement that the view needs, and the norm of its difference from the present one, over the PSF's."""
    before = view.stamps.refinement
    rows = field.rows[best]
    reach = np.minimum(np.ceil(_REACH * field.radius).astype(int), np.subtract(view.shape, 1))
    steps = before.steps if before.change is not None else stack.steps_for(view.sigmas, len(best))
    places = rows["place"]
    fluxes = rows["flux"][:, number]
    each = list(stack.residuals(view, places, fluxes, reach, steps, is_sky_curved=True, rivals=places))
    if len(each) < _WITNESSES:
        return before, 0.0
    mean = stack.stacked(each)
    # What the search started from is not measured again, and may reach farther.
    changes = (np.zeros((1, 1, 1)) if one.change is None else one.change for one in (field.start[number], before))
    first, so_far, _ = psf_grid.alike([*changes, mean.values])
    known = (so_far - first)[middle(first.shape, mean.values.shape)]
    # Beyond the window of a fit, what the sources share may as well be the light that they lie on.
    lines = np.meshgrid(*(np.linspace(-2, 2, n) * (n > 1) for n in mean.values.shape), indexing="ij", sparse=True)
    taper = np.square(np.sin(np.pi / 2 * np.clip(2 - np.sqrt(sum(line**2 for line in lines)), 0, 1)))
    change = stack.denoised(mean._replace(values=taper * mean.values + known), view.sigmas, steps) * (taper > 0)
    energy = np.square(view.psf.values).sum() * math.prod(steps)
    error = math.sqrt(np.square(change - known).sum() / energy)
    return before._replace(change=np.add(*psf_grid.alike([first, change])), steps=steps), error


def psf_scatter(field: SourceList, is_point: Array) -> float:
    """By what share of their light the brightest points differ from their PSF, as their sizes or their stack show."""
    if not len(best := field.rows[brightest(field.rows, is_point, _STACKED)]):
        return PSF_UNCERTAINTY
    variance = _excess_variance(np.einsum("nvaa->nva", best["size"]), np.square(best["size_error"]))
    return max(math.sqrt(variance), field.psf_error)


def brightest(rows: Array, is_point: Array, count: int) -> Array:
    """The indices of the points that show the PSF best. Those in a cluster would show their neighbours instead.

    A detector near the top of its range makes the very brightest too wide, so those of the usual size come first.
    """
    ratios = np.divide(*mean_flux(rows)) * (is_point & (rows["contrast"] > PROMINENT))
    best = np.argsort(-ratios)[: np.count_nonzero(ratios > _BRIGHT)]
    if len(best) <= count:
        return best
    sizes = np.einsum("nvaa->nva", rows["size"][best])
    errors = rows["size_error"][best]
    excess = (sizes - np.median(sizes, axis=0)).mean(axis=(1, 2))
    is_odd = excess > _SIGNIFICANT * np.maximum(np.median(np.abs(excess)), errors.mean(axis=(1, 2)))
    return best[np.argsort(is_odd, kind="stable")[:count]]
