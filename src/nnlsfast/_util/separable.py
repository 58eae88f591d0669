"""Linear maps that act on each axis of an array in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def along_axes(matrices: Sequence[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Multiply each axis by its sparse matrix. Only the first axis needs no copy, so it gets the largest array."""
    is_enlarged = any(rows > columns for rows, columns in (matrix.shape for matrix in matrices))
    for axis in range(len(matrices))[:: -1 if is_enlarged else 1]:
        lines = values.swapaxes(axis, 0)
        matrix = matrices[axis].astype(np.result_type(values, np.float32), copy=False)
        values = (matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:]).swapaxes(0, axis)
    return np.ascontiguousarray(values)
