"""PSFs from a formula, sampled at the centres of the pixels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._util import checks as check

Shape = int | Sequence[int] | None
Psf = NDArray[np.float64]

_MAX_PIXELS = 2**28
_MOFFAT_REACH, _AIRY_REACH = 5, 6  # of the default shapes, in the FWHM and in the first dark ring
_FIRST_DARK_RING = 3.8317059702075125  # the first zero of J₁


def offsets(shape: Shape, reach: Sequence[float]) -> list[NDArray[Any]]:
    """Open grids of the distance from the centre, for `shape` or else out to `reach`."""
    if shape is None:
        lengths = tuple(2 * math.ceil(radius) + 1 for radius in reach)
    else:
        lengths = check.shape(shape if np.iterable(shape) else (shape,) * len(reach), "shape")
    if len(lengths) != len(reach):
        raise ValueError(f"shape={shape} does not suit a PSF with {len(reach)} axes: pass that many lengths")
    if math.prod(lengths) > _MAX_PIXELS:
        raise ValueError(f"a PSF of shape {lengths} is too large: check the units of its size, or pass shape")
    return [axis - n // 2 for axis, n in zip(np.indices(lengths, sparse=True), lengths, strict=True)]


def _turned(row: Any, column: Any, angle: float) -> tuple[Any, Any]:
    """The offsets across and along a line `angle` degrees from the column axis towards the row axis."""
    turn = math.radians(check.number(angle, "angle", -math.inf))
    return row * math.cos(turn) - column * math.sin(turn), column * math.cos(turn) + row * math.sin(turn)


def gaussian(sigma: float | Sequence[float], shape: Shape = None, *, angle: float = 0.0) -> Psf:
    """Compute a Gaussian PSF with the standard deviation `sigma` along each axis.

    A single `sigma` applies to every axis of `shape`, or to two axes if no shape is given. In 2-D, `angle` rotates the
    PSF by that many degrees from the column axis towards the row axis. By default the PSF extends to four standard
    deviations.
    """
    axes = len(shape) if isinstance(shape, Sequence) else 2
    widths = [check.number(s, "sigma") for s in (sigma if np.iterable(sigma) else (sigma,) * axes)]
    if not 1 <= len(widths) <= 3 or (angle and len(widths) != 2):
        raise ValueError(f"sigma={sigma} must give 1, 2 or 3 axes, and 2 with an angle: pass one for each")
    grid = offsets(shape, [4 * (max(widths) if angle else width) for width in widths])
    if angle:
        grid = list(_turned(grid[0], grid[1], angle))
    with np.errstate(over="ignore"):
        light = np.exp(-sum((axis / width) ** 2 for axis, width in zip(grid, widths, strict=True)) / 2)
    return light / light.sum()


def moffat(fwhm: float, shape: Shape = None, *, beta: float = 2.5) -> Psf:
    """Compute a Moffat PSF, the profile of a star under atmospheric seeing.

    The profile is `(1 + (r / a)²)^-beta`, where `a` is chosen to give the full width at half maximum `fwhm`.
    """
    fwhm, beta = check.number(fwhm, "fwhm"), check.number(beta, "beta", 1.0)
    row, column = offsets(shape, [_MOFFAT_REACH * fwhm] * 2)
    with np.errstate(over="ignore"):
        light = (1 + (2 ** (1 / beta) - 1) * (2 * np.hypot(row, column) / fwhm) ** 2) ** -beta
    return light / light.sum()


def airy(radius: float, shape: Shape = None, *, obscuration: float = 0.0) -> Psf:
    """Compute the Airy pattern of a circular aperture.

    Its first dark ring lies at `radius`, which is 1.22 λ/D in pixels. `obscuration` is the fraction of the aperture's
    diameter that a secondary mirror blocks.
    """
    radius = check.number(radius, "radius")
    blocked = check.number(obscuration, "obscuration", 0, 0.99, closed=True)
    row, column = offsets(shape, [_AIRY_REACH * radius] * 2)
    phase = np.maximum(_FIRST_DARK_RING * np.hypot(row, column) / radius, 1e-8)
    light = ((scipy.special.j1(phase) - blocked * scipy.special.j1(blocked * phase)) / phase) ** 2
    return light / light.sum()


def motion(length: float, shape: Shape = None, *, angle: float = 0.0) -> Psf:
    """Compute the PSF of linear motion blur.

    It is a streak one pixel wide, which is rotated by `angle` degrees from the column axis towards the row axis.
    """
    length = check.number(length, "length")
    row, column = offsets(shape, [length / 2] * 2)
    across, along = _turned(row, column, angle)
    light = np.clip(1 - np.abs(across), 0, 1) * np.clip(length / 2 + 0.5 - np.abs(along), 0, 1)
    return light / light.sum()
