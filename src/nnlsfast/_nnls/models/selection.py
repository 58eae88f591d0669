"""Choose at most so many unknowns of a problem, by forward selection and swaps (Miller 2002, chapter 3).

Least squares on the chosen columns ranks the others. The best few are then tried by solving the real problem, with
all its options, on those columns alone. A move is kept only if it lowers the objective.

A choice is a vector of `most` columns, in which -1 stands for none.
"""

import math
from typing import NamedTuple

from nnlsfast._nnls.models import poisson
from nnlsfast._nnls.models.fit import Fit, Model, is_solved, matrix_key, objective
from nnlsfast._nnls.solvers import problem
from nnlsfast._nnls.solvers.algebra import EPS, Array, copy, subtract
from nnlsfast._nnls.solvers.work import rows, scalars, unknowns
from nnlsfast._runtime.lanes import lanes, largest, maximum, positions, spread, where
from nnlsfast._runtime.language import inlined, internal

CHOICES, RANKING = 4, 4  # the vectors of a `Search`, besides one for each chosen column in the second
_BEST, _TRIAL, _REST, _KEPT = range(CHOICES)
_SIDES, _DUAL, _SQUARES, _GAINS = range(RANKING)
_CANDIDATES, _MAX_SWEEPS = 6, 20
_MAX_COVERS, _MAX_NODES = 100, 100_000  # of the search for columns that reach every count
_MIN_GAIN = 1e-10  # of the objective
_ROUGH = 1e-6  # of the data's square: the error that the ranking's bound on an objective may have
_STIFFNESS = 1e3  # of the sum's row in the ranking, over its own


class Search(NamedTuple):
    """The problem with `all` its columns and with a `few`, and the vectors of choices and of the ranking."""

    all: Fit
    few: Fit
    choices: Array
    ranking: Array


@internal
def select(search: Search, model: Model) -> bool:
    """From the solution on all columns, take the chosen ones as the `few`. False if the bounds need more."""
    x = search.all.batch.X[0]
    choices = search.choices
    scores = search.ranking[_GAINS]
    count, forced = 0, 0
    for j in range(len(x)):
        count = count + (x[j] != 0)
        forced = forced + _is_forced(search.all, j)
    if count <= model.most:
        _choose_largest(search, choices[_BEST])
        _take(search, choices[_BEST])
        return True
    total = 0.0
    for j in range(len(x)):
        total += x[j]
    for j in range(len(x)):
        scores[j] = -search.all.batch.lower[0, j] if total < 0 else search.all.batch.upper[0, j]
    _choose(search, scores, -math.inf, choices[_KEPT])  # the roomiest
    if forced > model.most or not _take(search, choices[_KEPT]):
        return False
    _prepare_ranking(search)
    _choose(search, scores, math.inf, choices[_TRIAL])  # only the forced
    best = _try(search, model, math.inf)
    for _ in range(model.most - forced):
        _assign(choices[_REST], choices[_BEST])
        best = _add(search, model, best)
    if best == math.inf:
        _assign(choices[_TRIAL], choices[_KEPT])
        best = _try(search, model, best)
    best = _swap(search, model, _cover(search, model) if best == math.inf and model.is_poisson else best, 0)
    _assign(choices[_KEPT], choices[_BEST])
    _escape(search, model, best)
    _assign(choices[_BEST], choices[_KEPT])
    _take(search, choices[_BEST])
    return True


@internal
def _escape(search: Search, model: Model, best: float) -> None:
    """Swaps end in a local minimum, most of all among similar columns. So they start again, and the best is kept.

    They start from the largest terms of the solution on all columns, and then from each exchange that was not made.
    """
    choices = search.choices
    unchanged = 0
    for turn in range(-1, _MAX_SWEEPS * model.most):
        slot = turn % model.most
        other = math.inf
        _assign(choices[_BEST], choices[_KEPT])
        if turn >= 0:
            other = _exchange(search, model, math.inf, slot)
        else:
            _choose_largest(search, choices[_TRIAL])
            other = math.inf if _is_within(choices[_TRIAL], choices[_KEPT]) else _try(search, model, math.inf)
        other = _swap(search, model, other, slot + 1) if other < math.inf else other
        unchanged += turn >= 0
        if other < best * (1 - _MIN_GAIN):
            best = other
            unchanged = 0
            _assign(choices[_KEPT], choices[_BEST])
        if unchanged == model.most:
            break


@internal
def store(search: Search, x: Array) -> None:
    """Write the solution on the chosen columns."""
    for j in range(len(x)):
        x[j] = 0.0
    for slot in range(search.choices.shape[1]):
        if search.choices[_BEST, slot] >= 0:
            x[search.choices[_BEST, slot]] = search.few.batch.X[0, slot]


@inlined
def _is_forced(fit: Fit, j: int) -> bool:
    return fit.batch.lower[0, j] > 0 or fit.batch.upper[0, j] < 0


@inlined
def _assign(out: Array, choice: Array) -> None:
    for slot in range(len(out)):
        out[slot] = choice[slot]


@inlined
def _slot_of(j: int, choice: Array) -> int:
    for slot in range(len(choice)):
        if choice[slot] == j:
            return slot
    return -1


@inlined
def _is_within(choice: Array, other: Array) -> bool:
    count = 0
    for slot in range(len(choice)):
        count += choice[slot] < 0 or _slot_of(choice[slot], other) >= 0
    return count == len(choice)


@internal
def _choose(search: Search, scores: Array, least: float, out: Array) -> None:
    """The unknowns that their bounds keep from zero, and then those with the highest scores above `least`."""
    for slot in range(len(out)):
        out[slot] = -1
        top = least
        for j in range(search.all.batch.X.shape[1]):
            is_forced = _is_forced(search.all, j)
            if (is_forced or scores[j] > top) and _slot_of(j, out[:slot]) < 0:
                out[slot] = j
                top = scores[j]
                if is_forced:
                    break


@internal
def _choose_largest(search: Search, out: Array) -> None:
    x = search.all.batch.X[0]
    lengths = unknowns(search.all.memory[1]).length
    scores = search.ranking[_GAINS]
    for j in range(len(x)):
        scores[j] = abs(x[j]) * lengths[j] if x[j] != 0 else -1.0
    _choose(search, scores, -1.0, out)


@internal
def _take(search: Search, choice: Array) -> bool:
    """Make these the columns of the `few`. Return whether they can have the total."""
    given, batch = search.all.batch, search.few.batch
    A = given.A[given.which[0]]
    out = batch.A[0]
    least, most = 0.0, 0.0
    batch.which[0] = matrix_key(search.few)[0] = 0
    for slot in range(len(choice)):
        j = max(choice[slot], 0)
        is_used = choice[slot] >= 0
        for i in range(len(A)):
            out[i, slot] = A[i, j] if is_used else 0.0
        batch.lower[0, slot] = given.lower[0, j] if is_used else 0.0
        batch.upper[0, slot] = given.upper[0, j] if is_used else 0.0
        batch.l1[0, slot] = given.l1[0, j]
        if batch.ridge.shape[1]:
            batch.ridge[0, slot] = given.ridge[0, j]
        least, most = least + batch.lower[0, slot], most + batch.upper[0, slot]
    low, high = search.all.totals[0], search.all.totals[1]
    slack = 4 * EPS * A.shape[1]
    return not batch.total.shape[1] or (least <= high + slack * abs(high) and most >= low - slack * abs(low))


@internal
def _try(search: Search, model: Model, best: float) -> float:
    """Solve on the trial choice, and return the best objective. Until one is finite, each trial replaces the last."""
    few = search.few
    trial = search.choices[_TRIAL]
    value = math.inf
    if _take(search, trial) and is_solved(poisson.solve(few, model.is_poisson, False)):
        value = objective(few, few.batch.A.shape[1])
    if not (value < best * (1 - _MIN_GAIN) or best == math.inf):
        return best
    for slot in range(len(trial)):
        search.choices[_BEST, slot] = trial[slot] if value == math.inf or few.batch.X[0, slot] != 0 else -1
    return value


@internal
def _swap(search: Search, model: Model, best: float, first: int) -> float:
    """Exchange one chosen column at a time, from the `first` slot on, for as long as that helps."""
    unchanged = 0
    for turn in range(first, first + _MAX_SWEEPS * model.most):
        before = best
        best = _exchange(search, model, best, turn % model.most)
        unchanged = 1 if best < before else unchanged + 1
        if unchanged == model.most or (first and _is_within(search.choices[_BEST], search.choices[_KEPT])):
            break
    return best


@internal
def _exchange(search: Search, model: Model, best: float, slot: int) -> float:
    rest = search.choices[_REST]
    _assign(rest, search.choices[_BEST])
    if rest[slot] >= 0 and _is_forced(search.all, rest[slot]):
        return best
    rest[slot] = -1
    return _add(search, model, best)


@internal
def _add(search: Search, model: Model, best: float) -> float:
    """Try the rest with each of the columns that promise most."""
    choices = search.choices
    gains = search.ranking[_GAINS]
    slot = _slot_of(-1, search.choices[_REST])
    if slot < 0:
        return best
    left = _rank(search)
    size = scalars(search.all.memory[1]).size[0]
    # Least squares without the bounds fits at least as well as the problem itself, so it rules out most trials.
    is_bound = not model.is_poisson and search.all.totals[0] == search.all.totals[1]
    first = _highest(gains)
    for _ in range(_CANDIDATES):
        j = _highest(gains)
        if j < 0 or (is_bound and size * size * (left - abs(gains[j])) > best):
            break
        _assign(choices[_TRIAL], choices[_REST])
        choices[_TRIAL, slot] = j
        gains[j] = -math.inf
        best = _try(search, model, best)
    if best == math.inf:  # with more columns, the most promising may yet have a solution
        choices[_BEST, slot] = first
    return best


@inlined
def _highest(gains: Array) -> int:
    values = lanes(gains)
    top, chosen = spread(-math.inf), spread(-1.0)
    for i in range(len(values)):
        top, chosen = maximum(values[i], top), where(values[i] > top, positions(i), chosen)
    return int(largest(where(top == largest(top), chosen, -1.0)))


@internal
def _prepare_ranking(search: Search) -> None:
    """The right-hand sides of the normal equations, in the solver's units, with a stiff row for the sum."""
    matrix, column_work, row_work, _ = search.all.memory
    sides = search.ranking[_SIDES]
    problem.dual_of(rows(row_work).b[: matrix.columns.shape[1]], matrix.columns, column_work, sides)
    w = unknowns(lanes(column_work))
    out = lanes(sides)
    total = scalars(column_work).total[0]
    for i in range(len(out)):
        out[i] += (1 + _STIFFNESS) * total * w.share[i] - w.cost[i]


@internal
def _rank(search: Search) -> float:
    """Write the fall of the squared residual if each column joins the rest, and return a bound under that residual."""
    matrix, column_work, _, _ = search.all.memory
    ranking = search.ranking
    rest = search.choices[_REST]
    w, col = unknowns(lanes(column_work)), unknowns(column_work)
    scalar = scalars(column_work)
    dual, squares, gains = lanes(ranking[_DUAL]), lanes(ranking[_SQUARES]), lanes(ranking[_GAINS])
    copy(ranking[_SIDES], ranking[_DUAL], 1.0)
    for i in range(len(dual)):
        squares[i] = 1 + _STIFFNESS * w.share[i] * w.share[i]
    left = (1 - _ROUGH) * (scalar.data[0] + (1 + _STIFFNESS) * scalar.total[0] * scalar.total[0])
    count = 0
    for slot in range(len(rest)):  # the rows of a Cholesky factor of the Gram matrix
        j = rest[slot]
        factor = ranking[RANKING + count]
        if j < 0 or not ranking[_SQUARES, j] > _MIN_GAIN:
            continue
        problem.gram_column(j, matrix, column_work, factor)
        entries = lanes(factor)
        for i in range(len(dual)):
            entries[i] += _STIFFNESS * col.share[j] * w.share[i]
        for k in range(count):
            col.part[k] = ranking[RANKING + k, j]
        subtract(ranking[RANKING:], count, col.part, factor)
        scale = 1 / math.sqrt(ranking[_SQUARES, j])
        along = scale * ranking[_DUAL, j]
        for i in range(len(dual)):
            entries[i] *= scale
            dual[i], squares[i] = dual[i] - along * entries[i], squares[i] - entries[i] * entries[i]
        left = left - along * along
        count = count + 1
    for i in range(len(dual)):
        gain = dual[i] * dual[i] / (abs(squares[i]) + _MIN_GAIN)
        can_move = ((dual[i] > 0) & (w.upper[i] > 0)) | ((dual[i] <= 0) & (w.lower[i] < 0))
        gains[i] = where(w.lower[i] < w.upper[i], where(can_move, gain, 0 - gain), -math.inf)
    for slot in range(len(rest)):
        if search.choices[_BEST, slot] >= 0:
            ranking[_GAINS, search.choices[_BEST, slot]] = -math.inf
        if rest[slot] >= 0:
            ranking[_GAINS, rest[slot]] = -math.inf
    return left


@internal
def _cover(search: Search, model: Model) -> float:
    """The best objective among choices that reach every count, which a search in depth finds."""
    trial = search.choices[_TRIAL]
    given = search.all.batch
    best = math.inf
    covers = 0
    A = given.A[given.which[0]]
    upper = given.upper[0]
    _choose(search, upper, math.inf, trial)
    depth = forced = _slot_of(-1, trial)
    for _ in range(_MAX_NODES if forced >= 0 else 0):
        j = len(upper)
        if depth < len(trial):
            j = trial[depth] + 1
            trial[depth] = -1
        _take(search, trial)
        i = poisson.first_unreached(search.few)
        if i < 0:
            best = _try(search, model, best)
            covers = covers + 1
            j = len(upper)
        while j < len(upper) and not (A[i, j] != 0 and upper[j] > 0):
            j += 1
        if j < len(upper):
            trial[depth] = j
        depth += 1 if j < len(upper) else -1
        if depth < forced or covers == _MAX_COVERS:
            break
    return best
