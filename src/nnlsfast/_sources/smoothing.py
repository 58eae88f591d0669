"""A Gaussian filter on the host, along each axis in turn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.cpu.backend import CHUNK
from nnlsfast._backend.cpu.memory import thread_rows
from nnlsfast._runtime.language import inlined
from nnlsfast._runtime.patterns import INT, takes
from nnlsfast._runtime.threads import parallel

Array = NDArray[Any]

_REACH = 2.5  # sigmas


@inlined
def _mirrored(i: int, n: int) -> int:
    return -1 - i if i < 0 else i if i < n else 2 * n - 1 - i


@inlined
def _add_two_pairs(target: Any, taps: Any, before: Any, after: Any, earlier: Any, later: Any) -> None:
    near, far = taps[0], taps[1]
    for c in range(len(target)):
        target[c] += near * (before[c] + after[c]) + far * (earlier[c] + later[c])


@takes("float32[1]", "float32[1]", ("float32[1]", "float32[1]"), (INT,) * 4, INT, "float32[2]")
@parallel
def _filter_rows(task: int, thread: int, job: Any) -> None:
    """Across `n` rows that lie `step` apart, and then along each. Such groups of rows start `pitch` apart."""
    out, values, (across, along), (width, n, step, pitch), rows, scratch = job
    reach = len(along) - 1
    padded = scratch[thread]
    line = padded[reach : reach + width]
    for number in range(task * rows, min((task + 1) * rows, len(values) // width)):
        group = values[number // n * pitch :]
        row = number % n
        own = group[row * step :]
        tap = across[0]
        for c in range(width):
            line[c] = tap * own[c]
        for k in range(1, len(across), 2):
            before, after = group[_mirrored(row - k, n) * step :], group[_mirrored(row + k, n) * step :]
            earlier, later = group[_mirrored(row - k - 1, n) * step :], group[_mirrored(row + k + 1, n) * step :]
            _add_two_pairs(line, across[k:], before, after, earlier, later)
        for k in range(reach):
            padded[reach - 1 - k] = line[k]
            padded[reach + width + k] = line[width - 1 - k]
        target = out[number // n * pitch + row * step :][:width]
        tap = along[0]
        for c in range(width):
            target[c] = tap * line[c]
        for k in range(1, len(along), 2):
            left, right = reach - k, reach + k
            _add_two_pairs(target, along[k:], padded[left:], padded[right:], padded[left - 1 :], padded[right + 1 :])


def _half(taps: Array) -> Array:
    """From the middle outwards, with an even number after the first."""
    return np.append(taps[len(taps) // 2 :], np.zeros(len(taps) // 2 % 2, taps.dtype))


def gaussians(sigmas: Array, shape: Sequence[int]) -> list[Array]:
    """The taps along each axis."""
    reaches = np.minimum(np.ceil(_REACH * sigmas), np.subtract(shape, 1))
    taps = (np.exp(-0.5 * (np.arange(-k, k + 1) / (s or 1)) ** 2) for k, s in zip(reaches, sigmas, strict=True))
    return [(one / one.sum()).astype(np.float32) for one in taps]


def blurred(values: Array, taps: list[Array], threads: int, out: Array | None = None) -> Array:
    """Of a float32 volume, which is mirrored at its borders. `out` is another array."""
    depth, height, width = values.shape
    flat = np.ascontiguousarray(values).reshape(-1)
    z, y, x = map(_half, taps)
    rows = -(-CHUNK // width)
    scratch = thread_rows(threads, width + 2 * len(x), np.float32)
    tasks = -(-depth * height // rows)
    out = np.empty(values.shape, np.float32) if out is None else out
    if len(z) > 1:
        given = flat
        flat = np.empty_like(flat)
        layout = width, depth, height * width, width
        _filter_rows(threads, True, tasks, (flat, given, (z, np.ones(1, np.float32)), layout, rows, scratch))
    layout = width, height, width, height * width
    _filter_rows(threads, True, tasks, (out.reshape(-1), flat, (y, x), layout, rows, scratch))
    return out
