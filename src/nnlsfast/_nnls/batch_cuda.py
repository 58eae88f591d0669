"""`nnls_batch` on CUDA: each thread runs the CPU's active-set method on one problem.

Each stage is a kernel of its own. In one they would spill registers, and threads at different stages would take turns.
A model, which solves its problem many times, is one kernel all the same.
The threads' memory is in Fortran order, so that neighbouring threads use neighbouring addresses. A matrix that all
problems share is stored once, with its Gram matrix.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from nnlsfast._backend.cuda import launch
from nnlsfast._nnls.models import driver, selection
from nnlsfast._nnls.models.fit import PER_ROW, Fit, Model
from nnlsfast._nnls.models.selection import Search
from nnlsfast._nnls.solvers import kernels, problem, work
from nnlsfast._nnls.solvers.algebra import Array, dot, padded
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._runtime.compiler.port import Port
from nnlsfast._runtime.language import inlined, named_after
from nnlsfast._util import device_arrays

BLOCK = min(32, launch.BLOCK)  # one warp, so that even a small batch spreads over all multiprocessors
_MAX_THREADS = 2**16  # about twice what a large GPU runs at once
_SHARE_OF_MEMORY = 0.5  # of what is free; the rest is for the problems and their results
_NOT_YET, _NOT_FINITE = -1, -2  # in place of a count of passive columns

_NAMING = ("own", "_matrix_of", "_memory_of", "unknowns", "scalars", "rows", "matrix_info")


@inlined
def _matrix_of(space: Any, i: int) -> Any:
    slot = i if len(space[1]) > 1 else 0
    return space[0][slot], space[1][slot], space[2][slot], space[3][slot]


@inlined
def _memory_of(space: Any, i: int) -> Any:
    column_work, row_work, Q, R, order = space[4], space[5], space[6], space[7], space[8]
    return _matrix_of(space, i), column_work[i], row_work[i], (Q[i], R[i], order[i])


def _load_matrix(i: int, todo: Array, space: Any, fields: Any) -> None:
    batch, matrix = Batch(*fields), _matrix_of(space, i)
    work.matrix_info(matrix[3]).key[0] = 0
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
    if counts[i] == _NOT_YET and len(matrix[2]):
        counts[i] = kernels.attempt(True, limit, matrix, column_work, row_work, qr)


def _by_columns(i: int, counts: Array, space: Any, limit: Array) -> None:
    matrix, column_work, row_work, qr = _memory_of(space, i)
    if counts[i] == _NOT_YET:
        counts[i] = kernels.attempt(False, limit, matrix, column_work, row_work, qr)


def _conclude(i: int, todo: Array, counts: Array, space: Any, fields: Any, nothing: Array) -> None:
    matrix, column_work, row_work, qr = _memory_of(space, i)
    if counts[i] != _NOT_FINITE:
        kernels.conclude(todo[i], counts[i], Batch(*fields), nothing, matrix, column_work, row_work, qr)


def _under_model(i: int, todo: Array, fields: Any, wanted: Any, whole: Any, few: Any, shared: Any) -> None:
    """`whole` and `few` are the fields of a batch with a row for each thread, and the threads' memory for it."""
    vectors, totals, responses, nothing, limit, choices, ranking = shared
    first = Fit(i, Batch(*whole[0]), vectors[i], totals[i], responses, nothing, limit, _memory_of(whole[1], i))
    second = Fit(i, Batch(*few[0]), vectors[i], totals[i], responses, nothing, limit, _memory_of(few[1], i))
    work.matrix_info(first.memory[0][3]).key[0] = 0
    driver.solve_problem(todo[i], Batch(*fields), Model(*wanted), Search(first, second, choices[i], ranking[i]))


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


STAGES = {
    one: _on_threads(one)
    for one in (_load_matrix, _fill_gram, _prepare, _by_gram, _by_columns, _conclude, _under_model)
}


def _run(stage: Callable[..., None], count: int, *operands: Any) -> None:
    launch.launch(STAGES[stage], (max(-(-count // BLOCK), launch.MIN_BLOCKS), BLOCK), count, operands)


class CudaSolver:
    """Keeps its threads' memory from chunk to chunk."""

    def __init__(self, count: int) -> None:
        self._count, self._spaces = count, dict[Any, Any]()
        self._limit = device_arrays.to_device(np.array([kernels.NO_LIMIT]))

    def _threads(self, numbers: int) -> int:
        """If each needs so many."""
        room = _SHARE_OF_MEMORY * (device_arrays.free_memory() or math.inf) / (8 * numbers)
        return int(max(1, min(self._count, _MAX_THREADS, room)))

    def _space(self, batch: Batch, is_shared: bool) -> tuple[Any, Any]:
        """Each thread's count of passive columns, and its memory."""
        (m, n), has_raw = batch.A.shape[1:], len(batch.roots) > 1
        shapes = kernels.shapes(m, n, batch.total.size > 0, batch.ridge.size > 0)
        if (key := (m, shapes, has_raw, is_shared)) not in self._spaces:
            threads = self._threads(
                sum(map(math.prod, [*shapes[3 if is_shared else 0 :], *shapes[:has_raw], (n + 1,)]))
            )
            self._spaces[key] = device_arrays.empty((threads,), np.int64), _memory(threads, shapes, is_shared, has_raw)
        return self._spaces[key]

    def solve_under(self, model: Model, batch: Batch, todo: Array) -> None:
        """Fill `X`, `norms` and the model's results for the problems `todo`."""
        (m, n), most, empty = batch.A.shape[1:], model.most, device_arrays.empty
        has_sum, has_ridge = batch.total.size > 0, driver.has_own_ridge(batch, model)
        threads = min(self._threads(driver.memory_of_search(m, n, most, has_sum, has_ridge)), len(todo))
        there: Any = Batch(*map(_uploaded, batch))
        wanted: Any = Model(*map(_uploaded, model))
        roots, B, chosen = empty((threads, m)), empty((threads, m)), _uploaded(todo)

        def own(A: Any, n: int) -> Any:
            terms = (empty((threads, k)) for k in (n, n, n, n * has_ridge, int(has_sum)))
            which, X, norms = empty((threads,), np.int64), empty((threads, n)), empty((threads,))
            memory = _memory(threads, kernels.shapes(m, n, has_sum, has_ridge), False, True)
            return (A, which, roots, B, *terms, batch.data_rows, False, X, norms), memory

        fits = own(there.A, n), own(empty((threads, m, most)), most)
        shared = (
            empty((threads, PER_ROW, m), order="F"),
            _uploaded(np.zeros((threads, 2))),
            empty((threads, driver.responses_for(model.rule))),
            _uploaded(problem.DEFAULT),
            self._limit,
            empty((threads, selection.CHOICES, most), np.int64, "F"),
            empty((threads, selection.RANKING + most, padded(n + (n == 0))), order="F"),
        )
        for first in range(0, len(todo), threads):
            part = chosen[first : first + threads]
            _run(_under_model, len(part), part, tuple(there), tuple(wanted), *fits, shared)
        _download((batch.X, batch.norms, *model[-3:]), (there.X, there.norms, *wanted[-3:]))

    def solve(self, batch: Batch, todo: Array) -> None:
        """Fill `X` and `norms` for the problems `todo`."""
        counts, space = self._space(batch, is_shared := len(batch.A) == len(batch.roots) == 1)
        there: Any = Batch(*map(_uploaded, batch))
        nothing, chosen, fields = _uploaded(problem.DEFAULT), _uploaded(todo), tuple(there)
        _run(_load_matrix, min(len(space[1]), len(todo)), chosen, space, fields)
        if is_shared:
            _run(_fill_gram, space[2].shape[1], space)
        for first in range(0, len(todo), len(counts)):
            part = chosen[first : first + len(counts)]
            for shrinks in kernels.SHRINKS[: None if batch.total.size else 1]:
                _run(_prepare, len(part), part, counts, space, fields, shrinks)
                _run(_by_gram, len(part), counts, space, self._limit)
                _run(_by_columns, len(part), counts, space, self._limit)
            _run(_conclude, len(part), part, counts, space, fields, nothing)
        _download((batch.X, batch.norms), (there.X, there.norms))


def _memory(threads: int, shapes: Any, is_shared: bool, has_raw: bool) -> Any:
    """For the `shapes` of `kernels`. All threads have one matrix if that `is_shared`."""
    matrix = [device_arrays.empty((1 if is_shared else threads, *shape), order="F") for shape in shapes[:3]]
    others = [device_arrays.empty((threads, *shape), order="F") for shape in shapes[3:]]
    raw = device_arrays.empty(matrix[0].shape, order="F") if has_raw else matrix[0]
    return raw, *matrix, *others, device_arrays.empty((threads, shapes[0][0]), np.int64, "F")


def _download(hosts: Any, devices: Any) -> None:
    for host, device in zip(hosts, devices, strict=True):
        if host is not device and host.size:
            device.copy_to_host(host)


def _uploaded(value: Any) -> Any:
    return device_arrays.to_device(value) if isinstance(value, np.ndarray) else value
