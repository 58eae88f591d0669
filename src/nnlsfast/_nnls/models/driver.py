"""Solve one problem under all that its model asks, and lay out the memory in which a thread does that."""

import functools
import math
from typing import Any

import numpy as np

from nnlsfast._backend.kernel import formula
from nnlsfast._nnls.models import interval, poisson, rules, selection
from nnlsfast._nnls.models.fit import CORNER, CROSS_VALIDATION, NO_RULE, PER_ROW, TOO_FEW, Fit, Model, is_solved, load
from nnlsfast._nnls.models.selection import Search
from nnlsfast._nnls.solvers.algebra import PADDING, padded
from nnlsfast._nnls.solvers.kernels import BATCH_TYPES, aligned, carve, cut, memory_for
from nnlsfast._nnls.solvers.problem import Batch
from nnlsfast._nnls.solvers.sides import SIDES_TYPES, Sides, batch_of_thread, fetch
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.patterns import BOOL, INDICES, INT, takes
from nnlsfast._runtime.raw_arrays import reshaped
from nnlsfast._runtime.threads import parallel

SOLVES = 30  # of the core problem, which a model takes, roughly
_SCALARS = 10  # vectors that hold a number or two, and the one that aligns them all


@internal
def solve_problem(k: int, given: Batch, model: Model, search: Search) -> None:
    """Problem `k`. The unknowns are chosen first, and then the ridge."""
    if model.is_profile:
        interval.find_ends(k, given, search.all, model)
        return
    whole = search.all
    load(k, given, whole)
    unit = rules.unit_of(whole, model.is_poisson) if model.rule else 0.0
    if model.most and is_solved(poisson.solve(whole, model.is_poisson, given.is_warm)):
        if selection.select(search, model):
            given.norms[k] = _solve_at_its_ridge(k, search.few, model, unit, False)
            selection.store(search, given.X[k])
        else:
            model.marks[k] = TOO_FEW
            given.norms[k] = math.nan
        return
    given.norms[k] = _solve_at_its_ridge(k, whole, model, unit, given.is_warm)
    for j in range(given.X.shape[1]):
        given.X[k, j] = whole.batch.X[0, j]


@internal
def _solve_at_its_ridge(k: int, fit: Fit, model: Model, unit: float, is_warm: bool) -> float:
    if not model.rule:
        return poisson.solve(fit, model.is_poisson, is_warm)
    rules.choose(k, fit, model, unit, is_warm)
    return fit.batch.norms[0]


@formula
def responses_for(rule: int) -> int:
    """The slope of the residual in the ridge, and the degrees of freedom, as far as a rule needs them."""
    return 0 if rule in (NO_RULE, CORNER) else 2 if rule == CROSS_VALIDATION else 1


@formula
def has_own_ridge(given: Batch, model: Model) -> bool:
    """Whether a ridge multiplies the unknowns themselves, rather than the rows of a penalty."""
    return given.ridge.shape[1] > 0 or (model.rule != NO_RULE and given.A.shape[1] == given.data_rows)


@functools.lru_cache(maxsize=256)
def memory_of_search(m: int, n: int, most: int, has_sum: bool, has_ridge: bool) -> int:
    """What `in_turn` needs for each thread."""
    fits = sum(memory_for(m, k, has_sum, has_ridge) + k * padded(m) + 5 * padded(k) for k in (n, most))
    choices = padded(selection.CHOICES * most) + (selection.RANKING + most) * padded(n + (n == 0))
    return fits + choices + (2 + PER_ROW + most) * padded(m) + _SCALARS * PADDING


@inlined
def _fit_in(memory: Any, A: Any, shared: Any, given: Batch, model: Model, limit: Any) -> tuple[Fit, Any]:
    """For the columns of `A`, and the rest of the memory."""
    _, m, n = A.shape
    B, roots, vectors, numbers = shared
    has_sum = given.total.shape[1] > 0
    has_ridge = has_own_ridge(given, model)
    space, rest = carve(memory, m, n, has_sum, has_ridge, True)
    lower, rest = cut(rest, (1, n))
    upper, rest = cut(rest, (1, n))
    l1, rest = cut(rest, (1, n))
    ridge, rest = cut(rest, (1, n * has_ridge))
    X, rest = cut(rest, (1, n))
    total, rest = cut(rest, (1, int(has_sum)))
    responses, rest = cut(rest, (1, responses_for(model.rule)))
    which = reshaped(rest, np.int64, (1,))
    norms = rest[1:2]
    batch = Batch(A, which, roots, B, lower, upper, l1, ridge, total, given.data_rows, False, X, norms)
    return Fit(batch, vectors, numbers, responses, cut(rest, (1, 0))[0], limit, space), rest[PADDING:]


@takes(
    INDICES,
    INT,
    BATCH_TYPES,
    SIDES_TYPES,
    (BOOL, INT, "float64", INT, BOOL, "float64[1]", "float64[1]", INDICES, "float64[2]"),
    INDICES,
    "float64[2]",
)
@functools.partial(parallel, as_written=True)
def in_turn(task: int, thread: int, operands: Any) -> None:
    """Each thread's `memory` starts as zeros."""
    todo, size, fields, stored, wanted, limit, memory = operands
    sides, model = Sides(*stored), Model(*wanted)
    given = batch_of_thread(fields, sides, thread)
    _, m, n = given.A.shape
    most = model.most
    B, rest = cut(aligned(memory[thread]), (1, m))
    roots, rest = cut(rest, (1, m))
    vectors, rest = cut(rest, (PER_ROW, padded(m)))
    ranking, rest = cut(rest, (selection.RANKING + most, padded(n + (n == 0))))
    choices = reshaped(rest, np.int64, (selection.CHOICES, most))
    rest = rest[padded(selection.CHOICES * most) :]
    columns = reshaped(rest, np.float64, (1, m, most))
    rest = rest[padded(m * most) :]
    shared = B, roots, vectors, rest[:2]
    whole, rest = _fit_in(rest[PADDING:], given.A, shared, given, model, limit)
    search = Search(whole, _fit_in(rest, columns, shared, given, model, limit)[0], choices, ranking)
    for i in range(task * size, min((task + 1) * size, len(todo))):
        fetch(todo[i], sides, given)
        solve_problem(todo[i], given, model, search)
