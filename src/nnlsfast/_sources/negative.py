"""Find sources of negative flux, as a difference image has. No scene can hold them, so they are only listed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._sources.field import SourceList
from nnlsfast._sources.search import Known, Search
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View

Array = NDArray[Any]

_DEEP = 7.0  # standard deviations: noise makes no such dip in any frame, so most frames need no second search


def negative_sources(
    search: Search, views: Sequence[View], radius: Array, threshold: float
) -> tuple[SourceList, Array] | None:
    """The candidates in the negative of what a `search` has left, and which of them are admitted.

    A dark spot in a bright object is no source, so one must reach below the level of no light at all.
    """
    if not views[0].has_negative() or not views[0].is_negative(search.dips(_DEEP)).any():
        return None
    negated = [view.negated() for view in views]
    again = Search(negated, radius, Known(search.refinement))
    if not again.run():
        return None
    pixels = np.stack(pixels_of(again.field.rows["place"], views[0].shape), axis=1)
    return again.field, again.field.admitted(threshold) & views[0].is_negative(pixels)
