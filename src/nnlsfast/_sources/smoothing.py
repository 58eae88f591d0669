"""A Gaussian filter on the host, along each axis in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CHUNK
from nnlsfast._runtime.language import inlined
from nnlsfast._runtime.threads import parallel

Array = NDArray[Any]

_REACH = 2.5  # sigmas


@inlined
def _mirrored(i: int, n: int) -> int:
    return -1 - i if i < 0 else i if i < n else 2 * n - 1 - i


@parallel
def _filter_rows(task: int, thread: int, job: Any) -> None:
    """Along the middle axis or, if that is the last of the frame, along the rows themselves."""
    out, values, taps, is_along_rows, rows = job
    (count, n, width), reach = values.shape, len(taps) // 2
    for row in range(task * rows, min((task + 1) * rows, count * n)):
        target = out[row // n, row % n]
        for c in range(width):
            target[c] = 0
        for k in range(len(taps)):
            shift, tap = k - reach if is_along_rows else 0, taps[k]
            source = values[row // n, _mirrored(row % n + k - reach - shift, n)]
            for c in range(max(-shift, 0), min(width - shift, width)):
                target[c] += tap * source[c + shift]
            for step in range(abs(shift)):
                end = step if shift < 0 else width - 1 - step
                target[end] += tap * source[_mirrored(end + shift, width)]


def gaussians(sigmas: Array, shape: Sequence[int]) -> list[Array]:
    """The taps along each axis."""
    reaches = np.minimum(np.ceil(_REACH * sigmas), np.subtract(shape, 1))
    taps = (np.exp(-0.5 * (np.arange(-k, k + 1) / (s or 1)) ** 2) for k, s in zip(reaches, sigmas, strict=True))
    return [(one / one.sum()).astype(np.float32) for one in taps]


def blurred(values: Array, taps: list[Array], threads: int) -> Array:
    """Of a float32 volume, which is mirrored at its borders."""
    values = np.ascontiguousarray(values)
    for axis, own in enumerate(taps):
        if len(own) > 1:
            out, shape = np.empty_like(values), values.shape
            shape = (1, shape[0], shape[1] * shape[2]) if axis == 0 else shape
            rows = -(-CHUNK // shape[2])
            job = out.reshape(shape), values.reshape(shape), own, axis == 2, rows
            _filter_rows(threads, True, -(-shape[0] * shape[1] // rows), job)
            values = out
    return values
