"""Many right-hand sides for one well-conditioned matrix, with only `x >= 0`, by block principal pivoting in lanes.

The optimality conditions are the complementarity problem `y = G z - c`, with `y` and `z` not negative and one of each
pair zero (Júdice and Pires 1994). With `H` as the inverse of `G`, they are equally `z = H y + H c`. A step solves for
the free part of `z` in the first form, or of `y` in the second, so each group of problems takes the smaller. Each lane
gathers its own part of that matrix, and all lanes factorise theirs together.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._nnls.solvers.algebra import EPS, Array, clear, dot, four_products, padded, products_of_two, subtract
from nnlsfast._nnls.solvers.pivoting import SUBTRACTED_FROM, eliminate, most_exchanges, progress
from nnlsfast._nnls.solvers.problem import EXACT, UNSOLVED, Batch, effort
from nnlsfast._nnls.solvers.sides import SIDES_TYPES, Sides, anticipate, for_tasks, read_weighted
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, spread, transpose, where
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import INT, takes
from nnlsfast._runtime.threads import parallel

_FEWEST = 64  # problems that repay an inverse
_MAX_COLUMNS, _MAX_ENTRIES = 256, 2**19  # of a matrix that stays in the cache
SAFE_EIGENVALUE = 1e-3  # of the Gram matrix of unit columns, from which the true residual could correct nothing
_SAFE_SQUARES = 1e-200, 1e200  # of a column or a right-hand side, within which nothing needs rescaling
_TASK_WORK = 400_000  # entries of a matrix
_NOISE = 64 * EPS  # of a gradient, over the length of `b`
_VECTORS = 7  # of a `_Group`, before its matrix


class Shared(NamedTuple):
    """For unit columns, whose ridge is a part of them."""

    columns: Array
    matrices: Array  # `G` and `H`
    roots: Array  # of the weights, or none
    terms: Array  # one over each column's length, its cost, and the square of its ridge's part


class _Group(NamedTuple):
    """Each element is all the lanes."""

    c: Array
    free: Array  # `H c`, the solution with no bounds
    is_passive: Array
    values: Array  # `z` or `y`, whichever is solved for
    others: Array
    inverse: Array  # of the factor's diagonal
    scaled: Array
    factor: Array  # with the right-hand side as a further row


def may_suit(batch: Batch) -> bool:
    """Whether the problems are many, are plain, and differ only in their right-hand sides."""
    m, n = batch.A.shape[1:]
    others = batch.which, batch.roots, batch.l1, batch.ridge
    is_plain = not (batch.lower.any() or (batch.upper < math.inf).any() or batch.total.size) and m == batch.data_rows
    fits = 0 < n <= _MAX_COLUMNS and m * n <= _MAX_ENTRIES and (m >= n or batch.ridge.size > 0)
    return is_plain and fits and max(map(len, others)) == 1 and len(batch.B) >= _FEWEST


def shared_by(batch: Batch) -> Shared | None:
    """For a batch that `may_suit`. None if its matrix is ill-conditioned."""
    A = batch.A[batch.which[0]]
    m, n = batch.A.shape[1:]
    ridge = batch.ridge[0] if batch.ridge.size else np.zeros(n)
    with np.errstate(all="ignore"):
        A = np.where(batch.roots.T == 0, 0, A * batch.roots.T) if batch.roots.size else A
        squares = np.square(A).sum(axis=0) + ridge
    if not _SAFE_SQUARES[0] < squares.min() <= squares.max() < _SAFE_SQUARES[1]:
        return None
    scales = squares**-0.5
    columns = aligned_zeros((n, padded(m)), float)
    matrices = np.zeros((2, n, n))
    columns[:, :m] = A.T * scales[:, None]
    matrices[0] = np.einsum("jm,km->jk", columns, columns) + np.diag(ridge / squares)
    if np.linalg.eigvalsh(matrices[0])[0] < SAFE_EIGENVALUE:
        return None
    matrices[1] = np.linalg.inv(matrices[0])
    terms = aligned_zeros((3, padded(n + 3)), float)
    terms[:, :n] = scales, scales * (batch.l1[0] if batch.l1.size else 0), ridge / squares
    return Shared(columns, matrices, batch.roots[0], terms)


def solve(shared: Shared, batch: Batch, threads: int) -> None:
    """A problem that it cannot solve has the norm `UNSOLVED`."""
    n, m = shared.columns.shape
    wide = shared.terms.shape[1]
    size = WIDTH * math.ceil(_TASK_WORK / WIDTH / effort(m, n))
    space = (WIDTH, m), (2, WIDTH, wide), (_VECTORS + n + 4, wide * WIDTH)
    memory = *(aligned_zeros((threads, *shape), float) for shape in space), np.zeros((threads, WIDTH, wide), np.int64)
    sides = for_tasks(batch, threads)[1]
    _in_groups(threads, False, math.ceil(len(batch.X) / size), (size, sides, batch.X, batch.norms, shared, memory))


@inlined
def _group(block: Any) -> _Group:
    return _Group(block[0], block[1], block[2], block[3], block[4], block[5], block[6], block[_VECTORS:])


@internal
def _times(matrix: Array, vector: Any, out: Any) -> None:
    """One matrix for all the lanes. Its last row is repeated up to a multiple of four."""
    for j in range(0, len(matrix), 4):
        out[j], out[j + 1], out[j + 2], out[j + 3] = four_products(matrix, j, len(matrix) - 1, vector[: len(matrix)])


@internal
def _gather(matrix: Array, by_inverse: bool, block: Array, order: Array) -> int:
    """Each lane's part of the matrix and of the right-hand side. Return the size to which the identity pads all."""
    g = _group(block)
    n = len(matrix)
    size = 0
    for lane in range(WIDTH):
        count = 0
        for j in range(n):
            order[lane, count] = j
            count += (g.is_passive[j * WIDTH + lane] != 0) != by_inverse
        order[lane, n] = count
        size = max(size, count)
    factor = _group(lanes(block)).factor
    for a in range(size + 1):
        for b in range(a):
            factor[a, b] = spread(0.0)
        factor[a, a] = spread(1.0)
    for lane in range(WIDTH):
        own = order[lane]
        sides = g.factor[size, lane:]
        for a in range(own[n]):
            row = matrix[own[a]]
            out = g.factor[a, lane:]
            for b in range(a + 1):
                out[b * WIDTH] = row[own[b]]
            sides[a * WIDTH] = -g.free[own[a] * WIDTH + lane] if by_inverse else g.c[own[a] * WIDTH + lane]
    return size


@internal
def _solve_part(size: int, block: Array) -> None:
    """By `L D Lᵀ`, in place. The solution replaces the right-hand side."""
    g = _group(lanes(block))
    factor, inverse, scaled = g.factor, g.inverse, g.scaled
    for j in range(size):
        eliminate(j, size + 1, factor, factor, inverse, scaled)
        inverse[j] = 1.0 / factor[j, j]
    y = factor[size]
    for j in range(size - 1, -1, -1):
        y[j] = value = inverse[j] * y[j]
        for k in range(j):
            y[k] -= factor[j, k] * value


@internal
def _pivot(matrices: Array, noise: Any, block: Array, order: Array) -> Any:
    """From `c`. Leave `z` in `values`, and return the number of violations that each lane still has."""
    g, flat = _group(lanes(block)), _group(block)
    n = matrices.shape[1]
    _times(matrices[1], g.c, g.free)
    fewest = spread(n + 1)
    patience, wrong = spread(0.0), spread(0.0)
    for j in range(n):
        g.is_passive[j] = where(g.free[j] > 0, 1.0, 0.0)
    for _ in range(most_exchanges(n)):
        passive = spread(0.0)
        for j in range(n):
            passive = passive + g.is_passive[j]
            g.values[j] = spread(0.0)
        by_inverse = largest(n - passive) < largest(passive)
        size = _gather(matrices[int(by_inverse)], by_inverse, block, order)
        _solve_part(size, block)
        for lane in range(WIDTH):
            for a in range(order[lane, n]):
                flat.values[order[lane, a] * WIDTH + lane] = flat.factor[size, a * WIDTH + lane]
        _times(matrices[int(by_inverse)], g.values, g.others)
        is_wrong = g.scaled
        wrong, last = spread(0.0), spread(-1.0)
        for j in range(n):
            z = g.free[j] + g.others[j] if by_inverse else g.values[j]
            y = g.values[j] if by_inverse else g.others[j] - g.c[j]
            g.values[j] = where(g.is_passive[j] != 0, z, 0.0)
            is_wrong[j] = where(where(g.is_passive[j] != 0, z, y + noise) < 0, 1.0, 0.0)
            wrong = wrong + is_wrong[j]
            last = where(is_wrong[j] != 0, j, last)
        if not largest(wrong):
            break
        fewest, patience = progress(wrong, fewest, patience)
        for j in range(n):
            g.is_passive[j] = abs(g.is_passive[j] - where((patience >= 0) | (last == j), is_wrong[j], 0.0))
    return wrong


@internal
def _solve_group(first: int, count: int, sides: Sides, X: Array, norms: Array, shared: Shared, memory: Any) -> None:
    rows, vectors, block, order = memory
    c, z = vectors[0], vectors[1]
    columns, matrices, roots, terms = shared
    n = X.shape[1]
    g, flat = _group(lanes(block)), _group(block)
    for lane in range(WIDTH):
        k = first + min(lane, count - 1)
        square = norms[k] = read_weighted(k, sides, roots, rows[lane])
        anticipate(k + WIDTH, sides)
        if not (_SAFE_SQUARES[0] < square < _SAFE_SQUARES[1]):
            clear(rows[lane])
        flat.scaled[lane] = square
        if lane % 2:
            products_of_two(columns, n, rows[lane - 1], rows[lane], c[lane - 1], c[lane])
    squares = g.scaled[0]
    stride = c.shape[1] // WIDTH
    for i in range(padded(n) // WIDTH):
        transpose(lanes(c)[0, i:], stride, g.c[i * WIDTH :], 1)
    for j in range(n):
        g.c[j] -= terms[1, j]
    wrong = _pivot(matrices, _NOISE * math.sqrt(squares), block, order)
    left = squares
    for j in range(n):
        left -= g.values[j] * (g.c[j] + 2 * terms[1, j] + terms[2, j] * g.values[j])
    for i in range(padded(n) // WIDTH):
        transpose(g.values[i * WIDTH :], 1, lanes(z)[0, i:], stride)
    g.scaled[0] = where((wrong == 0) & (squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1]), left, math.nan)
    for lane in range(count):
        k = first + lane
        square = flat.scaled[lane]
        if square < SUBTRACTED_FROM * norms[k]:
            subtract(columns, n, z[lane], rows[lane])
            square = dot(rows[lane], rows[lane])
        for j in range(n if square == square else 0):
            X[k, j] = z[lane, j] * terms[0, j]
        norms[k] = UNSOLVED if square != square else math.sqrt(square) if square > EXACT**2 * norms[k] else 0.0


@takes(
    INT,
    SIDES_TYPES,
    "float64[2]",
    "float64[1]",
    ("float64[2]", "float64[3]", "float64[1]", "float64[2]"),
    ("float64[3]", "float64[4]", "float64[3]", "int64[3]"),
)
@functools.partial(parallel, as_written=True)
def _in_groups(task: int, thread: int, operands: Any) -> None:
    size, sides, X, norms, shared, (rows, vectors, blocks, orders) = operands
    memory = rows[thread], vectors[thread], blocks[thread], orders[thread]
    for first in range(task * size, min((task + 1) * size, len(X)), WIDTH):
        _solve_group(first, min(WIDTH, len(X) - first), Sides(*sides), X, norms, Shared(*shared), memory)
