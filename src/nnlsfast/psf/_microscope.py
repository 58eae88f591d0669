"""The PSF of a microscope, from the vector diffraction integrals of Richards and Wolf (1959).

A sample of another index than the immersion adds the optical path of Gibson and Lanni (1992), and Fresnel's losses.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._util import checks as check
from nnlsfast.psf._grid import grid
from nnlsfast.psf._models import Psf, Shape, offsets

_AIRY = 0.61  # the radius of the first dark ring, in wavelengths over the aperture
_SAMPLES_PER_AIRY_RADIUS = 5  # across a pixel, whose light is the mean of its samples
_MAX_SAMPLES = 2**26  # in memory at once
_IN_TURN = 8  # times as many are allowed if the planes are small, since those are made one by one
_MAX_WAVELENGTHS = 2000  # from the focus to a corner
_STOKES = 0.93  # the wavelength of the excitation over that of the emission, as for GFP at 488 and 525 nm
_LEAST_NODES = 24  # of the quadrature over the pupil, which gets more as its phase turns faster
_RADII = 40  # in an Airy radius, between which the intensity is interpolated
_FOCUS_TRIALS = np.linspace(0.5, 2.5, 4001)  # times the paraxial focus, among which the brightest plane lies
# How far the default shapes reach.
_WIDEFIELD_DEPTH, _SCANNED_DEPTH = 5, 2.5  # in depths of focus; a scanned focus has little light beyond its own
_SHEET_DEPTH = 1.5  # in the sheet's thickness
_WIDTH, _SHEET_WIDTH = 3, 4  # in Airy radii, beyond the cone of light or the pinhole
# The light that passes a pinhole, whose diameter is in Airy units.
_NARROWEST_PINHOLE, _WIDEST_PINHOLE = 1e-3, 20  # one that is closed, and one that is as good as none
_PINHOLE_RADII = 20  # in an Airy radius, between which that light is interpolated
_LEAST_RINGS, _RINGS_FOR_A_UNIT = 48, 24  # over which it is summed


@dataclass(frozen=True)
class _Objective:
    """A microscope's objective lens, and the source's place under the cover slip."""

    aperture: float
    index: float
    sample_index: float
    source_depth: float

    @classmethod
    def checked(cls, aperture: Any, index: Any, sample_index: Any, depth: Any) -> "_Objective":
        aperture = check.number(aperture, "aperture")
        index = check.number(index, "index", 1.0, closed=True)
        if aperture >= index:
            raise ValueError(f"aperture={aperture:g} is not below index={index:g}: pass the immersion medium's index")
        depth = check.number(depth, "depth", closed=True)
        if depth and sample_index is None:
            raise ValueError("depth changes nothing where the sample matches the immersion: pass sample_index too")
        sample = index if sample_index is None else check.number(sample_index, "sample_index", 1.0, closed=True)
        return cls(aperture, index, sample, depth)

    def airy_radius(self, wavelength: float) -> float:
        return _AIRY * wavelength / min(self.aperture, self.sample_index)

    def depth(self, wavelength: float) -> float:
        """From the focus to the first dark point on the axis."""
        return wavelength / (self.index - math.sqrt(self.index**2 - min(self.aperture, self.sample_index) ** 2))

    def intensity(
        self, wavelength: float, z: NDArray[Any], radius: NDArray[Any], each: Any = np.asarray
    ) -> NDArray[np.float64]:
        """`|I₀|² + 2 |I₁|² + |I₂|²`, for unpolarised light, at each depth and each distance from the axis.

        `each` is applied to one plane after another.
        """
        k = 2 * math.pi * self.index / wavelength
        widest = math.asin(self.aperture / self.index)
        extent = np.abs(z).max() + radius.max() + self.source_depth * (self.index != self.sample_index)
        if extent > _MAX_WAVELENGTHS * wavelength:
            raise ValueError("voxel_size, shape and depth span thousands of wavelengths: pass all lengths in one unit")
        nodes, weights = scipy.special.roots_legendre(_LEAST_NODES + math.ceil(k * extent * widest / 2))
        ratio = self.sample_index / self.index
        # Beyond the critical angle the cosine is imaginary: only a source near the glass sends light there.
        edges = np.unique([0, math.asin(min(self.aperture, self.sample_index) / self.index), widest])
        angle = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        weights = np.outer(np.diff(edges), weights).ravel()
        cos, sin = np.cos(angle), np.sin(angle)
        within = np.emath.sqrt(1 - (sin / ratio) ** 2)  # the cosine in the sample
        across, along = 2 * cos / (cos + ratio * within), 2 * cos / (ratio * cos + within)
        pupil = weights * np.sqrt(cos) * sin * np.exp(1j * k * self.source_depth * ratio * within)
        factors = [(1, across + along * within), (2, along * sin / ratio), (1, across - along * within)]
        # Plane 0 is the brightest, which mismatch moves from the source's own depth.
        focus = self.source_depth
        if ratio != 1:
            trials = self.source_depth / ratio * _FOCUS_TRIALS
            focus = trials[np.abs(np.exp(-1j * k * trials[:, None] * cos) @ (pupil * factors[0][1])).argmax()]
        spacing = self.airy_radius(wavelength) / _RADII
        table = np.arange(0, radius.max() + 2 * spacing, spacing)
        defocus = np.exp(-1j * k * (focus + z[:, None]) * cos) * pupil
        light = sum(
            share * np.abs(defocus * factor @ scipy.special.jv(order, k * sin[:, None] * table)) ** 2
            for order, (share, factor) in enumerate(factors)
        )
        return np.array([each(np.interp(radius, table, plane)) for plane in np.asarray(light)])


class _Voxels:
    """A stack's depths, and its planes sampled more finely than its pixels."""

    def __init__(self, size: Any, shape: Shape, reach: tuple[float, float], airy_radius: float) -> None:
        sizes = [check.number(length, "voxel_size") for length in size] if np.iterable(size) else []
        if len(sizes) not in (2, 3):
            raise ValueError(
                f"voxel_size={size!r} is not 2 or 3 lengths: pass (z, y, x), or (y, x) for the plane of focus"
            )
        self._is_flat = len(sizes) == 2
        reaches = (reach[1] if self._is_flat else reach[0], reach[1], reach[1])[-len(sizes) :]
        *z, rows, columns = offsets(shape, [length / step for length, step in zip(reaches, sizes, strict=True)])
        self.z = sizes[0] * z[0].ravel() if z else np.zeros(1)
        across = rows, columns
        sizes = [0, *sizes[-2:]]
        self._fine = [math.ceil(_SAMPLES_PER_AIRY_RADIUS * step / airy_radius) | 1 for step in sizes[1:]]
        plane = math.prod(axis.size * n for axis, n in zip(across, self._fine, strict=True))
        if self.z.size * plane > _MAX_SAMPLES * (_IN_TURN if plane < _MAX_SAMPLES / _IN_TURN else 1):
            raise ValueError(
                "voxel_size and shape need too many samples: pass all lengths in one unit, or a smaller shape"
            )
        rows, columns = (
            step * (axis.reshape(-1, 1) + (np.arange(n) - n // 2) / n).ravel()
            for axis, n, step in zip(across, self._fine, sizes[1:], strict=True)
        )
        self.radius = np.hypot(rows[:, None], columns)

    def binned(self, plane: NDArray[np.float64]) -> Psf:
        return plane.reshape(-1, self._fine[0], plane.shape[1] // self._fine[1], self._fine[1]).sum(axis=(1, 3))

    def psf(self, planes: Any) -> Psf:
        return (planes / np.sum(planes))[0 if self._is_flat else ...]


def _by_depth(model: Callable[..., Psf], given: dict[str, Any]) -> PsfGrid:
    """The focus moves through the sample by the stage's step times the ratio of the indices."""
    depths = np.array([check.number(one, "depth", closed=True) for one in np.ravel(given["depth"]).tolist()])
    if not depths.size or (np.diff(depths) <= 0).any() or np.size(given["voxel_size"]) != 3:
        raise ValueError("depth is a list, which is for a stack: pass increasing depths, and a voxel_size (z, y, x)")
    psfs = [model(**{**given, "depth": depth}) for depth in depths.tolist()]
    step = given["voxel_size"][0] * (given["sample_index"] or given["index"]) / given["index"]
    return grid(psfs, (depths - depths[0]) / step)


def widefield(
    aperture: float,
    wavelength: float,
    voxel_size: Sequence[float],
    shape: Shape = None,
    *,
    index: float = 1.515,
    sample_index: float | None = None,
    depth: float | Sequence[float] = 0.0,
) -> Any:
    """Compute the PSF of a widefield fluorescence microscope.

    Parameters
    ----------
    aperture
        The numerical aperture of the objective.
    wavelength
        The wavelength of the emitted light, in vacuum.
    voxel_size
        The size of a voxel as `(z, y, x)`, in the same unit as the wavelength. Pass `(y, x)` to get only the focal
        plane.
    shape
        The shape of the PSF. By default it holds the cone of light out to five depths of focus. To remove the
        out-of-focus haze from a stack, pass twice the stack's depth and about its width.
    index
        The refractive index of the immersion medium.
    sample_index, depth
        The refractive index of the sample, if it differs from `index`, and the distance of the source from the cover
        slip. Later planes lie deeper in the sample. A list of depths gives a `grid` that varies with depth, for a stack
        whose first plane lies at the first of those depths.
    """
    if np.ndim(depth):
        return _by_depth(widefield, locals())
    lens = _Objective.checked(aperture, index, sample_index, depth)
    wavelength = check.number(wavelength, "wavelength")
    reach = _WIDEFIELD_DEPTH * lens.depth(wavelength)
    radius = lens.airy_radius(wavelength)
    voxels = _Voxels(voxel_size, shape, (reach, _WIDTH * radius + reach * lens.aperture / lens.index), radius)
    return voxels.psf(lens.intensity(wavelength, voxels.z, voxels.radius, voxels.binned))


def light_sheet(
    aperture: float,
    wavelength: float,
    voxel_size: Sequence[float],
    shape: Shape = None,
    *,
    thickness: float,
    index: float = 1.33,
    sample_index: float | None = None,
    depth: float | Sequence[float] = 0.0,
) -> Any:
    """Compute the PSF of a light-sheet microscope.

    It is the PSF of the detection objective, multiplied by a Gaussian sheet in the focal plane. `thickness` is the
    sheet's FWHM, in the same unit as the wavelength. The other arguments are those of `widefield`.
    """
    if np.ndim(depth):
        return _by_depth(light_sheet, locals())
    lens = _Objective.checked(aperture, index, sample_index, depth)
    wavelength = check.number(wavelength, "wavelength")
    thickness = check.number(thickness, "thickness")
    radius = lens.airy_radius(wavelength)
    reaches = _SHEET_DEPTH * thickness, _SHEET_WIDTH * radius + thickness * lens.aperture / lens.index
    voxels = _Voxels(voxel_size, shape, reaches, radius)
    sheet = 0.5 ** ((2 * voxels.z / thickness) ** 2)
    return voxels.psf(lens.intensity(wavelength, voxels.z, voxels.radius, voxels.binned) * sheet[:, None, None])


def confocal(
    aperture: float,
    wavelength: float,
    voxel_size: Sequence[float],
    shape: Shape = None,
    *,
    index: float = 1.515,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float | Sequence[float] = 0.0,
) -> Any:
    """Compute the PSF of a confocal microscope.

    It is the excitation PSF, multiplied by the emission that passes the pinhole. `excitation` is the laser's
    wavelength, which by default is 0.93 times that of the emission. `pinhole` is the pinhole's diameter in Airy units.
    The other arguments are those of `widefield`.
    """
    if np.ndim(depth):
        return _by_depth(confocal, locals())
    lens = _Objective.checked(aperture, index, sample_index, depth)
    wavelength = check.number(wavelength, "wavelength")
    excitation = _STOKES * wavelength if excitation is None else check.number(excitation, "excitation")
    radius = lens.airy_radius(wavelength)
    pinhole = check.number(pinhole, "pinhole", 0, _WIDEST_PINHOLE, closed=True)
    voxels = _Voxels(voxel_size, shape, (_SCANNED_DEPTH * lens.depth(wavelength), (_WIDTH + pinhole) * radius), radius)
    # For each distance from the axis, the emission on rings, times the arc of each that lies within the pinhole.
    farthest = voxels.radius.max() + radius
    table = np.linspace(1e-9 * radius, farthest, 2 + math.ceil(_PINHOLE_RADII * farthest / radius))
    # An Airy unit is the objective's, in any sample.
    hole = max(pinhole, _NARROWEST_PINHOLE) * _AIRY * wavelength / lens.aperture
    count = _LEAST_RINGS + math.ceil(_RINGS_FOR_A_UNIT * pinhole)
    inner, outer = np.maximum(table - hole, 0)[:, None], (table + hole)[:, None]
    rings = inner + (outer - inner) * (np.arange(count) + 0.5) / count
    arcs = rings * np.arccos(np.clip((rings**2 + table[:, None] ** 2 - hole**2) / (2 * rings * table[:, None]), -1, 1))
    passed = (lens.intensity(wavelength, voxels.z, rings) * arcs * (outer - inner)).sum(axis=2)
    detected = np.array([np.interp(voxels.radius, table, plane) for plane in passed])
    return voxels.psf(np.array([*map(voxels.binned, lens.intensity(excitation, voxels.z, voxels.radius) * detected)]))


def two_photon(
    aperture: float,
    excitation: float,
    voxel_size: Sequence[float],
    shape: Shape = None,
    *,
    index: float = 1.33,
    sample_index: float | None = None,
    depth: float | Sequence[float] = 0.0,
) -> Any:
    """Compute the PSF of a two-photon microscope.

    It is the square of the excitation PSF, because all the emission is detected. `excitation` is the laser's
    wavelength. The other arguments are those of `widefield`.
    """
    if np.ndim(depth):
        return _by_depth(two_photon, locals())
    lens = _Objective.checked(aperture, index, sample_index, depth)
    excitation = check.number(excitation, "excitation")
    radius = lens.airy_radius(excitation)
    voxels = _Voxels(voxel_size, shape, (_SCANNED_DEPTH * lens.depth(excitation), _WIDTH * radius), radius)
    return voxels.psf(lens.intensity(excitation, voxels.z, voxels.radius, lambda plane: voxels.binned(plane**2)))
