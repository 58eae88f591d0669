"""The eigenvalues of many matrices of up to 3x3, for which LAPACK would take twenty times as long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def eigenvalues(matrices: NDArray[Any]) -> NDArray[Any]:
    """Of matrices that have real ones, in rising order."""
    size = matrices.shape[-1]
    mean = np.einsum("...aa", matrices)[..., None] / size
    rest = matrices - mean[..., None] * np.eye(size)
    spread = np.sqrt(np.maximum(np.einsum("...ab,...ba", rest, rest), 0) / size)[..., None]
    if size < 3:
        return mean + spread * np.array([-1, 1])[:size]
    # The roots of the characteristic cubic (Smith 1961).
    rest /= np.where(spread > 0, spread, np.inf)[..., None]
    skew = np.einsum("...ab,...bc,...ca", rest, rest, rest)[..., None] * np.sqrt(2) / 3
    return mean + np.sqrt(2) * spread * np.cos((np.arccos(np.clip(skew, -1, 1)) + 2 * np.pi * np.array([1, 2, 0])) / 3)
