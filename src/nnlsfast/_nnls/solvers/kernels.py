"""What Python calls: the tasks of a batch, one problem by itself, and the memory that they work in."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import formula
from nnlsfast._nnls.solvers import active_set, block_pivoting, problem, work
from nnlsfast._nnls.solvers.algebra import PADDING, Array, copy, padded
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._nnls.solvers.sides import SIDES_TYPES, Sides, batch_of_thread, fetch
from nnlsfast._nnls.solvers.work import Matrix
from nnlsfast._runtime.calls import Compiled
from nnlsfast._runtime.lanes import WIDTH
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOOL, INDICES, INT, takes
from nnlsfast._runtime.raw_arrays import address, reshaped
from nnlsfast._runtime.threads import parallel

NO_LIMIT = 2**62
_MAX_GRAM_COLUMNS = 1024
SHRINKS = (1.0, 1e-4, 1e-8, 1e-12)  # factors on the length of the sum's row: see `solve_one`
_LONG_FROM = 3e7  # m n times the rank: may take a noticeable time
UNLIMITED = np.array([NO_LIMIT])
COLD, WARM, KEPT = 0, 1, 2  # flags of `solve_alone`: `x` holds a start; `memory` holds the matrix
BATCH_TYPES = ("float64[3]", INDICES, *("float64[2]",) * 7, INT, BOOL, "float64[2]", "float64[1]")


def is_long(m: int, n: int) -> bool:
    return m * n * (m if m < n else n) >= _LONG_FROM


def interruptible(solve: Callable[[Array], Any], m: int, n: int, steps: int = NO_LIMIT) -> Any:
    """`solve(limit)`. Compiled code ignores Ctrl-C, so a long solve runs on another thread while this one waits."""
    if not is_long(m, n):
        return solve(UNLIMITED if steps == NO_LIMIT else np.array([steps]))
    limit = np.array([steps])
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(solve, limit).result()
        finally:
            limit[0] = -1


@formula
def shapes(m: int, n: int, has_sum: bool, has_ridge: bool) -> Any:
    """Of the columns, their Gram matrix, `MatrixInfo`, `column_work`, `row_work`, `Q` and `R`."""
    across = padded(n + (n == 0))
    rank = min(n, m + has_sum + n * has_ridge + 1)
    grams = n if n <= _MAX_GRAM_COLUMNS else 0
    wide = max(problem.rows_of(m, n, has_sum, has_ridge), across if grams else 0)
    column_work, row_work = (work.COLUMN_WORK, across), (work.ROW_WORK, wide)
    return (
        (n, padded(m)),
        (grams, across),
        (work.MATRIX_INFO, across),
        column_work,
        row_work,
        (rank, wide),
        (rank, rank + 1),
    )


@inlined
def prepare(k: int, batch: Batch, shrinks: float, matrix: Matrix, column_work: Array, row_work: Array) -> bool:
    """False if the problem is not finite, and its norm is then NaN."""
    if not problem.holds(matrix.info, k, batch.which, batch.roots):
        problem.load_matrix(k, batch.A, batch.which, batch.roots, matrix)
    batch.norms[k] = math.nan
    return problem.load(k, batch, shrinks, matrix, column_work, row_work)


@inlined
def attempt(by_gram: bool, limit: Array, matrix: Matrix, column_work: Array, row_work: Array, qr: Any) -> int:
    """The number of passive columns or, having left its progress as the next guess, -1."""
    count = active_set.solve(by_gram, limit, matrix, column_work, row_work, qr)
    if count < 0:
        copy(work.unknowns(column_work).z, work.unknowns(column_work).guess, 1.0)
    return count


@inlined
def conclude(
    k: int, count: int, batch: Batch, responses: Array, matrix: Matrix, column_work: Array, row_work: Array, qr: Any
) -> None:
    square = problem.misfit(matrix.columns, column_work, row_work)[0]
    problem.store(k, batch, column_work, square)
    if count < 0:
        batch.norms[k] = problem.UNSOLVED
    elif responses.shape[1]:
        active_set.respond_to_ridge(count, square, matrix.columns, column_work, row_work, qr, responses[k])


@internal
def solve_one(
    k: int, batch: Batch, limit: Array, responses: Array, matrix: Matrix, column_work: Array, row_work: Array, qr: Any
) -> None:
    """By the active-set method. Its norm is `UNSOLVED` if it is not optimal, or `limit[0]` steps were too few.

    A long row for the sum hides the differences between far shorter columns, so a failure tries a shorter one.
    """
    count = -1
    for tries in range(len(SHRINKS) if batch.total.shape[1] else 1):
        if not prepare(k, batch, SHRINKS[tries], matrix, column_work, row_work):
            return
        for turn in range(0 if len(matrix.gram) and limit[0] == NO_LIMIT else 1, 2):
            if count < 0:
                count = attempt(turn == 0, limit, matrix, column_work, row_work, qr)
        if count >= 0:
            break
    conclude(k, count, batch, responses, matrix, column_work, row_work, qr)


@inlined
def slot_of(space: Any, slot: int) -> Any:
    """One thread's matrix, `column_work`, `row_work` and factors."""
    raw, columns, gram, info, column_work, row_work, Q, R, order = space
    return (
        Matrix(raw[slot], columns[slot], gram[slot], info[slot]),
        column_work[slot],
        row_work[slot],
        (Q[slot], R[slot], order[slot]),
    )


@takes(INDICES, INT, BATCH_TYPES, SIDES_TYPES, INDICES, "float64[2]", (*("float64[3]",) * 8, "int64[2]"))
@functools.partial(parallel, as_written=True)
def in_turn(task: int, thread: int, operands: Any) -> None:
    todo, size, fields, stored, limit, responses, space = operands
    sides = Sides(*stored)
    batch = batch_of_thread(fields, sides, thread)
    for i in range(task * size, min((task + 1) * size, len(todo))):
        matrix, column_work, row_work, qr = slot_of(space, thread)
        fetch(todo[i], sides, batch)
        solve_one(todo[i], batch, limit, responses, matrix, column_work, row_work, qr)


@takes(INDICES, INT, BATCH_TYPES, SIDES_TYPES, BOOL, "int64[2]", (*("float64[4]",) * 6, "float64[3]", "float64[3]"))
@functools.partial(parallel, as_written=True)
def in_lanes(task: int, thread: int, operands: Any) -> None:
    todo, size, fields, stored, is_safe, slots, memory = operands
    raw, columns, gram, info, column_work, row_work, block, flags = memory
    sides = Sides(*stored)
    batch = batch_of_thread(fields, sides, thread)
    space = (
        raw[thread],
        columns[thread],
        gram[thread],
        info[thread],
        column_work[thread],
        row_work[thread],
        block[thread],
        flags[thread],
    )
    for first in range(task * size, min((task + 1) * size, len(todo)), WIDTH):
        group = todo[first : first + WIDTH]
        slots[thread, 0] = block_pivoting.solve(group, batch, sides, is_safe, slots[thread, 0], space)


@formula
def memory_for(m: int, n: int, has_sum: bool, has_ridge: bool) -> int:
    """What `solve_alone` needs."""
    size = n + 3 * PADDING
    for rows, columns in shapes(m, n, has_sum, has_ridge):
        size += padded(rows * columns)
    return size


@inlined
def cut(memory: Any, shape: Any) -> tuple[Any, Any]:
    """A matrix from the start of some memory, and the rest of that."""
    return reshaped(memory, np.float64, shape), memory[padded(shape[0] * shape[1]) :]


@inlined
def aligned(memory: Any) -> Any:
    """A load that straddles two cache lines costs double."""
    return memory[-address(memory) // 8 % PADDING :]


@inlined
def carve(memory: Any, m: int, n: int, has_sum: bool, has_ridge: bool, has_raw: bool) -> tuple[Any, Any]:
    """The matrix, `column_work`, `row_work` and the factors of one thread; and the rest of the memory."""
    of_columns, of_gram, of_info, of_column_work, of_row_work, of_Q, of_R = shapes(m, n, has_sum, has_ridge)
    raw, rest = cut(memory, of_columns)
    columns, rest = cut(rest if has_raw else memory, of_columns)
    gram, rest = cut(rest, of_gram)
    info, rest = cut(rest, of_info)
    column_work, rest = cut(rest, of_column_work)
    row_work, rest = cut(rest, of_row_work)
    Q, rest = cut(rest, of_Q)
    R, rest = cut(rest, of_R)
    factors = Q, R, reshaped(rest, np.int64, (n,))
    return (Matrix(raw, columns, gram, info), column_work, row_work, factors), rest[padded(n) :]


@takes(("float64[2]",) * 7, INT, *("float64[1]",) * 3, INT, INDICES, "float64[1]")
@functools.partial(Compiled, as_written=True)
def solve_alone(
    shared: Any, given: int, b: Array, x: Array, norms: Array, flags: int, limit: Array, memory: Array
) -> float:
    """A few problems that differ only in `b`, on this thread. Return the sum of their norms, or NaN if one is unsolved.

    `b` has `given` rows of each problem, end to end, and `x` their unknowns. `norms` may be empty for one problem.
    `shared` is the matrix, and the arrays of a `Batch` that hold the options. Another thread may lower `limit[0]`,
    the most steps, to end the work early.
    """
    A, roots, lower, upper, l1, ridge, total = shared
    m, n = A.shape
    count = len(norms) or 1
    space, rest = carve(aligned(memory), m, n, total.shape[1] > 0, ridge.shape[1] > 0, False)
    matrix, column_work, row_work, factors = space
    nothing, index = reshaped(rest, np.float64, (1, 0)), reshaped(rest[1:], np.int64, (1,))
    if not flags & KEPT:
        index[0] = work.matrix_info(matrix.info).key[0] = 0
    batch = Batch(
        reshaped(A, np.float64, (1, m, n)),
        index,
        roots,
        reshaped(b, np.float64, (count, given)),
        lower,
        upper,
        l1,
        ridge,
        total,
        given,
        flags & WARM > 0,
        reshaped(x, np.float64, (count, n)),
        norms if len(norms) else rest[:1],
    )
    result = 0.0
    for k in range(count):
        solve_one(k, batch, limit, nothing, matrix, column_work, row_work, factors)
        result += batch.norms[k] if batch.norms[k] >= 0 else math.nan
    return result
