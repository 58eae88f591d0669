"""Linear maps that act on each axis of an array in turn, on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._runtime.patterns import SPARSE, takes
from nnlsfast._runtime.sums import filter_row
from nnlsfast._runtime.threads import parallel


@takes("real[3]", "real[2]", SPARSE)
@parallel
def _multiply(task: int, thread: int, job: Any) -> None:
    """Along the middle axis of `out`. The matrix gives each column as the place where it starts in a group."""
    out, values, (starts, columns, weights) = job
    for group in range(len(out)):
        source = values[group]
        for row in range(out.shape[1]):
            first, stop = starts[row], starts[row + 1]
            if out.shape[2] > 1:
                filter_row(out[group, row], source, columns[first:stop], weights[first:stop], False)
                continue
            total = type(weights[0])(0)
            for k in range(first, stop):
                total += weights[k] * source[columns[k]]
            out[group, row, 0] = total


def along_axes(matrices: Sequence[Any], values: NDArray[Any], axes: Sequence[int] | None = None) -> NDArray[Any]:
    """Multiply each of the `axes`, or of all, by its CSR matrix. The last is slowest, so it gets the least data."""
    values = np.require(values, np.float32 if np.can_cast(values.dtype, np.float32) else np.float64, ["C", "A"])
    pairs = list(zip(range(values.ndim) if axes is None else axes, matrices, strict=True))
    is_enlarged = any(rows > columns for rows, columns in (matrix.shape for matrix in matrices))
    for axis, matrix in pairs[:: -1 if is_enlarged else 1]:
        before, after = values.shape[:axis], values.shape[axis:][1:]
        groups, length = math.prod(before), math.prod(after)
        out = np.empty((groups, matrix.shape[0], length), values.dtype)
        rows = matrix.indptr.astype(np.int64), matrix.indices * np.int64(length), matrix.data.astype(values.dtype)
        _multiply(1, False, 1, (out, values.reshape(groups, matrix.shape[1] * length), rows))
        values = out.reshape(*before, matrix.shape[0], *after)
    return values
