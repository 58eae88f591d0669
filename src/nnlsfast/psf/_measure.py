"""A PSF from the stars or beads in images."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._util import checks as check
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn
from nnlsfast.psf._models import Psf, Shape, offsets
from nnlsfast.psf._sources import StarImage, odd, widths

# In full widths at half maximum: the windows in which a source must be alone, and the default shapes.
_ALONE, _ENOUGH = (6.0, 4.0, 2.0), 5
_WINGS, _CONE, _DEPTH = 12.0, 40.0, 16.0
_MAX_VALUES = 2**26  # of all the cut-outs
_CLEAR = 5.0  # standard deviations above which a pixel keeps its own value
_BEAD_ITERATIONS = 10  # more would sharpen the noise


class Details(NamedTuple):
    """The `sources` used, each as the number of its image and its centre, and the PSF's `fwhm` along each axis."""

    sources: list[tuple[int, tuple[float, ...]]]
    fwhm: tuple[float, ...]


def measure(
    image: Any,
    shape: Shape = None,
    *,
    count: int = 50,
    bead: float | Sequence[float] | None = None,
    grid: int | Sequence[int] | None = None,
    full_output: bool = False,
) -> Any:
    """Measure a PSF from the stars or beads in an image.

    The PSF is the median of the brightest isolated point sources, each centred to a fraction of a pixel. A source is
    not used if it is saturated, cut by the border, close to a missing pixel, or wider than the others. Where the wings
    are as faint as the noise, they are averaged over rings.

    Parameters
    ----------
    image
        An image of stars or a stack of beads, or a list of such arrays. NaN marks missing pixels.
    shape
        The shape of the PSF. By default it extends as far as its light can be detected.
    count
        The maximum number of sources to use from each image.
    bead
        The diameter of the beads in pixels, or one diameter for each axis. The blur that their size adds is removed.
    grid
        The number of cells along each axis. The result is then a `grid` with a PSF for each cell. A cell with fewer
        than five sources is widened until it has five, and wings that are lost in its noise are taken from the whole
        image.
    full_output
        Whether to return `details` as well, with the `sources` that were used and the PSF's `fwhm` in pixels.
    """
    is_list = isinstance(image, list | tuple) and all(getattr(one, "ndim", 0) > 1 for one in image) and len(image) > 0
    images, count = image if is_list else [image], check.integer(count, "count", 1)
    if grid is not None:
        found = _over_cells(images, grid, shape, count, bead)
        return found if full_output else found[0]
    axes = np.ndim(images[0])
    diameters = None if bead is None else np.array([check.number(d, "bead") for d in np.ravel(bead).tolist()])
    if any(np.ndim(one) != axes for one in images) or (diameters is not None and len(diameters) not in (1, axes)):
        raise ValueError("image and bead must agree in their number of axes: pass one diameter, or one for each axis")
    diameters = None if diameters is None else np.broadcast_to(diameters, axes)
    fields = [StarImage(one, count, diameters) for one in images]
    limits = np.min([field.light.shape for field in fields], axis=0)
    sources, typical = _sources(fields, limits, count)
    if not sources and bead is None:  # a resolved bead has several peaks
        fields = [StarImage(one, 1, typical) for one in images]
        if sum(len(field.points) for field in fields) == len(fields):
            sources, typical = _sources(fields, limits, 1)
        if sources:
            warn(
                "image contains an object that is larger than a point, so the PSF will be too wide: "
                f"pass its diameter as {option('bead', '--bead')}"
            )
    if not sources:
        raise ValueError("image has no isolated, unsaturated point source: use a model such as moffat or widefield")

    extent = [_DEPTH, _CONE, _CONE] if axes == 3 else _WINGS
    lengths = odd(np.multiply(extent, typical), limits - 1) if shape is None else _checked(shape, limits)
    sources = sources[: max(_MAX_VALUES // int(np.prod(lengths)), 1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of pixels that no source covers
        psf = _combined([fields[k].cut_out(centre, lengths) for k, centre in sources], typical)
    if shape is None:
        lit = [
            np.abs(np.flatnonzero(psf.any(axis=tuple({*range(axes)} - {k}))) - n // 2).max()
            for k, n in enumerate(lengths)
        ]
        psf = psf[tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(lengths, lit, strict=True))]
    psf = psf / psf.sum() if diameters is None else _without_bead(psf / psf.sum(), diameters)
    used = [(k, tuple(centre.tolist())) for k, centre in sources]
    return (psf, Details(used, tuple(widths(psf, np.array(psf.shape) // 2)))) if full_output else psf


def _over_cells(images: list[Any], cells: Any, shape: Shape, count: int, bead: Any) -> tuple[PsfGrid, Details]:
    frame = np.array(np.shape(images[0]))
    counts = np.array(check.shape(cells if np.iterable(cells) else (cells,) * len(frame), "grid"))
    if len(counts) != len(frame) or (counts > frame).any() or len({np.shape(one) for one in images}) > 1:
        raise ValueError(
            f"grid={cells} does not suit image of shape {tuple(frame.tolist())}: pass a number of cells for each axis, "
            "and images of one shape"
        )
    whole, details = measure(images if len(images) > 1 else images[0], shape, count=count, bead=bead, full_output=True)
    size, used = frame / counts, {}
    room = np.multiply(_ALONE[0] / 2, details.fwhm)  # a source at the rim of a cell needs that much around it

    def in_cell(cell: Any) -> Psf:
        for widening in range(4 * counts.max()):
            low = np.maximum((cell - widening / 4) * size - room, 0).astype(int)
            high = np.minimum((cell + 1 + widening / 4) * size + room, frame).astype(int)
            if (high - low == frame).all():
                break
            parts = [np.asanyarray(one)[tuple(map(slice, low, high))] for one in images]
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):  # it has too few sources
                own, found = measure(
                    parts if len(parts) > 1 else parts[0], whole.shape, count=count, bead=bead, full_output=True
                )
                if len(found.sources) >= min(_ENOUGH, count):
                    for k, centre in found.sources:
                        used[k, *np.rint(low + centre).tolist()] = k, tuple((low + centre).tolist())
                    return np.where(own > 0, own * whole[own > 0].sum(), whole)
        return whole

    psfs = np.reshape([in_cell(np.array(cell)) for cell in np.ndindex(*counts)], (*counts, *whole.shape))
    return PsfGrid(psfs, (None,) * len(frame)), Details(list(used.values()) or details.sources, details.fwhm)


def _sources(fields: list[StarImage], limits: NDArray[Any], count: int) -> tuple[list[tuple[int, Any]], NDArray[Any]]:
    """With their typical widths. A crowded field leaves room for less."""
    typical = np.median([field.typical for field in fields if len(field.points)] or [fields[0].typical], axis=0)
    for extent in _ALONE:
        window = odd(extent * typical, limits // 2)
        found = [(k, centre) for k, field in enumerate(fields) for centre in field.sources(window, count)]
        if len(found) >= min(_ENOUGH, count, sum(len(field.points) for field in fields)) or (
            found and extent < _ALONE[0]
        ):
            break
    return found, typical


def _checked(shape: Shape, limits: NDArray[Any]) -> tuple[int, ...]:
    lengths = check.shape(shape if np.iterable(shape) else (shape,) * len(limits), "shape")
    if len(lengths) != len(limits) or min(lengths) < 3 or (lengths > 2 * limits).any():
        raise ValueError(
            f"shape={shape} does not suit image of shape {tuple(limits.tolist())}: "
            "pass a length for each axis, from 3 up to twice the image's"
        )
    return lengths


def _combined(cuts: list[Psf], typical: NDArray[Any]) -> Psf:
    """Each over its own sky, which is the outer part of its plane of focus, and in units of its core."""
    shape = cuts[0].shape
    grid = offsets(shape, shape)
    core = sum((axis / width) ** 2 for axis, width in zip(grid, typical, strict=True)) <= 0.5
    scales = typical[-2:].min() / typical[-2:] if len(shape) == 3 else np.ones(2)
    radius = np.sqrt(sum((axis * scale) ** 2 for axis, scale in zip(grid[-2:], scales, strict=False)))
    rings = np.rint(radius).astype(int).reshape(shape[-2:])
    focus = (shape[0] // 2,) * (len(shape) == 3)
    scaled = []
    for cut in cuts:
        seen = ~np.isnan(cut[focus])
        cut = cut - np.median(cut[focus][seen & (rings >= np.percentile(rings[seen], 60))])
        scaled.append(cut / np.nanmean(cut[core]))
    psf = np.nanmedian(scaled, axis=0)

    planes = psf.reshape(-1, *rings.shape)
    profiles = np.array([np.nanmedian(planes[:, rings == r], axis=1) for r in range(rings.max() + 1)]).T
    noise = 1.4826 * np.nanmedian(np.abs(planes - profiles[:, rings]))
    # Clipping alone would leave the upper half of the noise as a pedestal, so the wings end where they are lost in it.
    errors, profiles = noise / np.sqrt(np.maximum(np.bincount(rings.ravel()), 1)), np.nan_to_num(profiles)
    lit, _ = scipy.ndimage.label(scipy.ndimage.uniform_filter(profiles, 3) > 2 * errors)
    wings = np.where((lit == lit[len(lit) // 2, 0]) & (lit > 0), np.maximum(profiles, 0), 0)[:, rings].reshape(shape)
    islands, _ = scipy.ndimage.label(scipy.ndimage.uniform_filter(np.nan_to_num(psf), 3) > _CLEAR * noise)
    is_clear = (islands == islands[tuple(np.array(shape) // 2)]) & (islands > 0) & ~np.isnan(psf)
    return np.where(is_clear | core, np.maximum(np.nan_to_num(psf), 0), wings)


def _without_bead(psf: Psf, diameters: NDArray[Any]) -> Psf:
    """Richardson-Lucy against a solid ball."""
    fine = np.meshgrid(
        *((np.arange(5 * n) - (5 * n) // 2) / 5 for n in odd(diameters, diameters + 3)), indexing="ij", sparse=True
    )
    ball = sum((2 * axis / d) ** 2 for axis, d in zip(fine, diameters, strict=True)) <= 1
    ball = np.reshape(ball, [k for n in np.shape(ball) for k in (n // 5, 5)]).sum(axis=tuple(range(1, 2 * psf.ndim, 2)))

    def blurred(light: Psf) -> Psf:
        return np.maximum(scipy.signal.fftconvolve(light, ball / ball.sum(), "same"), 1e-12 * light.max())

    sharp, seen = psf.copy(), blurred(np.ones(psf.shape))
    for _ in range(_BEAD_ITERATIONS):
        sharp *= blurred(psf / blurred(sharp)) / seen
    return sharp / sharp.sum()
