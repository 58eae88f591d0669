"""Arrays that need not be in memory, and are read one window at a time."""

import itertools
import mmap
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Window = tuple[slice, ...]  # a start and a stop for every axis

_MAX_MAPPED = 2**24  # bytes of a file that count as resident at once


class Windowed(Protocol):
    """Anything that can be indexed by a window."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, window: Window, /) -> Any: ...


def in_3d(values: tuple[Any, ...], fill: Any) -> tuple[Any, ...]:
    """One for each of three axes, of which the leading ones may be missing."""
    return (fill,) * (3 - len(values)) + values


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def extent(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def middle(shape: Sequence[int], part: Sequence[int]) -> Window:
    """Of an array of that `shape`, with the shape of `part` as far as that fits."""
    return tuple(slice(max(n - k, 0) // 2, min((n + k) // 2, n)) for n, k in zip(shape, part, strict=True))


def overlap(corner: NDArray[Any], box: Any, frame: Any) -> tuple[Window, Window]:
    """Of a box at that corner with a frame, as a window of each."""
    low, high = np.maximum(corner, 0), np.minimum(corner + box, frame)
    return tuple(map(slice, low, high)), tuple(map(slice, low - corner, high - corner))


def is_inside(places: NDArray[Any], shape: Sequence[int]) -> Any:
    """For each row of `places`, whether its nearest pixel is one of an array of that shape."""
    return ((places >= -0.5) & (places < np.subtract(shape, 0.5))).all(axis=1)


def blocks(shape: Sequence[int], block: Sequence[int]) -> Iterator[Window]:
    """Windows that cover `shape`, in C order."""
    axes = ([slice(k, min(k + step, n)) for k in range(0, n, step)] for n, step in zip(shape, block, strict=True))
    return itertools.product(*axes)


def load(array: Windowed) -> NDArray[Any]:
    return np.asarray(array[whole(array.shape)])


@dataclass(frozen=True)
class Lazy:
    """An array whose windows a function reads. That must pickle, to reach a cluster."""

    read: Callable[[Window], NDArray[Any]]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, window: Window) -> NDArray[Any]:
        return self.read(window)


@dataclass(frozen=True)
class MappedFile:
    """An array in a file. Unlike a memory map, it pickles as a path and leaves no page resident."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    strides: tuple[int, ...] | None = None

    @classmethod
    def behind(cls, array: Any) -> "MappedFile | None":
        """The file under a `numpy.memmap` or a view of one, if it holds the same values."""
        root = array
        while isinstance(root, np.ndarray) and isinstance(root.base, np.ndarray):
            root = root.base
        if not (isinstance(root, np.memmap) and root.mode != "c" and root.filename and os.path.isfile(root.filename)):
            return None
        offset = root.offset + array.ctypes.data - root.ctypes.data
        return cls(os.path.abspath(root.filename), offset, array.shape, array.dtype, array.strides)

    def __getitem__(self, window: Window) -> NDArray[Any]:
        with open(self.path, "rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        part = np.ndarray(self.shape, self.dtype, pages, self.offset, self.strides)[window]
        out = np.empty(part.shape, self.dtype)
        for block in blocks(part.shape, [max(1, _MAX_MAPPED // max(abs(step), 1)) for step in part.strides]):
            out[block] = part[block]
            if hasattr(pages, "madvise"):
                pages.madvise(mmap.MADV_DONTNEED)
        return out


@dataclass(frozen=True)
class Transposed:
    """A windowed array with its axes in another order."""

    array: Windowed
    order: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def ndim(self) -> int:
        return len(self.order)

    @property
    def chunks(self) -> tuple[int, ...] | None:
        chunks = getattr(self.array, "chunks", None)
        return chunks and tuple(chunks[axis] for axis in self.order)

    def __getitem__(self, window: Window) -> NDArray[Any]:
        return np.asarray(self.array[tuple(window[k] for k in np.argsort(self.order))]).transpose(self.order)
