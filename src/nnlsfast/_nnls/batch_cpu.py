"""Solve a chunk of a batch on the CPU: in lanes where that suits, and what they leave one problem at a time."""

import functools
from typing import Any

import numpy as np

from nnlsfast._backend.cpu.memory import aligned_zeros
from nnlsfast._nnls.models import driver
from nnlsfast._nnls.models.fit import Model
from nnlsfast._nnls.solvers import block_pivoting, kernels, large, nonnegative, problem, sides, work
from nnlsfast._nnls.solvers.algebra import Array
from nnlsfast._nnls.solvers.nonnegative import SAFE_EIGENVALUE
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._runtime.lanes import WIDTH

_MAX_LANE_COLUMNS = 48
_MAX_LANE_ENTRIES = 2**15  # of a matrix, if each lane has its own
_IN_USE = 1 / 3  # of many columns, from which pivoting is faster
_TASK_WORK = 100_000  # entries of a matrix, for a task in lanes
_IN_TURN_SLOWER = 8  # times: a task of one problem at a time takes so many fewer
_TASKS = 8  # the least for each thread, since problems differ in their time
_APART = 16  # words between what two threads write, which keeps them off one cache line


class CpuSolver:
    """For a batch of `count` problems. It keeps its threads' memory from chunk to chunk."""

    def __init__(self, count: int, threads: int) -> None:
        self._threads = max(1, min(threads, count))
        self._count = count
        self._spaces = dict[Any, tuple[Array, ...]]()
        self._shared: list[nonnegative.Shared | None] = []

    def solve(self, batch: Batch, todo: Array) -> None:
        """Fill `X` and `norms` for the problems `todo`. Each solver passes its failures to the next."""
        if len(todo) == len(batch.B) and nonnegative.may_suit(batch) and (shared := self._shared_by(batch)):
            nonnegative.solve(shared, batch, self._threads)
            todo = np.flatnonzero(batch.norms == problem.UNSOLVED)
        self._solve_any(batch, todo)

    def _shared_by(self, batch: Batch) -> nonnegative.Shared | None:
        """The first chunk decides for all."""
        if not self._shared:
            self._shared.append(nonnegative.shared_by(batch) if self._suits_pivoting(batch) else None)
        return self._shared[0]

    def _suits_pivoting(self, batch: Batch) -> bool:
        """With many columns, the active-set method is faster if few are in use, which some of the problems show."""
        if batch.X.shape[1] <= _MAX_LANE_COLUMNS:
            return True
        some = _part(batch, np.linspace(0, len(batch.X) - 1, WIDTH).astype(int))
        self._in_turn(some, np.arange(WIDTH))
        return bool(np.mean(some.X[some.norms >= 0] > 0) > _IN_USE) if (some.norms >= 0).any() else False

    def _solve_any(self, batch: Batch, todo: Array) -> None:
        m, n = batch.A.shape[1:]
        if self._count == len(todo) == 1 and large.is_large(m, n, bool(batch.ridge.any())):
            if large.attempt(batch, lambda part: self._in_turn(part, todo)):
                return
        elif len(todo) >= WIDTH:
            todo = self._in_lanes(batch, _by_matrix(batch, todo))
        if len(todo):
            self._in_turn(batch, _by_matrix(batch, todo))

    def solve_under(self, model: Model, batch: Batch, todo: Array) -> None:
        """The same under a model, which also gets its results."""
        m, n = batch.A.shape[1:]
        todo = _by_matrix(batch, todo)
        if self._count == 1 and large.is_large(m, n, False) and not batch.is_warm:
            # Least squares through LAPACK gives most of the passive set, which is slow to find one column at a time.
            self._solve_any(batch._replace(total=problem.DEFAULT), todo)
            batch = batch._replace(is_warm=True)
        sizes = m, n, model.most, batch.total.size > 0, driver.has_own_ridge(batch, model)
        memory = np.zeros((self._threads, driver.memory_of_search(*sizes)))
        size = self._problems_in_a_task(batch, todo)
        given = sides.for_tasks(batch, self._threads)
        tasks = functools.partial(driver.in_turn, self._threads, False, -(-len(todo) // size))
        kernels.interruptible(lambda limit: tasks((todo, size, *given, model, limit, memory)), driver.SOLVES * m, n)

    def _problems_in_a_task(self, batch: Batch, todo: Array) -> int:
        return max(1, min(_task_size(*batch.A.shape[1:]) // _IN_TURN_SLOWER, len(todo) // (_TASKS * self._threads)))

    def _in_lanes(self, batch: Batch, todo: Array) -> Array:
        """Solve by block pivoting, and return the unsolved problems. Skip wide, ill-conditioned matrices."""
        eigenvalue = _least_eigenvalue(batch)
        m, n = batch.A.shape[1:]
        if eigenvalue <= SAFE_EIGENVALUE / 4 * (n / _MAX_LANE_COLUMNS) ** 4:
            return todo
        is_safe = len(batch.A) == len(batch.roots) == 1 and not batch.total.size and eigenvalue >= SAFE_EIGENVALUE
        size = -(-_task_size(m, n) // WIDTH) * WIDTH
        slots = np.zeros((self._threads, _APART), np.int64)
        operands = todo, size, *sides.for_tasks(batch, self._threads), bool(is_safe), slots, self._space(batch, True)
        kernels.in_lanes(self._threads, False, -(-len(todo) // size), operands)
        return todo[batch.norms[todo] == problem.UNSOLVED]

    def _in_turn(self, batch: Batch, todo: Array) -> None:
        m, n = batch.A.shape[1:]
        space = self._space(batch, False)
        size = self._problems_in_a_task(batch, todo)
        given = sides.for_tasks(batch, self._threads)
        tasks = functools.partial(kernels.in_turn, self._threads, False, -(-len(todo) // size))
        kernels.interruptible(lambda limit: tasks((todo, size, *given, limit, problem.DEFAULT, space)), m, n)

    def _space(self, batch: Batch, has_lanes: bool) -> tuple[Array, ...]:
        """The operands of a kernel that are each thread's own, with no matrix loaded."""
        m, n = batch.A.shape[1:]
        has_raw = len(batch.roots) > 1
        shapes = kernels.shapes(m, n, batch.total.size > 0, batch.ridge.size > 0)
        if (key := (m, shapes, has_raw, has_lanes)) not in self._spaces:

            def zeros(*shape: int, dtype: Any = np.float64) -> Array:
                return aligned_zeros((self._threads, *shape), dtype)

            slots = (WIDTH if m * n <= _MAX_LANE_ENTRIES else 1,) * has_lanes
            *of_matrix, of_column_work, of_row_work, of_Q, of_R = shapes
            columns, gram, info = (zeros(*slots, *shape) for shape in of_matrix)
            if has_lanes:
                others = [zeros(WIDTH, *of_column_work), zeros(WIDTH, *of_row_work)]
                others += [zeros(*block_pivoting.block_shape(n)), zeros(len(block_pivoting.Flags._fields) + 2, WIDTH)]
            else:
                others = [zeros(*shape) for shape in (of_column_work, of_row_work, of_Q, of_R)]
                others += [zeros(n + _APART, dtype=np.int64)]
            self._spaces[key] = zeros(*columns.shape[1:]) if has_raw else columns, columns, gram, info, *others
        _, _, _, info, *_ = space = self._spaces[key]
        work.matrix_info(np.moveaxis(info, -2, 0)).key[...] = 0
        return space


def _part(batch: Batch, some: Array) -> Batch:
    """A copy of these problems."""
    names = "which", "roots", "B", "lower", "upper", "l1", "ridge", "total"
    fields: dict[str, Any] = {name: one.take(some, 0) for name in names if len(one := getattr(batch, name)) > 1}
    return batch._replace(**fields, X=batch.X.take(some, 0), norms=batch.norms[some])


def _task_size(m: int, n: int) -> int:
    return -(-_TASK_WORK // problem.effort(m, n))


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
    return float(np.linalg.eigvalsh(gram)[0]) if np.isfinite(gram).all() else SAFE_EIGENVALUE / 2
