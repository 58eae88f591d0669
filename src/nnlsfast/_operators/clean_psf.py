"""A PSF that is ready to use, with the finer samples from which point sources are drawn."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.halo_split import Split
from nnlsfast._operators.psf_core import core_of
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._operators.psf_sampling import resampled


class Samples(NamedTuple):
    """What point sources are interpolated from."""

    values: NDArray[np.float64]  # with a first axis for the nodes of a grid
    ratios: tuple[float, ...]  # samples for each pixel
    shift: tuple[float, ...]  # in pixels


class CleanPsf(NamedTuple):
    """A PSF that is ready to use."""

    values: NDArray[np.float64]  # with sum 1
    pedestal: float  # the share of the given PSF's sum that was removed as a constant
    grid: PsfGrid | None = None  # if it varies over the frame; `values` is then its mean
    samples: Samples | None = None  # if `values` were resampled or shifted from the PSF as it was given
    split: Split | None = None  # if a core and a halo are much quicker under a free border
    refinement: "Refinement | None" = None  # that the point sources of a series share

    def sampled(self) -> Samples:
        each = psf_grid.each(self.grid) if self.grid else self.values[None]
        return self.samples or Samples(each, (1.0,) * self.values.ndim, (0.0,) * self.values.ndim)

    def widened(self, factors: NDArray[np.float64]) -> "CleanPsf":
        """With its width along each axis multiplied."""
        if (factors == 1).all():
            return self
        grid = self.grid and psf_grid.mapped(self.grid, lambda one: resampled(one, 1 / factors))
        return self._replace(values=resampled(self.values, 1 / factors), grid=grid, samples=None)

    def each(self) -> list[NDArray[np.float64]]:
        return list(psf_grid.each(self.grid)) if self.grid else [self.values]

    def cores(self) -> list[NDArray[np.float64]]:
        """What is convolved at full resolution under a free border, each with sum 1."""
        center = [k // 2 for k in self.values.shape]
        parts = [self.split.core(one, center)[1] if self.split else one for one in self.each()]
        return [one / one.sum() for one in parts]

    def sharpest(self) -> NDArray[np.float64]:
        return max(self.each(), key=np.max) if self.grid else self.values


class Refinement(NamedTuple):
    """What point sources show of a PSF, as of one with three axes: factors on its width, and then a change of shape.

    The `change` is in the light of a pixel, on a grid with so many `steps` for each pixel and the PSF at its centre.
    """

    widths: tuple[float, ...] = (1.0, 1.0, 1.0)
    change: NDArray[np.float64] | None = None
    steps: tuple[int, ...] = (1, 1, 1)

    @classmethod
    def from_lists(cls, widths: Sequence[float], change: Any = (), steps: Sequence[int] = ()) -> "Refinement":
        """From what `to_lists` gives."""
        values = np.array(change, float, ndmin=3) if len(change) else None
        return cls((1.0,) * (3 - len(widths)) + tuple(widths), values, (1,) * (3 - len(steps)) + tuple(steps))

    def to_lists(self, axes: int) -> tuple[Any, Any, Any]:
        """For a PSF with so many axes, as nested tuples of numbers."""

        def nested(values: NDArray[Any]) -> Any:
            return tuple(map(nested, values)) if values.ndim > 1 else tuple(values.tolist())

        if self.change is None:
            return self.widths[-axes:], (), ()
        return self.widths[-axes:], nested(self.change[(0,) * (3 - axes)]), self.steps[-axes:]

    def change_at(self, lines: Sequence[NDArray[Any]], shift: Sequence[float] = (0.0, 0.0, 0.0)) -> NDArray[np.float64]:
        """At these offsets along each axis from the centre of a PSF, which is moved by `shift` before it is used."""
        values = cast(NDArray[np.float64], self.change)
        for axis, (offsets, moved, step) in enumerate(zip(lines, shift, self.steps, strict=True)):
            n = values.shape[axis]
            nodes = (offsets + moved) * step
            if (nodes != np.rint(nodes)).any() and n > 3:
                spline = scipy.interpolate.make_interp_spline(np.arange(n) - n // 2, values, axis=axis)
                values = np.nan_to_num(spline(nodes, extrapolate=False))
            else:
                is_inside = (np.abs(nodes) <= n // 2).reshape(-1, *[1] * (2 - axis))
                values = values.take(np.rint(nodes).astype(int) + n // 2, axis, mode="clip") * is_inside
        return values

    def widening(self, psf: CleanPsf) -> NDArray[np.float64]:
        """Of the PSF's core along each of three axes. A change of shape can widen it too."""
        if self.change is None:
            return np.array(self.widths)
        after, before = (core_of(one.values)[0] for one in (self.applied_to(psf)[0], psf))
        return np.r_[np.ones(3 - len(after)), np.divide(after, before, out=np.ones_like(after), where=before > 0)]

    def applied_to(self, psf: CleanPsf) -> tuple[CleanPsf, float]:
        """The refined PSF on the pixels, and its sum before it was normalised."""
        psf = psf.widened(np.array(self.widths[-psf.values.ndim :]))
        if self.change is None:
            return psf, 1.0
        reach = (n // 2 // step for n, step in zip(self.change.shape, self.steps, strict=True))
        change = self.change_at([np.arange(-k, k + 1) for k in reach])[(0,) * (3 - psf.values.ndim)]

        def changed(values: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.maximum(np.add(*psf_grid.alike([values, change])), 0)

        total = float((values := changed(psf.values)).sum())
        grid = psf.grid and psf_grid.mapped(psf.grid, lambda one: changed(one) / total)
        return psf._replace(values=values / total, grid=grid, samples=None), total
