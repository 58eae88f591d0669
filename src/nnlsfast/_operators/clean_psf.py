"""A PSF that is ready to use, with the finer samples from which point sources are drawn."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.halo_split import Split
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
    widths: tuple[float, ...] = ()  # the factors on its width that the point sources of a series share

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
