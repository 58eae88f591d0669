"""Sample an image in a way that a flip or a transposition does not change."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_STRIP = 16  # columns that are transposed at once: more rows of a wide frame would evict each other from the cache


def even_starts(length: int, side: int, overlap: float = 1) -> NDArray[np.intp]:
    """Of windows that cover each of `length` pixels about `overlap` times, and lie alike from both ends."""
    room = length - side
    count = 1 + math.ceil(overlap * room / side)
    count += count % 2 * (room % 2)  # no window could lie in the very middle
    half = np.linspace(0, room, count)[: (count + 1) // 2].round().astype(np.intp)
    return np.union1d(half, room - half)


@dataclass(frozen=True)
class Turn:
    """Flips of some axes, which count from the end, and then a swap of the last two."""

    flips: tuple[int, ...] = ()
    is_swapped: bool = False

    def __call__(self, values: Any) -> Any:
        """A number is left as it is. An array becomes contiguous, and is a copy unless nothing moves."""
        if not np.ndim(values):
            return values
        if not self.is_swapped:
            return np.ascontiguousarray(np.flip(values, self.flips))
        values = np.flip(values, self.flips).swapaxes(-1, -2)
        out = np.empty(values.shape, values.dtype)
        for start in range(0, out.shape[-1], _STRIP):
            out[..., start : start + _STRIP] = values[..., start : start + _STRIP]
        return out

    def of_axes(self, each: Any) -> tuple[Any, ...]:
        """A property of each axis that a flip does not change, such as its length."""
        return (*each[:-2], each[-1], each[-2]) if self.is_swapped else tuple(each)

    def inverse(self) -> "Turn":
        return Turn(tuple(self.of_axes((-3, -2, -1))[axis] for axis in self.flips), self.is_swapped)


def standard_orientation(images: Array, ndim: int) -> Turn:
    """The turn that gives the same view of these images, however their last `ndim` axes were flipped or transposed.

    It puts their centre of light beyond the middle of each axis. It serves for their maps and their PSF too.
    """
    total = np.nansum(images, tuple(range(images.ndim - ndim)), float) if images.ndim > ndim else np.nan_to_num(images)
    moments = []
    for axis, n in enumerate(total.shape):
        profile = np.moveaxis(total, axis, 0).reshape(n, -1).sum(axis=1, dtype=float)
        moments.append(float(np.sum((profile - profile[::-1]) * np.arange(n))))
    flips = tuple(axis for axis, moment in enumerate(moments, -ndim) if moment < 0)
    keys = list(zip(total.shape, np.abs(moments).tolist(), strict=True))
    return Turn(flips, ndim > 1 and keys[-2] > keys[-1])
