"""Values in C order after a header, as FITS, NPY and plain TIFF have them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from nnlsfast._util.windows import MappedFile, Windowed, blocks

_MAX_BYTES = 2**26  # in memory at once, unless one chunk is larger


def require_length(path: Path, length: int) -> None:
    if (size := path.stat().st_size) < length:
        raise ValueError(f"it is cut short, as its header claims {length} bytes but it has {size}")


def in_file(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], order: str = "C") -> MappedFile:
    require_length(path, offset + math.prod(shape) * dtype.itemsize)
    strides = tuple(dtype.itemsize * math.prod(shape[:axis]) for axis in range(len(shape))) if order == "F" else None
    return MappedFile(str(path.absolute()), offset, shape, dtype, strides)


def fill(path: Path, offset: int, array: Windowed, dtype: np.dtype[Any]) -> None:
    """Plain writes, since with a memory map a full disk would be a crash rather than an error."""
    shape = array.shape
    block = list(getattr(array, "chunks", None) or [1] * len(array.shape))
    for axis in reversed(range(len(shape))):
        block[axis] = min(shape[axis], block[axis] * max(1, _MAX_BYTES // (math.prod(block) * dtype.itemsize)))
    outer = max((axis for axis in range(len(shape)) if block[axis] < shape[axis]), default=0)
    with path.open("rb+") as file:
        for window in blocks(shape, block):
            values = np.ascontiguousarray(array[window], dtype)
            corner = [part.start for part in window]
            for index in np.ndindex(values.shape[:outer]):
                first = np.add(corner, (*index, *[0] * (len(shape) - outer)))
                file.seek(offset + int(np.ravel_multi_index(tuple(first), shape)) * dtype.itemsize)
                file.write(values[index].data)
