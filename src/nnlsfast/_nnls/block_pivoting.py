"""Block principal pivoting (Júdice and Pires 1994) on the Gram matrix, for one problem in each lane.

Every lane factorises the whole matrix as `L D Lᵀ`, and masks the unknowns on a bound by a zero in `1 / D`. So all lanes
run the same instructions. A lane that is ill-conditioned, or that cycles, is left to the active-set method.
"""

import math
from typing import Any

from nnlsfast._nnls import problem
from nnlsfast._nnls.active_set import LEAST_EIGENVALUE, NEGLIGIBLE
from nnlsfast._nnls.algebra import EPS, Array, four_products, padded, products
from nnlsfast._nnls.problem import COST, GUESS, LOWER, MISFIT, NUMBERS, PULL, ROOT_RIDGE, SHARE, SHRINK, UPPER, Batch, Z
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, prefetch, spread, transpose, where
from nnlsfast._runtime.language import inlined, internal

# `block` has the rows of `v` up to `PULL`, then these, the Gram matrix and the factor. An element is all the lanes.
_SIDE, _STEP, _INVERSE, _SCALED, _LEFT, _GRAM = range(PULL + 1, PULL + 7)
_BELOW = 5  # rows under each matrix: the right-hand side, the sum's row, and what a group of four overshoots
_LIVE, _NOISE, _MISSING, _GAIN, _MOVED, _SLOT, _SQUARE, FLAGS = range(8)

_LEAST_PIVOT = 1e-8
_PATIENCE = 3.0  # exchanges of everything that may fail to lessen the violations
_ROUNDS = 3
_STILL = 1e6  # a squared step, over the squared rounding, that changes nothing
_SUBTRACTED_FROM = 2e-4  # of the terms that it is the difference of, a squared residual that keeps 11 digits
_ROUGHLY = 64 * EPS  # the gradient's noise before the residual is known


def block_shape(n: int) -> tuple[int, int]:
    return _GRAM + 2 * (n + _BELOW), padded(n + 3) * WIDTH


@internal
def _pull_after(n: int, gram: Any, pull: Any, step: Any, out: Any) -> None:
    for j in range(0, n, 4):
        p, q, r, s = four_products(gram, j, n - 1, step[:n])
        out[j], out[j + 1], out[j + 2], out[j + 3] = pull[j] - p, pull[j + 1] - q, pull[j + 2] - r, pull[j + 3] - s


@inlined
def _solve(n: int, has_sum: bool, w: Any, missing: Any, live: Any) -> tuple[Any, Any]:
    """Add the passive unknowns' step. The rows under the matrix undergo forward substitution with it."""
    gram, factor, inverse, scaled = w[_GRAM:], w[_GRAM + n + _BELOW :], w[_INVERSE], w[_SCALED]
    for j in range(n):
        for k in range(j):
            scaled[k] = factor[j, k] * inverse[k]
        for i in range(j, n + 1 + has_sum, 4):
            p, q, r, s = four_products(factor, i, i + 3, scaled[:j])
            factor[i, j], factor[i + 1, j] = gram[i, j] - p, gram[i + 1, j] - q
            factor[i + 2, j], factor[i + 3, j] = gram[i + 2, j] - r, gram[i + 3, j] - s
        inverse[j] = where(w[_SIDE, j] == 0, 1.0 / factor[j, j], 0.0)
        live = where((w[_SIDE, j] != 0) | (factor[j, j] > _LEAST_PIVOT), live, 0.0)
    y, e, multiplier = factor[n], factor[n + 1], spread(0.0)
    for _ in range(2 * has_sum):  # a large cost cancels against the multiplier, and leaves its rounding
        more = weight = spread(0.0)
        for j in range(n):
            more, weight = more + inverse[j] * e[j] * y[j], weight + inverse[j] * e[j] * e[j]
        more, live = (more - missing) / weight, where(weight > 0, live, 0.0)
        multiplier += more
        for j in range(n):
            y[j] -= more * e[j]
    for j in range(n - 1, -1, -1):
        move = inverse[j] * y[j]
        w[_STEP, j] += move
        for k in range(j):
            y[k] -= factor[j, k] * move
    return multiplier, live


@internal
def _pivot(n: int, has_sum: bool, block: Array, flags: Array) -> None:
    """Move `z` to the minimum, from the pull there. `side` is -1 on the lower bound, 1 on the upper, or else 0."""
    w, f = lanes(block), lanes(flags)
    gram, side, step, left, live, noise = w[_GRAM:], w[_SIDE], w[_STEP], w[_LEFT], f[_LIVE, 0], f[_NOISE, 0]
    fewest, patience, wrong = spread(n + 1), spread(0.0), spread(0.0)
    for _ in range(3 * n + 10):
        missing, moves = f[_MISSING, 0], spread(0.0)
        for j in range(n):
            step[j] = where(side[j] == 0, 0.0, where(side[j] < 0, w[LOWER, j], w[UPPER, j]) - w[Z, j])
            missing, moves = missing - w[SHARE, j] * step[j], where(step[j] != 0, live, moves)
            gram[n, j], gram[n + 1, j] = w[PULL, j], w[SHARE, j]
        if largest(moves):
            _pull_after(n, gram, w[PULL], step, gram[n])
        multiplier, live = _solve(n, has_sum, w, missing, live)
        _pull_after(n, gram, w[PULL], step, left)
        wanted, wrong, last = w[_SCALED], spread(0.0), spread(-1.0)
        for j in range(n):
            z, net = w[Z, j] + step[j], left[j] - multiplier * w[SHARE, j]
            slack = noise + 4 * EPS * (w[COST, j] + abs(multiplier))
            leaves = (side[j] * net + slack < 0) & (w[LOWER, j] < w[UPPER, j])
            reached = where(z < w[LOWER, j], -1.0, where(z > w[UPPER, j], 1.0, 0.0))
            wanted[j] = where(side[j] == 0, reached, where(leaves, 0.0, side[j]))
            wrong, last = wrong + where(wanted[j] != side[j], live, 0.0), where(wanted[j] != side[j], j, last)
        if not largest(wrong):
            break
        patience, fewest = where(wrong < fewest, _PATIENCE, patience - 1), where(wrong < fewest, wrong, fewest)
        for j in range(n):
            side[j] = where((patience >= 0) | (last == j), wanted[j], side[j])
    gain = moved = fall = sizes = spread(0.0)
    for j in range(n):
        gain, moved = gain + step[j] * (w[PULL, j] - left[j]), moved + step[j] * step[j]
        w[Z, j] = where(side[j] == 0, w[Z, j] + step[j], where(side[j] < 0, w[LOWER, j], w[UPPER, j]))
        ridged = w[ROOT_RIDGE, j] * w[Z, j]
        fall, sizes = fall + step[j] * (w[PULL, j] + left[j] + 2 * w[COST, j]) + ridged * ridged, sizes + abs(step[j])
        sizes += where(step[j] != 0, w[COST, j], 0.0)
    data = f[_SQUARE, 0] - fall
    f[_SQUARE, 0] = where(data > _SUBTRACTED_FROM * (f[_SQUARE, 0] + sizes * sizes) / 2, data, 0.0)
    f[_LIVE, 0], f[_GAIN, 0], f[_MOVED, 0] = where((wrong == 0) & (gain == gain), live, 0.0), gain, moved


@inlined
def _fill_gram(n: int, shared: Array, block: Array) -> None:
    """From the lower triangle of the stored matrix's, which is `shared` by all lanes or else is in place."""
    w = lanes(block)
    for j in range(n):
        for k in range(j):
            stored = spread(shared[j, k]) if len(shared) else w[_GRAM + j, k]
            w[_GRAM + j, k] = w[_GRAM + k, j] = w[SHRINK, j] * w[SHRINK, k] * stored + w[SHARE, j] * w[SHARE, k]
        w[_GRAM + j, j] = spread(1.0)


@inlined
def _begin(n: int, is_warm: bool, block: Array) -> None:
    """A cold start has every unknown passive that can move."""
    w = lanes(block)
    for j in range(n):
        low, high = w[LOWER, j], w[UPPER, j]
        guess = w[GUESS, j] if is_warm else where(low < high, math.nan, low)
        w[_SIDE, j] = where(guess <= low, -1.0, where(guess >= high, 1.0, 0.0))


@internal
def _to_lanes(arrays: Array, row: int, n: int, out: Array) -> None:
    """The first `n` numbers in that row of each lane's array."""
    given = lanes(arrays)
    for i in range((n + WIDTH - 1) // WIDTH):
        transpose(given[0, row, i:], given.shape[1] * given.shape[2], lanes(out)[i * WIDTH :], 1)


@internal
def _pull(lane: int, misfit: Array, square: float, noise: float, columns: Array, v: Array, flags: Array) -> None:
    """The pull at `z`, less the costs, and what the sum misses."""
    problem.pull_of(misfit, columns, v, v[PULL])
    w, m = lanes(v), columns.shape[1]
    for i in range(w.shape[1]):
        w[PULL, i] -= w[COST, i]
    flags[_SQUARE, lane], flags[_NOISE, lane] = square, noise * math.sqrt(square)
    flags[_MISSING, lane] = misfit[m] if len(misfit) > m else 0.0


@internal
def solve(group: Array, batch: Batch, is_safe: bool, slot: int, space: Any) -> int:
    """The problems of a `group`, at most one for each lane. Return the `slot` of the matrix that was loaded last.

    If the matrix `is_safe`, it is so well conditioned that the true residual could correct nothing.
    """
    raw, columns, grams, facts, vs, ts, block, flags = space
    n, m, changes = columns.shape[1], columns.shape[2], 0
    lanes(flags)[_LIVE, 0] = spread(0.0)
    for lane in range(len(group)):
        k, v, t = group[lane], vs[lane], ts[lane]
        if not problem.holds(facts[slot], k, batch.which, batch.roots):
            slot, changes = (slot + 1) % len(columns), changes + (lane > 0)
            problem.load_matrix(
                k, batch.A, batch.which, batch.roots, (raw[slot], columns[slot], grams[slot], facts[slot])
            )
            for j in range(n):
                products(columns[slot], j, columns[slot, j], grams[slot, j])
        is_finite = problem.load(k, batch, (raw[slot], columns[slot], grams[slot], facts[slot]), v, t)
        flags[_LIVE, lane], flags[_SLOT, lane], batch.norms[k] = (
            is_finite,
            slot,
            problem.UNSOLVED if is_finite else math.nan,
        )
        for i in range(0, batch.B.shape[1], 8):
            prefetch(batch.B[min(k + WIDTH, len(batch.B) - 1)], i)
        if is_finite and problem.is_at_zero(v):
            _pull(lane, t[problem.B, :m], v[NUMBERS, problem.DATA], _ROUGHLY, columns[slot], v, flags)
        elif is_finite:
            _pull(
                lane,
                t[MISFIT, : int(v[NUMBERS, problem.WIDE])],
                problem.misfit(columns[slot], v, t)[1],
                _ROUGHLY,
                columns[slot],
                v,
                flags,
            )
    for row in range(PULL):
        _to_lanes(vs, row, n, block[row])
    for lane in range(len(group) if changes else 0):
        gram = grams[int(flags[_SLOT, lane])]
        for j in range(n):
            for i in range(j):
                block[_GRAM + j, i * WIDTH + lane] = gram[j, i]
    _fill_gram(n, grams[slot, : 0 if changes else n], block)
    _begin(n, batch.is_warm, block)

    for turn in range(_ROUNDS):
        _to_lanes(vs, PULL, n, block[PULL])
        _pivot(n, batch.sum_to_one, block, flags)
        for i in range((n + WIDTH - 1) // WIDTH):
            transpose(lanes(block[Z])[i * WIDTH :], 1, lanes(vs)[0, Z, i:], vs.shape[1] * vs.shape[2] // WIDTH)
        for lane in range(len(group)):
            if not flags[_LIVE, lane]:
                continue
            v, t, own, gain, data = (
                vs[lane],
                ts[lane],
                columns[int(flags[_SLOT, lane])],
                flags[_GAIN, lane],
                flags[_SQUARE, lane],
            )
            if not (is_safe and data):
                data, square, rounding = problem.misfit(own, v, t)
                is_settled = gain <= rounding * rounding + NEGLIGIBLE * square
                is_stable = flags[_MOVED, lane] <= max(gain / LEAST_EIGENVALUE, _STILL * rounding * rounding)
                if not (is_safe or (turn and is_settled and is_stable)):
                    noise = 1.0 if square <= rounding * rounding else 4 * EPS
                    _pull(lane, t[MISFIT, : int(v[NUMBERS, problem.WIDE])], square, noise, own, v, flags)
                    continue
            problem.store(group[lane], batch, v, data)
            flags[_LIVE, lane] = 0.0
        if not largest(lanes(flags)[_LIVE, 0]):
            break
    return slot
