"""Tell a lobe that the PSF lacks, as coma or a jolt of the telescope makes, from the companions of real pairs.

A lobe gives every source a companion at the same offset, and with the same share of its flux, however bright it is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._sources.criteria import DETECTION, MIN_STARS
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.stack import steps_for
from nnlsfast._sources.view import View
from nnlsfast._util.windows import in_3d

Array = NDArray[Any]

_WITNESSES = 32  # or up to twice as many, spread over the brighter half of the sources, whose lobes are plain
_SAME_PLACE = 0.5  # in the PSF's sigma
_SAME_RATIO = 0.2  # in the logarithm of the ratio of two fluxes
_LEAST_RANGE = 2.0  # the factor between the witnesses' fluxes, without which equal ratios prove nothing


class _Lobe(NamedTuple):
    """Its `offset` from each source, and its flux over the source's."""

    offset: Array
    ratio: float


def with_shared_lobe(field: SourceList) -> list[Refinement] | None:
    """Each view's refinement with the companion that the sources share, if they have one."""
    lobe = _shared_lobe(field, field.admitted(DETECTION))
    return [_with_lobe(view, lobe) for view in field.views] if lobe else None


def _shared_lobe(field: SourceList, is_sure: Array) -> _Lobe | None:
    flux = mean_flux(field.rows)[0]
    brighter = np.argsort(-flux * is_sure)[: min(max(is_sure.sum() // 2, _WITNESSES), is_sure.sum())]
    witnesses = brighter[:: max(len(brighter) // _WITNESSES, 1)]
    others = field.members[witnesses, 1:]
    ratios = np.append(flux * is_sure, 0)[others] / flux[witnesses, None]
    which, slots = np.nonzero((ratios > 0) & (ratios < np.exp(_SAME_RATIO)))
    if len(which) < MIN_STARS:
        return None
    owners = witnesses[which]
    places = field.rows["place"]
    offsets = places[others[which, slots]] - places[owners]
    logs = np.log(ratios[which, slots])
    agree = scipy.spatial.distance.cdist(*[field.whitened(offsets)] * 2) < _SAME_PLACE
    agree &= np.abs(logs - logs[:, None]) < _SAME_RATIO
    alike = agree[agree.sum(axis=1).argmax()]
    offset = np.median(offsets[alike], axis=0)
    # In a regular array, each source is itself the companion of another.
    alike &= ~field.is_near(places[owners] - offset, places, _SAME_PLACE)
    if alike.sum() < MIN_STARS or flux[owners[alike]].max() < _LEAST_RANGE * flux[owners[alike]].min():
        return None
    return _Lobe(offset, float(np.exp(np.median(logs[alike]))))


def _with_lobe(view: View, lobe: _Lobe) -> Refinement:
    """The lobe is a copy of the PSF's core as it is refined so far."""
    stamps = view.stamps
    before = stamps.refinement
    steps = steps_for(view.sigmas, _WITNESSES) if before.change is None else before.steps
    psf = stamps.total * stamps.psf.values.reshape(in_3d(stamps.psf.values.shape, 1))
    reach = np.ceil(stamps.reach + np.abs(lobe.offset)) * steps
    axes = zip(reach, steps, np.array(psf.shape) // 2 - lobe.offset, strict=True)
    nodes = np.meshgrid(*(np.arange(-k, k + 1) / step + centre for k, step, centre in axes), indexing="ij")
    change = lobe.ratio * scipy.ndimage.map_coordinates(psf, nodes, order=5)
    change = change if before.change is None else np.add(*psf_grid.alike([before.change, change]))
    return before._replace(change=change, steps=steps)
