"""A Gaussian filter on the host, along each axis in turn."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CHUNK
from nnlsfast._backend.cpu.memory import thread_rows
from nnlsfast._runtime.patterns import INT, takes
from nnlsfast._runtime.sums import filter_row
from nnlsfast._runtime.threads import parallel

Array = NDArray[Any]

_REACH = 2.5  # sigmas


@takes(
    ("float32[1]", "float32[1]"),
    ("float32[1]", "int64[1]"),
    ("float32[1]", "int64[1]"),
    ("float32[1]", "float32"),
    (INT,) * 4,
    "float32[2]",
)
@parallel
def _filter_rows(task: int, thread: int, job: Any) -> None:
    """Across the rows of groups that start `pitch` apart, and then along each row. A `share` of `base` is added.

    `starts` are those of a group's rows, with the mirrored ones before and after them.
    """
    (out, values), (across, starts), (along, offsets), (base, share), (width, n, pitch, rows), scratch = job
    reach = len(along) // 2
    padded = scratch[thread]
    line = padded[reach : reach + width]
    for number in range(task * rows, min((task + 1) * rows, len(values) // width)):
        group = number // n * pitch
        own = starts[number % n :]
        first = group + own[len(across) // 2]
        filter_row(line, values[group:], own, across, False)
        for k in range(reach):
            padded[reach - 1 - k] = line[k]
            padded[reach + width + k] = line[width - 1 - k]
        filter_row(out[first:][:width], padded, offsets, along, False)
        if share:
            filter_row(out[first:][:width], base, (first,), (share,), True)


def gaussians(sigmas: Array, shape: Sequence[int]) -> list[Array]:
    """The taps along each axis."""
    reaches = np.minimum(np.ceil(_REACH * sigmas), np.subtract(shape, 1))
    taps = (np.exp(-0.5 * (np.arange(-k, k + 1) / (s or 1)) ** 2) for k, s in zip(reaches, sigmas, strict=True))
    return [(one / one.sum()).astype(np.float32) for one in taps]


def blurred(values: Array, taps: list[Array], threads: int, out: Array | None = None) -> Array:
    """Of a float32 volume, which is mirrored at its borders. `out` is another array."""
    return _mixed(values, 0.0, 1.0, taps, threads, out)


def high_passed(values: Array, taps: list[Array], gain: float, threads: int, out: Array | None = None) -> Array:
    """`gain * (values - blurred(values))`, with no further pass over the memory."""
    return _mixed(values, gain, -gain, taps, threads, out)


def _mixed(values: Array, sharp: float, smooth: float, taps: list[Array], threads: int, out: Array | None) -> Array:
    """These shares of the values, and of the blurred values."""
    depth, height, width = values.shape
    given = np.ascontiguousarray(values).reshape(-1)
    rows = -(-CHUNK // width)
    scratch = thread_rows(threads, width + len(taps[2]), np.float32)

    def filter_into(target: Array, source: Array, axis: int, along: Array, share: float) -> Array:
        step, pitch = (height * width, width) if axis == 0 else (width, height * width)
        n = values.shape[axis]
        filters = (taps[axis], step * _mirrored(n, len(taps[axis]) // 2)), (along, np.arange(len(along)))
        job = (target.reshape(-1), source), *filters, (given, np.float32(share)), (width, n, pitch, rows), scratch
        _filter_rows(threads, True, -(-depth * height // rows), job)
        return target

    planes = filter_into(np.empty_like(given), given, 0, np.ones(1, np.float32), 0.0) if len(taps[0]) > 1 else given
    out = np.empty(values.shape, np.float32) if out is None else out
    return filter_into(out, planes, 1, np.float32(smooth) * taps[2], sharp)


@functools.lru_cache
def _mirrored(length: int, reach: int) -> Array:
    return np.pad(np.arange(length), reach, "symmetric")
