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
from nnlsfast.psf._models import Psf, Shape
from nnlsfast.psf._stars import StarImage, built

_MARGIN = 3.0  # in the FWHM: the room that a source at the rim of a cell needs around it
_ENOUGH = 5  # sources in a cell
_WITNESSES = 3  # sources that can show each other to be points
_HOLLOW = 0.93  # of a stack's peak: a PSF is brightest at its centre, but a resolved bead need not be
_BALL_SAMPLES = 5  # along each axis of a pixel, whose share inside the bead they count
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

    The stars are the smallest objects of which many share a size. The brightest are stacked, each centred to a fraction
    of a pixel. They and their neighbours are then fitted with that PSF, and stacked again, on a finer grid if they are
    undersampled. A source is not used if it is saturated, cut by the border, or unlike the others. Where the wings are
    as faint as the noise, they are averaged over rings. If the sources are too faint, or do not share one shape, the
    error says so.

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
    images = image if is_list else [image]
    count = check.integer(count, "count", 1)
    if grid is not None:
        found = _over_cells(images, grid, shape, count, bead)
        return found if full_output else found[0]
    axes = np.ndim(images[0])
    diameters = None if bead is None else np.array([check.number(d, "bead") for d in np.ravel(bead).tolist()])
    if any(np.ndim(one) != axes for one in images) or (diameters is not None and len(diameters) not in (1, axes)):
        raise ValueError("image and bead must agree in their number of axes: pass one diameter, or one for each axis")
    diameters = None if diameters is None else np.broadcast_to(diameters, axes)
    fields = [StarImage(one) for one in images]
    lengths = None if shape is None else _checked(shape, np.min([one.shape for one in fields], axis=0))
    psf, sources = built(fields, count, lengths)
    psf = _cropped(psf.reshape(psf.shape[-axes:]), lengths)
    if axes == 3 and bead is None and psf[tuple(np.array(psf.shape) // 2)] < _HOLLOW * psf.max():
        warn(
            "image contains an object that is larger than a point, so the PSF will be too wide: "
            f"pass its diameter as {option('bead', '--bead')}"
        )
    if axes < 3 and len(sources) < _WITNESSES:
        warn(
            f"the PSF rests on only {len(sources)} of image's objects, too few to check against each other: "
            "make sure that they are stars or beads, or pass more images"
        )
    psf = psf if diameters is None else _without_bead(psf, diameters)
    used = [(k, tuple(centre[-axes:].tolist())) for k, centre in sources]
    return (psf, Details(used, tuple(_full_width(psf, axis) for axis in range(axes)))) if full_output else psf


def _cropped(psf: Psf, lengths: tuple[int, ...] | None) -> Psf:
    """To those lengths, or else to its light, with a sum of 1."""
    centre = np.array(psf.shape) // 2
    shape = 2 * np.abs(np.argwhere(psf) - centre).max(axis=0) + 1 if lengths is None else np.array(lengths)
    psf = psf[tuple(map(slice, centre - shape // 2, centre - shape // 2 + shape))]
    return psf / psf.sum()


def _full_width(psf: Psf, axis: int) -> float:
    """At half maximum, between the outermost such points of its projection."""
    line = np.pad(np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(axis=1), 1)
    first, last = np.flatnonzero(line > (half := line.max() / 2))[[0, -1]]
    before, after = ((line[k] - half) / (line[k] - line[k + step]) for k, step in ((first, -1), (last, 1)))
    return float(last - first + before + after)


def _over_cells(images: list[Any], cells: Any, shape: Shape, count: int, bead: Any) -> tuple[PsfGrid, Details]:
    frame = np.array(np.shape(images[0]))
    counts = np.array(check.shape(cells if np.iterable(cells) else (cells,) * len(frame), "grid"))
    if len(counts) != len(frame) or (counts > frame).any() or len({np.shape(one) for one in images}) > 1:
        raise ValueError(
            f"grid={cells} does not suit image of shape {tuple(frame.tolist())}: pass a number of cells for each axis, "
            "and images of one shape"
        )
    whole, details = measure(images if len(images) > 1 else images[0], shape, count=count, bead=bead, full_output=True)
    size = frame / counts
    used = {}
    room = np.multiply(_MARGIN, details.fwhm)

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


def _checked(shape: Shape, limits: NDArray[Any]) -> tuple[int, ...]:
    lengths = check.shape(shape if np.iterable(shape) else (shape,) * len(limits), "shape")
    if len(lengths) != len(limits) or min(lengths) < 3 or (lengths > 2 * limits).any():
        raise ValueError(
            f"shape={shape} does not suit image of shape {tuple(limits.tolist())}: "
            "pass a length for each axis, from 3 up to twice the image's"
        )
    return lengths


def _without_bead(psf: Psf, diameters: NDArray[Any]) -> Psf:
    """Richardson-Lucy against a solid ball."""
    fine = np.meshgrid(
        *(
            (np.arange(_BALL_SAMPLES * n) - _BALL_SAMPLES * n // 2) / _BALL_SAMPLES
            for n in 2 * np.ceil(diameters / 2).astype(int) + 1
        ),
        indexing="ij",
        sparse=True,
    )
    ball = sum((2 * axis / d) ** 2 for axis, d in zip(fine, diameters, strict=True)) <= 1
    blocks = [k for n in np.shape(ball) for k in (n // _BALL_SAMPLES, _BALL_SAMPLES)]
    ball = np.reshape(ball, blocks).sum(axis=tuple(range(1, 2 * psf.ndim, 2)))

    def blurred(light: Psf) -> Psf:
        return np.maximum(scipy.signal.fftconvolve(light, ball / ball.sum(), "same"), 1e-12 * light.max())

    sharp = psf.copy()
    for _ in range(_BEAD_ITERATIONS):
        sharp *= blurred(psf / blurred(sharp))
    return sharp / sharp.sum()
