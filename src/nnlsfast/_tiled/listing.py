"""The point sources of a tiled run: what each tile lists, and the one table that is made of those lists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._sources import catalogue
from nnlsfast._stored import stores
from nnlsfast._util.windows import Window

_MARGIN = 0.25  # pixels, by which two tiles may differ on a position, so that both list a source on their seam


def of_tile(table: NDArray[Any], frame: int, window: Window, tile: Window) -> NDArray[Any]:
    """From the table of the window around the tile, with positions in the frame."""
    table = table.copy()
    is_own = np.ones(len(table), bool)
    table["frame"] = frame
    for name, around, own in zip("xyz", window[::-1], tile[::-1], strict=False):
        table[name] += around.start
        is_own &= (table[name] > own.start - 0.5 - _MARGIN) & (table[name] < own.stop - 0.5 + _MARGIN)
    return table[is_own]


def merged(tiles: Sequence[Sequence[Any]], axes: int, are_given: bool) -> NDArray[Any]:
    """From the rows of each tile. Sources whose places were given have their ids already."""
    dtype = catalogue.empty(axes).dtype
    table = np.array([tuple(stores.source_row(row, len(dtype.descr))) for rows in tiles for row in rows], dtype)
    if are_given:
        return table[np.unique(np.c_[table["frame"], table["id"]], axis=0, return_index=True)[1]]
    owners = np.repeat(np.arange(len(tiles)), list(map(len, tiles)))
    pairs = scipy.spatial.cKDTree(np.c_[table["frame"], catalogue.places_of(table)]).query_pairs(2 * _MARGIN)
    table = np.delete(table, [second for first, second in pairs if owners[first] != owners[second]])
    table = np.sort(table, order=["frame", *"zyx"[-axes:]])
    table["id"] = np.arange(len(table))
    return table
