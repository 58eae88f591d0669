"""The one loop that runs every method."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.kernel import Vector
from nnlsfast._objective import Objective
from nnlsfast._progress import Progress
from nnlsfast._result import OUT_OF_ITERATIONS, STOPPED_BY_CALLBACK, STOPPED_BY_RULE, Result, State
from nnlsfast._settings import Settings
from nnlsfast._stopping import Rule, Watch


def drive(
    f: Objective,
    settings: Settings,
    rules: Sequence[Rule],
    max_iter: int,
    present: Callable[[Vector], NDArray[Any]],
    show: Callable[[NDArray[Any]], NDArray[Any]] = lambda x: x,
) -> Result:
    """Run a loaded objective to its stop. `present` makes `Result.x`, and `show` the callback's from that."""
    problem, method, fixed_count = f.problem, settings.method, settings.rules == ()
    watches = [rule._watch(f) for rule in rules]
    progress = Progress(method.name, max_iter, fixed_count) if settings.progress else None
    values: list[float] = []
    products: list[int] = []
    deciders: list[Watch] = []

    for nit, finished in enumerate(method._iterate(f, **settings.options)):
        if not math.isfinite(f.value):
            raise FloatingPointError(
                f"method={method.name!r} diverged at iteration {nit}: use its default options, "
                "{'relaxed': True} with an exponent, or method='sgp'"
            )
        values.append(f.value * problem.term.value_unit)
        products.append(problem.products)
        if progress:
            progress.update(nit)
        if nit and settings.callback:
            answer = settings.callback(State(nit, values[-1], products[-1], lambda: show(present(f.solution()))))
            if isinstance(answer, bool | np.bool_) and answer:
                status, message = STOPPED_BY_CALLBACK, "the callback stopped the run"
                break
        verdicts = [(watch, reason) for watch in watches if f.feasible and (reason := watch.verdict(nit))]
        if verdicts:
            status, message, deciders = STOPPED_BY_RULE, verdicts[0][1], [verdicts[0][0]]
            break
        if finished and not fixed_count:
            status, message = STOPPED_BY_RULE, "the method has reached its natural end"
            break
        if nit == max_iter:
            status, message, deciders = STOPPED_BY_RULE, f"ran the {nit} iterations asked for", watches
            if not fixed_count:
                status, message = OUT_OF_ITERATIONS, f"no stopping rule was met by max_iter={nit}: raise it"
            break

    if progress:
        progress.finish(nit)
    nit = next((best for watch in deciders if (best := watch.go_back()) is not None), nit)
    objective, thumbnail = f.conclude()
    history = {"objective": np.array(values), "n_matvec": np.array(products)}
    outcome = nit, status == STOPPED_BY_RULE, status, message, objective, problem.products, history
    return Result(present(f.solution()), *outcome, method.name, problem.term.name, _thumbnail=thumbnail)
