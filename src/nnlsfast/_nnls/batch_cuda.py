"""`nnls_batch` on CUDA: each thread runs the CPU's active-set method on one problem.

Each stage is a kernel of its own. In one they would spill registers, and threads at different stages would take turns.
The threads' memory is in Fortran order, so that neighbouring threads use neighbouring addresses. A matrix that all
problems share is stored once, with its Gram matrix.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from nnlsfast._backend.cuda import launch
from nnlsfast._nnls.solvers import kernels, problem, work
from nnlsfast._nnls.solvers.algebra import Array, dot
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._nnls.solvers.work import Matrix
from nnlsfast._runtime.compiler.port import Port
from nnlsfast._runtime.language import inlined, named_after
from nnlsfast._util import device_arrays

BLOCK = min(32, launch.BLOCK)  # one warp, so that even a small batch spreads over all multiprocessors
_MAX_THREADS = 2**16  # about twice what a large GPU runs at once
_SHARE_OF_MEMORY = 0.5  # of what is free; the rest is for the problems and their results
_NOT_YET, _NOT_FINITE = -1, -2  # in place of a count of passive columns

_NAMING = ("own", "_matrix_of", "_memory_of", "unknowns", "scalars", "rows", "matrix_info")


@inlined
def _matrix_of(space: Any, i: int) -> Matrix:
    raw, columns, gram, info = space[0]
    slot = i if len(columns) > 1 else 0
    return Matrix(raw[slot], columns[slot], gram[slot], info[slot])


@inlined
def _memory_of(space: Any, i: int) -> Any:
    _, column_work, row_work, Q, R, order = space
    return _matrix_of(space, i), column_work[i], row_work[i], (Q[i], R[i], order[i])


def _load_matrix(i: int, todo: Array, space: Any, fields: Any) -> None:
    batch = Batch(*fields)
    matrix = _matrix_of(space, i)
    work.matrix_info(matrix.info).key[0] = 0
    problem.load_matrix(todo[i], batch.A, batch.which, batch.roots, matrix)


def _fill_gram(j: int, space: Any) -> None:
    problem.store_gram_column(j, _matrix_of(space, 0))


def _prepare(i: int, todo: Array, counts: Array, space: Any, fields: Any, shrinks: float) -> None:
    matrix, column_work, row_work, _ = _memory_of(space, i)
    if shrinks == 1 or counts[i] == _NOT_YET:
        counts[i] = (
            _NOT_YET
            if kernels.prepare(todo[i], Batch(*fields), shrinks, matrix, column_work, row_work)
            else _NOT_FINITE
        )


def _by_gram(i: int, counts: Array, space: Any, limit: Array) -> None:
    matrix, column_work, row_work, qr = _memory_of(space, i)
    if counts[i] == _NOT_YET and len(matrix.gram):
        counts[i] = kernels.attempt(True, limit, matrix, column_work, row_work, qr)


def _by_columns(i: int, counts: Array, space: Any, limit: Array) -> None:
    matrix, column_work, row_work, qr = _memory_of(space, i)
    if counts[i] == _NOT_YET:
        counts[i] = kernels.attempt(False, limit, matrix, column_work, row_work, qr)


def _conclude(i: int, todo: Array, counts: Array, space: Any, fields: Any, nothing: Array) -> None:
    matrix, column_work, row_work, qr = _memory_of(space, i)
    if counts[i] != _NOT_FINITE:
        kernels.conclude(todo[i], counts[i], Batch(*fields), nothing, matrix, column_work, row_work, qr)


def _subtract(columns: Array, count: int, factors: Array, vector: Array) -> None:
    """The CPU's takes four columns at a time, for which a thread has too few registers."""
    for i in range(len(vector)):
        value = vector[i]
        for j in range(count):
            value -= factors[j] * columns[j, i]
        vector[i] = value


def _products(columns: Array, count: int, vector: Array, out: Array) -> None:
    """As in `_subtract`, one column at a time."""
    for j in range(count):
        out[j] = dot(vector, columns[j])


def _on_device(function: Any, _: Any) -> Any:
    """Only a function that is inlined before its types are known may return a row of an array."""
    return cuda.jit(function, device=True, inline="always" if function.__name__ in _NAMING else "never")


_PORT = Port({"WIDTH": 1, "subtract": _subtract, "products": _products}, _on_device)


def _on_threads(stage: Callable[..., None]) -> Any:
    body = _PORT(stage)

    @named_after(stage)
    def each(count: int, operands: Any) -> None:
        if cuda.grid(1) < count:
            body(cuda.grid(1), *operands)

    return each


STAGES = {one: _on_threads(one) for one in (_load_matrix, _fill_gram, _prepare, _by_gram, _by_columns, _conclude)}


def _run(stage: Callable[..., None], count: int, *operands: Any) -> None:
    launch.launch(STAGES[stage], (max(-(-count // BLOCK), launch.MIN_BLOCKS), BLOCK), count, operands)


class CudaSolver:
    """Keeps its threads' memory from chunk to chunk."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._spaces = dict[Any, Any]()
        self._limit = device_arrays.to_device(np.array([kernels.NO_LIMIT]))

    def _space(self, batch: Batch, is_shared: bool) -> tuple[Any, Any]:
        """Each thread's count of passive columns, and its memory."""
        m, n = batch.A.shape[1:]
        has_raw = len(batch.roots) > 1
        shapes = kernels.shapes(m, n, batch.total.size > 0, batch.ridge.size > 0)
        if (key := (m, shapes, has_raw, is_shared)) not in self._spaces:
            numbers = sum(map(math.prod, [*shapes[3 if is_shared else 0 :], *shapes[:has_raw], (n + 1,)]))
            room = _SHARE_OF_MEMORY * (device_arrays.free_memory() or math.inf) / (8 * numbers)
            threads = int(max(1, min(self._count, _MAX_THREADS, room)))
            self._spaces[key] = device_arrays.empty((threads,), np.int64), _memory(threads, shapes, is_shared, has_raw)
        return self._spaces[key]

    def solve(self, batch: Batch, todo: Array) -> None:
        """Fill `X` and `norms` for the problems `todo`."""
        counts, space = self._space(batch, is_shared := len(batch.A) == len(batch.roots) == 1)
        there: Any = Batch(*map(_uploaded, batch))
        nothing, chosen = _uploaded(problem.DEFAULT), _uploaded(todo)
        fields = tuple(there)
        matrix = Matrix(*space[0])
        _run(_load_matrix, min(len(matrix.columns), len(todo)), chosen, space, fields)
        if is_shared:
            _run(_fill_gram, matrix.gram.shape[1], space)
        for first in range(0, len(todo), len(counts)):
            part = chosen[first : first + len(counts)]
            for shrinks in kernels.SHRINKS[: None if batch.total.size else 1]:
                _run(_prepare, len(part), part, counts, space, fields, shrinks)
                _run(_by_gram, len(part), counts, space, self._limit)
                _run(_by_columns, len(part), counts, space, self._limit)
            _run(_conclude, len(part), part, counts, space, fields, nothing)
        for host, device in ((batch.X, there.X), (batch.norms, there.norms)):
            if host is not device and host.size:
                device.copy_to_host(host)


def _memory(threads: int, shapes: Any, is_shared: bool, has_raw: bool) -> Any:
    """For the `shapes` of `kernels`. All threads have one matrix if that `is_shared`."""
    matrix = [device_arrays.empty((1 if is_shared else threads, *shape), order="F") for shape in shapes[:3]]
    others = [device_arrays.empty((threads, *shape), order="F") for shape in shapes[3:]]
    raw = device_arrays.empty(matrix[0].shape, order="F") if has_raw else matrix[0]
    return (raw, *matrix), *others, device_arrays.empty((threads, shapes[0][0]), np.int64, "F")


def _uploaded(value: Any) -> Any:
    return device_arrays.to_device(value) if isinstance(value, np.ndarray) else value
