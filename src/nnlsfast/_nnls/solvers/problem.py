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

import numpy as np

from nnlsfast._backend.kernel import formula
from nnlsfast._nnls.solvers.algebra import (
    EPS,
    PADDING,
    Array,
    clear,
    clip,
    copy,
    dot,
    normalise,
    padded,
    products,
    products_of_two,
    subtract,
)
from nnlsfast._nnls.solvers.work import Matrix, matrix_info, rows, scalars, unknowns
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, maximum, positions, read, spread, total, where
from nnlsfast._runtime.language import inlined, internal

UNSOLVED = -1.0  # in place of a norm, if the optimality conditions are not met
DEFAULT = np.zeros((1, 0))  # in place of an array of a `Batch`

_CACHED = 2**15  # entries of a matrix that stay in the second cache
_OVERHEAD = 100  # entries of a matrix that take as long as what any problem needs besides
_TINY, _HUGE = 1e-300, 1e100
EXACT = 8 * EPS  # a residual that is only rounding


class Batch(NamedTuple):
    """The arrays up to `total` have an entry for each problem, or one for all. Rows of length 0 give the default."""

    A: Array  # a bank of matrices
    which: Array  # of them
    roots: Array  # of the weights
    B: Array
    lower: Array
    upper: Array
    l1: Array
    ridge: Array
    total: Array
    data_rows: int  # of `A`. Any others are those of a penalty, and start at a multiple of `PADDING`.
    is_warm: bool  # `X` holds a start
    X: Array
    norms: Array  # NaN where the data are not finite


@formula
def rows_of(m: int, n: int, has_sum: bool, has_ridge: bool) -> int:
    """The rows of `S`, with each part padded."""
    return padded(m) + PADDING * (has_sum or has_ridge) + padded(n) * has_ridge


def effort(m: int, n: int) -> int:
    """About the time that one problem takes, in entries of a matrix."""
    return m * n + _OVERHEAD


@inlined
def own(array: Array, k: int) -> Any:
    return array[k if len(array) > 1 else 0]


@internal
def holds(info: Array, k: int, index: Array, roots: Array) -> bool:
    """Whether the matrix that was loaded last is that of problem `k`."""
    known = matrix_info(info)
    if known.key[0] != own(index, k) + 1 or known.key[1] < 0:
        return False
    before = own(roots, int(known.key[1]))
    now = own(roots, k)
    for i in range(len(now) if len(roots) > 1 else 0):  # noqa: SIM110 (Numba compiles no generators)
        if before[i] != now[i]:
            return False
    return True


@inlined
def weighted(values: Array, roots: Array, out: Array) -> float:
    """Multiply by the weights' roots, and return the sum of the squares. A value of weight 0 may be NaN."""
    target = lanes(out)
    sums = others = spread(0.0)
    for i in range(len(target)):
        value = read(values, i, 0.0)
        if len(roots):
            root = read(roots, i, 0.0)
            value = where(root == 0, 0.0, root * value)
        target[i] = value
        sums, others = others, sums + value * value
    return total(sums + others)


@internal
def _apply_weights(values: Array, roots: Array, out: Array) -> float:
    """Normalise the weighted values, and return their length."""
    return normalise(out, weighted(values, roots, out))


@internal
def load_matrix(k: int, A: Array, index: Array, roots: Array, matrix: Matrix) -> None:
    raw, columns = matrix.raw, matrix.columns
    known = matrix_info(matrix.info)
    given = A[own(index, k)]
    m, n = given.shape
    for start in range(0, m if known.key[0] != own(index, k) + 1 else 0, 2 * PADDING):
        for j in range(n):
            for i in range(start, min(start + 2 * PADDING, m)):
                raw[j, i] = given[i, j]
    clear(known.lengths)
    clear(known.has_gram)
    for j in range(n):
        known.lengths[j] = _apply_weights(raw[j, :m], own(roots, k), columns[j])
    known.key[0] = own(index, k) + 1
    known.key[1] = k


@internal
def load(k: int, batch: Batch, shrinks: float, matrix: Matrix, column_work: Array, row_work: Array) -> bool:
    """Fill `column_work` and `row_work`, with `z` as near 0 as its bounds allow. False if a value is not finite.

    `shrinks` multiplies the length of the sum's row.
    """
    scalar = scalars(column_work)
    row = rows(row_work)
    known = matrix_info(matrix.info)
    columns = matrix.columns
    n = len(columns)
    b = row.b[: columns.shape[1]]
    w = unknowns(lanes(column_work))
    lengths = lanes(known.lengths)
    lower, upper, ridge = own(batch.lower, k), own(batch.upper, k), own(batch.ridge, k)
    data = _apply_weights(own(batch.B, k), own(batch.roots, k), b)
    # The sum's row is as long as the data, or as what the bounds force, but within the range of the columns.
    border = 0.0
    l1 = own(batch.l1, k)
    has_sum = batch.total.shape[1] > 0
    wanted = own(batch.total, k)[0] if has_sum else 0.0
    common = l1[0] if has_sum and len(l1) else 0.0  # a cost that is constant under the sum would only swamp the data
    if has_sum:
        for j in range(len(l1)):
            common = min(common, l1[j])
        least = math.inf
        most = 0.0
        border = data
        for j in range(n):
            least, most = min(least, known.lengths[j] or math.inf), max(most, known.lengths[j])
            border += known.lengths[j] * max(lower[j] if len(lower) else 0.0, -upper[j] if len(upper) else 0.0, 0.0)
        border = min(max(shrinks * border / (abs(wanted) or 1.0), least), most) or data / (abs(wanted) or 1.0) or 1.0

    forced = ridged = spread(0.0)
    for i in range(len(lengths)):
        a = lengths[i]
        e = where(positions(i) < n, border, 0.0)
        r = math.sqrt(read(ridge, i, 0.0))
        peak = maximum(maximum(a, _TINY), maximum(e, r))
        scale = 1.0 / peak
        a, e, r = a * scale, e * scale, r * scale
        length = math.sqrt(a * a + e * e + r * r)
        scale = 1.0 / maximum(length, _TINY)
        w.shrink[i], w.share[i], w.root_ridge[i] = a * scale, e * scale, r * scale
        w.length[i] = peak * length
        forced += w.length[i] * abs(clip(spread(0.0), read(lower, i, 0.0), read(upper, i, math.inf)))
        ridged += r
    if not data + total(forced) < math.inf:
        return False
    size = max(max(data, border * abs(wanted)), total(forced)) or 1.0
    if size != data:
        copy(b, b, data / size)
    for i in range(len(lengths)):
        full = w.length[i]
        low = w.lower[i] = where(full > 0, read(lower, i, 0.0) * full / size, 0.0)
        high = w.upper[i] = where(full > 0, read(upper, i, math.inf) * full / size, 0.0)
        w.cost[i] = clip((read(l1, i, 0.0) - common) / maximum(full, _TINY) / size, 0.0, _HUGE)
        rest = w.z[i] = w.guess[i] = clip(spread(0.0), low, high)
        if batch.is_warm:
            guess = read(batch.X[k], i, 0.0) * full / size
            w.guess[i] = where(abs(guess) < _HUGE, guess, rest)
    scalar.size[0] = size
    scalar.total[0] = border * wanted / size
    scalar.data[0] = (data / size) * (data / size)
    scalar.rows[0] = rows_of(len(b), n, has_sum, total(ridged) > 0)
    scalar.has_sum[0] = has_sum
    scalar.data_rows[0] = padded(batch.data_rows)
    return True


@inlined
def is_at_zero(column_work: Array) -> bool:
    """Whether the misfit is just the data."""
    col, scalar = unknowns(column_work), scalars(column_work)
    return dot(col.z, col.z) == 0 and not scalar.has_sum[0]


@internal
def missing(column_work: Array) -> float:
    """What the sum lacks, or 0 if that is only rounding, which long columns would otherwise be moved to make up."""
    w = unknowns(lanes(column_work))
    sums, sizes = spread(0.0), spread(0.0)
    for i in range(len(w.z)):
        sums, sizes = sums + w.share[i] * w.z[i], sizes + w.share[i] * abs(w.z[i])
    lack = scalars(column_work).total[0] - total(sums)
    return lack if abs(lack) > 4 * EPS * total(sizes) else 0.0


@internal
def misfit(columns: Array, column_work: Array, row_work: Array) -> tuple[float, float, float]:
    """Write `b - Sz`. Return the square of the data's part, that of the whole, and the size of its rounding."""
    col, scalar = unknowns(column_work), scalars(column_work)
    row = rows(row_work)
    m = columns.shape[1]
    w = unknowns(lanes(column_work))
    out = row.misfit[: int(scalar.rows[0])]
    sizes = spread(0.0)
    for i in range(len(w.z)):
        w.spare[i] = w.shrink[i] * w.z[i]
        sizes += abs(w.z[i]) * maximum(w.shrink[i], w.root_ridge[i])
    copy(row.b[:m], out, 1.0)
    subtract(columns, len(columns), col.spare, out[:m])
    if len(out) > m:
        clear(out[m:])
        out[m] = missing(column_work)
        ridged = lanes(out[m + PADDING :])
        for i in range(len(ridged)):
            ridged[i] -= w.root_ridge[i] * w.z[i]
    first = int(scalar.data_rows[0])
    square = dot(out[:first], out)
    return square, square + dot(out[first:], out[first:]), 2 * EPS * (1 + total(sizes))


@internal
def dual_of(vector: Array, columns: Array, column_work: Array, out: Array) -> None:
    """`out = Sᵀ vector`."""
    m = columns.shape[1]
    w = unknowns(lanes(column_work))
    dual = lanes(out)
    products(columns, len(columns), vector[:m], out)
    border = vector[m] if len(vector) > m else 0.0
    ridged = vector[min(m + PADDING, len(vector)) :]
    for i in range(len(w.z)):
        dual[i] = where(w.shrink[i] > 0, w.shrink[i] * dual[i], 0.0) + border * w.share[i]
        dual[i] += w.root_ridge[i] * read(ridged, i, 0.0)


@inlined
def column(j: int, columns: Array, column_work: Array, out: Array) -> None:
    """Column `j` of `S`."""
    col = unknowns(column_work)
    m = columns.shape[1]
    copy(columns[j], out, col.shrink[j])
    if len(out) > m:
        clear(out[m:])
        out[m] = col.share[j]
    if len(out) > m + PADDING:
        out[m + PADDING + j] = col.root_ridge[j]


@inlined
def store_gram_column(j: int, matrix: Matrix) -> None:
    _, columns, gram, info = matrix
    clear(gram[j])
    products(columns, len(columns), columns[j], gram[j])
    matrix_info(info).has_gram[j] = 1


@internal
def store_gram_columns(matrix: Matrix, column_work: Array) -> None:
    """Those that a start needs, in pairs and by blocks. One by one, each would read all of the matrix from memory."""
    _, columns, gram, info = matrix
    col = unknowns(column_work)
    is_known = matrix_info(info).has_gram
    step = max(_CACHED // max(columns.shape[1], 1) // PADDING, 1) * PADDING
    for first in range(0, len(columns), step):
        count = min(step, len(columns) - first)
        held = -1
        for j in range(len(columns)):
            if col.guess[j] == col.z[j] or is_known[j]:
                continue
            if held < 0:
                held = j
                continue
            if not first:
                clear(gram[held])
                clear(gram[j])
            products_of_two(columns[first:], count, columns[held], columns[j], gram[held, first:], gram[j, first:])
            is_known[held] = is_known[j] = first + step >= len(columns)
            held = -1


@inlined
def gram_column(j: int, matrix: Matrix, column_work: Array, out: Array) -> None:
    """Column `j` of `SᵀS`. That of the stored matrix is computed when it is first needed."""
    col = unknowns(column_work)
    gram = matrix.gram
    if not len(gram):
        clear(out)
        products(matrix.columns, len(matrix.columns), matrix.columns[j], out)
    elif not matrix_info(matrix.info).has_gram[j]:
        store_gram_column(j, matrix)
    w = unknowns(lanes(column_work))
    target = lanes(out)
    entries = lanes(gram[j] if len(gram) else out)
    for i in range(len(target)):
        target[i] = col.shrink[j] * w.shrink[i] * entries[i] + col.share[j] * w.share[i]
    out[j] = 1.0


@internal
def store(k: int, batch: Batch, column_work: Array, square: float) -> None:
    """Write `z` in the user's units, exactly on the bounds that it has reached. The norm is inf on overflow."""
    col, scalar = unknowns(column_work), scalars(column_work)
    w = unknowns(lanes(column_work))
    size = scalar.size[0]
    x = batch.X[k]
    peaks = spread(0.0)
    for i in range((len(x) + WIDTH - 1) // WIDTH):
        low, high = read(own(batch.lower, k), i, 0.0), read(own(batch.upper, k), i, math.inf)
        z = w.z[i]
        found = where(z <= w.lower[i], low, where(z >= w.upper[i], high, z * (size / w.length[i])))
        w.spare[i] = clip(where(w.length[i] > 0, found, 0.0), low, high)
        peaks = maximum(peaks, where(abs(w.spare[i]) < math.inf, 0.0, 1.0))
    for j in range(len(x)):
        x[j] = col.spare[j]
    batch.norms[k] = math.inf if largest(peaks) else size * math.sqrt(square) if square > EXACT**2 else 0.0
