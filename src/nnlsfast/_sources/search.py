"""Find point sources as DAOPHOT does (Stetson 1987): fit the peaks, subtract them, and look again at what is left."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._sources import judging, refinement
from nnlsfast._sources.admission import Population
from nnlsfast._sources.criteria import APART, CLOSE, DETECTION
from nnlsfast._sources.field import MIN_SEPARATION, STEPS, SourceList
from nnlsfast._sources.finder import PROMINENT, Finder, Peaks, saturated_cores
from nnlsfast._sources.resolved import count_resolved
from nnlsfast._sources.ridges import along_the_ridge
from nnlsfast._sources.shot_noise import refine_gains
from nnlsfast._sources.view import View

Array = NDArray[Any]

_FAINTEST = 2.0  # standard deviations: no lower peak is looked at, whatever the threshold
SOUGHT = 3.5  # standard deviations: fainter sources are left out of the search, so that none spoils a brighter one
_ROUNDS = 8  # each splits a blend once
_EARLY_STEPS = 3  # of a fit that shows whether there are points, or that the next round of a crowded frame disturbs
_MIN_YIELD = 0.02  # if a round adds a smaller share to the sources, what is left is too confused to be resolved
_NEIGHBOURING = 8.0  # in the PSF's sigma: a peak so near is clutter to another, and must be fitted with it
_ONE_PEAK = 2.4  # in the same unit: points so close make one peak, but a tilted PSF can make several

_WORTH_A_FIT = 0.3  # the least probability of being a point
_CLEAR = 4.0  # the ratio to its noise and clutter together, from which a peak stands out

# Curvatures, over a point's.
_NARROW = 0.85  # the least across a pair
_WIDEST = 0.7  # of a point under a PSF that is as much too narrow as can be corrected

_RARE = 0.05  # of the candidates: up to 3% of a real cell's knots pass for points
_PAIRED = 0.1  # of the peaks: in a frame with no single point, fewer that look like pairs are short filaments
_WINGS = 0.7  # of the light in a PSF's far wings: the error that they may have, since no source's fit shows them


class Known(NamedTuple):
    """What a search takes from the whole frame, where it sees only a part. What is None, it measures itself."""

    refinement: Refinement | None = None
    population: Population | None = None
    are_points: bool = False  # whether the sources plainly share one size
    rounds: int | None = None  # in which the peaks of the residual are added


UNKNOWN = Known()


class Search:
    """Finds the sources of a scene in its `views`.

    With `takes_all` there is no extended light, so every significant peak is a source. Unless the refinement of the PSF
    is `known`, each view may have one to `start` from.
    """

    def __init__(
        self,
        views: Sequence[View],
        radius: Array,
        known: Known = UNKNOWN,
        takes_all: bool = False,
        start: Sequence[Refinement] = (),
    ) -> None:
        self._views = views
        self._radius = radius
        self._takes_all = takes_all
        self._known = known.refinement
        self._given_population = known.population
        self._given_rounds = known.rounds
        self.rounds = 0
        self._start = start or [known.refinement or Refinement()] * len(views)
        # The census allows for the widths.
        shapes = (own._replace(widths=Refinement().widths) for own in self._start)
        psfs = [own.applied_to(view.psf)[0].values for own, view in zip(shapes, views, strict=True)]
        self._finder = Finder(views, psfs, np.flatnonzero(radius))
        self.peaks = self._finder.peaks(SOUGHT)
        self._unsaturated = self.peaks.where(~views[0].is_saturated(self.peaks.places))  # the others have flat tops
        self._census(self._start)
        self._field: SourceList | None = None
        self._rejected = np.zeros((0, 3))  # the places of knots, which are not tried again
        self._postponed = np.zeros((0, 3))  # and those of points that only a low threshold would list
        self._drawings = 0  # of the field, when its residual was last filtered

    @property
    def field(self) -> SourceList:
        """It is made only when there is something to fit."""
        if self._field is None:
            self._field = SourceList(self._views, self._radius, self._start)
        return self._field

    @property
    def refinement(self) -> Refinement:
        """Of the first view's PSF."""
        return self._views[0].stamps.refinement if self._field else self._start[0]

    @property
    def resolved(self) -> int:
        """The number of peaks of one size that the search has left out as too wide, if they are most."""
        return count_resolved(self._unsaturated, int(self._is_sure().sum()) if self._field else 0)

    def dips(self, least: float) -> Array:
        """The pixels at which the filtered residual lies so many standard deviations below zero."""
        self._filter_residual()
        return self._finder.dips(least)

    def run(self, is_wanted: Callable[[Array], Any] = lambda places: True) -> bool:
        """Fill `field` with candidates at places that are wanted, fitted and judged. Return whether there are any."""
        if not self._add_first(is_wanted):
            return False
        field = self.field
        self.fit(steps=_EARLY_STEPS)
        self._refine_width()
        if not ((self._has_points() or self._may_have_pairs()) and self._resolve(is_wanted)):
            field.remove(~(field.rows["is_point"] & field.is_inside()))
        return len(field.rows) > 0

    def _resolve(self, is_wanted: Callable[[Array], Any]) -> bool:
        """Add the residual's peaks in rounds, and refine the PSF. Return False at once if no point is left."""
        field = self.field
        if not self._is_crowded():  # one that is removed as a knot gets no second chance
            self._keep_to_rare_points()
            self.fit(steps=STEPS - _EARLY_STEPS)
        self._refine_shape()
        had_knots = self._settle_without_knots()
        counts = [self._is_sure().sum()]
        while len(counts) < _ROUNDS and not self._is_confused(counts) and len(field.rows) and self._add_next(is_wanted):
            self.fit(steps=_EARLY_STEPS if self._is_crowded() else STEPS)
            if not self._has_points():
                return False
            if len(counts) == 1:  # pairs show the PSF's width only once they are split
                self._refine_width()
            had_knots = self._settle_without_knots()
            counts.append(self._is_sure().sum())
        self.rounds = len(counts) - 1
        # The neighbours were not known before. But under a PSF that may not change, they take up some of its error.
        if self.rounds and counts[-1] and not self._known:
            self._refine_width()
            if field.psf_error or self.refinement.change is not None:
                self._refine_shape()
        if refine_gains(field, field.rows[self._is_sure()]) or had_knots or not field.rows["is_settled"].all():
            self.fit()
        field.rows["is_new"] = False
        if self._remove_knots():
            self.fit()
        return True

    def _keep_to_rare_points(self) -> None:
        """A few points among many knots do not make the other knots likely to be blends, so those are left alone."""
        field, rows = self.field, self.field.rows
        is_sure = self._is_sure() | rows["is_given"]
        if np.count_nonzero(is_sure) < _RARE * len(rows) and not self._may_have_pairs():
            is_far = ~field.is_near(rows["place"], rows["place"][is_sure], _NEIGHBOURING)
            self._postponed = rows["place"][is_far & rows["is_point"]]
            field.remove(is_far)

    def _is_confused(self, counts: Sequence[int]) -> bool:
        """From the number of sure sources after each round. A crowded frame gets one round more."""
        if self._given_rounds is not None:  # a tile must split its blends as far as the whole frame would
            return len(counts) > self._given_rounds
        return len(counts) > 1 + self._is_crowded() and counts[-1] <= (1 + _MIN_YIELD) * counts[-2]

    def _add_first(self, is_wanted: Callable[[Array], Any]) -> bool:
        """The saturated cores, and the peaks that are clear or beside one that is. Return whether to fit anything."""
        peaks = self.peaks.where(self._is_worth_a_fit(self.peaks) & is_wanted(self.peaks.places))
        cores = saturated_cores(self._views[0]) - self._views[0].centre
        # Points that are each other's clutter are told by their shape, if they are bright enough to show it.
        probability = self.population.probability(peaks, self.population.prior(peaks.snr))
        is_plain = self.population.admits(probability, peaks.flux / peaks.noise)
        is_clear = self._is_crowded() | (peaks.snr > _CLEAR) | is_plain
        if not (self._field or len(cores) or is_clear.any()):
            return False
        field = self.field
        peaks = peaks.where(field.is_near(peaks.places, peaks.places[is_clear], _NEIGHBOURING))
        cores = cores[~field.is_near(cores, field.rows["place"], APART)]
        peaks = peaks.where(~field.is_near(peaks.places, field.rows["place"], MIN_SEPARATION))
        field.add(cores, np.full(len(cores), self._views[0].top), np.inf)
        peaks = along_the_ridge(field, peaks.where(~field.is_near(peaks.places, cores, APART)))
        peaks = peaks.where(self._is_highest(peaks, _ONE_PEAK))
        field.add(peaks.places, peaks.flux, peaks.snr)
        return True

    def add_faint(self) -> None:
        """Add the peaks that the search left out, without changing the sources that it found."""
        self._filter_residual()
        field = self.field
        peaks = self._finder.peaks(_FAINTEST)
        is_new = (peaks.snr <= _CLEAR) | field.is_near(peaks.places, self._postponed, CLOSE)
        is_new &= ~field.is_near(peaks.places, field.rows["place"], APART)
        peaks = peaks.where(is_new & self._is_worth_a_fit(peaks))
        field.rows["is_frozen"] = True
        field.add(peaks.places, peaks.flux, peaks.snr)
        self.fit(0.0)

    def _settle(self, least: float, steps: int) -> None:
        field = self.field
        field.settle(least, steps)
        if (field.rows["is_point"] | field.rows["is_given"]).any():
            field.draw_wings()

    def fit(self, least: float = SOUGHT, steps: int = STEPS) -> None:
        """Fit the field's sources, drop those under `least` standard deviations, and judge the others."""
        self._settle(least, steps)
        self._filter_residual()
        field, rows = self.field, self.field.rows
        judging.judge(field, self._finder, self.population, self._takes_all)
        if not self._is_crowded():  # the fit of a knot need not converge
            rows["is_settled"] |= ~rows["is_point"] & ~rows["is_given"]
        if (is_clear := rows["is_pinned"] & (field.snr() > DETECTION)).any():
            field.release(is_clear)
            self.fit(least)

    def _filter_residual(self) -> None:
        if self._field and self._field.drawings > self._drawings:
            self._drawings = self._field.drawings
            self._finder.update(self._views, self._field.rows["place"])

    def _is_sure(self) -> Array:
        return self.field.admitted(DETECTION)

    def _has_points(self) -> bool:
        return bool(np.any((self._is_sure() & self.field.is_inside()) | self.field.rows["is_given"]))

    def _may_have_pairs(self) -> bool:
        count = np.count_nonzero(self.field.rows["may_be_pair"])
        return bool(count > _PAIRED * np.count_nonzero(self.peaks.flux > DETECTION * self.peaks.noise))

    def _is_crowded(self) -> bool:
        return self._takes_all or self.population.is_mostly_points

    def _is_worth_a_fit(self, peaks: Peaks) -> Array:
        is_likely = self.population.chance(peaks) > _WORTH_A_FIT
        may_be_pair = peaks.sharpest > _NARROW
        is_likely |= (peaks.snr > PROMINENT) & (may_be_pair | (peaks.flattest > _WIDEST))
        is_likely |= self._is_crowded() & may_be_pair
        return is_likely | self._takes_all

    def _add_next(self, is_wanted: Callable[[Array], Any]) -> bool:
        """The peaks of the residual that are worth a fit, or a trial as half of a pair. Return whether any is."""
        self._filter_residual()
        field = self.field

        def is_new(places: Array) -> Array:
            """Far from all sources the residual has the peaks that were judged before, unless it is crowded."""
            is_near = self._is_crowded() or field.is_near(places, field.rows["place"], _NEIGHBOURING)
            return np.broadcast_to(is_near & is_wanted(places), len(places))

        peaks = along_the_ridge(field, self._finder.peaks(SOUGHT, is_new))
        peaks = peaks.where(~field.is_near(peaks.places, np.r_[field.rows["place"], self._rejected], MIN_SEPARATION))
        is_in_a_fit = field.is_near(peaks.places, field.rows["place"], field.window)
        is_taken = self._is_worth_a_fit(peaks)
        is_taken &= is_in_a_fit | (peaks.flux > _WINGS * self._views[0].flux_of_light(peaks.places))
        is_trial = np.zeros_like(is_taken)
        if not self._is_crowded():  # what a fit leaves of a filament or a galaxy looks like points too
            is_trial = field.is_near(peaks.places, field.rows["place"], APART)
            is_taken = is_trial | (is_taken & (peaks.snr > _CLEAR))
        field.rows["is_new"] = False
        # Of several peaks beside a source, the highest may explain the others.
        is_taken[is_taken] = self._is_highest(peaks.where(is_taken), np.where(is_in_a_fit, APART, _ONE_PEAK)[is_taken])
        peaks = peaks.where(is_taken)
        field.add(peaks.places, peaks.flux, peaks.snr, is_trial=is_trial[is_taken])
        return bool(is_taken.any())

    def _is_highest(self, peaks: Peaks, within: Any) -> Array:
        """Whether no higher peak lies `within` so many sigmas of each."""
        members, places = self.field.neighbours(peaks.places, APART), self.field.whitened(peaks.places)
        heights = np.append(peaks.flux / peaks.noise, 0)[members]
        distances = np.linalg.norm(places.take(members, 0, mode="clip") - places[:, None], axis=2)
        return ((heights <= heights[:, :1]) | (distances > np.reshape(within, (-1, 1)))).all(axis=1)

    def _remove_knots(self) -> bool:
        """Return whether there were any. Left in, they would be divided ever further."""
        rows = self.field.rows
        is_knot = judging.knots(rows)
        self.field.remove(is_knot)
        self._rejected = np.r_[self._rejected, rows["place"][is_knot]]
        return bool(is_knot.any())

    def _settle_without_knots(self) -> bool:
        if had_knots := self._remove_knots():
            self._settle(SOUGHT, STEPS)
        return had_knots

    def _refine_width(self) -> None:
        field = self.field
        refinements = [view.stamps.refinement for view in self._views]
        if self._known or any(one.change is not None for one in refinements):
            return
        if refinement.refine_widths(field, field.snr() > DETECTION):
            self._census([view.stamps.refinement for view in self._views])
            self.fit()

    def _census(self, refinements: Sequence[Refinement]) -> None:
        peaks = self._finder.under_wider_psf(self._unsaturated, np.mean([one.widths for one in refinements], axis=0))
        self.population = self._given_population or Population.of(peaks, self._finder.size)

    def _refine_shape(self) -> None:
        has_changed = refinement.refine_shapes(self.field, self._is_sure(), may_change=self._known is None)
        self.field.psf_scatter = refinement.psf_scatter(self.field, self._is_sure())
        if has_changed:
            self.fit()
