"""Small dense products. A matrix is stored by columns, each a row of a 2-D array, padded with zeros."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.kernel import formula
from nnlsfast._runtime.lanes import lanes, largest, maximum, spread, total, totals, where
from nnlsfast._runtime.language import inlined, internal

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
PADDING = 8  # a multiple of every machine's lanes
_SAFE_SQUARES = (1e-280, 1e280)


@formula
def padded(length: int) -> int:
    return (length + PADDING - 1) // PADDING * PADDING


@inlined
def clip(value: Any, lower: Any, upper: Any) -> Any:
    return where(value < lower, lower, where(value > upper, upper, value))


@internal
def dot(a: Array, b: Array) -> float:
    """`b` may be longer."""
    first, second = lanes(a), lanes(b)
    sums = others = spread(0.0)
    for i in range(len(first)):
        sums, others = others, sums + first[i] * second[i]  # taking turns halves the wait for each addition
    return total(sums + others)


@internal
def copy(source: Array, out: Array, factor: float) -> None:
    """`out` may be longer."""
    values, target = lanes(source), lanes(out)
    for i in range(len(values)):
        target[i] = factor * values[i]


@internal
def clear(vector: Array) -> None:
    values = lanes(vector)
    for i in range(len(values)):
        values[i] = spread(0.0)


@internal
def normalise(vector: Array, square: float) -> float:
    """Scale to length 1, unless it is zero, and return the length, which is NaN or inf if an element is."""
    peak = 1.0
    if not _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1]:
        values = lanes(vector)
        peaks = spread(0.0)
        for i in range(len(values)):
            peaks = maximum(abs(values[i]), peaks)
        peak = largest(peaks)
        if peak == 0 or square != square:
            return square
        for i in range(len(values)):
            values[i] = values[i] / peak
        square = dot(vector, vector)
    length = math.sqrt(square)
    copy(vector, vector, 1 / length)
    return peak * length


@inlined
def four_products(rows: Any, j: int, last: int, vector: Any) -> Any:
    """Lane by lane, with the rows from `j` on. Four at a time share the loads, and hide the latency."""
    a, b, c, d = rows[j], rows[min(j + 1, last)], rows[min(j + 2, last)], rows[min(j + 3, last)]
    p = q = r = s = spread(0.0)
    for i in range(len(vector)):
        value = vector[i]
        p, q, r, s = p + a[i] * value, q + b[i] * value, r + c[i] * value, s + d[i] * value
    return p, q, r, s


@internal
def products(columns: Array, count: int, vector: Array, out: Array) -> None:
    """`out[j] = columns[j] · vector` for the first `count`. The last is repeated up to a multiple of four."""
    for j in range(0, count, 4):
        p, q, r, s = four_products(lanes(columns), j, count - 1, lanes(vector))
        out[j], out[j + 1], out[j + 2], out[j + 3] = totals(p, q, r, s)


@internal
def products_of_two(columns: Array, count: int, one: Array, other: Array, out: Array, other_out: Array) -> None:
    """As `products`, for two vectors. Eight sums hide the latency of both multipliers."""
    rows, first, second = lanes(columns), lanes(one), lanes(other)
    last = count - 1
    for j in range(0, count, 4):
        a, b, c, d = rows[j], rows[min(j + 1, last)], rows[min(j + 2, last)], rows[min(j + 3, last)]
        p = q = r = s = t = u = v = w = spread(0.0)
        for i in range(len(first)):
            x, y = first[i], second[i]
            p, q, r, s = p + a[i] * x, q + b[i] * x, r + c[i] * x, s + d[i] * x
            t, u, v, w = t + a[i] * y, u + b[i] * y, v + c[i] * y, w + d[i] * y
        out[j], out[j + 1], out[j + 2], out[j + 3] = totals(p, q, r, s)
        other_out[j], other_out[j + 1], other_out[j + 2], other_out[j + 3] = totals(t, u, v, w)


@internal
def subtract(columns: Array, count: int, factors: Array, vector: Array) -> None:
    """`vector -= Σ factors[j] * columns[j]` over the first `count`, four at a time, skipping zeros."""
    rows, out = lanes(columns), lanes(vector)
    a = b = c = held = 0
    p = q = r = 0.0
    for j in range(count):
        s = factors[j]
        if (held == 3 and s != 0) or j == count - 1:
            for i in range(len(out)):
                out[i] = out[i] - p * rows[a, i] - q * rows[b, i] - r * rows[c, i] - s * rows[j, i]
            held = 0
            p = q = r = 0.0
        elif s != 0:
            held += 1
            a, b, c = b, c, j
            p, q, r = q, r, s
