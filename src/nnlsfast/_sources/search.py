"""Find point sources: add peaks of the residual, fit them, and reject those that are extended or insignificant."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _constants as tuned
from nnlsfast._operators.psf_core import FWHM
from nnlsfast._sources import finder, mismatch
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.finder import Response
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View

Array = NDArray[Any]

_ROUNDS, _STEPS = 6, 6  # limits: a round splits each blend once, and most sources settle in three steps
_KNOT_SIZE, _KNOT_SPREAD = 0.8, 0.3  # the share by which the peaks of extended light are wider than the PSF


class Search:
    """`widths` are the factors on the PSF's, or None to refine them.

    With `takes_all` there is no smooth scene, so a source need not be narrow, nor stand out from other light.
    """

    def __init__(self, views: Sequence[View], radius: Array, widths: Array | None, takes_all: bool) -> None:
        self._views, self._radius, self._widths, self._takes_all = views, radius, widths, takes_all
        self._filters, self._axes = [finder.Filter(view) for view in views], np.flatnonzero(radius)
        self._response = Response(self._filters, radius, [None] * len(views))

    def run(self) -> SourceList | None:
        places, later = self._first_candidates()
        if not len(places):
            return None
        self._field = field = SourceList(self._views, self._radius, self._widths)
        before = 0
        for number in range(_ROUNDS):
            flux = np.abs(self._response.flux[pixels_of(places, self._response.flux.shape)])
            field.add(places - self._views[0].centre, flux, number)
            if not (is_sure := self._fitted()).any():
                return None
            if self._widths is None and (found := mismatch.refine_widths(field, is_sure))[0]:
                field.remove(found[1] & (not self._takes_all))
                is_sure = self._fitted()
            is_point = is_sure & self._is_narrow(field.rows, tuned.EXTENDED)
            may_be = is_sure & self._is_narrow(field.rows, tuned.EXTENDED, as_a_pair=True)
            if not (is_point if number else may_be).any():  # pairs have had one round in which to split
                return None
            if not number:
                self._artefacts = self._doubt_from(field.rows[is_sure])
            elif is_point.sum() - before < tuned.MIN_YIELD * len(places):
                break  # what is left is too confused to be resolved
            places, before = self._companions(is_point if number else may_be, number), is_point.sum()
            if is_point.sum() >= tuned.MIN_STARS:
                is_free = (
                    field.distance(later, np.concatenate([places, field.rows["place"]])) > 2 * tuned.MIN_SEPARATION
                )
                places, later = np.concatenate([places, later[is_free]]), later[:0]
            if not len(places):
                break
        self._settle()
        points = field.rows[self._is_admitted()]
        field.psf_error = mismatch.psf_error(field, points)  # first, or that error might pass for shot noise
        if mismatch.refine_gains(field, points):
            self._settle()
        # The rejected candidates modelled the background of the accepted ones, so these are not fitted again.
        field.remove(~self._is_admitted())
        field.rows["clutter"] = self._response.confusion_variance(field.rows["place"])[:, None]
        field.redraw()
        return field if len(field.rows) else None

    def _first_candidates(self) -> tuple[Array, Array]:
        """Fitting every peak of a detailed scene takes long, so the search starts near those that look like points.

        Other peaks that stand out come second. They are tried only if the frame turns out to have stars.
        """
        response, cores = self._response, finder.saturated_cores(self._views[0])
        pixels = response.peaks()
        self._peak_count = int(np.count_nonzero(response.ratios(pixels) > tuned.DETECTION))
        contrasts = response.flux[*pixels.T] / np.sqrt(response.confusion_variance(pixels, rim=1) + 1e-30)
        is_clear = contrasts > tuned.MIN_PEAK_CONTRAST / tuned.LIKELY
        wider = response.flux[*pixels[is_clear].T] / np.sqrt(
            response.confusion_variance(pixels[is_clear], rim=2) + 1e-30
        )
        is_first = np.full(len(pixels), self._takes_all)
        # A neighbour may lie on one of the two rims. At the border, the end of any structure looks like a peak.
        margins, last = self._radius // 3, np.array(response.flux.shape) - 1
        is_inner = ((pixels >= margins) & (pixels <= last - margins))[is_clear].all(axis=1)
        least = np.where(is_inner, tuned.MIN_PEAK_CONTRAST, tuned.DOMINANT * tuned.MIN_PEAK_CONTRAST)
        if len(seeds := pixels[is_clear][np.maximum(contrasts[is_clear], wider) > least]):
            sharpness = finder.sharpness(response, self._filters[0].point, seeds, self._axes)
            seeds = seeds[sharpness > 1 - 2 * tuned.EXTENDED - 1 / response.ratios(seeds)]
        if not (len(seeds) or len(cores) or is_first.any()):
            return cores, cores
        is_first |= finder.is_near(pixels, np.concatenate([seeds, cores]), self._radius)
        is_first &= ~finder.is_near(pixels, cores, self._radius // 4)
        chosen = pixels[is_first], pixels[~is_first & is_clear]
        first, later = (finder.parabolas(response.flux, one, self._axes)[0] for one in chosen)
        return np.concatenate([first, cores]), later

    def _fitted(self) -> Array:
        """Fit the sources, and return which are significant."""
        self._settle()
        if self._views[0].stamps.has_wings:
            self._field.redraw()
        if len(self._field.rows):
            self._response = Response(self._filters, self._radius, [view.light for view in self._views])
        return self._is_significant()

    def _settle(self) -> None:
        field = self._field
        for count in range(_STEPS):
            if not len(moved := field.step()):
                break
            rows, members = field.rows, field.members[moved]
            (flux, error), places = mean_flux(rows), np.r_[rows["place"] / field.sigmas, np.full((1, 3), np.inf)]
            distances = np.linalg.norm(places[members[:, 1:]] - places[members[:, :1]], axis=2)
            own, is_close = flux[moved], distances < field.window / 2
            is_brighter = np.append(flux, 0)[members[:, 1:]] > own[:, None]
            is_merged = ((distances < tuned.MIN_SEPARATION) & is_brighter).any(axis=1)
            # Two sources that share one's light both look uncertain, so the weaker goes first.
            is_weakest = (is_brighter | ~is_close).all(axis=1)
            is_weak = is_weakest & (own < (tuned.DETECTION if count else tuned.LIKELY) * error[moved])
            has_settled = ~is_close.any(axis=1) | (count > 1)
            is_wide = has_settled & ~self._is_narrow(rows[moved], 2 * tuned.EXTENDED, as_a_pair=True)
            field.remove(np.bincount(moved, (own <= 0) | is_merged | is_weak | is_wide, len(rows)) > 0)

    def _sizes(self, rows: Array, as_a_pair: bool = False) -> tuple[Array, Array]:
        """Over all views, with their errors. A pair that is not yet split is wide along one axis only."""
        weights = 1 / np.square(rows["size_error"]).mean(axis=2)
        sizes = np.einsum("nv,nvab->nab", weights / weights.sum(axis=1, keepdims=True), rows["size"])
        d = len(self._axes)
        size = np.linalg.eigvalsh(sizes)[:, d - 2] if as_a_pair else np.einsum("naa->n", sizes) / d
        return size, weights.sum(axis=1) ** -0.5

    def _is_narrow(self, rows: Array, limit: float, as_a_pair: bool = False) -> Array:
        """Within two standard errors."""
        size, error = self._sizes(rows, as_a_pair)
        return ((size < limit + 2 * error) & (error < 1)) | self._takes_all

    def _is_significant(self) -> Array:
        """Against the noise, and against the structure that the sources leave around it."""
        rows = self._field.rows
        (flux, error), confusion_variance = mean_flux(rows), self._response.confusion_variance(rows["place"])
        confusion = error**2 * mismatch.excess_chi2(rows).mean(axis=1) + tuned.CONFUSION**2 * confusion_variance
        if self._takes_all or not len(rows):
            return flux > tuned.DETECTION * error
        return (flux > tuned.DETECTION * np.sqrt(error**2 + confusion)) & ~self._is_on_a_line()

    def _is_on_a_line(self) -> Array:
        """Detect filaments, which are fitted as four or more points of similar flux in a row. Stars seldom are."""
        field, flux = self._field, mean_flux(self._field.rows)[0]
        places, others = field.rows["place"] / field.sigmas, field.members[:, 1:]
        offsets = places.take(others, 0, mode="clip") - places[:, None]
        distances, ratios = np.linalg.norm(offsets, axis=2), np.append(flux, 0)[others] / flux[:, None]
        is_linked = (distances < tuned.IN_A_ROW * FWHM) & (ratios > 1 / tuned.DISTINCT) & (ratios < tuned.DISTINCT)
        directions = offsets * (is_linked / np.maximum(distances, 1e-9))[..., None]
        is_opposed = (np.einsum("nia,nja->nij", directions, directions) < -math.sqrt(0.5)).any(axis=2)
        is_inner = (is_opposed & np.append(is_opposed.any(axis=1), False)[others]).any(axis=1)
        return is_inner | (is_linked & np.append(is_inner, False)[others]).any(axis=1)

    def _is_admitted(self) -> Array:
        rows = self._field.rows
        flux, is_narrow = mean_flux(rows)[0], self._is_narrow(rows, tuned.EXTENDED)
        could_be = self._is_significant() & is_narrow & (flux > self._artefacts.at(rows["place"], flux))
        return could_be & self._is_likelier_a_point(np.count_nonzero(could_be) / max(self._peak_count, 1))

    def _is_likelier_a_point(self, share: float) -> Array:
        """By Bayes' rule, if that `share` of the frame's peaks are points. Faint knots look as narrow as points do."""
        size, error = self._sizes(self._field.rows)
        spreads = np.hypot(error, tuned.EXTENDED), np.hypot(error, _KNOT_SPREAD)
        point = share * np.exp(-0.5 * (np.maximum(size, 0) / spreads[0]) ** 2) / spreads[0]
        knot = (1 - share) * np.exp(-0.5 * ((size - _KNOT_SIZE) / spreads[1]) ** 2) / spreads[1]
        return (point >= knot) | self._takes_all

    def _doubt_from(self, rows: Array) -> mismatch.PsfArtefacts:
        artefacts, best = mismatch.PsfArtefacts(self._field), rows[mismatch.brightest(rows)]
        if len(best):
            pairs = zip(self._views, best["flux"].T, strict=True)
            lights = [view.stamps.image(best["place"], flux, view.threads) for view, flux in pairs]
            artefacts.learn(Response(self._filters, self._radius, lights).flux, best)
        return artefacts

    def _companions(self, is_point: Array, number: int) -> Array:
        """Peaks that the last round has uncovered, near points. The strongest of a group may explain the others."""
        field, response, centre = self._field, self._response, self._views[0].centre
        known, pixels = field.rows["place"] + centre, response.peaks()
        for which in (is_point, field.rows["round"] == number):
            pixels = pixels[finder.is_near(pixels, known[which], self._radius)]
        places, heights = finder.parabolas(response.flux, pixels, self._axes)[0], response.flux[*pixels.T]
        is_free = field.distance(places, known) > tuned.MIN_SEPARATION / 2
        is_free &= heights > self._artefacts.at(places - centre, heights) / 2
        places, ratios = places[is_free], response.ratios(pixels[is_free])
        return places[ratios >= np.append(ratios, 0)[field.neighbours(places, field.window)].max(axis=1)]


def fit_at(views: Sequence[View], radius: Array, widths: Array | None, places: Array) -> SourceList | None:
    """Sources near these places, however faint or wide they are."""
    if not len(places):
        return None
    field = SourceList(views, radius, widths, is_anchored=True)
    field.add(places, np.zeros(len(places)), 0)
    for number in range(_ROUNDS):
        for _ in range(_STEPS):
            field.step()
        if widths is None and not number:
            mismatch.refine_widths(field, np.divide(*mean_flux(field.rows)) > tuned.DETECTION)
        if number == 1:
            field.psf_error = mismatch.psf_error(field, field.rows)
            mismatch.refine_gains(field, field.rows)
        field.redraw()
    return field
