"""Judge fitted candidates: how likely each is to be a point or half of a pair, and which are knots."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources.admission import Population
from nnlsfast._sources.criteria import APART, CLOSE, DETECTION, EXTENDED, GOOD_FIT
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.finder import PROMINENT, Finder

Array = NDArray[Any]

# Probabilities of being a point.
_WORTH_KEEPING = 0.2
_EVEN = 0.5  # the prior for the halves of a pair, which the frame's share of single points says nothing about

_SIZE_MARGIN = 2.0  # standard errors, by which a source must be wider than the PSF before that counts against it
_CURVATURE_FOR_SIZE = 1.5  # times a point's: by so much it falls for each unit of a source's relative excess of width
_LEFT = 0.2  # of the chi-square that the second source of a pair explains: the most that may be left
_CHANCE_MISFIT = 3.0  # standard deviations of a chi-square, which do not count as left


def judge(field: SourceList, finder: Finder, population: Population, takes_all: bool) -> None:
    """Fill in the verdict on each source that is not frozen. `finder` has filtered what the sources leave."""
    rows = field.rows
    flux, error, others = field.surroundings()
    peaks = finder.fitted(rows["place"], flux, error)
    flux_error = mean_flux(rows)[1]
    # The curvature is blind to a saturated core, and to light that the fit's background has taken from a galaxy.
    sizes, size_error = field.sizes()
    sizes = np.minimum(sizes, sizes.mean(axis=1, keepdims=True))  # clutter makes the largest unreliable
    sizes -= _SIZE_MARGIN * (size_error * np.hypot(1, peaks.clutter / flux_error))[:, None]
    limits = 1 - _CURVATURE_FOR_SIZE * sizes[:, -peaks.curvatures.shape[1] :]
    peaks = peaks._replace(curvatures=np.minimum(peaks.curvatures, limits))
    is_thin = sizes[:, -1] < EXTENDED  # a pair is as narrow as a point across itself
    probability = population.probability(peaks, _priors(field, population, others.separations))
    judged = {
        "doubt": np.sqrt(peaks.noise**2 + peaks.clutter**2) / flux_error,
        "probability": np.maximum(probability, takes_all),
        "may_be_pair": is_thin & ((rows["contrast"] > PROMINENT) | takes_all | population.is_mostly_points),
    }
    judged["is_point"] = population.admits(judged["probability"], flux / (flux_error * judged["doubt"]))
    is_open = ~rows["is_frozen"]
    for name, values in judged.items():
        rows[name][is_open] = values[is_open]


def _priors(field: SourceList, population: Population, separations: Array) -> Array:
    """A source that is tried beside another must explain nearly all that was left there. Then both are a pair."""
    rows = field.rows
    flux, error = mean_flux(rows)
    others = field.members[:, 1:]

    def is_near(which: Array, within: float) -> Array:
        return np.any(np.append(which, False)[others] & (separations < within), axis=1)

    rows["is_trial"] &= (separations < field.window).any(axis=1)
    # An error in the PSF can imitate so close a pair, whatever the frame.
    is_stronger = np.append(flux * ~rows["is_trial"], 0)[others] > flux[:, None]
    is_tried = rows["is_trial"] | (is_stronger & (separations < CLOSE)).any(axis=1)
    usual = np.clip(np.median(rows["chi2"], axis=0), 1, GOOD_FIT) if len(rows) else 1.0
    misfit = ((rows["chi2"] - usual) * rows["pixels"] - _CHANCE_MISFIT * np.sqrt(2 * rows["pixels"])).sum(axis=1)
    is_half = is_tried & (flux > DETECTION * error) & (misfit < _LEFT * np.square(flux / error))
    prior = population.prior(rows["contrast"])
    is_paired = is_half | is_near(is_half, APART)
    # A trial that has merged with the source beside it now stands for that source.
    is_tried &= is_near(~rows["is_trial"], APART)
    return np.where(is_tried & ~is_half, 0, np.maximum(prior, _EVEN * is_paired))


def knots(rows: Array) -> Array:
    """Whether each is one. A new source that may be a pair gets a round to split."""
    may_split = rows["is_new"] & rows["may_be_pair"] & ~rows["is_trial"]
    least = np.where(rows["is_trial"], _EVEN, _WORTH_KEEPING)  # a trial that stays makes a knot look like a point
    return (rows["probability"] < least) & ~may_split & ~rows["is_given"]
