"""PNG, with 8 or 16 bits."""

import functools
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast._util.warn import warn
from nnlsfast._util.windows import Lazy, Window, load
from nnlsfast.io._image import Scale, Stored, as_text
from nnlsfast.io._tone_curves import gamma_of

_SIGNATURE, _HEADER_END = b"\x89PNG\r\n\x1a\n", 33
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # for each colour type
_KEPT = (b"pHYs", b"sRGB", b"gAMA", b"cHRM", b"iCCP")  # chunks that pass to the output
_MAX_PIXELS = 2**30  # it cannot be read or written in parts


def _decoded(path: Path, shape: tuple[int, ...], window: Window) -> NDArray[Any]:
    """The whole file is decoded for any window."""
    values = require("imagecodecs", "files", "PNG").png_decode(path.read_bytes())
    # A transparent colour comes back as an alpha channel that the header does not have.
    return np.atleast_3d(values)[..., : (*shape, 1)[2]].reshape(shape)[window]


def read(path: Path, part: str | None) -> Stored:
    chunks = {}
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError("it does not begin as a PNG file does")
        while b"IDAT" not in chunks:
            length, name = struct.unpack(">I4s", file.read(8))
            chunks[name] = file.read(length if name in _KEPT else min(length, 13))
            file.seek(length + 4 - len(chunks[name]), 1)
    columns, rows, bits, colour = struct.unpack_from(">IIBB", chunks[b"IHDR"])
    if rows * columns > _MAX_PIXELS:
        raise ValueError(f"its header claims {rows} x {columns} pixels, above the limit of {_MAX_PIXELS} for PNG")
    shape = (rows, columns, _SAMPLES[colour])[: 2 + (_SAMPLES[colour] > 1)]
    *per_metre, has_unit = struct.unpack(">IIB", chunks.get(b"pHYs", bytes(9)))
    spacing = {axis: Scale(1 / n, "m") for axis, n in zip("XY", per_metre, strict=True) if has_unit and n}
    data = Lazy(
        functools.partial(_decoded, path.absolute(), shape), shape, np.dtype(np.uint16 if bits == 16 else np.uint8)
    )
    gamma: Any = int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5 or 1
    if b"iCCP" in chunks:  # it overrules the others
        gamma = gamma_of(zlib.decompress(chunks[b"iCCP"].partition(b"\0")[2][1:]))
    extras = {"chunks": {name: chunks[name] for name in _KEPT if name in chunks}}
    gamma = "sRGB" if b"sRGB" in chunks else None if gamma == 1 else gamma
    return Stored(data, "YXS"[: len(shape)], spacing, "png", {**extras, "gamma": gamma})


def check(image: Stored) -> None:
    shape = [n for n, axis in zip(image.data.shape, image.axes, strict=True) if axis != "S" and n > 1]
    if len(shape) > 2 or np.prod(shape) > _MAX_PIXELS:
        raise ValueError(f"PNG cannot hold an image of shape {image.data.shape}: write TIFF or FITS")


def write(path: Path, image: Stored, record: Mapping[str, Any]) -> None:
    """Integers keep their range and units. Anything else is scaled to fill 16 bits."""
    values = load(image.data)
    source = image.extras.get("dtype")
    lengths = dict(zip(image.axes, values.shape, strict=True))
    if "S" in image.axes:
        values = np.moveaxis(values, image.axes.index("S"), -1)
    values = values.reshape(lengths.get("Y", 1), lengths["X"], -1)
    keeps_units = source in (np.uint8, np.uint16)
    limits = np.iinfo(source if keeps_units else np.uint16)
    scale = 1.0 if keeps_units else limits.max / (float(values.max()) or 1.0)
    values = np.rint(values * scale)
    if clipped := np.count_nonzero(values > limits.max):
        warn(f"{clipped} values above {limits.max} are clipped in PNG: write TIFF or FITS to keep them")
    pixels = np.ascontiguousarray(values.clip(0, limits.max), limits.dtype)
    encoded = bytes(
        require("imagecodecs", "files", "PNG").png_encode(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    )
    added = {b"tEXt": b"nnlsfast\0" + as_text({**record, "scale": scale}).encode(), **image.extras.get("chunks", {})}
    chunks = (_chunk(name, content) for name, content in added.items() if content)
    path.write_bytes(b"".join([encoded[:_HEADER_END], *chunks, encoded[_HEADER_END:]]))


def _chunk(name: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))
