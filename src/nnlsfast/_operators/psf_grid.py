"""PSFs at the nodes of a grid over the frame."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class PsfGrid:
    """What `psf.grid` makes. Between the nodes the PSF is interpolated linearly, and beyond them it is constant."""

    psfs: Array
    """With a leading axis for each axis of a PSF, of length 1 where the PSF does not vary."""
    positions: tuple[Array | None, ...]
    """Those of the nodes along each axis, in pixels; None for the centres of equal cells."""
    _is_guessed: bool = False  # four axes can be a grid of images, or a row of volumes

    @property
    def ndim(self) -> int:
        """Of one PSF."""
        return self.psfs.ndim // 2

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one PSF."""
        return self.psfs.shape[self.ndim :]

    def __repr__(self) -> str:
        return f"a grid of {'x'.join(map(str, self.psfs.shape[: self.ndim]))} PSFs of shape {self.shape}"


def with_axes(grid: PsfGrid, axes: int) -> PsfGrid:
    """The other reading of four axes, if that is the one which has so many."""
    if not grid._is_guessed or axes == grid.ndim or axes not in (2, 3):
        return grid
    return PsfGrid(grid.psfs[:, None, None] if axes == 3 else grid.psfs[:, 0, 0], (None,) * axes)


def each(grid: PsfGrid) -> Array:
    return grid.psfs.reshape(-1, *grid.shape)


def mapped(grid: PsfGrid, function: Callable[[Array], Array]) -> PsfGrid:
    psfs = np.array(alike([function(one) for one in each(grid)]))
    return dataclasses.replace(grid, psfs=psfs.reshape(grid.psfs.shape[: grid.ndim] + psfs.shape[1:]))


def alike(psfs: Sequence[Array]) -> list[Array]:
    """Padded to one shape, each with its centre at `shape // 2`."""
    return [padded(one, tuple(np.max([other.shape for other in psfs], axis=0))) for one in psfs]


def padded(psf: Array, shape: tuple[int, ...]) -> Array:
    if psf.shape == shape:
        return psf
    return np.pad(psf, [(n // 2 - k // 2, n - n // 2 - (k - k // 2)) for n, k in zip(shape, psf.shape, strict=True)])


def placed(grid: PsfGrid, shape: tuple[int, ...]) -> PsfGrid:
    """With positions in a frame of that shape, and one node along any axis on which all PSFs are equal."""
    if len(shape) != grid.ndim:
        raise ValueError(f"psf is {grid} but the image has shape {shape}: give both the same number of axes")
    psfs = grid.psfs
    positions = []
    for axis, (given, n) in enumerate(zip(grid.positions, shape, strict=True)):
        count = psfs.shape[axis]
        if given is None and count > n:
            raise ValueError(f"psf is {grid}, with more nodes than the image of shape {shape} has pixels: pass fewer")
        if (psfs == (first := psfs.take([0], axis))).all():
            psfs = first
            given = None
            count = 1
        positions.append((np.arange(count) + 0.5) * n / count - 0.5 if given is None else given)
    return PsfGrid(psfs, tuple(positions))


def shares(nodes: Any, places: Any) -> Array:
    """The weight of each node at each place."""
    return np.array([np.interp(places, nodes, unit) for unit in np.eye(len(nodes))])


def seen_from(grid: PsfGrid, corner: Any, steps: Sequence[float] | None = None) -> PsfGrid:
    """With positions that count from a corner, in pixels or in `steps` of them."""
    axes: Any = zip(grid.positions, corner, steps or [1] * grid.ndim, strict=True)
    return PsfGrid(grid.psfs, tuple((one - start) / step for one, start, step in axes))


def mean_of(psf: Any) -> NDArray[np.float64]:
    """Of the PSFs of a grid, or the PSF itself."""
    return np.asarray(each(psf).mean(axis=0) if isinstance(psf, PsfGrid) else psf, float)
