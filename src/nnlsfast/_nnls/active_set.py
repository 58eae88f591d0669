"""Lawson and Hanson's active-set method, with bounds (Stark and Parker 1995), a linear cost and a sum.

The passive columns are `QR`, and the residual is `Qc + r` with `r` orthogonal to `Q`. It runs in two ways:

- On the columns themselves, with `Q` kept orthonormal by Gram-Schmidt twice over. This ends on every problem.
- On their images under `Sᵀ`, where a product with column `j` is just element `j`, and `R` is the Cholesky factor of the
  Gram matrix. That is faster, but squares the condition number, so it gives up where it could be wrong.

Either goes on from the true residual, until that brings no more gain.
"""

import math
from typing import Any

from nnlsfast._nnls import problem
from nnlsfast._nnls.algebra import EPS, Array, clear, copy, dot, products, subtract
from nnlsfast._nnls.problem import COST, GUESS, LOWER, MISFIT, NUMBERS, PULL, ROOT_RIDGE, SHARE, TOTAL, UPPER, Z
from nnlsfast._runtime.lanes import WIDTH, lanes, largest, maximum, positions, spread, where
from nnlsfast._runtime.language import inlined, internal

# More rows of `v`. With `_U`, the passive unknowns are at their minimum when `c + U = 0`; `_W` solves `RᵀW = share`.
_STATE, _C, _U, _W, _STEP, _PART, VECTORS = range(problem.OTHERS, problem.OTHERS + 7)
_RESIDUAL, _SHIFTED, ROWS = range(problem.OTHER_ROWS, problem.OTHER_ROWS + 3)
_MULTIPLIER, _GAIN, _MOVED = range(problem.OTHER_NUMBERS, problem.OTHER_NUMBERS + 3)
_FREE, _TRIED, _PASSIVE = 0.0, 1.0, 2.0

ROUNDS = 6
NEGLIGIBLE = 1e-16  # of the squared residual
LEAST_EIGENVALUE = 1e-13  # of a Gram matrix that can be trusted
_LEAST_PIVOT = 1e-12
_ROUGHLY = 1e-13  # the gradient's noise through a Gram matrix, before the residual is known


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
def _append(j: int, count: int, r: Array, size: float, by_gram: bool, matrix: Any, v: Array, factors: Any) -> bool:
    """Make a column passive, unless it is dependent, or what it gains is lost in rounding. A start has no `size`."""
    Q, R, order = factors
    q, coefficients = Q[count, : len(r)], R[count]
    if by_gram:
        problem.gram_column(j, matrix, v, q)
        for k in range(count):
            coefficients[k] = Q[k, j]
        subtract(Q, count, coefficients, q)
        if not q[j] > _LEAST_PIVOT:
            return False
        distance, along = math.sqrt(q[j]), r[j]
    else:
        problem.column(j, matrix[1], v, q)
        for k in range(count):
            coefficients[k] = 0.0
        for _ in range(2):
            _orthogonalise(q, coefficients, count, False, v[_PART], factors)
        distance, along, y = math.sqrt(dot(q, q)), dot(q, r), v[_STEP]
        for k in range(count):
            y[k] = coefficients[k]
        _backward(R, count, y)
        rounding, costs = EPS, v[COST, j]
        for k in range(count):
            rounding, costs = rounding + EPS * abs(y[k]), max(costs, v[COST, order[k]])
        pull = along - _inner(coefficients, v[_U], count) - v[COST, j] - v[NUMBERS, _MULTIPLIER] * v[SHARE, j]
        noise = rounding * (size + 4 * (costs + abs(v[NUMBERS, _MULTIPLIER])))
        if not (distance > 1e4 * rounding if size < 0 else (pull if v[PULL, j] > 0 else -pull) > noise):
            return False
        if not distance > rounding:
            if not costs:
                return False
            # It does the work of passive columns at less cost. As if just outside their span, it drives one out.
            clear(q)
            distance, along = rounding, 0.0
    copy(q, q, 1 / distance)
    order[count], coefficients[count], v[_C, count], v[_STATE, j] = j, distance, along / distance, _PASSIVE
    subtract(Q[count:], 1, v[_C, count:], r)
    return True


@inlined
def _remove(position: int, count: int, r: Array, v: Array, factors: Any) -> None:
    """Take out a passive column, and restore the triangle with Givens rotations."""
    (Q, R, order), c, rest = factors, v[_C], lanes(r)
    v[_STATE, order[position]] = _TRIED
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
def _balance(count: int, v: Array, R: Array, order: Array) -> None:
    """Set `U` for the costs, and for the multiplier that makes the step keep the sum."""
    u, w, multiplier = v[_U], v[_W], 0.0
    _forward(R, count, v[COST], order, u)
    for k in range(count):
        u[k] = -u[k]
    if v[NUMBERS, TOTAL]:
        _forward(R, count, v[SHARE], order, w)
        missing = v[NUMBERS, TOTAL] - dot(v[SHARE], v[Z])
        for _ in range(2):  # a large cost cancels against the multiplier, and leaves its rounding
            more = (_inner(w, v[_C], count) + _inner(w, u, count) - missing) / _inner(w, w, count)
            multiplier += more
            for k in range(count):
                u[k] -= more * w[k]
    v[NUMBERS, _MULTIPLIER] = multiplier


@internal
def _descend(count: int, r: Array, is_linear: bool, v: Array, factors: Any) -> int:
    """Go towards the minimum on the passive set, shedding the columns that reach a bound."""
    (_, R, order), z, c, u, d = factors, v[Z], v[_C], v[_U], v[_STEP]
    while True:
        if is_linear:
            _balance(count, v, R, order)
        for k in range(count):
            d[k] = c[k] + u[k]
        gain = _inner(d, d, count)
        _backward(R, count, d)
        step, blocking = 1.0, -1
        for k in range(0 if count == 1 and v[NUMBERS, TOTAL] else count):  # a sum needs one passive unknown
            room = v[UPPER if d[k] > 0 else LOWER, order[k]] - z[order[k]]
            if abs(room) < step * abs(d[k]):
                step, blocking = room / d[k], k
        for k in range(count):
            j = order[k]
            z[j] = min(max(z[j] + step * d[k], v[LOWER, j]), v[UPPER, j])
            c[k] -= step * (c[k] + u[k])
        v[NUMBERS, _GAIN] += step * step * gain
        v[NUMBERS, _MOVED] += step * step * _inner(d, d, count)
        if blocking < 0:
            return count
        z[order[blocking]] = v[UPPER if d[blocking] > 0 else LOWER, order[blocking]]
        _remove(blocking, count, r, v, factors)
        count -= 1


@inlined
def _steepest(pull: Array, noise: float, may_retry: bool, v: Array) -> int:
    """The unknown that most wants to move and can, or -1. `v[PULL]` gets the pulls, less the costs."""
    w, given, multiplier, top, chosen = lanes(v), lanes(pull), v[NUMBERS, _MULTIPLIER], spread(0.0), spread(-1.0)
    for i in range(w.shape[1]):
        if may_retry:
            w[_STATE, i] = where(w[_STATE, i] == _TRIED, _FREE, w[_STATE, i])
        net = w[PULL, i] = given[i] - w[COST, i] - multiplier * w[SHARE, i]
        room = where(net > 0, w[UPPER, i] - w[Z, i], w[Z, i] - w[LOWER, i])
        excess = abs(net) - noise - 4 * EPS * (w[COST, i] + abs(multiplier) * w[SHARE, i])
        excess = where((room > 0) & (w[_STATE, i] == _FREE), excess, 0.0)
        top, chosen = maximum(excess, top), where(excess > top, positions(i), chosen)
    return int(largest(where(top == largest(top), chosen, -1.0)))


@inlined
def _begin(n: int, v: Array) -> int:
    """A feasible `z`, on the bounds that the guess has reached. Return the unknown that completes the sum, or -1."""
    w, z = lanes(v), v[Z]
    for i in range(w.shape[1]):
        low, high, guess = w[LOWER, i], w[UPPER, i], w[GUESS, i]
        rest = where(low > 0, low, where(high < 0, high, 0.0))
        w[Z, i] = where(guess <= low, low, where(guess >= high, high, rest))
        w[GUESS, i] = where((guess <= low) | (guess >= high), w[Z, i], guess)
        w[_STATE, i] = w[_U, i] = w[_W, i] = spread(0.0)
    v[NUMBERS, _MULTIPLIER] = 0.0
    if not v[NUMBERS, TOTAL]:
        return -1
    missing, last = v[NUMBERS, TOTAL] - dot(v[SHARE], z), 0
    bounds = v[UPPER if missing > 0 else LOWER]
    for _ in range(n):
        top = 0.0  # the shortest column first, since it disturbs the fit least
        for j in range(n):
            if z[j] != bounds[j] and v[SHARE, j] > top:
                last, top = j, v[SHARE, j]
        room = (bounds[last] - z[last]) * top
        if abs(room) >= abs(missing) or not top:
            z[last] += missing / top if top else 0.0
            break
        z[last], missing = bounds[last], missing - room
    return last


@internal
def solve(by_gram: bool, limit: Array, matrix: Any, v: Array, t: Array, factors: Any) -> int:
    """From `v[GUESS]`. Return the number of passive columns, or -1 on giving up or after `limit[0]` steps."""
    columns, Q = matrix[1], factors[0]
    n, wide = len(columns), int(v[NUMBERS, problem.WIDE])
    r = t[_RESIDUAL, : v.shape[1] if by_gram else wide]
    first, count, steps = _begin(n, v), 0, 0
    is_linear = first >= 0 or dot(v[COST], v[COST]) > 0
    for turn in range(ROUNDS):
        _, square, rounding = problem.misfit(columns, v, t)
        if by_gram:
            problem.pull_of(t[MISFIT, :wide], columns, v, r)
        else:
            copy(t[MISFIT, :wide], r, 1.0)
        clear(v[_C])
        _orthogonalise(r, v[_C], count, by_gram, v[_PART], factors)
        outside = max(square - _inner(v[_C], v[_C], count), 0.0)
        for i in range(-1, 0 if turn else n):
            j = first if i < 0 else i if i != first and v[GUESS, i] != v[Z, i] else -1
            if j >= 0 and not turn and count < len(Q):
                count += _append(j, count, r, -1.0, by_gram, matrix, v, factors)
        v[NUMBERS, _GAIN] = v[NUMBERS, _MOVED] = 0.0
        least, entered = math.inf, True
        while entered:
            count = _descend(count, r, is_linear, v, factors)
            pull = r
            if not by_gram:
                _orthogonalise(r, v[_C], count, False, v[_PART], factors)  # or rounding would drown small gradients
                outside = dot(r, r)
            size = outside + _inner(v[_U], v[_U], count)
            if is_linear:
                pull = t[_SHIFTED, : len(r)]
                copy(r, pull, 1.0)
                subtract(Q, count, v[_U], pull)
            if not by_gram:
                problem.pull_of(pull, columns, v, v[problem.SPARE])
                pull = v[problem.SPARE]
            # A column gets one try between new lows of the objective, which rules out cycling.
            value = -steps if by_gram else size / 2 + dot(v[COST], v[Z])
            may_retry, least, size = value < least, min(value, least), math.sqrt(size)
            noise = size * (1 if size <= rounding else EPS if not by_gram else 4 * EPS if turn else _ROUGHLY)
            # Among many passive columns a descent costs more than an entry, so several enter at once.
            before, most = count, min(count + 1 + (count // 8 if by_gram and not is_linear else 0), len(Q))
            while count < most:
                j = _steepest(pull, noise, may_retry, v)
                if j < 0:
                    break
                v[_STATE, j], may_retry = _TRIED, False
                if _append(j, count, r, size, by_gram, matrix, v, factors):
                    count += 1
                elif by_gram and count == before:
                    return -1
                elif by_gram:
                    break
            entered, steps = count > before, steps + count - before
            if steps > limit[0] or (by_gram and steps > 10 * n):
                return -1
        gain = v[NUMBERS, _GAIN]
        if turn and gain <= rounding * rounding + NEGLIGIBLE * square:
            return -1 if by_gram and LEAST_EIGENVALUE * v[NUMBERS, _MOVED] > gain else count
    return -1 if by_gram else count


@inlined
def _respond(count: int, v: Array, R: Array, order: Array, out: Array) -> None:
    """Write `R⁻ᵀ` times the pull in `v[PULL]`, without the part that would change the sum."""
    w = v[_W]
    _forward(R, count, v[PULL], order, out)
    along = _inner(w, out, count) / _inner(w, w, count) if v[NUMBERS, TOTAL] else 0.0
    for k in range(count):
        out[k] -= along * w[k]


@internal
def respond_to_ridge(count: int, square: float, v: Array, factors: Any, out: Array) -> None:
    """At the minimum: `d log(square) / d log(ridge)` and, if there is room for it, the fit's degrees of freedom."""
    (_, R, order), a = factors, v[_STEP]
    for i in range(count + 1 if len(out) > 1 else 1):
        for k in range(count):
            root = v[ROOT_RIDGE, order[k]]
            v[PULL, order[k]] = root * root * v[Z, order[k]] if i == 0 else root if i == k + 1 else 0.0
        _respond(count, v, R, order, a)
        if i:
            out[1] -= _inner(a, a, count)
        else:
            out[0] = 2 * (_inner(a, a, count) - _inner(a, v[_U], count)) / max(square, EPS * EPS)
            if len(out) > 1:
                out[1] = count - (v[NUMBERS, TOTAL] > 0)
