"""The one rule that tells point sources from the peaks of extended light.

A frame's peaks are a mixture of points, whose curvature is the PSF's in every direction, and of knots, which are
flatter in some. The share of points is fitted by the EM algorithm (Dempster, Laird and Rubin 1977), as a function of
the signal-to-noise ratio, and Bayes' rule then gives each peak its probability of being a point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources.finder import Peaks

Array = NDArray[Any]

_KNOT, _KNOT_SPREAD = 0.3, 0.3  # the least curvature of the peaks in cells, textures and photographs
_SHARPEST_KNOT = 0.7  # the most that the mean of it can be, so that the points are never taken for the knots
_IMAGINED_KNOTS = 5  # with that curvature, which decide where a frame has few
_IMAGINED_POINTS, _IMAGINED_PEAKS = 0.5, 2.5  # the same for the share of points, at each ratio
_RATIOS = np.arange(5)  # the logarithms to base 2 of the signal-to-noise ratios at which that share is fitted
_COUNTED = 5.0  # standard deviations: noise alone makes lower peaks, which look like points
_POINT_SPREAD = 0.06  # of the curvature of bright points, since a real PSF varies over the frame
_CLUTTER_SHARE = 0.3  # of the clutter, which disturbs a curvature less than noise does, since it is smoother
_MAX_ERROR = 0.25  # of a curvature: a peak that was more disturbed would not be a peak
_FREEDOM = 4  # of Student's distribution for the points, whose tail holds those with a faint neighbour
_PAIRS = 0.1  # of the points, which are presumed to share their peak with another even in a sparse field
_MAX_CROWDING = 0.4
_PLAINLY_POINTS = 0.7  # the share of points that no filaments or small objects have reached
_BLEND_WIDTH = 5.0  # in the PSF's sigma: the side of the cell within which two points make one peak
_LEAST_OF_TWO = 0.6  # standard deviations, by which each further axis lowers the least of the curvatures
_CUT_KNOTS = 0.5  # the density that each border adds to a knot's, since the end of any structure makes a peak
_ON_KNOTS = 4.0  # the density of points on knots, at a point's curvature: it is generous, since a fit decides
_MOSTLY = 0.6  # the share of points from which a frame is one of points: filaments and textures reach 0.4
_ODDS_AMONG_POINTS, _ODDS_AMONG_KNOTS = 1.5, 2.5  # for admission: a knot that is drawn as a point harms a picture
_FAINT = 12.0  # the signal-to-noise ratio at which noise doubles those odds
_ROUNDS, _SETTLED = 20, 1e-3  # of the EM algorithm: the most, and the change at which it stops


class Population(NamedTuple):
    """The peaks of a frame: the share of points at each signal-to-noise ratio, and the least curvature of knots."""

    shares: tuple[float, ...]
    knot: float = _KNOT
    knot_spread: float = _KNOT_SPREAD
    share: float = 0.0  # of points among all
    crowding: float = 0.0  # the chance that a point has another close by

    @classmethod
    def of(cls, peaks: Peaks, size: float) -> "Population":
        """From the peaks of an image whose `size` is in the PSF's sigma along each axis.

        The peaks of a residual would not serve, since the pieces of a filament look like points. Nor do those at a
        border, which are most in a thin stack, since a point that is cut off looks like a knot.
        """
        peaks = peaks.where(peaks.flux > _COUNTED * peaks.noise)
        cells = size / _BLEND_WIDTH ** peaks.curvatures.shape[1]
        whole = peaks.where(peaks.borders == 0)
        found = cls((0.5,) * len(_RATIOS))._fitted(whole)
        found = found._replace(crowding=min(found.share**2 * len(peaks.flux) / cells, _MAX_CROWDING))
        # Only a frame of points is fitted with its crowding, or a web of filaments could be explained as blends.
        return found._fitted(whole) if found.share > _PLAINLY_POINTS else found

    def _fitted(self, peaks: Peaks) -> "Population":
        """By the EM algorithm, from this one."""
        weights = _weights(peaks.snr)
        curvature = np.clip(peaks.flattest, 0, 1)
        densities = _densities(peaks)
        found = self._replace(knot=_KNOT, knot_spread=_KNOT_SPREAD)
        for _ in range(_ROUNDS):
            points = found._posterior(peaks, np.einsum("k,kn", found.shares, weights), densities)
            shares = ((weights * points).sum(axis=1) + _IMAGINED_POINTS) / (weights.sum(axis=1) + _IMAGINED_PEAKS)
            share = (points.sum() + _IMAGINED_POINTS) / (len(points) + _IMAGINED_PEAKS)
            count = np.sum(1 - points) + _IMAGINED_KNOTS
            knot = min((np.sum((1 - points) * curvature) + _IMAGINED_KNOTS * _KNOT) / count, _SHARPEST_KNOT)
            squares = np.sum((1 - points) * np.square(curvature - knot)) + _IMAGINED_KNOTS * _KNOT_SPREAD**2
            spread = math.sqrt(squares / count)
            change = max(np.abs(shares - found.shares).max(), abs(knot - found.knot))
            found = Population(tuple(shares.tolist()), float(knot), spread, float(share), self.crowding)
            if change < _SETTLED:
                break
        return found

    @property
    def is_mostly_points(self) -> bool:
        return self.share > _MOSTLY

    def prior(self, contrasts: Array) -> Array:
        """The share of points among the peaks that had each of these signal-to-noise ratios before any fit."""
        return np.einsum("k,kn", self.shares, _weights(contrasts))

    def probability(self, peaks: Peaks, prior: Array) -> Array:
        """That each is a point, or a blend of points."""
        return self._posterior(peaks, prior, _densities(peaks))

    def admits(self, probability: Array, snr: Array) -> Array:
        """Whether each is listed. Noise makes some faint knots as sharp as points, so among knots those need more."""
        odds = _ODDS_AMONG_POINTS
        if not self.is_mostly_points:
            odds = _ODDS_AMONG_KNOTS * (1 + np.square(_FAINT / np.maximum(snr, 1)))
        return probability > odds * (1 - probability)

    def chance(self, peaks: Peaks) -> Array:
        """That a fit will show each to be a point. Until then, a point is as flat as the knot that it lies on."""
        single, pair = _densities(peaks)
        knots = max(1 - self.share / _MOSTLY, 0)  # among points, the few knots are galaxies, which a fit would divide
        on_a_knot = _ON_KNOTS * knots * np.clip((peaks.sharpest - self.knot) / (1 - self.knot), 0, 1)
        return self._posterior(peaks, self.prior(peaks.snr), (single + on_a_knot, pair))

    def _posterior(self, peaks: Peaks, prior: Array, densities: tuple[Array, Array]) -> Array:
        """A pair may have any curvature along itself, and a blend of more along any direction."""
        single, pair = densities
        pairs = _PAIRS + self.crowding
        point = (1 - pairs) * single + pairs * pair + self.crowding**2
        distance = np.clip(peaks.flattest - self.knot, 0, 1 - self.knot) / self.knot_spread
        knot = np.exp(-0.5 * np.square(distance)) / self.knot_spread / math.sqrt(2 * math.pi)
        knot += _CUT_KNOTS * peaks.borders
        return prior * point / (prior * point + (1 - prior) * knot)


def _weights(contrasts: Array) -> Array:
    """Of each peak at each of the `_RATIOS`."""
    weights = np.exp(-np.square(np.clip(np.log2(np.maximum(contrasts, 1)), 0, _RATIOS[-1]) - _RATIOS[:, None]))
    return weights / weights.sum(axis=0)


def _densities(peaks: Peaks) -> tuple[Array, Array]:
    """Of each peak's least curvature if it is one point, and if it is a pair, which is as sharp across itself.

    Nothing is sharper than a point, so a higher curvature counts as a point's.
    """
    error = np.hypot(peaks.noise, _CLUTTER_SHARE * peaks.clutter) / np.maximum(peaks.flux, peaks.noise)
    error = np.minimum(error, _MAX_ERROR)
    spread = np.hypot(error, _POINT_SPREAD)
    distance = np.maximum(1 - _LEAST_OF_TWO * (peaks.curvatures.shape[1] - 1) * error - peaks.flattest, 0) / spread
    single = (1 + np.square(distance) / _FREEDOM) ** -((_FREEDOM + 1) / 2) / spread / math.sqrt(2 * math.pi)
    return single, peaks.sharpest > 1 - 2 * spread
