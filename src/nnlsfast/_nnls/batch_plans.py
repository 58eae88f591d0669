"""Ways to solve a chunk of a batch. Each does once what all its problems share."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from nnlsfast._backend.fftw import aligned_zeros, thread_rows
from nnlsfast._nnls import batch_kernels
from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.small import room_needed, tableau_width

_SHARED_PIVOTING_COLUMNS = 256
_TASK_WORK = 50_000  # entries of a matrix
_SPARE = 16  # elements that keep two threads off one cache line


class Chunk(NamedTuple):
    """A range of the flattened batch. Each array has an entry for each of its problems, or one for all."""

    part: slice
    A: Array
    roots: Array  # of the weights
    B: Array
    start: Array | None


class Plan(Protocol):
    def __call__(self, A: Array, roots: Array, B: Array, X: Array, norms: Array) -> None:
        """`A` and the square `roots` of the weights have one entry for each row of `B`, or one for all."""


def choose(
    A: Array | None, roots: Array | None, shape: tuple[int, int], ridge: float, sum_to_one: bool, threads: int
) -> Plan:
    """`A` and `roots` are given if they are the same for every problem."""
    if A is None or roots is None:
        return _Each(shape, ridge, sum_to_one, threads)
    weighted, (m, n) = A * roots[:, None], shape
    shared = None if sum_to_one else _Shared(weighted, ridge, threads)
    if m > 2 * n and not (shared and shared.is_well_conditioned):
        return _Reduced(weighted, ridge, sum_to_one, threads)
    return shared or _Each(shape, ridge, sum_to_one, threads)


def solve(plan: Plan, chunks: Iterable[Chunk], count: int, n: int) -> tuple[Array, Array, int]:
    """The solutions, their norms, and how many are NaN."""
    X, norms, failed = np.zeros((count, n)), np.zeros(count), 0
    for part, A, roots, B, start in chunks:
        if start is not None:
            X[part] = start
        plan(A, roots, B if len(B) == len(X[part]) else B.repeat(len(X[part]), 0), X[part], norms[part])
        failed += int(np.count_nonzero(np.isnan(norms[part])))
    return X, norms, failed


def _launch(run: Any, threads: int, count: int, work: int, operands: tuple[Any, ...]) -> None:
    group = max(1, _TASK_WORK // (work + 100))
    run(threads, False, -(-count // group), (*operands, group))


def _aligned(values: Array) -> Array:
    """A vector load that straddles two cache lines costs double."""
    copy = aligned_zeros(values.shape, np.float64)
    copy[...] = values
    return copy


class _Shared:
    def __init__(self, A: Array, ridge: float, threads: int) -> None:
        n = A.shape[1]
        columns = np.array(np.vstack([A, math.sqrt(ridge) * np.eye(n)]).T if ridge else A.T, order="C")
        width = n if n <= min(columns.shape[1], _SHARED_PIVOTING_COLUMNS) else 0
        lengths, tableau, passive = np.zeros(n), np.zeros((width, width)), np.zeros(n, np.int64)
        self.is_well_conditioned = batch_kernels.prepare_shared(columns, lengths, tableau, passive, np.zeros((2, n)))
        width = width if self.is_well_conditioned else 0
        self._system = _aligned(columns), lengths, tableau[:width, :width].copy(), passive
        self._room, self._threads = thread_rows(threads, room_needed(columns.shape[1], n, width), float), threads

    def __call__(self, A: Array, roots: Array, B: Array, X: Array, norms: Array) -> None:
        operands = self._system, roots[0], B, X, norms, self._room
        _launch(batch_kernels.solve_shared, self._threads, len(X), A[0].size, operands)


class _Each:
    def __init__(self, shape: tuple[int, int], ridge: float, sum_to_one: bool, threads: int) -> None:
        m, n = shape
        rows = m + (n if ridge else 0) + sum_to_one
        width = tableau_width(rows, n)
        self._settings, self._threads = (math.sqrt(ridge), sum_to_one, width), threads
        room = thread_rows(threads, room_needed(rows, n, width), float)
        self._scratch = room, np.empty((threads, n, rows)), np.empty((threads, n + _SPARE))

    def __call__(self, A: Array, roots: Array, B: Array, X: Array, norms: Array) -> None:
        operands = (A, roots, B, X, norms), self._settings, self._scratch
        _launch(batch_kernels.solve_each, self._threads, len(X), A[0].size, operands)


class _Reduced:
    """With `A = QR`, the square problem `R x ≈ Qᵀb` has the same solution, at a fraction of the cost."""

    def __init__(self, A: Array, ridge: float, sum_to_one: bool, threads: int) -> None:
        self._A, (self._Q, R) = A, np.linalg.qr(A)
        self._square = np.ascontiguousarray(R)[None], np.ones((1, len(R)))
        self._plan = choose(R, self._square[1][0], R.shape, ridge, sum_to_one, threads)

    def __call__(self, A: Array, roots: Array, B: Array, X: Array, norms: Array) -> None:
        with np.errstate(all="ignore"):
            weighted = B if (roots == 1).all() else np.where(roots > 0, B * roots, 0.0)
            self._plan(*self._square, weighted @ self._Q, X, norms)
            residual = X @ self._A.T
            residual -= weighted
        batch_kernels.row_norms(residual, norms)
