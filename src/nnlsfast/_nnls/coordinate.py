"""Sparse problems: coordinate descent, which finishes the well-conditioned ones at the cost of a few products."""

import math
from typing import Any

from nnlsfast._nnls.algebra import Array
from nnlsfast._runtime.calls import Compiled

_ROUND = 10  # sweeps between checks of progress
_MOST_ROUNDS = 50
_TOLERANCE = 1e-14


@Compiled
def sweep_columns(starts: Array, rows: Array, values: Array, x: Array, r: Array, count: int) -> float:
    """Minimise over each unknown in turn, for unit columns. Return the length of the last sweep's moves."""
    moved = 0.0
    for sweep in range(count):
        moved = 0.0
        for j in range(len(x)):
            if x[j] == 0 and 0 < sweep < count - 1 and sweep % 3:  # zeros mostly stay so
                continue
            where, entries, pull = rows[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]], 0.0
            for k in range(len(where)):
                pull += entries[k] * r[where[k]]
            move = max(pull, -x[j])
            if move != 0:
                x[j] += move
                moved += move * move
                for k in range(len(where)):
                    r[where[k]] -= move * entries[k]
    return math.sqrt(moved)


def solve(A: Any, b: Array, x: Array) -> bool:
    """For CSC `A` with unit columns and a unit `b`. It gives up once its rate shows that it would be slow."""
    structure, last = (A.indptr.astype("i8"), A.indices.astype("u4" if len(b) < 2**32 else "i8")), math.inf
    for done in range(1, _MOST_ROUNDS + 1):
        moved = sweep_columns.run(*structure, A.data, x, b - A @ x, _ROUND)
        if moved <= _TOLERANCE:
            return True
        if moved >= last or moved * (moved / last) ** (_MOST_ROUNDS - done) > _TOLERANCE:
            return False
        last = moved
    return False
