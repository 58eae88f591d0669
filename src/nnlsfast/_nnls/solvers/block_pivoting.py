"""Block principal pivoting (Júdice and Pires 1994) on the Gram matrix, for one problem in each lane.

Every lane factorises the whole matrix as `L D Lᵀ`, and masks the unknowns on a bound by a zero in `1 / D`. So all lanes
run the same instructions. A lane that is ill-conditioned, or that cycles, is left to the active-set method.
"""

import math
from typing import Any, NamedTuple

from nnlsfast._nnls.solvers import problem
from nnlsfast._nnls.solvers.active_set import MIN_EIGENVALUE, NEGLIGIBLE
from nnlsfast._nnls.solvers.algebra import EPS, Array, four_products, padded, products
from nnlsfast._nnls.solvers.pivoting import SUBTRACTED_FROM, eliminate, most_exchanges, progress
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._nnls.solvers.sides import Sides, anticipate, fetch
from nnlsfast._nnls.solvers.work import Matrix, Unknowns, rows, scalars, unknowns
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, spread, transpose, where
from nnlsfast._runtime.language import inlined, internal


class Block(NamedTuple):
    """The vectors of all lanes. They begin as those of one problem do, and an element is all the lanes."""

    shrink: Array
    share: Array
    root_ridge: Array
    cost: Array
    lower: Array
    upper: Array
    z: Array
    guess: Array
    dual: Array
    side: Array  # -1 on the lower bound, 1 on the upper, or else 0
    step: Array
    inverse: Array  # of `D`
    scaled: Array
    left: Array  # the dual after the step
    gram: Array  # a matrix, and under it the factor


class Flags(NamedTuple):
    """One number for each lane."""

    live: Array
    noise: Array  # of the dual
    missing: Array  # from the sum
    gain: Array
    moved: Array
    slot: Array  # of its matrix
    square: Array  # of its residual


@inlined
def named(b: Array) -> Block:
    return Block(b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7], b[8], b[9], b[10], b[11], b[12], b[13], b[14:])


@inlined
def flags_of(f: Array) -> Flags:
    return Flags(f[0], f[1], f[2], f[3], f[4], f[5], f[6])


_Z, _DUAL = Unknowns._fields.index("z"), Unknowns._fields.index("dual")  # rows that move between the two layouts
_BELOW = 5  # rows under each matrix: the right-hand side, the sum's row, and what a group of four overshoots
_MIN_PIVOT = 1e-8
_ROUNDS = 3
_STILL = 1e6  # a squared step, over the squared rounding, that changes nothing
_ROUGHLY = 64 * EPS  # the gradient's noise before the residual is known


def block_shape(n: int) -> tuple[int, int]:
    return len(Block._fields) + 2 * (n + _BELOW), padded(n + 3) * WIDTH


@internal
def _dual_after(n: int, gram: Any, dual: Any, step: Any, out: Any) -> None:
    for j in range(0, n, 4):
        p, q, r, s = four_products(gram, j, n - 1, step[:n])
        out[j], out[j + 1], out[j + 2], out[j + 3] = dual[j] - p, dual[j + 1] - q, dual[j + 2] - r, dual[j + 3] - s


@inlined
def _solve(n: int, has_sum: bool, w: Any, missing: Any, live: Any) -> tuple[Any, Any]:
    """Add the passive unknowns' step. The rows under the matrix undergo forward substitution with it."""
    gram = w.gram
    factor = w.gram[n + _BELOW :]
    inverse, scaled = w.inverse, w.scaled
    for j in range(n):
        eliminate(j, n + 1 + has_sum, gram, factor, inverse, scaled)
        inverse[j] = where(w.side[j] == 0, 1.0 / factor[j, j], 0.0)
        live = where((w.side[j] != 0) | (factor[j, j] > _MIN_PIVOT), live, 0.0)
    y, e = factor[n], factor[n + 1]
    multiplier = spread(0.0)
    for _ in range(2 * has_sum):  # a large cost cancels against the multiplier, and leaves its rounding
        more = weight = spread(0.0)
        for j in range(n):
            more, weight = more + inverse[j] * e[j] * y[j], weight + inverse[j] * e[j] * e[j]
        more = (more - missing) / weight
        live = where(weight > 0, live, 0.0)
        multiplier += more
        for j in range(n):
            y[j] -= more * e[j]
    for j in range(n - 1, -1, -1):
        move = inverse[j] * y[j]
        w.step[j] += move
        for k in range(j):
            y[k] -= factor[j, k] * move
    return multiplier, live


@internal
def _pivot(n: int, has_sum: bool, block: Array, flags: Array) -> None:
    """Move `z` to the minimum, from the dual there."""
    w, f = named(lanes(block)), flags_of(lanes(flags))
    gram, side, step, left = w.gram, w.side, w.step, w.left
    live, noise = f.live[0], f.noise[0]
    fewest = spread(n + 1)
    patience, wrong = spread(0.0), spread(0.0)
    for _ in range(most_exchanges(n)):
        missing = f.missing[0]
        moves = spread(0.0)
        for j in range(n):
            step[j] = where(side[j] == 0, 0.0, where(side[j] < 0, w.lower[j], w.upper[j]) - w.z[j])
            missing = missing - w.share[j] * step[j]
            moves = where(step[j] != 0, live, moves)
            gram[n, j], gram[n + 1, j] = w.dual[j], w.share[j]
        if largest(moves):
            _dual_after(n, gram, w.dual, step, gram[n])
        multiplier, live = _solve(n, has_sum, w, missing, live)
        _dual_after(n, gram, w.dual, step, left)
        wanted = w.scaled
        wrong, last = spread(0.0), spread(-1.0)
        for j in range(n):
            z = w.z[j] + step[j]
            net = left[j] - multiplier * w.share[j]
            slack = noise + 4 * EPS * (w.cost[j] + abs(multiplier))
            leaves = (side[j] * net + slack < 0) & (w.lower[j] < w.upper[j])
            reached = where(z < w.lower[j], -1.0, where(z > w.upper[j], 1.0, 0.0))
            wanted[j] = where(side[j] == 0, reached, where(leaves, 0.0, side[j]))
            wrong = wrong + where(wanted[j] != side[j], live, 0.0)
            last = where(wanted[j] != side[j], j, last)
        if not largest(wrong):
            break
        fewest, patience = progress(wrong, fewest, patience)
        for j in range(n):
            side[j] = where((patience >= 0) | (last == j), wanted[j], side[j])
    gain = moved = fall = sizes = spread(0.0)
    for j in range(n):
        gain = gain + step[j] * (w.dual[j] - left[j])
        moved = moved + step[j] * step[j]
        w.z[j] = where(side[j] == 0, w.z[j] + step[j], where(side[j] < 0, w.lower[j], w.upper[j]))
        ridged = w.root_ridge[j] * w.z[j]
        fall = fall + step[j] * (w.dual[j] + left[j] + 2 * w.cost[j]) + ridged * ridged
        sizes = sizes + abs(step[j])
        sizes += where(step[j] != 0, w.cost[j], 0.0)
    data = f.square[0] - fall
    f.square[0] = where(data > SUBTRACTED_FROM * (f.square[0] + sizes * sizes) / 2, data, 0.0)
    f.live[0] = where((wrong == 0) & (gain == gain), live, 0.0)
    f.gain[0] = gain
    f.moved[0] = moved


@inlined
def _fill_gram(n: int, shared: Array, block: Array) -> None:
    """From the lower triangle of the stored matrix's, which is `shared` by all lanes or else is in place."""
    w = named(lanes(block))
    for j in range(n):
        for k in range(j):
            entry = spread(shared[j, k]) if len(shared) else w.gram[j, k]
            w.gram[j, k] = w.gram[k, j] = w.shrink[j] * w.shrink[k] * entry + w.share[j] * w.share[k]
        w.gram[j, j] = spread(1.0)


@inlined
def _begin(n: int, is_warm: bool, block: Array) -> None:
    """A cold start has every unknown passive that can move."""
    w = named(lanes(block))
    for j in range(n):
        low, high = w.lower[j], w.upper[j]
        guess = w.guess[j] if is_warm else where(low < high, math.nan, low)
        w.side[j] = where(guess <= low, -1.0, where(guess >= high, 1.0, 0.0))


@internal
def _to_lanes(arrays: Array, row: int, n: int, out: Array) -> None:
    """The first `n` numbers in that row of each lane's array."""
    given = lanes(arrays)
    for i in range((n + WIDTH - 1) // WIDTH):
        transpose(given[0, row, i:], given.shape[1] * given.shape[2], lanes(out)[i * WIDTH :], 1)


@internal
def _set_dual(
    lane: int, misfit: Array, square: float, noise: float, columns: Array, column_work: Array, flags: Array
) -> None:
    """The dual at `z`, less the costs, and what the sum misses."""
    col = unknowns(column_work)
    problem.dual_of(misfit, columns, column_work, col.dual)
    w = unknowns(lanes(column_work))
    m = columns.shape[1]
    for i in range(len(w.z)):
        w.dual[i] -= w.cost[i]
    flag = flags_of(flags)
    flag.square[lane] = square
    flag.noise[lane] = noise * math.sqrt(square)
    flag.missing[lane] = misfit[m] if len(misfit) > m else 0.0


@internal
def solve(group: Array, batch: Batch, sides: Sides, is_safe: bool, slot: int, space: Any) -> int:
    """The problems of a `group`, at most one for each lane. Return the `slot` of the matrix that was loaded last.

    If the matrix `is_safe`, it is so well conditioned that the true residual could correct nothing.
    """
    raw, columns, grams, info, column_works, row_works, block, flags = space
    n, m = columns.shape[1], columns.shape[2]
    changes = 0
    flag = flags_of(flags)
    flags_of(lanes(flags)).live[0] = spread(0.0)
    for lane in range(len(group)):
        k, column_work, row_work = group[lane], column_works[lane], row_works[lane]
        is_new = not problem.holds(info[slot], k, batch.which, batch.roots)
        if is_new:
            slot = (slot + 1) % len(columns)
            changes = changes + (lane > 0)
        matrix = Matrix(raw[slot], columns[slot], grams[slot], info[slot])
        if is_new:
            problem.load_matrix(k, batch.A, batch.which, batch.roots, matrix)
            for j in range(n):
                products(columns[slot], j, columns[slot, j], grams[slot, j])
        fetch(k, sides, batch)
        is_finite = problem.load(k, batch, 1.0, matrix, column_work, row_work)
        flag.live[lane] = is_finite
        flag.slot[lane] = slot
        batch.norms[k] = problem.UNSOLVED if is_finite else math.nan
        anticipate(k + WIDTH, sides)
        row = rows(row_work)
        scalar = scalars(column_work)
        if is_finite and problem.is_at_zero(column_work):
            _set_dual(lane, row.b[:m], scalar.data[0], _ROUGHLY, columns[slot], column_work, flags)
        elif is_finite:
            square = problem.misfit(columns[slot], column_work, row_work)[1]
            _set_dual(lane, row.misfit[: int(scalar.rows[0])], square, _ROUGHLY, columns[slot], column_work, flags)
    for field in range(_DUAL):
        _to_lanes(column_works, field, n, block[field])
    for lane in range(len(group) if changes else 0):
        gram = grams[int(flag.slot[lane])]
        for j in range(n):
            for i in range(j):
                named(block).gram[j, i * WIDTH + lane] = gram[j, i]
    _fill_gram(n, grams[slot, : 0 if changes else n], block)
    _begin(n, batch.is_warm, block)

    for turn in range(_ROUNDS):
        _to_lanes(column_works, _DUAL, n, named(block).dual)
        _pivot(n, batch.total.shape[1] > 0, block, flags)
        stride = column_works.shape[1] * column_works.shape[2] // WIDTH
        for i in range((n + WIDTH - 1) // WIDTH):
            transpose(lanes(named(block).z)[i * WIDTH :], 1, lanes(column_works)[0, _Z, i:], stride)
        for lane in range(len(group)):
            if not flag.live[lane]:
                continue
            column_work, row_work = column_works[lane], row_works[lane]
            own = columns[int(flag.slot[lane])]
            gain, data = flag.gain[lane], flag.square[lane]
            if not (is_safe and data and padded(batch.data_rows) == m):
                data, square, rounding = problem.misfit(own, column_work, row_work)
                is_settled = gain <= rounding * rounding + NEGLIGIBLE * square
                is_stable = flag.moved[lane] <= max(gain / MIN_EIGENVALUE, _STILL * rounding * rounding)
                if not (is_safe or (turn and is_settled and is_stable)):
                    noise = 1.0 if square <= rounding * rounding else 4 * EPS
                    misfit = rows(row_work).misfit[: int(scalars(column_work).rows[0])]
                    _set_dual(lane, misfit, square, noise, own, column_work, flags)
                    continue
            problem.store(group[lane], batch, column_work, data)
            flag.live[lane] = 0.0
        if not largest(flags_of(lanes(flags)).live[0]):
            break
    return slot
