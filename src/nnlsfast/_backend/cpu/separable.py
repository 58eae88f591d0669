"""Linear maps that act on each axis of an array in turn, on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._runtime.patterns import INT, SPARSE, takes
from nnlsfast._runtime.sums import filter_row
from nnlsfast._runtime.threads import parallel

Array = NDArray[Any]


@takes("real[3]", "real[2]", SPARSE, INT)
@parallel
def _multiply(task: int, thread: int, job: Any) -> None:
    """Along the middle axis of `out`. The matrix gives each column as the place where it starts in a group.

    With an `advance`, the matrix has one row, which moves on by so many places for each row of the result.
    """
    out, values, (starts, columns, weights), advance = job
    for group in range(len(out)):
        for row in range(out.shape[1]):
            source = values[group, row * advance :]
            own = 0 if advance else row
            first, stop = starts[own], starts[own + 1]
            if out.shape[2] > 1:
                filter_row(out[group, row], source, columns[first:stop], weights[first:stop], False)
                continue
            total = type(weights[0])(0)
            for k in range(first, stop):
                total += weights[k] * source[columns[k]]
            out[group, row, 0] = total


def _along(axis: int, values: Array, rows: int, matrix: tuple[Array, Array, Array], advance: int = 0) -> Array:
    values = np.require(values, np.float32 if np.can_cast(values.dtype, np.float32) else np.float64, ["C", "A"])
    before, (given, *after) = values.shape[:axis], values.shape[axis:]
    groups, length = math.prod(before), math.prod(after)
    starts, columns, weights = matrix
    in_places = starts.astype(np.int64), columns * np.int64(length), weights.astype(values.dtype)
    out = np.empty((groups, rows, length), values.dtype)
    _multiply(1, False, 1, (out, values.reshape(groups, given * length), in_places, advance * length))
    return out.reshape(*before, rows, *after)


def along_axes(matrices: Sequence[Any], values: Array) -> Array:
    """Multiply each axis by its CSR matrix. The last is the slowest, so it gets the smallest array."""
    is_enlarged = any(rows > columns for rows, columns in (matrix.shape for matrix in matrices))
    for axis, matrix in list(enumerate(matrices))[:: -1 if is_enlarged else 1]:
        values = _along(axis, values, matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data))
    return values


def filtered(values: Array, taps: Any, axes: Sequence[int], spacing: int, stride: int) -> Array:
    """At every `stride`-th place where the `taps`, which lie `spacing` apart, fit. A tap of 0 spreads no NaN."""
    used = np.flatnonzero(taps)
    row = np.array([0, len(used)]), spacing * used, np.take(taps, used)
    for axis in axes:
        places = range(0, values.shape[axis] - (len(taps) - 1) * spacing, stride)
        values = _along(axis, values, len(places), row, stride)
    return values
