"""Solve a chunk of a batch on the CPU: in lanes where that suits, and what they leave one problem at a time."""

import functools
from typing import Any

import numpy as np

from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._nnls import block_pivoting, kernels, problem
from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.operands import Problems
from nnlsfast._nnls.problem import Batch
from nnlsfast._runtime.lanes import WIDTH

_MOST_LANE_COLUMNS = 48
_MOST_LANE_ENTRIES = 2**15  # of a matrix, if each lane has its own
_SAFE_EIGENVALUE = 1e-3  # of the Gram matrix of unit columns
_TASK_WORK = 100_000  # entries of a matrix


class CpuSolver:
    """Keeps its threads' memory from chunk to chunk."""

    def __init__(self, problems: Problems, has_ridge: bool, threads: int) -> None:
        self._m, self._n, self._has_raw = problems.m, problems.n, problems.has_own_weights
        self._shapes = kernels.shapes(problems.m, problems.n, problems.sum_to_one, has_ridge)
        self._threads, self._count = max(1, min(threads, problems.count)), problems.count
        self._size = -(-_TASK_WORK // (self._m * self._n + 100))

    def __call__(self, batch: Batch, todo: Array, responses: Array) -> None:
        """Fill `X`, `norms` and `responses` for the problems `todo`."""
        if len(batch.which) > len(batch.A):
            todo = todo[np.argsort(batch.which[todo], kind="stable")]  # so that neighbours share a matrix
        # Exchanges in blocks take ever more turns as the matrix grows wider and worse conditioned.
        eigenvalue = 0.0 if responses.shape[1] or self._count < WIDTH else self._least_eigenvalue(batch)
        if eigenvalue > _SAFE_EIGENVALUE / 4 * (self._n / _MOST_LANE_COLUMNS) ** 4:
            is_shared = len(batch.A) == len(batch.roots) == 1 and not batch.sum_to_one
            size, is_safe = -(-self._size // WIDTH) * WIDTH, is_shared and eigenvalue >= _SAFE_EIGENVALUE
            self._lanes[3][..., problem.KEY, 0] = 0
            operands = todo, size, batch, bool(is_safe), np.zeros((self._threads, 16), np.int64), self._lanes
            kernels.in_lanes(self._threads, False, -(-len(todo) // size), operands)
            todo = todo[batch.norms[todo] == problem.UNSOLVED]
        if len(todo):
            size = max(1, min(self._size // 8, len(todo) // (8 * self._threads)))
            self._turns[3][..., problem.KEY, 0] = 0
            kernels.interruptible(
                lambda limit: kernels.in_turn(
                    self._threads, False, -(-len(todo) // size), (todo, size, batch, limit, responses, self._turns)
                ),
                self._m,
                self._n,
            )

    def _least_eigenvalue(self, batch: Batch) -> float:
        """Of the first problem's Gram matrix, with the least ridge. It is 0 where the lanes have no room."""
        m, n = self._m, self._n
        if not 0 < n <= _MOST_LANE_COLUMNS or (m * n > _MOST_LANE_ENTRIES and len(batch.A) * len(batch.roots) > 1):
            return 0.0
        with np.errstate(all="ignore"):
            A = batch.A[batch.which[0]]
            A = np.where(batch.roots[:1].T > 0, A * batch.roots[:1].T, 0) if batch.roots.size else A
            gram = A.T @ A + np.diag(batch.ridge.min(axis=0) if batch.ridge.size else np.zeros(n))
            lengths = np.sqrt(gram.diagonal())
            gram = gram / lengths / lengths[:, None]
        return float(np.linalg.eigvalsh(gram)[0]) if np.isfinite(gram).all() else _SAFE_EIGENVALUE / 2

    def _matrices(self, *slots: int) -> tuple[Array, ...]:
        columns, gram, facts = (self._zeros(*slots, *shape) for shape in self._shapes[:3])
        return self._zeros(*columns.shape[1:]) if self._has_raw else columns, columns, gram, facts

    def _zeros(self, *shape: int, dtype: Any = np.float64) -> Array:
        return aligned_zeros((self._threads, *shape), dtype)

    @functools.cached_property
    def _lanes(self) -> tuple[Array, ...]:
        matrices = self._matrices(WIDTH if self._m * self._n <= _MOST_LANE_ENTRIES else 1)
        vectors = (self._zeros(WIDTH, *shape) for shape in self._shapes[3:5])
        block, flags = self._zeros(*block_pivoting.block_shape(self._n)), self._zeros(block_pivoting.FLAGS + 2, WIDTH)
        return *matrices, *vectors, block, flags

    @functools.cached_property
    def _turns(self) -> tuple[Array, ...]:
        others = (self._zeros(*shape) for shape in self._shapes[3:])
        return *self._matrices(), *others, self._zeros(self._n + 16, dtype=np.int64)
