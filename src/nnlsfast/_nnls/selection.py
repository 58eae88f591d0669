"""Choose at most so many unknowns for each problem, by forward selection and swaps (Miller 2002, chapter 3).

Least squares on the chosen columns ranks the others. The best few are then tried by solving the real problem, with
all its options, and a move is kept only if it lowers the objective.
"""

import numpy as np

from nnlsfast._nnls.algebra import EPS, Array
from nnlsfast._nnls.problem import Batch
from nnlsfast._nnls.reductions import Solve, objective, solve_all, some, typical_weights

_CANDIDATES, _MAX_SWEEPS = 6, 20
_MIN_GAIN = 1e-10  # of the objective
_STIFFNESS = 1e3  # of the sum's row in the ranking, over a typical column


def restricted(batch: Batch, solve: Solve, most: int, ridge_matrix: Array | None, is_poisson: bool) -> Batch:
    """The batch with bounds that hold all but its chosen unknowns at 0."""
    shape = batch.X.shape
    lower, upper = (
        np.broadcast_to(v if v.size else end, shape) for v, end in ((batch.lower, 0), (batch.upper, np.inf))
    )
    batch = batch._replace(lower=np.array(lower, float, order="C"), upper=np.array(upper, float, order="C"))
    solve_all(solve, batch)
    chosen = batch.X != 0
    if len(todo := np.flatnonzero((batch.norms < np.inf) & (chosen.sum(axis=1) > most))):
        with np.errstate(all="ignore"):
            chosen[todo] = _Search(some(batch, todo), solve, most, ridge_matrix, is_poisson).run()
    return _only(batch, chosen | ~(batch.norms < np.inf)[:, None])._replace(is_warm=False)


def _only(batch: Batch, chosen: Array) -> Batch:
    return batch._replace(lower=np.where(chosen, batch.lower, 0.0), upper=np.where(chosen, batch.upper, 0.0))


def _can_sum(batch: Batch) -> Array:
    if not batch.total.size:
        return np.ones(len(batch.X), bool)
    least, most, slack = batch.total[:, 0], batch.total[:, -1], 4 * EPS * batch.X.shape[1]
    return (batch.lower.sum(axis=1) <= most + slack * abs(most)) & (
        batch.upper.sum(axis=1) >= least - slack * abs(least)
    )


class _Search:
    """For problems whose unrestricted solutions, in `X`, have too many unknowns."""

    def __init__(self, batch: Batch, solve: Solve, most: int, ridge_matrix: Array | None, is_poisson: bool) -> None:
        self._batch, self._solve, self._most, self._matrix = batch._replace(is_warm=False), solve, most, ridge_matrix
        self._forced, (count, n) = (batch.lower > 0) | (batch.upper < 0), batch.X.shape
        self._chosen, self._best = self._forced.copy(), np.full(count, np.inf)
        weights = typical_weights(batch, is_poisson)
        A = np.where(weights[..., None] > 0, batch.A[batch.which], 0.0)
        weighted, penalty = (
            A.mT * weights[:, None],
            np.eye(n) if ridge_matrix is None else ridge_matrix.T @ ridge_matrix,
        )
        gram = weighted @ A + (batch.ridge[:, None] * penalty if batch.ridge.size else 0)
        sides = (weighted @ np.where(weights > 0, batch.B, 0.0)[..., None])[..., 0] - (batch.l1 if batch.l1.size else 0)
        if batch.total.size:
            stiffness = _STIFFNESS * np.einsum("kjj->k", gram)[:, None] / n
            gram, sides = gram + stiffness[..., None], sides + stiffness * batch.X.sum(axis=1, keepdims=True)
        self._gram, self._sides = np.broadcast_to(gram, (count, n, n)), np.broadcast_to(sides, (count, n))

    def run(self) -> Array:
        batch, everyone, roomiest = self._batch, np.arange(len(self._best)), np.zeros_like(self._chosen)
        room = np.where(batch.X.sum(axis=1, keepdims=True) < 0, -batch.lower, batch.upper)
        np.put_along_axis(roomiest, np.lexsort((-room, ~self._forced))[:, : self._most], True, 1)
        if self._forced.sum(axis=1).max() > self._most or not _can_sum(_only(batch, roomiest)).all():
            raise ValueError(
                f"max_nonzero={self._most} is too few for the bounds and the total: raise it, or widen them"
            )
        self._try(everyone, self._chosen.copy())
        for _ in range(self._most):
            self._add(todo := everyone[self._chosen.sum(axis=1) < self._most], self._chosen[todo])
        self._try(todo := everyone[self._best == np.inf], roomiest[todo])
        self._swap(everyone)
        # Swaps end in a local minimum, so they start again from the largest terms of the unrestricted solution.
        chosen, best, largest = self._chosen.copy(), self._best.copy(), np.zeros_like(self._chosen)
        terms = np.square(batch.X) * np.einsum("kjj->kj", self._gram)
        np.put_along_axis(largest, np.lexsort((-terms, ~self._forced))[:, : self._most], True, 1)
        self._best[todo := everyone[(largest != chosen).any(axis=1)]] = np.inf
        self._try(todo, largest[todo])
        self._swap(todo)
        return np.where((self._best < best)[:, None], self._chosen, chosen)

    def _swap(self, todo: Array) -> None:
        """Exchange one chosen column at a time, for as long as that helps."""
        for _ in range(_MAX_SWEEPS):
            before, leaving = self._best[todo], np.argsort(~self._chosen[todo], kind="stable")[:, : self._most]
            for columns in leaving.T:
                rest = self._chosen[todo]
                rest[np.arange(len(todo)), columns] &= rest.sum(axis=1) < self._most
                rest |= self._forced[todo]
                has_room = rest.sum(axis=1) < self._most
                self._add(todo[has_room], rest[has_room])
            if not len(todo := todo[self._best[todo] < before]):
                break

    def _add(self, todo: Array, rest: Array) -> None:
        """Try `rest` with each of the columns that promise most."""
        for columns in np.argsort(-self._gains(todo, rest))[:, :_CANDIDATES].T[::-1]:
            trial = rest.copy()
            trial[np.arange(len(todo)), columns] = True
            self._try(todo, trial)

    def _gains(self, todo: Array, rest: Array) -> Array:
        """The fall of the squared residual if a column joins."""
        order = np.argsort(~rest, kind="stable")[:, : self._most]
        is_in, squares = np.take_along_axis(rest, order, 1), np.einsum("kjj->kj", self._gram)[todo]
        rows = self._gram[todo[:, None], order] * is_in[..., None]
        block = np.take_along_axis(rows, order[:, None], 2) * is_in[:, None]
        diagonal = np.einsum("kjj->kj", block)
        diagonal += np.where(diagonal > 0, _MIN_GAIN * diagonal, 1.0)
        projected = np.linalg.solve(block, rows)
        dual = self._sides[todo] - np.einsum("kij,ki->kj", projected, self._sides[todo[:, None], order])
        gains = dual**2 / (np.abs(squares - np.einsum("kij,kij->kj", projected, rows)) + _MIN_GAIN * squares)
        can_move = np.where(dual > 0, self._batch.upper[todo] > 0, self._batch.lower[todo] < 0)
        return np.where(rest | self._chosen[todo] | np.isnan(gains), -np.inf, np.where(can_move, gains, -gains))

    def _try(self, todo: Array, trial: Array) -> None:
        """Until a choice has a finite objective, each trial replaces the last."""
        if not len(todo):
            return
        part = _only(some(self._batch, todo), trial)
        part.norms[:] = np.inf
        self._solve(part, np.flatnonzero(_can_sum(part)), np.zeros((len(todo), 0)))
        values = np.where(part.norms >= 0, objective(part, self._matrix), np.inf)
        is_better = (values < self._best[todo] * (1 - _MIN_GAIN)) | (self._best[todo] == np.inf)
        used = np.where((values < np.inf)[:, None], part.X != 0, trial)
        self._chosen[todo[is_better]], self._best[todo[is_better]] = used[is_better], values[is_better]
