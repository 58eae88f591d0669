"""The sources that are found so far, and their fit to the views."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._constants import NEIGHBOURS, NOISELESS, SETTLED
from nnlsfast._sources import photometry
from nnlsfast._sources.stamps import Stamps
from nnlsfast._sources.view import View

Array = NDArray[Any]


def mean_flux(rows: Array) -> tuple[Array, Array]:
    """Of each source over the views, and the error of that."""
    weights = rows["flux_error"] ** -2.0
    return (weights * rows["flux"]).sum(axis=1) / weights.sum(axis=1), weights.sum(axis=1) ** -0.5


class SourceList:
    """`rows` has one for each source, with fluxes in the views' unit. The views' `light` always matches it.

    If it `is_anchored`, a source is expected near the place where it was added.
    """

    def __init__(self, views: Sequence[View], radius: Array, widths: Array | None, is_anchored: bool = False) -> None:
        self._is_anchored, self.psf_error = is_anchored, 0.0
        self.views, self.radius, self.axes = views, radius, np.flatnonzero(radius)
        count, d = len(views), len(self.axes)
        self.sigmas = np.where(radius > 0, np.min([view.sigmas for view in views], axis=0), 1e-3)
        shapes = {"place": (3,), "start": (3,), "position_error": (d,), "size": (count, d, d), "size_error": (count, d)}
        shapes |= dict.fromkeys(("flux", "flux_error", "chi2", "pixels", "clutter"), (count,))
        columns: list[Any] = [(name, float, shape) for name, shape in shapes.items()]
        self.rows = np.zeros(0, [*columns, ("round", int), ("is_settled", bool)])
        self.members = np.zeros((0, 1 + NEIGHBOURS), int)  # of each source's fit
        self.set_widths(np.ones((count, 3)) if widths is None else widths)

    def set_widths(self, widths: Array) -> None:
        for view, own in zip(self.views, widths, strict=True):
            view.stamps = Stamps(view.psf, view.shape, view.corner, self.radius, own)
        self.rows["is_settled"] = False
        self.redraw()

    def redraw(self) -> None:
        """With the wings, which the changes in between leave as they were."""
        for view, flux in zip(self.views, self.rows["flux"].T, strict=True):
            view.light = view.stamps.image(self.rows["place"], flux, view.threads)

    def _draw(self, rows: Array, sign: float) -> None:
        for view, flux in zip(self.views, rows["flux"].T, strict=True):
            view.stamps.add_cores(view.light, rows["place"], sign * flux)

    def add(self, places: Array, flux: Array, number: int) -> None:
        new = np.zeros(len(places), self.rows.dtype)
        new["place"], new["start"], new["flux"], new["round"] = places, places, flux[:, None], number
        self._draw(new, 1.0)
        self.rows = np.concatenate([self.rows, new])
        self.members = self.neighbours(self.rows["place"], self.window + 1)
        self._disturb(np.arange(len(self.rows)) >= len(self.rows) - len(new))

    def remove(self, which: Array) -> bool:
        """Return whether there were any."""
        if not which.any():
            return False
        self._disturb(which)
        gone, self.rows = self.rows[which], self.rows[~which]
        renumbered = np.append(np.where(which, len(self.rows), np.cumsum(~which) - 1), len(self.rows))
        self.members = renumbered[self.members[~which]]
        if len(gone) > len(self.rows):
            self.redraw()
        else:
            self._draw(gone, -1.0)
        return True

    def _disturb(self, which: Array) -> None:
        """Those sources and the ones that share their fit are to be fitted again."""
        self.rows["is_settled"] &= ~np.append(which, False)[self.members].any(axis=1)

    @property
    def window(self) -> float:
        """The radius of a source's fit, in the PSF's sigma."""
        return float(np.min((self.radius / self.sigmas)[self.axes]))

    def distance(self, places: Array, others: Array) -> Array:
        """From each place to the nearest of the others, in the PSF's sigma."""
        if not (len(places) and len(others)):
            return np.full(len(places), np.inf)
        return scipy.spatial.cKDTree(others / self.sigmas).query(places / self.sigmas)[0]

    def neighbours(self, places: Array, within: float) -> Array:
        """For each place, its own index and then those of its nearest others. `len(places)` stands for none."""
        scaled, own = places / self.sigmas, np.arange(len(places))[:, None]
        members = scipy.spatial.cKDTree(scaled).query(scaled, 1 + NEIGHBOURS, distance_upper_bound=within)[1]
        others = np.where(members == own, members[:, :1], members)  # of equal places, any may come first
        return np.c_[own, others[:, 1:]]

    def step(self) -> Array:
        """Move the sources that have not settled, and return their indices."""
        rows, axes = self.rows, self.axes
        if not len(moving := np.flatnonzero(~rows["is_settled"])):
            return moving
        old, members = rows[moving], self.members[moving]
        offset = (old["start"] - old["place"]).T[axes] * self._is_anchored
        places, flux = np.ascontiguousarray(rows["place"]), np.ascontiguousarray(rows["flux"].T)
        found, new = photometry.step(self.views, members, places, flux, self.radius, offset), old.copy()
        for name in set(found._fields) - {"move"}:
            new[name] = getattr(found, name).T
        limit, last = self.sigmas[axes], np.array(self.views[0].shape)[axes] - 1
        new["place"][:, axes] = np.clip(old["place"][:, axes] + found.move.T, -limit, last + limit)
        least = SETTLED * np.sqrt(np.maximum(new["chi2"], 1))
        moves = np.abs(new["place"] - old["place"])[:, axes] - NOISELESS
        changes = np.abs(new["flux"] - old["flux"]) - NOISELESS * np.abs(old["flux"])
        has_moved = (moves > least.min(axis=1, keepdims=True) * new["position_error"]).any(axis=1)
        has_moved |= (changes > least * new["flux_error"]).any(axis=1)
        new["is_settled"] = True
        new["place"][~has_moved], new["flux"][~has_moved] = old["place"][~has_moved], old["flux"][~has_moved]
        self._draw(old[has_moved], -1.0)
        self._draw(new[has_moved], 1.0)
        rows[moving] = new
        self._disturb(np.bincount(moving, has_moved, len(rows)) > 0)
        return moving
