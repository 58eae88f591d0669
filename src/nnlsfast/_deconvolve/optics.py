"""Clean the user's PSF, and build the convolution operator from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import COMPACT, HALO_ERROR, MIN_POSITIVE, NOTICEABLE_SHIFT
from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.geometry import profile
from nnlsfast._operators.halo import SplitBlur
from nnlsfast._operators.halo_split import Split, choose_split
from nnlsfast._operators.multiview import MultiviewBlur
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._operators.varying import blur_of
from nnlsfast._util import checks as check
from nnlsfast._util.memo import once_per_array
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn
from nnlsfast.psf._repair import center_offset, without_pedestal
from nnlsfast.psf._resample import Oversampled, resample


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
        grid = self.grid and psf_grid.mapped(self.grid, lambda one: resample(one, factors.tolist(), 1.0))
        return self._replace(values=resample(self.values, factors.tolist(), 1.0), grid=grid, samples=None)

    def each(self) -> list[NDArray[np.float64]]:
        return list(psf_grid.each(self.grid)) if self.grid else [self.values]

    def cores(self) -> list[NDArray[np.float64]]:
        """What is convolved at full resolution under a free border, each with sum 1."""
        center = [k // 2 for k in self.values.shape]
        parts = [self.split.core(one, center)[1] if self.split else one for one in self.each()]
        return [one / one.sum() for one in parts]

    def sharpest(self) -> NDArray[np.float64]:
        return max(self.each(), key=np.max) if self.grid else self.values


def prepared(psf: Any, shape: tuple[int, ...]) -> CleanPsf:
    """For frames of that shape."""
    grid = psf_grid.placed(psf, shape) if isinstance(psf, PsfGrid) else None
    psfs, pedestals = zip(*map(_cleaned, psf_grid.each(grid) if grid else [psf]), strict=True)
    grid = PsfGrid(np.reshape(psfs, grid.psfs.shape), grid.positions) if grid and len(psfs) > 1 else None
    mean = check.psf(np.mean(psfs, axis=0) if grid else psfs[0])
    offset = center_offset(mean)
    if np.abs(offset).max() >= NOTICEABLE_SHIFT:
        warn(
            f"psf is centred ({', '.join(f'{shift:+.1f}' for shift in offset)}) pixels from index shape // 2, so "
            f"the result will be shifted: pass {option('nnlsfast.psf.recenter(psf)', '--recenter')}, "
            "unless you intend that"
        )
    is_fine = isinstance(psf, Oversampled)
    samples = Samples(_cleaned(psf.samples)[0][None], psf.factors, (0.0,) * psf.ndim) if is_fine else None
    split = choose_split(psfs, [k // 2 for k in mean.shape], shape, "free", HALO_ERROR)
    return CleanPsf(mean, float(np.mean(pedestals)), grid, samples, split)


def _cleaned(psf: Any) -> tuple[NDArray[np.float64], float]:
    given = check.psf(psf)
    given = given / np.abs(given).max()
    if given.sum() <= MIN_POSITIVE * np.abs(given).sum():
        raise ValueError("psf is largely negative, so it does not describe a blur: pass the image of a point source")
    cleaned, pedestal = without_pedestal(given)
    return np.divide(cleaned, cleaned.sum(), out=cleaned), float(pedestal * given.size / given.sum())


@once_per_array
def contrast_kept(psf: NDArray[np.float64]) -> float:
    """The factor by which haze weakens all detail, or 1 for a compact PSF.

    `(Σp²)² / Σp³` is about the share of the light in the core, since a faint halo adds nothing to either sum.
    """
    flat = psf.ravel()
    return min(float(np.einsum("i,i", flat, flat) ** 2 / np.einsum("i,i,i", flat, flat, flat)) / COMPACT, 1.0)


def convolution(views: Sequence[Any], boundary: str, eps: float, may_split: bool) -> Blur:
    """For the frames of several views, or of one. Their PSFs are padded to one shape, so that they see one scene."""
    first, values, splits = views[0], psf_grid.alike([one.psf.values for one in views]), [v.psf.split for v in views]
    split = Split.finest(splits) if may_split and all(splits) else None
    psf = np.mean(values, axis=0) if values[1:] else values[0]
    # Faint margins of the PSF cost padding, unless they are in a halo.
    window = tuple(map(slice, [0] * psf.ndim, psf.shape)) if split else _lit_part(psf, eps)
    center = [taps // 2 - part.start for taps, part in zip(psf.shape, window, strict=True)]

    def cut(one: NDArray[np.float64]) -> NDArray[np.float64]:
        part = psf_grid.padded(one, psf.shape)[window]
        return one if part.shape == one.shape == psf.shape else part

    def blur(own: NDArray[np.float64], grid: PsfGrid | None) -> Blur:
        kernel = psf_grid.seen_from(psf_grid.mapped(grid, cut), first.corner) if grid else cut(own)
        if split:
            return SplitBlur(kernel, first.shape, split, boundary=boundary, center=center)
        return blur_of(kernel, first.shape, boundary, center)

    blurs = [blur(own, one.psf.grid) for own, one in zip(values, views, strict=True)]
    return MultiviewBlur(blurs) if blurs[1:] else blurs[0]


@once_per_array
def _lit_part(psf: NDArray[np.float64], eps: float) -> tuple[slice, ...]:
    """Crop the PSF's margins where they hold less than a rounding error of its light."""
    window = []
    for axis, taps in enumerate(psf.shape):
        light = profile(psf, axis)
        before, after = (int(np.searchsorted(np.cumsum(p), eps / 8)) for p in (light, light[::-1]))
        window.append(slice(min(before, taps // 2), max(taps - after, taps // 2 + 1)))
    return tuple(window)
