"""Solve a chunk of a batch on the CPU: in lanes where that suits, and what they leave one problem at a time."""

import functools
from typing import Any

import numpy as np

from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._nnls import block_pivoting, kernels, large, problem, work
from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.problem import Batch
from nnlsfast._runtime.lanes import WIDTH

_MAX_LANE_COLUMNS = 48
_MAX_LANE_ENTRIES = 2**15  # of a matrix, if each lane has its own
_SAFE_EIGENVALUE = 1e-3  # of the Gram matrix of unit columns
_TASK_WORK = 100_000  # entries of a matrix


class CpuSolver:
    """For a batch of `count` problems. It keeps its threads' memory from chunk to chunk."""

    def __init__(self, count: int, threads: int) -> None:
        self._threads, self._count, self._spaces = max(1, min(threads, count)), count, dict[Any, tuple[Array, ...]]()

    def __call__(self, batch: Batch, todo: Array, responses: Array) -> None:
        """Fill `X`, `norms` and `responses` for the problems `todo`. Each solver passes its failures to the next."""
        m, n = batch.A.shape[1:]
        if self._count == len(todo) == 1 and not responses.size and large.is_large(m, n, bool(batch.ridge.any())):
            if large.attempt(batch, lambda part: self._in_turn(part, todo, responses)):
                return
        elif len(todo) >= WIDTH and not responses.size:
            todo = self._in_lanes(batch, _by_matrix(batch, todo))
        if len(todo):
            self._in_turn(batch, _by_matrix(batch, todo), responses)

    def _in_lanes(self, batch: Batch, todo: Array) -> Array:
        """Solve by block pivoting, and return the unsolved problems. Skip wide, ill-conditioned matrices."""
        eigenvalue, (m, n) = _least_eigenvalue(batch), batch.A.shape[1:]
        if eigenvalue <= _SAFE_EIGENVALUE / 4 * (n / _MAX_LANE_COLUMNS) ** 4:
            return todo
        is_safe = len(batch.A) == len(batch.roots) == 1 and not batch.total.size and eigenvalue >= _SAFE_EIGENVALUE
        size, slots = -(-_task_size(m, n) // WIDTH) * WIDTH, np.zeros((self._threads, 16), np.int64)
        operands = todo, size, batch, bool(is_safe), slots, self._space(batch, True)
        kernels.in_lanes(self._threads, False, -(-len(todo) // size), operands)
        return todo[batch.norms[todo] == problem.UNSOLVED]

    def _in_turn(self, batch: Batch, todo: Array, responses: Array) -> None:
        (m, n), space = batch.A.shape[1:], self._space(batch, False)
        size = max(1, min(_task_size(m, n) // 8, len(todo) // (8 * self._threads)))
        tasks = functools.partial(kernels.in_turn, self._threads, False, -(-len(todo) // size))
        kernels.interruptible(lambda limit: tasks((todo, size, batch, limit, responses, space)), m, n)

    def _space(self, batch: Batch, has_lanes: bool) -> tuple[Array, ...]:
        """The operands of a kernel that are each thread's own, with no matrix loaded."""
        (m, n), has_raw = batch.A.shape[1:], len(batch.roots) > 1
        shapes = kernels.shapes(m, n, batch.total.size > 0, batch.ridge.size > 0)
        if (key := (m, shapes, has_raw, has_lanes)) not in self._spaces:

            def zeros(*shape: int, dtype: Any = np.float64) -> Array:
                return aligned_zeros((self._threads, *shape), dtype)

            slots = (WIDTH if m * n <= _MAX_LANE_ENTRIES else 1,) * has_lanes
            columns, gram, info = (zeros(*slots, *shape) for shape in shapes[:3])
            if has_lanes:
                others = [zeros(WIDTH, *shape) for shape in shapes[3:5]]
                others += [zeros(*block_pivoting.block_shape(n)), zeros(len(block_pivoting.Flags._fields) + 2, WIDTH)]
            else:
                others = [*(zeros(*shape) for shape in shapes[3:]), zeros(n + 16, dtype=np.int64)]
            self._spaces[key] = zeros(*columns.shape[1:]) if has_raw else columns, columns, gram, info, *others
        work.matrix_info(np.moveaxis(self._spaces[key][3], -2, 0)).key[...] = 0
        return self._spaces[key]


def _task_size(m: int, n: int) -> int:
    return -(-_TASK_WORK // (m * n + 100))


def _by_matrix(batch: Batch, todo: Array) -> Array:
    """Sort the problems so that neighbours share a matrix."""
    return todo[np.argsort(batch.which[todo], kind="stable")] if len(batch.which) > len(batch.A) else todo


def _least_eigenvalue(batch: Batch) -> float:
    """Of the first problem's Gram matrix, with the least ridge. It is 0 where the lanes have no room."""
    m, n = batch.A.shape[1:]
    if not 0 < n <= _MAX_LANE_COLUMNS or (m * n > _MAX_LANE_ENTRIES and len(batch.A) * len(batch.roots) > 1):
        return 0.0
    with np.errstate(all="ignore"):
        A = batch.A[batch.which[0]]
        A = np.where(batch.roots[:1].T > 0, A * batch.roots[:1].T, 0) if batch.roots.size else A
        gram = A.T @ A + np.diag(batch.ridge.min(axis=0) if batch.ridge.size else np.zeros(n))
        lengths = np.sqrt(gram.diagonal())
        gram = gram / lengths / lengths[:, None]
    return float(np.linalg.eigvalsh(gram)[0]) if np.isfinite(gram).all() else _SAFE_EIGENVALUE / 2
