"""Rules that choose the ridge of each problem, by solving it repeatedly with warm starts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnlsfast._nnls.algebra import Array
from nnlsfast._nnls.problem import Batch
from nnlsfast._nnls.reductions import Solve, typical_weights
from nnlsfast._solve.stopping import GCV, Discrepancy
from nnlsfast._util import checks as check

# Ridges are `exp(u)` times the sum of the squares of the weighted matrix.
_DECADE = math.log(10)
_LEAST, _MOST = -30 * _DECADE, 12 * _DECADE
_GRID = np.arange(-56, 5) * _DECADE / 4
_TOLERANCE = 1e-8  # of the squared residual
_NEWTON_STEPS, _LONGEST_STEP = 60, 3 * _DECADE
_HALVINGS = 6
_SHORTEST_CHORD = 1e-3  # of an L-curve: shorter ones lie where it has come to its end


@dataclass(frozen=True)
class ChiSquare:
    """Choose the ridge at which the squared residual is `factor` times its value with no ridge.

    This is the rule of Whittall and MacKay (1989), which is usual for T2 spectra.
    """

    factor: float = 1.02

    def __post_init__(self) -> None:
        check.number(self.factor, "factor", 1.0, closed=True)


@dataclass(frozen=True)
class LCurve:
    """Choose the ridge at the corner of the L-curve, which plots `log |x|` against `log |Ax - b|` (Hansen 1992)."""


RULES = (ChiSquare, Discrepancy, GCV, LCurve)


def rule_of(ridge: Any) -> Any:
    """The rule that `ridge` is, or None if it is meant as numbers."""
    if isinstance(ridge, str | type):
        raise TypeError(
            f"ridge={ridge!r} is neither a number nor an instance of a rule: pass nnlsfast.GCV(), LCurve(), "
            "ChiSquare(factor) or Discrepancy(sigma), with the parentheses"
        )
    return ridge if isinstance(ridge, RULES) else None


class _Path:
    """The solutions of a chunk's problems, as their ridges change."""

    def __init__(self, batch: Batch, solve: Solve, matrix: Array | None, is_poisson: bool) -> None:
        self.batch, self._solve = batch._replace(ridge=np.zeros(batch.X.shape)), solve
        count, weights, self._matrix = len(batch.X), typical_weights(batch, is_poisson), matrix
        squares = np.where(weights > 0, weights * np.einsum("kij,kij->ki", batch.A, batch.A)[batch.which], 0).sum(
            axis=1
        )
        squares /= 1.0 if matrix is None else np.square(matrix).sum() / matrix.shape[1] or 1.0
        self.unit = np.broadcast_to(np.where(squares > 0, squares, 1.0), count)
        self.samples = np.broadcast_to(np.count_nonzero(weights, axis=1), count)
        self.ridge = np.zeros(count)

    def go(self, todo: Array, u: Any, responses: int = 1) -> tuple[Array, Array]:
        """The norms of the residuals; then the slopes of their log squares in `u`, and the degrees of freedom."""
        self.ridge[todo] = self.unit[todo] * np.exp(u)
        self.batch.ridge[todo] = self.ridge[todo, None]
        found = np.zeros((len(self.ridge), responses))
        self._solve(self.batch, todo, found)
        self.batch = self.batch._replace(is_warm=True)
        return self.batch.norms[todo], found[todo].T

    def lengths(self, todo: Array) -> Array:
        X = self.batch.X[todo]
        return np.linalg.norm(X if self._matrix is None else np.einsum("kj,ij->ki", X, self._matrix), axis=1)


def choose(
    rule: Any, batch: Batch, solve: Solve, sigma: Any, matrix: Array | None, is_poisson: bool
) -> tuple[Array, Array]:
    """Solve each problem at the ridge that suits it. Return those ridges, and where the rule could not be met."""
    with np.errstate(all="ignore"):
        path, is_unmet = _Path(batch, solve, matrix, is_poisson), np.zeros(len(batch.X), bool)
        least = path.go(np.arange(len(batch.X)), -math.inf)[0]
        todo = np.flatnonzero((least >= 0) & (least < math.inf))
        if isinstance(rule, ChiSquare | Discrepancy):
            wanted = math.sqrt(rule.factor) * least if isinstance(rule, ChiSquare) else sigma * path.samples**0.5
            is_unmet[todo] = least[todo] > wanted[todo]
            is_unmet[_reach(path, todo[least[todo] < wanted[todo]], least, wanted)] = True
        else:
            path.go(todo, (_cross_validate if isinstance(rule, GCV) else _corner)(path, todo))
    return path.ridge, is_unmet


def _reach(path: _Path, todo: Array, least: Array, wanted: Array) -> Array:
    """Newton's method on the log of the squared residual's growth, within a bracket. Return those it leaves short."""
    floor, wanted = (least[todo] / wanted[todo]) ** 2, wanted[todo]
    low, high, short = np.full(len(todo), _LEAST), np.full(len(todo), math.inf), [todo[:0]]
    # No ridge below a tenth of this can move the residual so far.
    u = np.clip(np.log(10 * (1 - floor) * (wanted / path.lengths(todo)) ** 2 / path.unit[todo]), _LEAST, 0)
    for _ in range(_NEWTON_STEPS):
        if not len(todo):
            break
        norms, (slope,) = path.go(todo, u)
        square = (norms / wanted) ** 2
        low, high = np.where(square < 1, u, low), np.where(square < 1, high, u)
        step = np.log((1 - floor) / (square - floor)) * (square - floor) / (square * slope)
        step = np.where(step * (1 - square) > 0, step, np.copysign(math.inf, 1 - square))
        u = np.minimum(u + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), _MOST)
        u = np.where((low < u) & (u < high), u, (low + high) / 2)
        is_off, has_room = np.abs(square - 1) > _TOLERANCE, (low < _MOST) & (high - low > 1e-12)
        short.append(todo[is_off & ~has_room])
        todo, u, low, high, floor, wanted = (a[is_off & has_room] for a in (todo, u, low, high, floor, wanted))
    return np.concatenate([*short, todo])


def _cross_validate(path: _Path, todo: Array) -> Array:
    """The least of `|Ax - b| / (samples - degrees of freedom)` (Golub, Heath and Wahba 1979): on a grid, then near."""
    best, lowest = np.full(len(todo), _GRID[0]), np.full(len(todo), math.inf)

    def attempt(u: Any) -> None:
        norms, (_, freedom) = path.go(todo, u, 2)
        score = norms / np.maximum(path.samples[todo] - freedom, 0)
        np.copyto(best, u, where=score < lowest)
        np.copyto(lowest, score, where=score < lowest)

    for u in _GRID:
        attempt(u)
    for halving in range(1, _HALVINGS + 1):
        for u in best + np.array([[-1], [1]]) * (_GRID[1] - _GRID[0]) / 2**halving:
            attempt(u)
    return best


def _corner(path: _Path, todo: Array) -> Array:
    """The greatest curvature of the circle through three neighbours on the grid, placed by a parabola."""
    points = np.array([np.log(path.go(todo, u)[0]) + 1j * np.log(path.lengths(todo)) for u in _GRID])
    chords = np.diff(points, axis=0)
    before, after = chords[:-1], chords[1:]
    bend = 2 * np.sin(np.angle(after / before)) / np.abs(before + after)
    bend = np.pad(np.where(np.abs(before + after) > _SHORTEST_CHORD, np.nan_to_num(bend), 0.0), ((1, 1), (0, 0)))
    top = bend[1:-1].argmax(axis=0) + 1
    left, middle, right = (bend[top + k, np.arange(len(todo))] for k in (-1, 0, 1))
    shift = np.clip(np.nan_to_num((left - right) / (2 * (left + right - 2 * middle))), -0.5, 0.5)
    return np.where(middle > 0, _GRID[top] + shift * (_GRID[1] - _GRID[0]), -math.inf)
