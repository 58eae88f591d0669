"""Search every frame in one standard orientation.

In a crowded field, rounding can decide how a blend is split. It depends on the order of the axes, so a flipped or
transposed frame would otherwise get a slightly different list.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import CleanPsf, Refinement, Samples
from nnlsfast._operators.psf_grid import PsfGrid
from nnlsfast._util.memo import once_per_array
from nnlsfast._util.symmetry import Turn, even_starts, standard_orientation

Array = NDArray[Any]

_SAMPLES = 2**10  # pixels, which decide the orientation


def turn_for(data: Array, usable: Array | None) -> Turn:
    """From a sample of the pixels that are `usable`, which is None if all are."""
    side = _SAMPLES ** (1 / data.ndim)
    samples = np.ix_(*(even_starts(n, 1, min(side / n, 1)) for n in data.shape))
    turn = standard_orientation(np.where(usable is None or usable[samples], data[samples], 0.0), data.ndim)
    # A long axis and a short one can have equally many samples, and the rows should be the long ones.
    return turn if len(set(data.shape[-2:])) == 1 else Turn(turn.flips, data.shape[-2] > data.shape[-1])


def turned_places(turn: Turn, places: Array, shape: Sequence[int]) -> Array:
    """In a frame of that `shape` before the turn."""
    places = places.copy()
    for axis in turn.flips:
        places[:, axis] = shape[axis] - 1 - places[:, axis]
    return places[:, turn.of_axes(range(places.shape[1]))]


def turn_table(turn: Turn, table: Array, shape: Sequence[int]) -> None:
    """As `turned_places`, for the columns of a catalogue."""
    for axis in turn.flips:
        table["zyx"[axis]] = shape[axis] - 1 - table["zyx"[axis]]
    for x, y in (("x", "y"), ("x_error", "y_error")) if turn.is_swapped else ():
        table[x], table[y] = table[y].copy(), table[x].copy()


def turned_refinement(turn: Turn, refinement: Refinement) -> Refinement:
    widths, change, steps = refinement
    return Refinement(turn.of_axes(widths), None if change is None else turn(change), turn.of_axes(steps))


def turned_psf(turn: Turn, psf: CleanPsf, corner: Sequence[int], shape: Sequence[int]) -> CleanPsf:
    """For a window of that `shape` at that `corner`, from which the nodes of a grid then count."""
    grid = samples = None
    if psf.grid:
        lines: list[Any] = list(psf_grid.seen_from(psf.grid, corner).positions)
        for axis in turn.flips:
            lines[axis] = shape[axis] - 1 - np.flip(lines[axis])
        psfs = _turned_nodes(turn, psf_grid.each(psf.grid), psf.grid)
        grid = PsfGrid(psfs.reshape(*turn.of_axes([len(one) for one in lines]), *psfs.shape[1:]), turn.of_axes(lines))
    if psf.samples:
        values, ratios, shift = psf.samples
        shift = tuple(-one if axis in turn.flips else one for axis, one in enumerate(shift, -len(shift)))
        samples = Samples(_turned_nodes(turn, values, psf.grid), turn.of_axes(ratios), turn.of_axes(shift))
    return CleanPsf(_turned_kernel(psf.values, turn), psf.pedestal, grid, samples)


def _turned_nodes(turn: Turn, psfs: Array, grid: PsfGrid | None) -> Array:
    """The PSFs along a first axis are those of the `grid`'s nodes."""
    order = turn(np.arange(len(psfs)).reshape(grid.psfs.shape[: grid.ndim])).ravel() if grid else [0]
    return np.array([_turned_kernel(psfs[k], turn) for k in order])


@once_per_array
def _turned_kernel(psf: Array, turn: Turn) -> Array:
    """Its lengths are made odd, so that a flip leaves its centre in place."""
    values = turn(psf_grid.padded(psf, tuple(n | 1 for n in psf.shape))).copy()
    values.flags.writeable = False
    return values
