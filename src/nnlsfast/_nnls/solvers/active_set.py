"""Lawson and Hanson's active-set method, with bounds (Stark and Parker 1995), a linear cost and a sum.

The passive columns are `QR`, and the residual is `Qc + r` with `r` orthogonal to `Q`. It runs in two ways:

- On the columns themselves, with `Q` kept orthonormal by Gram-Schmidt twice over. This ends on every problem.
- On their images under `Sᵀ`, where a product with column `j` is just element `j`, and `R` is the Cholesky factor of the
  Gram matrix. That is faster, but squares the condition number, so it gives up where it could be wrong.

Either goes on from the true residual, until that brings no more gain.
"""

import math
from typing import Any

from nnlsfast._nnls.solvers import problem
from nnlsfast._nnls.solvers.algebra import EPS, Array, clear, copy, dot, products, subtract
from nnlsfast._nnls.solvers.work import Matrix, rows, scalars, unknowns
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, maximum, positions, spread, where
from nnlsfast._runtime.language import inlined, internal

_FREE, _TRIED, _PASSIVE = 0.0, 1.0, 2.0

ROUNDS = 6
NEGLIGIBLE = 1e-16  # of the squared residual
MIN_EIGENVALUE = 1e-13  # of a Gram matrix that can be trusted
_MIN_PIVOT = 1e-12
_KKT_TOLERANCE, _KKT_ROUNDINGS = 1e-10, 2000  # of the gradient: over the residual, and in roundings of that
_ROUGHLY = 1e-13  # the gradient's noise through a Gram matrix, before the residual is known
_INDEPENDENT = 1e4  # roundings: how far a column of the start must lie from the span of the others
_PASSIVE_FOR_AN_ENTRY = 8  # for each so many passive columns, one more enters before the next descent
_STEPS_FOR_A_COLUMN = 10  # beyond which the Gram matrix is taken to cycle


@internal
def _forward(R: Array, count: int, values: Array, order: Array, out: Array) -> None:
    """Solve `Rᵀ out = values[order]`. `R[k]` is column `k`."""
    for k in range(count):
        out[k] = (values[order[k]] - _inner(R[k], out, k)) * (1 / R[k, k])


@internal
def _backward(R: Array, count: int, values: Array) -> None:
    for k in range(count - 1, -1, -1):
        values[k] = factor = values[k] * (1 / R[k, k])
        whole, column = lanes(values[:k]), lanes(R[k])
        for i in range(len(whole)):
            whole[i] -= factor * column[i]
        for i in range(len(whole) * WIDTH, k):
            values[i] -= factor * R[k, i]


@internal
def _inner(a: Array, b: Array, count: int) -> float:
    result = dot(a[:count], b) if count >= WIDTH else 0.0
    for k in range(count // WIDTH * WIDTH, count):
        result += a[k] * b[k]
    return result


@internal
def _orthogonalise(vector: Array, coefficients: Array, count: int, by_gram: bool, part: Array, factors: Any) -> None:
    """Move the vector's `part` in the span of `Q` into its coefficients."""
    Q, R, order = factors
    if by_gram:
        _forward(R, count, vector, order, part)
    else:
        products(Q, count, vector, part)
    subtract(Q, count, part, vector)
    for k in range(count):
        coefficients[k] += part[k]


@internal
def _append(
    j: int, count: int, r: Array, size: float, by_gram: bool, matrix: Matrix, column_work: Array, factors: Any
) -> bool:
    """Make a column passive, unless it is dependent, or what it gains is lost in rounding. A start has no `size`."""
    col, scalar = unknowns(column_work), scalars(column_work)
    Q, R, order = factors
    q = Q[count, : len(r)]
    coefficients = R[count]
    if by_gram:
        problem.gram_column(j, matrix, column_work, q)
        for k in range(count):
            coefficients[k] = Q[k, j]
        subtract(Q, count, coefficients, q)
        if not q[j] > _MIN_PIVOT:
            return False
        distance = math.sqrt(q[j])
        along = r[j]
    else:
        problem.column(j, matrix.columns, column_work, q)
        for k in range(count):
            coefficients[k] = 0.0
        for _ in range(2):
            _orthogonalise(q, coefficients, count, False, col.part, factors)
        distance = math.sqrt(dot(q, q))
        along = dot(q, r)
        y = col.step
        for k in range(count):
            y[k] = coefficients[k]
        _backward(R, count, y)
        rounding = EPS
        costs = col.cost[j]
        for k in range(count):
            rounding = rounding + EPS * abs(y[k])
            costs = max(costs, col.cost[order[k]])
        dual = along - _inner(coefficients, col.u, count) - col.cost[j] - scalar.multiplier[0] * col.share[j]
        noise = rounding * (size + 4 * (costs + abs(scalar.multiplier[0])))
        if not (distance > _INDEPENDENT * rounding if size < 0 else (dual if col.dual[j] > 0 else -dual) > noise):
            return False
        if not distance > rounding:
            if not costs:
                return False
            # It is dependent but cheaper in L1. Treating it as barely independent lets it replace a passive column.
            clear(q)
            distance = rounding
            along = 0.0
    copy(q, q, 1 / distance)
    order[count] = j
    coefficients[count] = distance
    col.c[count] = along / distance
    col.state[j] = _PASSIVE
    subtract(Q[count:], 1, col.c[count:], r)
    return True


@inlined
def _remove(position: int, count: int, r: Array, column_work: Array, factors: Any) -> None:
    """Take out a passive column, and restore the triangle with Givens rotations."""
    col = unknowns(column_work)
    Q, R, order = factors
    c = col.c
    rest = lanes(r)
    col.state[order[position]] = _TRIED
    for k in range(position, count - 1):
        order[k] = order[k + 1]
        for i in range(k + 2):
            R[k, i] = R[k + 1, i]
    for k in range(position, count - 1):
        inverse = 1 / math.sqrt(R[k, k] * R[k, k] + R[k, k + 1] * R[k, k + 1])
        cos, sin = R[k, k] * inverse, R[k, k + 1] * inverse
        for j in range(k, count - 1):
            R[j, k], R[j, k + 1] = cos * R[j, k] + sin * R[j, k + 1], cos * R[j, k + 1] - sin * R[j, k]
        c[k], c[k + 1] = cos * c[k] + sin * c[k + 1], cos * c[k + 1] - sin * c[k]
        upper, lower = lanes(Q[k]), lanes(Q[k + 1])
        for i in range(len(rest)):
            upper[i], lower[i] = cos * upper[i] + sin * lower[i], cos * lower[i] - sin * upper[i]
    last = lanes(Q[count - 1])
    for i in range(len(rest)):
        rest[i] += c[count - 1] * last[i]


@inlined
def _balance(count: int, column_work: Array, R: Array, order: Array) -> None:
    """Set `u` for the costs, and for the multiplier that makes the step keep the sum."""
    col, scalar = unknowns(column_work), scalars(column_work)
    u, w = col.u, col.w
    multiplier = 0.0
    _forward(R, count, col.cost, order, u)
    for k in range(count):
        u[k] = -u[k]
    if scalar.has_sum[0]:
        _forward(R, count, col.share, order, w)
        missing = problem.missing(column_work)
        for _ in range(2):  # a large cost cancels against the multiplier, and leaves its rounding
            more = (_inner(w, col.c, count) + _inner(w, u, count) - missing) / _inner(w, w, count)
            multiplier += more
            for k in range(count):
                u[k] -= more * w[k]
    scalar.multiplier[0] = multiplier


@internal
def _descend(count: int, r: Array, is_linear: bool, column_work: Array, factors: Any) -> int:
    """Go towards the minimum on the passive set, removing the columns that reach a bound."""
    col, scalar = unknowns(column_work), scalars(column_work)
    _, R, order = factors
    z, c, u, d = col.z, col.c, col.u, col.step
    while True:
        if is_linear:
            _balance(count, column_work, R, order)
        for k in range(count):
            d[k] = c[k] + u[k]
        gain = _inner(d, d, count)
        _backward(R, count, d)
        step = 1.0
        blocking = -1
        for k in range(0 if count == 1 and scalar.has_sum[0] else count):  # a sum needs one passive unknown
            room = (col.upper if d[k] > 0 else col.lower)[order[k]] - z[order[k]]
            if abs(room) < step * abs(d[k]):
                step = room / d[k]
                blocking = k
        for k in range(count):
            j = order[k]
            z[j] = min(max(z[j] + step * d[k], col.lower[j]), col.upper[j])
            c[k] -= step * (c[k] + u[k])
        scalar.gain[0] += step * step * gain
        scalar.moved[0] += step * step * _inner(d, d, count)
        if blocking < 0:
            return count
        z[order[blocking]] = (col.upper if d[blocking] > 0 else col.lower)[order[blocking]]
        _remove(blocking, count, r, column_work, factors)
        count -= 1


@inlined
def _steepest(dual: Array, noise: float, may_retry: bool, column_work: Array) -> int:
    """Return the unknown with the largest dual that can still move, or -1. Store the dual, less the costs."""
    scalar = scalars(column_work)
    w = unknowns(lanes(column_work))
    given = lanes(dual)
    multiplier = scalar.multiplier[0]
    top, chosen = spread(0.0), spread(-1.0)
    for i in range(len(w.z)):
        if may_retry:
            w.state[i] = where(w.state[i] == _TRIED, _FREE, w.state[i])
        net = w.dual[i] = given[i] - w.cost[i] - multiplier * w.share[i]
        room = where(net > 0, w.upper[i] - w.z[i], w.z[i] - w.lower[i])
        excess = abs(net) - noise - 4 * EPS * (w.cost[i] + abs(multiplier) * w.share[i])
        excess = where((room > 0) & (w.state[i] == _FREE), excess, 0.0)
        chosen = where(excess > top, positions(i), chosen)
        top = maximum(excess, top)
    return int(largest(where(top == largest(top), chosen, -1.0)))


@inlined
def _begin(n: int, column_work: Array) -> int:
    """A feasible `z`, on the bounds that the guess has reached. Return the unknown that completes the sum, or -1."""
    col, scalar = unknowns(column_work), scalars(column_work)
    w = unknowns(lanes(column_work))
    z = col.z
    for i in range(len(w.z)):
        low, high, guess = w.lower[i], w.upper[i], w.guess[i]
        rest = where(low > 0, low, where(high < 0, high, 0.0))
        w.z[i] = where(guess <= low, low, where(guess >= high, high, rest))
        w.guess[i] = where((guess <= low) | (guess >= high), w.z[i], guess)
        w.state[i] = w.u[i] = w.w[i] = spread(0.0)
    scalar.multiplier[0] = 0.0
    if not scalar.has_sum[0]:
        return -1
    missing = scalar.total[0] - dot(col.share, z)
    last = 0
    bounds = col.upper if missing > 0 else col.lower
    for _ in range(n):
        top = 0.0  # the shortest column first, since it disturbs the fit least
        for j in range(n):
            if z[j] != bounds[j] and col.share[j] > top:
                last = j
                top = col.share[j]
        room = (bounds[last] - z[last]) * top
        if abs(room) >= abs(missing) or not top:
            z[last] += missing / top if top else 0.0
            break
        z[last] = bounds[last]
        missing = missing - room
    return last


@inlined
def _is_optimal(columns: Array, column_work: Array, row_work: Array) -> bool:
    """The KKT conditions, from the true residual. A column that seemed dependent may have been refused wrongly."""
    col = unknowns(column_work)
    multiplier = scalars(column_work).multiplier[0]
    _, square, rounding = problem.misfit(columns, column_work, row_work)
    problem.dual_of(rows(row_work).misfit[: int(scalars(column_work).rows[0])], columns, column_work, col.spare)
    slack = _KKT_ROUNDINGS * rounding + _KKT_TOLERANCE * (math.sqrt(square) + abs(multiplier))
    worst = 0.0
    for j in range(len(columns)):
        net = col.spare[j] - col.cost[j] - multiplier * col.share[j]
        if col.z[j] != (col.upper if net > 0 else col.lower)[j]:
            worst = max(worst, abs(net) - _KKT_TOLERANCE * col.cost[j])
    return worst <= slack


@inlined
def _append_start(first: int, r: Array, by_gram: bool, matrix: Matrix, column_work: Array, factors: Any) -> int:
    """Make `first` passive, if there is one, and then those that the guess has off their bounds. Return their count."""
    col = unknowns(column_work)
    count = 0
    for i in range(-1, len(matrix.columns)):
        j = first if i < 0 else i if i != first and col.guess[i] != col.z[i] else -1
        if j >= 0 and count < len(factors[0]):
            count += _append(j, count, r, -1.0, by_gram, matrix, column_work, factors)
    return count


@inlined
def _enter(
    count: int, r: Array, dual: Array, limits: Any, by_gram: bool, matrix: Matrix, column_work: Array, factors: Any
) -> int:
    """Make the steepest columns passive. Return the new count, or -1 if the Gram matrix refuses the first."""
    size, noise, may_retry = limits
    before = count
    # Among many passive columns a descent costs more than an entry, so several enter at once.
    most = min(count + 1 + (count // _PASSIVE_FOR_AN_ENTRY if by_gram else 0), len(factors[0]))
    while count < most:
        j = _steepest(dual, noise, may_retry, column_work)
        if j < 0:
            break
        unknowns(column_work).state[j] = _TRIED
        may_retry = False
        if _append(j, count, r, size, by_gram, matrix, column_work, factors):
            count += 1
        elif by_gram:
            return count if count > before else -1
    return count


@internal
def solve(by_gram: bool, limit: Array, matrix: Matrix, column_work: Array, row_work: Array, factors: Any) -> int:
    """From `guess`. Return the number of passive columns, or -1 on giving up or after `limit[0]` steps."""
    col, scalar = unknowns(column_work), scalars(column_work)
    row = rows(row_work)
    columns = matrix.columns
    Q = factors[0]
    wide = int(scalar.rows[0])
    r = row.residual[: column_work.shape[1] if by_gram else wide]
    first = _begin(len(columns), column_work)
    count = steps = 0
    is_linear = first >= 0 or dot(col.cost, col.cost) > 0
    if by_gram:
        problem.store_gram_columns(matrix, column_work)
    for turn in range(ROUNDS):
        _, square, rounding = problem.misfit(columns, column_work, row_work)
        if by_gram:
            problem.dual_of(row.misfit[:wide], columns, column_work, r)
        else:
            copy(row.misfit[:wide], r, 1.0)
        clear(col.c)
        _orthogonalise(r, col.c, count, by_gram, col.part, factors)
        outside = max(square - _inner(col.c, col.c, count), 0.0)
        if not turn:
            count = _append_start(first, r, by_gram, matrix, column_work, factors)
        scalar.gain[0] = scalar.moved[0] = 0.0
        least = math.inf
        before = -1
        while count > before:
            before = count = _descend(count, r, is_linear, column_work, factors)
            if not by_gram:
                _orthogonalise(r, col.c, count, False, col.part, factors)  # or rounding would hide small gradients
                outside = dot(r, r)
            size = outside + _inner(col.u, col.u, count)
            dual = r  # chosen here, since a CUDA device function cannot return a view
            if is_linear:
                dual = row.shifted[: len(r)]
                copy(r, dual, 1.0)
                subtract(Q, count, col.u, dual)
            if not by_gram:
                problem.dual_of(dual, columns, column_work, col.spare)
                dual = col.spare
            # A column gets one try between new lows of the objective, which rules out cycling.
            value = -scalar.gain[0] if by_gram else size / 2 + dot(col.cost, col.z)
            may_retry = value < least
            least = min(value, least)
            size = math.sqrt(size)
            if by_gram and not may_retry:  # the last columns to enter brought nothing
                return -1
            noise = size * (1 if size <= rounding else EPS if not by_gram else 4 * EPS if turn else _ROUGHLY)
            count = _enter(count, r, dual, (size, noise, may_retry), by_gram, matrix, column_work, factors)
            steps += count - before
            if count < 0 or steps > limit[0] or (by_gram and steps > _STEPS_FOR_A_COLUMN * len(Q)):
                return -1
        gain = scalar.gain[0]
        if turn and gain <= rounding * rounding + NEGLIGIBLE * square:
            if by_gram:
                return -1 if MIN_EIGENVALUE * scalar.moved[0] > gain else count
            break
    return count if not by_gram and _is_optimal(columns, column_work, row_work) else -1


@inlined
def _respond(count: int, column_work: Array, R: Array, order: Array, out: Array) -> None:
    """Write `R⁻ᵀ` times `dual`, without the part that would change the sum."""
    col, scalar = unknowns(column_work), scalars(column_work)
    w = col.w
    _forward(R, count, col.dual, order, out)
    along = _inner(w, out, count) / _inner(w, w, count) if scalar.has_sum[0] else 0.0
    for k in range(count):
        out[k] -= along * w[k]


@internal
def respond_to_ridge(
    count: int, square: float, columns: Array, column_work: Array, row_work: Array, factors: Any, out: Array
) -> None:
    """At the minimum: `d log(square) / d log(ridge)` and, if there is room for it, the fit's degrees of freedom.

    The ridge multiplies the unknowns' own rows, and the rows of `columns` after the data's.
    """
    _, R, order = factors
    col, scalar = unknowns(column_work), scalars(column_work)
    first = int(scalar.data_rows[0])
    a = col.step
    for k in range(count):
        j = order[k]
        of_matrix = col.shrink[j] * dot(columns[j, first:], rows(row_work).misfit[first:])
        col.dual[j] = col.root_ridge[j] * col.root_ridge[j] * col.z[j] - of_matrix
    _respond(count, column_work, R, order, a)
    out[0] = 2 * (_inner(a, a, count) - _inner(a, col.u, count)) / max(square, EPS * EPS)
    if len(out) > 1:
        out[1], extra = count - scalar.has_sum[0], columns.shape[1] - first
        for i in range(extra or count):
            for k in range(count):
                j = order[k]
                col.dual[j] = col.shrink[j] * columns[j, first + i] if extra else col.root_ridge[j] * (i == k)
            _respond(count, column_work, R, order, a)
            out[1] -= _inner(a, a, count)
