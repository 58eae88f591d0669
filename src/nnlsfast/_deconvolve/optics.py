"""Clean the user's PSF, and build the convolution operator from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.clean_psf import CleanPsf, Samples
from nnlsfast._operators.geometry import profile
from nnlsfast._operators.halo import SplitBlur
from nnlsfast._operators.halo_split import HALO_ERROR, Split, choose_split
from nnlsfast._operators.multiview import MultiviewBlur
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._operators.varying import blur_of
from nnlsfast._util import checks as check
from nnlsfast._util.memo import once_per_array
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn
from nnlsfast.psf._repair import center_offset, without_pedestal
from nnlsfast.psf._resample import Oversampled

_COMPACT = 0.4  # a PSF whose core holds less than this fraction of its light is hazy
_MIN_POSITIVE = 0.1  # its sum over its absolute sum; noise in wide, empty wings lowers it
_NOTICEABLE_SHIFT = 0.45  # pixels: just under the half by which a PSF of even size is often off centre


def prepared(psf: Any, shape: tuple[int, ...]) -> CleanPsf:
    """For frames of that shape."""
    grid = psf_grid.placed(psf, shape) if isinstance(psf, PsfGrid) else None
    psfs, pedestals = zip(*map(_cleaned, psf_grid.each(grid) if grid else [psf]), strict=True)
    grid = PsfGrid(np.reshape(psfs, grid.psfs.shape), grid.positions) if grid and len(psfs) > 1 else None
    mean = check.psf(np.mean(psfs, axis=0) if grid else psfs[0])
    offset = center_offset(mean)
    if np.abs(offset).max() >= _NOTICEABLE_SHIFT:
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
    if given.sum() <= _MIN_POSITIVE * np.abs(given).sum():
        raise ValueError("psf is largely negative, so it does not describe a blur: pass the image of a point source")
    cleaned, pedestal = without_pedestal(given)
    return np.divide(cleaned, cleaned.sum(), out=cleaned), float(pedestal * given.size / given.sum())


@once_per_array
def contrast_kept(psf: NDArray[np.float64]) -> float:
    """The factor by which haze weakens all detail, or 1 for a compact PSF.

    `(Σp²)² / Σp³` is about the share of the light in the core, since a faint halo adds nothing to either sum.
    """
    flat = psf.ravel()
    return min(float(np.einsum("i,i", flat, flat) ** 2 / np.einsum("i,i,i", flat, flat, flat)) / _COMPACT, 1.0)


def convolution(views: Sequence[Any], boundary: str, eps: float, may_split: bool, rank_error: float = 0.0) -> Blur:
    """For the frames of several views, or of one. Their PSFs are padded to one shape, so that they see one scene."""
    first = views[0]
    values = psf_grid.alike([one.psf.values for one in views])
    splits = [v.psf.split for v in views]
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
            return SplitBlur(kernel, first.shape, split, boundary=boundary, center=center, rank_error=rank_error)
        return blur_of(kernel, first.shape, boundary, center, rank_error)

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
