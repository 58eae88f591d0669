"""Mend a measured PSF: remove the constant it sits on, and move it to the centre."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from nnlsfast._operators.psf_grid import PsfGrid, mapped
from nnlsfast._terms.noise import MAD
from nnlsfast._util import checks as check

Psf = NDArray[np.float64]

_MIN_RIM = 12  # pixels
_FLAT = 0.2  # real wings are brighter by more than this a third of the way in
# Distances from the centre, over half the side of the array.
_RIM = 0.85
_INSIDE = 0.5, 0.75
_CORNERS = 1.15
_ABOVE_NOISE, _ABOVE_WINGS = 10, 20  # times the rim's scatter and the wings' rise: a peak so high stands on a pedestal
_SLIGHT = 1e-3  # of the PSF's light: a smaller pedestal is left
_TIED = 0.99  # of the peak: a pixel so bright makes the place of the peak ambiguous
_CENTRED = 0.25  # pixels, within which the centre of light counts as the centre


def without_pedestal(psf: Psf) -> tuple[Psf, float]:
    """The PSF with no negative value, and the level of the constant pedestal that was subtracted."""
    # Out of focus a microscope's light is truly flat, so a volume is judged by its plane of focus.
    plane = psf[np.unravel_index(psf.argmax(), psf.shape)[0]] if psf.ndim == 3 else psf
    axes = zip(np.indices(plane.shape, sparse=True), plane.shape, strict=True)
    radius = np.sqrt(sum(((axis - n // 2) / (n / 2)) ** 2 for axis, n in axes))
    rim, inside = plane[radius >= _RIM], plane[(radius >= _INSIDE[0]) & (radius < _INSIDE[1])]
    if rim.size < _MIN_RIM or not inside.size:
        return np.maximum(psf, 0), 0.0
    level = float(np.median(rim))
    scatter = MAD * float(np.median(np.abs(rim - level)))
    is_flat = abs(inside.mean() - rim.mean()) <= _FLAT * abs(level) + 3 * scatter / np.sqrt(inside.size)
    corners = plane[radius >= _CORNERS]
    if not is_flat and corners.size:  # cut close, a core's skirt fills all but the corners
        fall = rim.mean() - corners.mean()
        level = float(np.median(corners))
        is_flat = abs(fall) <= _FLAT / 4 * min(level, psf.max() - level)
        scatter = MAD * float(np.median(np.abs(corners - level)))
    stands_out = level < psf.max() / 2 or psf.max() - level > max(
        _ABOVE_NOISE * scatter, _ABOVE_WINGS * abs(inside.mean() - level)
    )
    matters = stands_out and abs(level) * psf.size > _SLIGHT * np.abs(psf).sum()
    level = level if is_flat and matters else 0.0
    # Clipping noise at zero would leave its upper half as a new pedestal.
    threshold = 2 * scatter if level or psf.min() < -scatter else 0.0
    cleaned = np.where(psf - level > threshold, psf - level, 0.0)
    return (cleaned, level) if cleaned.any() else (np.maximum(psf, 0), 0.0)


def center_offset(psf: Psf) -> NDArray[np.float64]:
    """How far the PSF lies from `shape // 2` along each axis.

    A lopsided PSF may be meant to have either its core or its centre of light there, so the nearer counts.
    """

    def centroid(light: Psf) -> NDArray[Any]:
        axes: Any = zip(np.indices(light.shape, sparse=True), light.shape, strict=True)
        return np.array([(light * (axis - n // 2)).sum() for axis, n in axes]) / light.sum()

    peak = np.array(np.unravel_index(psf.argmax(), psf.shape)) - np.array(psf.shape) // 2
    core = centroid(np.maximum(psf - psf.max() / 2, 0))
    whole = centroid(psf)
    is_lone_peak = np.count_nonzero(psf > _TIED * psf.max()) == 1
    is_centred = np.abs(whole).max() < _CENTRED or (is_lone_peak and not peak.any())
    return np.zeros(psf.ndim) if is_centred else core


def _unwrapped(psf: Psf) -> Psf:
    """Fourier tools keep the centre at index 0, so that half the light lies at the far end."""
    for axis, (index, n) in enumerate(zip(np.unravel_index(psf.argmax(), psf.shape), psf.shape, strict=True)):
        profile = np.moveaxis(psf, axis, 0).reshape(n, -1).max(axis=1)
        if n > 3 and index in (0, n - 1) and min(profile[0], profile[-1]) > 2 * profile[n // 2]:
            psf = np.roll(psf, n // 2 - index, axis)
    return psf


def recenter(psf: ArrayLike | PsfGrid) -> Any:
    """Shift a PSF by cubic interpolation, so that its core lies at index `shape // 2`, and normalise it.

    The array grows, so that no light is cut off. Any constant pedestal is removed first, and a PSF whose centre is
    wrapped around the array's corners is unwrapped. Each PSF of a `grid` is shifted separately.
    """
    if isinstance(psf, PsfGrid):
        return mapped(psf, recenter)
    given = check.psf(psf)
    if given.max() <= 0:
        raise ValueError("psf is nowhere positive: pass the image of a point source")
    cleaned, _ = without_pedestal(_unwrapped(given) / given.max())
    offset = center_offset(cleaned)
    if offset.any():
        margins = np.ceil(np.abs(offset) - 1e-9).astype(int)
        cleaned = np.maximum(scipy.ndimage.shift(np.pad(cleaned, np.c_[margins, margins]), -offset), 0)
    return cleaned / cleaned.sum()
