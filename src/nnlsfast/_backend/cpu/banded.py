"""The banded product on the CPU (Wang and Ma 2007, section 6.2), a row at a time, in the cache."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnlsfast._backend.bands import Bands, sparse_row
from nnlsfast._backend.cpu.memory import thread_rows
from nnlsfast._backend.kernel import Vector
from nnlsfast._runtime.language import internal
from nnlsfast._runtime.patterns import INDICES, INT, SPARSE, VECTOR, takes
from nnlsfast._runtime.threads import parallel

_TASK_ELEMENTS = 8192


@internal
def _combine(out: Any, add: bool, source: Any, weights: Any, offsets: Any, stride: int) -> None:
    """`out[j] (+)= Σ_k weights[k] * source[offsets[k] * stride + j]`, unrolled five and three at a time."""
    zero = type(out[0])(0)
    k = 0
    count = len(weights)
    while k < count:
        a = source[offsets[k] * stride :]
        wa = weights[k]
        if count - k >= 3:
            b = source[offsets[k + 1] * stride :]
            wb = weights[k + 1]
            c = source[offsets[k + 2] * stride :]
            wc = weights[k + 2]
            if count - k >= 5:
                d = source[offsets[k + 3] * stride :]
                wd = weights[k + 3]
                e = source[offsets[k + 4] * stride :]
                we = weights[k + 4]
                for j in range(len(out)):
                    total = wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j] + we * e[j]
                    out[j] = total + (out[j] if add else zero)
                k += 5
            else:
                for j in range(len(out)):
                    out[j] = wa * a[j] + wb * b[j] + wc * c[j] + (out[j] if add else zero)
                k += 3
        else:
            for j in range(len(out)):
                out[j] = wa * a[j] + (out[j] if add else zero)
            k += 1
        add = True
    if not add:
        for j in range(len(out)):
            out[j] = zero


@takes(VECTOR, VECTOR, "real[2]", (SPARSE, "real[2]", SPARSE), INDICES, (INT,) * 8)
@parallel
def _multiply(task: int, thread: int, operands: Any) -> None:
    x, out, scratch, ((starts, sources, weights), taps, ends), steps, sizes = operands
    rows, width, source_width, shift, low, high, adds, group = sizes
    terms = len(taps)
    for row in range(task * group, min((task + 1) * group, rows)):
        result = out[row * width : (row + 1) * width]
        for term in range(terms):
            first, last = starts[row * terms + term], starts[row * terms + term + 1]
            if last - first == 1 and weights[first] == 1:
                line = x[sources[first] * source_width :]
            else:
                line = scratch[thread, :source_width]
                _combine(line, False, x, weights[first:last], sources[first:last], source_width)
            if high > low:
                _combine(result[low:high], term + adds > 0, line[low + shift :], taps[term], steps, 1)
            for end in range(width - (high - low)):
                j = end if end < low else end + high - low
                value = sparse_row(ends, end * terms + term, line, 1, 0)
                result[j] = result[j] + value if term + adds > 0 else value


class BandedProduct:
    """Direct sums over the PSF, a group of rows to a task."""

    in_place = False

    def __init__(self, forward: Bands, adjoint: Bands, dtype: Any, threads: int, launch: Callable[..., None]) -> None:
        scratch = thread_rows(threads, max(forward.source_width, adjoint.source_width), dtype)

        def prepare(bands: Bands) -> Any:
            group = -(-_TASK_ELEMENTS // bands.width)
            sizes = (bands.rows, bands.width, bands.source_width, bands.shift, *bands.interior, int(bands.adds), group)
            fixed = (scratch, bands.tables(dtype), np.arange(bands.taps.shape[1]), sizes)
            return lambda x, out: launch(_multiply, threads, -(-bands.rows // group), (x, out, *fixed))

        self._forward, self._adjoint = prepare(forward), prepare(adjoint)

    def forward(self, x: Vector, out: Vector) -> None:
        self._forward(x, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        self._adjoint(y, out)
