"""The sources that are found so far, and their fit to the views."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._sources import photometry, settling
from nnlsfast._sources.criteria import PSF_UNCERTAINTY
from nnlsfast._sources.equations import Windows
from nnlsfast._sources.stamps import Stamps
from nnlsfast._sources.view import View
from nnlsfast._util.eigenvalues import eigenvalues
from nnlsfast._util.windows import is_inside

Array = NDArray[Any]

MIN_SEPARATION = 0.7  # in the PSF's sigma: a closer pair is one source
_NEIGHBOURS = 6  # the most that are fitted with a source
STEPS = 6  # most sources settle in three
_LIGHT_FOR_SIZE = 0.3  # of a source's light, which an error of one in its relative width leaves as a peak beside it
_FIRST_SNR = 3.0  # the most that a source needs after its first step, at which it has not yet found its place


def mean_flux(rows: Array) -> tuple[Array, Array]:
    """Of each source over the views, and the error of that."""
    weights = 1 / np.square(rows["flux_error"])
    total = np.einsum("nv->n", weights)
    return np.einsum("nv,nv->n", weights, rows["flux"]) / total, 1 / np.sqrt(total)


def _row_type(views: int, axes: int) -> np.dtype[Any]:
    return np.dtype(
        [
            ("place", float, (3,)),
            ("position_error", float, (axes,)),
            *((name, float, (views,)) for name in ("flux", "flux_error", "chi2", "pixels")),
            ("size", float, (views, axes, axes)),  # the relative excess of its width over the PSF's
            ("size_error", float, (views, axes)),
            ("doubt", float),  # a factor on its errors, for the clutter and the PSF's errors
            ("contrast", float),  # the signal-to-noise ratio of its peak, before it was fitted
            ("probability", float),
            ("is_point", bool),
            ("may_be_pair", bool),
            ("is_new", bool),
            ("is_trial", bool),  # as the second source of a pair
            ("is_given", bool),  # so that it is never removed
            ("is_pinned", bool),  # so that only its flux is fitted
            ("is_frozen", bool),  # so that nothing of it changes
            ("is_settled", bool),
        ]
    )


class SourceList:
    """`rows` has one for each source, with fluxes in the views' unit. The views' `light` always matches it.

    `psf_error` is the residual that the brightest share, and `psf_scatter` how far each differs from the PSF.
    `start` has the refinement that each view's PSF had at first, and `drawings` counts the changes of the light.
    """

    def __init__(self, views: Sequence[View], radius: Array, refinements: Sequence[Refinement]) -> None:
        self.views = views
        self.radius = radius
        self.axes = np.flatnonzero(radius)
        self.drawings = 0
        self.psf_error = 0.0
        self.psf_scatter = PSF_UNCERTAINTY
        self.sigmas = np.where(radius > 0, np.min([view.sigmas for view in views], axis=0), 1e-3)
        self.window = float(np.min((radius / self.sigmas)[self.axes]))  # the radius of a fit, in the PSF's sigma
        variances, directions = np.linalg.eigh(np.mean([view.tilt for view in views], axis=0))
        self._metric = np.ascontiguousarray(directions / np.sqrt(variances) / self.sigmas[:, None])
        self.rows = np.zeros(0, _row_type(len(views), len(self.axes)))
        self.members = np.zeros((0, 1 + _NEIGHBOURS), int)  # of each source's fit
        self._threads = views[0].threads
        self._windows = Windows(radius, 1 + _NEIGHBOURS, self._threads)
        for view in views:
            view.light = np.empty(view.shape, np.float32)
        self.start = refinements
        self.refine(refinements)

    def refine(self, refinements: Sequence[Refinement]) -> None:
        """Use these for the PSF of each view."""
        for view, own in zip(self.views, refinements, strict=True):
            view.stamps = Stamps(view.psf, view.shape, self.radius, own)
        self.rows["is_settled"] = False
        self.redraw()

    def redraw(self) -> None:
        for view, flux in zip(self.views, self.rows["flux"].T, strict=True):
            view.stamps.draw(view.light, self.rows["place"], flux, view.threads)
        self.drawings += 1
        self._last_with_wings = self.drawings

    def draw_wings(self) -> None:
        """The changes since `redraw` have left them as they were."""
        if self.views[0].stamps.has_wings and self.drawings > self._last_with_wings:
            self.redraw()

    def _draw(self, places: Array, flux: Array) -> None:
        for view, own in zip(self.views, flux.T, strict=True):
            view.stamps.add_cores(view.light, places, own, view.threads)
        self.drawings += 1

    def add(self, places: Array, flux: Array, contrast: Any, **marks: Any) -> None:
        """`marks` are further fields of the new rows."""
        if not len(places):
            return
        new: Any = np.zeros(len(places), self.rows.dtype)
        fields = {"place": places, "flux": flux[:, None], "contrast": contrast, "is_new": True}
        for name, values in (fields | marks).items():
            new[name] = values
        self._draw(new["place"], new["flux"])
        self.rows = np.concatenate([self.rows, new])
        self.members = self.neighbours(self.rows["place"], self.window + 1)
        self._disturb(np.arange(len(self.rows)) >= len(self.rows) - len(new))

    def release(self, which: Array) -> None:
        """Let these pinned sources move."""
        self.rows["is_pinned"] &= ~which
        self._disturb(which)

    def remove(self, which: Array) -> None:
        if not which.any():
            return
        self._disturb(which)
        gone, self.rows = self.rows.compress(which), self.rows.compress(~which)  # indexing copies field by field
        renumbered = np.append(np.where(which, len(self.rows), np.cumsum(~which) - 1), len(self.rows))
        self.members = renumbered[self.members[~which]]
        if len(gone) > len(self.rows):
            self.redraw()
        else:
            self._draw(gone["place"], -gone["flux"])

    def _disturb(self, which: Array) -> None:
        """Those sources and the ones that share their fit are to be fitted again."""
        self.rows["is_settled"] &= ~np.append(which, False)[self.members].any(axis=1)

    def whitened(self, places: Array) -> Array:
        """In units in which the PSF is round, with a sigma of 1."""
        return np.einsum("na,ab->nb", places, self._metric, order="F")

    def tree(self, places: Array) -> Any:
        """Of these places, `whitened`. It is seldom asked again, so balancing it would cost more than it saves."""
        return scipy.spatial.KDTree(self.whitened(places), balanced_tree=False, compact_nodes=False)

    def is_near(self, places: Array, others: Array, within: float) -> Array:
        """Whether each place has one of the others within so many of the PSF's sigma."""
        if not (len(places) and len(others)):
            return np.zeros(len(places), bool)
        return self.tree(others).query(self.whitened(places), distance_upper_bound=within)[0] < within

    def neighbours(self, places: Array, within: float) -> Array:
        """For each place, its own index and then those of its nearest others. `len(places)` stands for none."""
        tree = self.tree(places)
        own = np.arange(len(places))[:, None]
        members = tree.query(tree.data, 1 + _NEIGHBOURS, distance_upper_bound=within)[1]
        others = np.where(members == own, members[:, :1], members)  # of equal places, any may come first
        return np.hstack([own, others[:, 1:]])

    def surroundings(self, which: Any = slice(None)) -> tuple[Array, Array, settling.Neighbours]:
        """The flux of those sources over all views, its error, and the others in their fits.

        The error includes what the errors of the neighbours' PSF may add.
        """
        rows = self.rows
        places = np.ascontiguousarray(rows["place"])
        flux, error = mean_flux(rows)
        strengths = np.where(rows["is_given"] | rows["is_frozen"], np.inf, flux)
        others = settling.neighbours_of(self.members[which], (places, self._metric), flux, strengths, self._threads)
        weight = sum(1 / np.square(view.flux_noise(places[which])) for view in self.views)
        doubt = np.hypot(1, _LIGHT_FOR_SIZE * self.psf_scatter * others.foreign * np.sqrt(weight))
        return flux[which], error[which] * doubt, others

    def significance(self, places: Array) -> Array:
        """Of a further source at each of these places, if it were the only one."""
        alone = np.full((len(places), 1 + _NEIGHBOURS), len(places))
        alone[:, 0] = np.arange(len(places))
        flux = np.zeros((len(places), len(self.views)))
        equations = self._windows.normal_equations(self.views, alone, places, flux)[0]
        return equations[..., 0, -1].sum(axis=1) / np.sqrt(equations[..., 0, 0].sum(axis=1))

    def sizes(self) -> tuple[Array, Array]:
        """The relative excess of each source's width along its principal axes, in falling order, and its error."""
        weights = 1 / np.square(self.rows["size_error"]).mean(axis=2)
        total = weights.sum(axis=1)
        sizes = np.einsum("nv,nvab->nab", weights / total[:, None], self.rows["size"])
        return eigenvalues(sizes)[:, ::-1], total**-0.5

    def widening(self) -> Array:
        """For each source and view, the factor on its errors for its surroundings or, if that is more, its misfit."""
        return np.maximum(np.sqrt(self.rows["chi2"]), self.rows["doubt"][:, None])

    def snr(self) -> Array:
        """Of each source in all views together."""
        weights = 1 / np.square(self.rows["flux_error"] * self.widening())
        return np.einsum("nv,nv->n", weights, self.rows["flux"]) / np.sqrt(np.einsum("nv->n", weights))

    def is_inside(self) -> Array:
        """Whether each source lies in the frame. The others stand for light from beyond it."""
        return np.asarray(is_inside(self.rows["place"], self.views[0].shape))

    def admitted(self, threshold: float) -> Array:
        return self.rows["is_point"] & (self.snr() >= threshold)

    def settle(self, least: float, steps: int = STEPS) -> None:
        """Fit the sources. Those go that merge with a brighter one, or fall under `least` standard deviations."""
        for count in range(steps):
            if not len(moved := self.step()):
                break
            flux, error, others = self.surroundings(moved)
            is_merged = others.stronger < MIN_SEPARATION
            # Two sources that share one's light both look uncertain, so the weaker goes first.
            is_weakest = others.weaker > self.window / 2
            is_weak = is_weakest & (flux < (least if count else min(least, _FIRST_SNR)) * error)
            is_gone = np.zeros(len(self.rows), bool)
            is_gone[moved] = (flux <= 0) | is_merged | is_weak
            self.remove(is_gone & ~self.rows["is_given"])

    def step(self, among: Any = True) -> Array:
        """Move the sources that have not settled, and return their indices. `among` marks those that may."""
        rows = self.rows
        if not len(moving := np.flatnonzero(~(rows["is_settled"] | rows["is_frozen"]) & among)):
            return moving
        members = self.members[moving]
        places, flux = np.ascontiguousarray(rows["place"]), np.ascontiguousarray(rows["flux"])
        found = photometry.step(self.views, self._windows, members, places, flux, ~rows["is_pinned"])
        places, flux = places[moving], flux[moving]
        # A blend converges slowly, and its last steps are far smaller than the errors that its clutter gives it.
        doubt = 2 * rows["doubt"][moving] * (members[:, 1] < len(rows))
        new = settling.taken(found, places, flux, doubt, self.sigmas, self.axes, self.views[0])
        fields = found._asdict() | {"place": new.places, "flux": new.flux, "is_settled": new.is_settled}
        for name in fields.keys() - {"move"}:
            rows[name][moving] = fields[name]
        if len(moved := np.flatnonzero(new.lengths)):
            self._draw(
                np.concatenate([places[moved], new.places[moved]]), np.concatenate([-flux[moved], new.flux[moved]])
            )
            lengths = np.bincount(moving, new.lengths, len(rows))
            layout = np.ascontiguousarray(rows["place"]), self._metric
            rows["is_settled"] &= ~settling.affected(self.members, layout, lengths, self._threads)
        return moving
