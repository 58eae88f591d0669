"""The pixels of Zeiss's CZI. czifile lists its sub-blocks, and we decode those that a window needs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast._util.windows import Window, extent

_ZSTD, _ZSTD_WITH_HEADER = 5, 6  # compression modes that czifile 2019 lacks


def opened(path: Path) -> Any:
    return require("czifile", "microscopes", "CZI").CziFile(path)


def scenes(file: Any) -> list[list[Any]]:
    """The sub-blocks of each at full resolution. Scenes lie apart, in the stage's coordinates."""
    found: dict[int, list[Any]] = {}
    for entry in sorted(file.subblock_directory, key=lambda one: one.mosaic_index or 0):
        found.setdefault(dict(zip(entry.axes, entry.start, strict=True)).get("S", 0), []).append(entry)
    return [_finest(found[scene]) for scene in sorted(found)]


def _finest(entries: list[Any]) -> list[Any]:
    """Only the stored size tells a pyramid's levels apart: writers need not set `pyramid_type`."""
    reductions = [round(math.log2(math.prod(one.shape) / math.prod(one.stored_shape))) for one in entries]
    return [one for one, own in zip(entries, reductions, strict=True) if own == min(reductions)]


def box(entries: Sequence[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The start and the shape of a scene."""
    start = np.min([one.start for one in entries], axis=0)
    return start, np.max([np.add(one.start, one.shape) for one in entries], axis=0) - start


def values(path: Path, scene: int, window: Window) -> NDArray[Any]:
    """The window leaves out axes of length 1."""
    with opened(path) as file:
        low, shape = box(entries := scenes(file)[scene])
        high = low + shape
        is_long = shape > 1
        low[is_long], high[is_long] = low[is_long] + np.transpose([(part.start, part.stop) for part in window])
        out = np.zeros(high - low, file.dtype)
        for entry in entries:
            first = np.maximum(entry.start, low)
            last = np.minimum(np.add(entry.start, entry.shape), high)
            if (first < last).all():
                part = tuple(map(slice, first - entry.start, last - entry.start))
                out[tuple(map(slice, first - low, last - low))] = _decoded(entry)[part]
    return out.reshape(extent(window))


def _decoded(entry: Any) -> NDArray[Any]:
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return entry.data_segment().data()
    raw = entry.data_segment().data(raw=True)
    header = raw[: raw[0]] if entry.compression == _ZSTD_WITH_HEADER else b""  # its first byte is its length
    stream = np.frombuffer(require("imagecodecs", "files", "CZI").zstd_decode(raw[len(header) :]), np.uint8)
    if len(header) > 2 and header[1] == 1 and header[2] & 1:  # all low bytes come first, and then all high ones
        stream = stream.reshape(2, -1).T.ravel()
    pixels = stream.view(np.dtype(entry.dtype).base).reshape(entry.shape)
    return pixels[..., [2, 1, 0, 3][: entry.shape[-1]]] if entry.shape[-1] > 2 else pixels  # blue is stored first
