"""One problem of a batch, in units where its columns and its right-hand side have length 1.

The ridge and the sum are further rows, so the unknowns `z` minimise `|Sz - b|² / 2 + cost · z` within their bounds,
where column `j` of `S` has three parts:

- `shrink[j]` times the weighted column of `A`, at length 1;
- `share[j]`, in a row that `share · z = total` fits exactly. It changes no solution, and makes columns independent
  that differ only by the sum;
- `root_ridge[j]`, in a row of its own.

Only the first part is stored as a matrix, so problems that share `A` and their weights share it, with its Gram matrix.
"""

import math
from typing import Any, NamedTuple

from nnlsfast._backend.kernel import formula
from nnlsfast._nnls.algebra import EPS, PADDING, Array, clear, clip, copy, dot, normalise, padded, products, subtract
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, maximum, positions, read, spread, total, where
from nnlsfast._runtime.language import inlined, internal

UNSOLVED = -1.0  # in place of a norm

# The rows of a matrix's `facts`, of `v`, which have an element for each unknown, and of `t`, one for each row of `S`.
LENGTH, HAS_GRAM, KEY = range(3)
SHRINK, SHARE, ROOT_RIDGE, COST, LOWER, UPPER, Z, GUESS, PULL, SPARE, _FULL, NUMBERS, OTHERS = range(13)
B, MISFIT, OTHER_ROWS = range(3)
SIZE, TOTAL, DATA, WIDE, OTHER_NUMBERS = range(5)  # in `v[NUMBERS]`; `DATA` is `|b|²`, `WIDE` the rows of `S`

_TINY, _HUGE = 1e-300, 1e100
_EXACT = 8 * EPS  # a residual that is only rounding


class Batch(NamedTuple):
    """The arrays up to `ridge` have an entry for each problem, or one for all. Rows of length 0 give the default."""

    A: Array  # a bank of matrices
    which: Array  # of them
    roots: Array  # of the weights
    B: Array
    lower: Array
    upper: Array
    l1: Array
    ridge: Array
    sum_to_one: bool
    is_warm: bool  # `X` holds a start
    X: Array
    norms: Array  # NaN where the data are not finite


@formula
def rows_of(m: int, n: int, has_sum: bool, has_ridge: bool) -> int:
    """The rows of `S`, with each part padded."""
    return padded(m) + PADDING * (has_sum or has_ridge) + padded(n) * has_ridge


@inlined
def own(array: Array, k: int) -> Any:
    return array[k if len(array) > 1 else 0]


@internal
def holds(facts: Array, k: int, index: Array, roots: Array) -> bool:
    """Whether the matrix that was loaded last is that of problem `k`."""
    if facts[KEY, 0] != own(index, k) + 1:
        return False
    before, now = own(roots, int(facts[KEY, 1])), own(roots, k)
    for i in range(len(now) if len(roots) > 1 else 0):  # noqa: SIM110 (Numba compiles no generators)
        if before[i] != now[i]:
            return False
    return True


@internal
def _weigh(values: Array, roots: Array, out: Array) -> float:
    """At length 1, and return the length. A value with weight 0 may be NaN."""
    target = lanes(out)
    sums = others = spread(0.0)
    for i in range(len(target)):
        value = read(values, i, 0.0)
        if len(roots):
            root = read(roots, i, 0.0)
            value = where(root == 0, 0.0, root * value)
        target[i], sums, others = value, others, sums + value * value
    return normalise(out, total(sums + others))


@internal
def load_matrix(k: int, A: Array, index: Array, roots: Array, matrix: Any) -> None:
    """`raw` keeps the columns before weighting. It may be `columns` itself, if all problems have the same weights."""
    raw, columns, _, facts = matrix
    given = A[own(index, k)]
    m, n = given.shape
    for start in range(0, m if facts[KEY, 0] != own(index, k) + 1 else 0, 2 * PADDING):
        for j in range(n):
            for i in range(start, min(start + 2 * PADDING, m)):
                raw[j, i] = given[i, j]
    clear(facts[LENGTH])
    clear(facts[HAS_GRAM])
    for j in range(n):
        facts[LENGTH, j] = _weigh(raw[j, :m], own(roots, k), columns[j])
    facts[KEY, 0], facts[KEY, 1] = own(index, k) + 1, k


@internal
def load(k: int, batch: Batch, matrix: Any, v: Array, t: Array) -> bool:
    """Fill `v` and `t`, with `z` as near 0 as its bounds allow. False if a value is not finite."""
    columns, facts = matrix[1], matrix[3]
    n, b, w, lengths = len(columns), t[B, : columns.shape[1]], lanes(v), lanes(facts[LENGTH])
    lower, upper, ridge = own(batch.lower, k), own(batch.upper, k), own(batch.ridge, k)
    data = _weigh(own(batch.B, k), own(batch.roots, k), b)
    # The sum's row is as long as the data, or as what the bounds force, but within the range of the columns.
    border = 0.0
    if batch.sum_to_one:
        least, most, border = math.inf, 0.0, data
        for j in range(n):
            least, most = min(least, facts[LENGTH, j] or math.inf), max(most, facts[LENGTH, j])
            border += facts[LENGTH, j] * max(lower[j] if len(lower) else 0.0, -upper[j] if len(upper) else 0.0, 0.0)
        border = min(max(border, least), most) or data or 1.0

    forced = ridged = spread(0.0)
    for i in range(len(lengths)):
        a, e, r = lengths[i], where(positions(i) < n, border, 0.0), math.sqrt(read(ridge, i, 0.0))
        peak = maximum(maximum(a, _TINY), maximum(e, r))
        scale = 1.0 / peak
        a, e, r = a * scale, e * scale, r * scale
        length = math.sqrt(a * a + e * e + r * r)
        scale = 1.0 / maximum(length, _TINY)
        w[SHRINK, i], w[SHARE, i], w[ROOT_RIDGE, i], w[_FULL, i] = a * scale, e * scale, r * scale, peak * length
        forced += w[_FULL, i] * abs(clip(spread(0.0), read(lower, i, 0.0), read(upper, i, math.inf)))
        ridged += r
    if not data + total(forced) < math.inf:
        return False
    size = max(max(data, border), total(forced)) or 1.0
    if size != data:
        copy(b, b, data / size)
    for i in range(len(lengths)):
        full = w[_FULL, i]
        low = w[LOWER, i] = where(full > 0, read(lower, i, 0.0) * full / size, 0.0)
        high = w[UPPER, i] = where(full > 0, read(upper, i, math.inf) * full / size, 0.0)
        w[COST, i] = clip(read(own(batch.l1, k), i, 0.0) / maximum(full, _TINY) / size, 0.0, _HUGE)
        rest = w[Z, i] = w[GUESS, i] = clip(spread(0.0), low, high)
        if batch.is_warm:
            guess = read(batch.X[k], i, 0.0) * full / size
            w[GUESS, i] = where(abs(guess) < _HUGE, guess, rest)
    v[NUMBERS, SIZE], v[NUMBERS, TOTAL], v[NUMBERS, DATA] = size, border / size, (data / size) * (data / size)
    v[NUMBERS, WIDE] = rows_of(len(b), n, batch.sum_to_one, total(ridged) > 0)
    return True


@inlined
def is_at_zero(v: Array) -> bool:
    """Whether the misfit is just the data."""
    return dot(v[Z], v[Z]) == 0 and v[NUMBERS, TOTAL] == 0


@internal
def misfit(columns: Array, v: Array, t: Array) -> tuple[float, float, float]:
    """Write `b - Sz`. Return the square of the data's part, that of the whole, and the size of its rounding."""
    m, w, out = columns.shape[1], lanes(v), t[MISFIT, : int(v[NUMBERS, WIDE])]
    sizes = spread(0.0)
    for i in range(w.shape[1]):
        w[SPARE, i] = w[SHRINK, i] * w[Z, i]
        sizes += abs(w[Z, i])
    copy(t[B, :m], out, 1.0)
    subtract(columns, len(columns), v[SPARE], out[:m])
    if len(out) > m:
        clear(out[m:])
        out[m] = v[NUMBERS, TOTAL] - dot(v[SHARE], v[Z])
        ridged = lanes(out[m + PADDING :])
        for i in range(len(ridged)):
            ridged[i] -= w[ROOT_RIDGE, i] * w[Z, i]
    square = dot(out[:m], out)
    return square, square + dot(out[m:], out[m:]), 2 * EPS * (1 + total(sizes))


@internal
def pull_of(vector: Array, columns: Array, v: Array, out: Array) -> None:
    """`out = Sᵀ vector`."""
    m, w, pull = columns.shape[1], lanes(v), lanes(out)
    products(columns, len(columns), vector[:m], out)
    border = vector[m] if len(vector) > m else 0.0
    ridged = vector[min(m + PADDING, len(vector)) :]
    for i in range(w.shape[1]):
        pull[i] = where(w[SHRINK, i] > 0, w[SHRINK, i] * pull[i], 0.0) + border * w[SHARE, i]
        pull[i] += w[ROOT_RIDGE, i] * read(ridged, i, 0.0)


@inlined
def column(j: int, columns: Array, v: Array, out: Array) -> None:
    """Column `j` of `S`."""
    m = columns.shape[1]
    copy(columns[j], out, v[SHRINK, j])
    if len(out) > m:
        clear(out[m:])
        out[m] = v[SHARE, j]
    if len(out) > m + PADDING:
        out[m + PADDING + j] = v[ROOT_RIDGE, j]


@inlined
def gram_column(j: int, matrix: Any, v: Array, out: Array) -> None:
    """Column `j` of `SᵀS`. That of the stored matrix is computed when it is first needed."""
    _, columns, gram, facts = matrix
    if not facts[HAS_GRAM, j]:
        clear(gram[j])
        products(columns, len(columns), columns[j], gram[j])
        facts[HAS_GRAM, j] = 1
    w, target, stored = lanes(v), lanes(out), lanes(gram[j])
    for i in range(len(target)):
        target[i] = v[SHRINK, j] * w[SHRINK, i] * stored[i] + v[SHARE, j] * w[SHARE, i]
    out[j] = 1.0


@internal
def store(k: int, batch: Batch, v: Array, square: float) -> None:
    """Write `z` in the user's units, exactly on the bounds that it has reached. The norm is inf on overflow."""
    w, size, x, peaks = lanes(v), v[NUMBERS, SIZE], batch.X[k], spread(0.0)
    for i in range((len(x) + WIDTH - 1) // WIDTH):
        low, high, z = read(own(batch.lower, k), i, 0.0), read(own(batch.upper, k), i, math.inf), w[Z, i]
        found = where(z <= w[LOWER, i], low, where(z >= w[UPPER, i], high, z * (size / w[_FULL, i])))
        w[SPARE, i] = clip(where(w[_FULL, i] > 0, found, 0.0), low, high)
        peaks = maximum(peaks, where(abs(w[SPARE, i]) < math.inf, 0.0, 1.0))
    for j in range(len(x)):
        x[j] = v[SPARE, j]
    batch.norms[k] = math.inf if largest(peaks) else size * math.sqrt(square) if square > _EXACT**2 else 0.0
