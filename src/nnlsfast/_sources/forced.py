"""Forced photometry: the flux at each of some given places, however faint or wide the light there is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources.criteria import DETECTION
from nnlsfast._sources.field import SourceList
from nnlsfast._sources.ridges import along_the_ridge
from nnlsfast._sources.search import Search

Array = NDArray[Any]

_SAME = 0.5  # in the PSF's sigma: places that are closer stand for one source, as in a table of several frames
_MEANT = 1.5  # in the PSF's sigma: a peak so near to a place is the source that is meant


def add_given(search: Search, places: Array) -> NDArray[np.intp]:
    """Put a source at each place, before the search adds their neighbours. Return the index of each among the rows.

    A faint source stays exactly at its place, since it would move towards a peak of the noise, and so gain flux.
    """
    field, peaks = search.field, search.peaks
    if not len(places):
        return np.zeros(0, np.intp)
    places, owners = _distinct(field, places)
    peaks = along_the_ridge(field, peaks.where(peaks.flux > DETECTION * peaks.noise))
    distances, nearest = field.tree(places).query(field.whitened(peaks.places))
    meant = np.flatnonzero(distances < _MEANT)
    meant = meant[np.argsort(-distances[meant])]  # of several for one place, the nearest is assigned last
    fluxes = np.zeros(len(places))
    places[nearest[meant]], fluxes[nearest[meant]] = peaks.places[meant], peaks.flux[meant]
    field.add(places, fluxes, np.inf, is_given=True, is_pinned=fluxes == 0)
    return owners


def _distinct(field: SourceList, places: Array) -> tuple[Array, NDArray[np.intp]]:
    """The mean of each group of places that stand for one source, and the group of each place."""
    tree = field.tree(places)
    owners = np.full(len(places), -1)
    is_alone = tree.query(tree.data, 2)[0][:, 1] > _SAME
    owners[is_alone] = np.flatnonzero(is_alone)
    for k in np.flatnonzero(~is_alone).tolist():
        if owners[k] < 0:
            near = np.array(tree.query_ball_point(tree.data[k], _SAME))
            owners[near[owners[near] < 0]] = k
    owners = np.unique(owners, return_inverse=True)[1]
    return np.transpose([np.bincount(owners, line) for line in places.T]) / np.bincount(owners)[:, None], owners
