"""`nnls_batch` on CUDA: each thread runs the CPU's active-set method on one problem.

Each stage is a kernel of its own. In one they would spill registers, and threads at different stages would take turns.
"""

import math
from typing import Any

import numpy as np
from numba import cuda

from nnlsfast._backend.cuda.backend import CudaBackend
from nnlsfast._backend.kernel import Kernel
from nnlsfast._nnls import kernels, work
from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.problem import Batch
from nnlsfast._runtime.compiler.port import Port
from nnlsfast._util import device_arrays

_MOST_THREADS, _MOST_SCRATCH = 2**16, 2**25  # the second in elements
_NOT_YET, _NOT_FINITE = -1, -2  # in place of a count of passive columns

_NAMING = ("own", "slot_of", "unknowns", "scalars", "rows", "stored")


def _prepare(i: int, todo: Array, counts: Array, space: Any, fields: Any, is_first: int) -> None:
    matrix, v, t, _ = kernels.slot_of(space, i)
    if is_first:
        work.stored(matrix[3]).key[0] = 0
    counts[i] = _NOT_YET if kernels.prepare(todo[i], Batch(*fields), 1.0, matrix, v, t) else _NOT_FINITE


def _by_gram(i: int, todo: Array, counts: Array, space: Any, limit: Array) -> None:
    matrix, v, t, qr = kernels.slot_of(space, i)
    if counts[i] == _NOT_YET and len(matrix[2]):
        counts[i] = kernels.attempt(True, limit, matrix, v, t, qr)


def _by_columns(i: int, todo: Array, counts: Array, space: Any, limit: Array) -> None:
    matrix, v, t, qr = kernels.slot_of(space, i)
    if counts[i] == _NOT_YET:
        counts[i] = kernels.attempt(False, limit, matrix, v, t, qr)


def _conclude(i: int, todo: Array, counts: Array, space: Any, fields: Any, responses: Array) -> None:
    matrix, v, t, qr = kernels.slot_of(space, i)
    if counts[i] != _NOT_FINITE:
        kernels.conclude(todo[i], counts[i], Batch(*fields), responses, matrix, v, t, qr)


def _subtract(columns: Array, count: int, factors: Array, vector: Array) -> None:
    """The CPU's takes four columns at a time, for which a thread has too few registers."""
    for i in range(len(vector)):
        value = vector[i]
        for j in range(count):
            value -= factors[j] * columns[j, i]
        vector[i] = value


def _on_device(function: Any, _: Any) -> Any:
    """Only a function that is inlined before its types are known may return a row of an array."""
    return cuda.jit(function, device=True, inline="always" if function.__name__ in _NAMING else "never")


_PORT = Port({"WIDTH": 1, "subtract": _subtract}, _on_device)
STAGES = tuple(Kernel(_PORT(stage), sums=0, maxima=0) for stage in (_prepare, _by_gram, _by_columns, _conclude))


class CudaSolver:
    """Keeps its threads' memory from chunk to chunk."""

    def __init__(self, count: int) -> None:
        self._backend, self._count, self._spaces = CudaBackend(np.float64), count, dict[Any, Any]()
        self._limit = device_arrays.to_device(np.array([kernels.NO_LIMIT]))

    def _space(self, batch: Batch) -> tuple[Any, Any]:
        """Each thread's count of passive columns, and its memory."""
        (m, n), has_raw = batch.A.shape[1:], len(batch.roots) > 1
        shapes = kernels.shapes(m, n, batch.total.size > 0, batch.ridge.size > 0)
        if (shapes, has_raw) not in self._spaces:
            threads = max(1, min(self._count, _MOST_THREADS, _MOST_SCRATCH // sum(map(math.prod, shapes))))
            columns, *others = (device_arrays.empty((threads, *shape)) for shape in shapes)
            raw = device_arrays.empty(columns.shape) if has_raw else columns
            space = raw, columns, *others, device_arrays.empty((threads, n), np.int64)
            self._spaces[shapes, has_raw] = device_arrays.empty((threads,), np.int64), space
        return self._spaces[shapes, has_raw]

    def __call__(self, batch: Batch, todo: Array, responses: Array) -> None:
        """Fill `X`, `norms` and `responses` for the problems `todo`."""
        counts, space = self._space(batch)
        there: Any = Batch(*map(_uploaded, batch))
        answers, chosen, threads = _uploaded(responses), _uploaded(todo), len(counts)
        for first in range(0, len(todo), threads):
            own = (tuple(there), int(first == 0)), (self._limit,), (self._limit,), (tuple(there), answers)
            for stage, operands in zip(STAGES, own, strict=True):
                self._backend.run(stage, chosen[first : first + threads], counts, space, *operands)
        for host, device in ((batch.X, there.X), (batch.norms, there.norms), (responses, answers)):
            if host is not device and host.size:
                device.copy_to_host(host)


def _uploaded(value: Any) -> Any:
    return device_arrays.to_device(value) if isinstance(value, np.ndarray) else value
