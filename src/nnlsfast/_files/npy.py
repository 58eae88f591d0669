"""NumPy's format, which holds no metadata."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from nnlsfast._files import raw
from nnlsfast._files.picture import Picture, unnamed_axes


def read(path: Path, part: str | None) -> Picture:
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, not numbers")
        data = raw.mapped(path, file.tell(), shape, dtype, "F" if is_fortran else "C")
    return Picture(data, unnamed_axes(shape), kind="npy")


def write(path: Path, picture: Picture, record: Mapping[str, Any]) -> None:
    data = picture.data
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": data.dtype.str, "fortran_order": False, "shape": data.shape})
        offset = file.tell()
    raw.fill(path, offset, data, data.dtype)
