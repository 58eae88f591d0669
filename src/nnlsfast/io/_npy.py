"""NumPy's format, which holds no metadata."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from nnlsfast.io import _raw
from nnlsfast.io._image import Stored, unnamed_axes


def read(path: Path, part: str | None) -> Stored:
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, not numbers")
        data = _raw.in_file(path, file.tell(), shape, dtype, "F" if is_fortran else "C")
    return Stored(data, unnamed_axes(shape), kind="npy")


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    data = image.data
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape})
        offset = file.tell()
    _raw.fill(path, offset, data, data.dtype)
