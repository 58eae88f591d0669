"""Sample an image in a way that a flip or a transposition does not change."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def even_starts(length: int, side: int, overlap: float = 1) -> NDArray[np.intp]:
    """Of windows that cover each of `length` pixels about `overlap` times, and lie alike from both ends."""
    room = length - side
    count = 1 + math.ceil(overlap * room / side)
    count += count % 2 * (room % 2)  # no window could lie in the very middle
    half = np.linspace(0, room, count)[: (count + 1) // 2].round().astype(np.intp)
    return np.union1d(half, room - half)


def standard_orientation(images: Array, ndim: int) -> Callable[[Any], Any]:
    """A function that gives the same view of these images, however their last `ndim` axes were flipped or transposed.

    It puts their centre of light beyond the middle of each axis. It serves for their maps and their PSF too.
    """
    total = np.nansum(images, tuple(range(images.ndim - ndim)), float) if images.ndim > ndim else np.nan_to_num(images)
    moments = []
    for axis, n in enumerate(total.shape):
        profile = np.moveaxis(total, axis, 0).reshape(n, -1).sum(axis=1, dtype=float)
        moments.append(float(np.sum((profile - profile[::-1]) * np.arange(n))))
    flips = tuple(axis for axis, moment in enumerate(moments, -ndim) if moment < 0)
    keys = list(zip(total.shape, np.abs(moments).tolist(), strict=True))
    is_swapped = ndim > 1 and keys[-2] > keys[-1]

    def turned(values: Any) -> Any:
        if not np.ndim(values):
            return values
        values = np.flip(values, flips)
        return np.ascontiguousarray(values.swapaxes(-1, -2) if is_swapped else values)

    return turned
