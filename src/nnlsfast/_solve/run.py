"""A problem's plans and buffers, and the one loop that runs every method on them."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend, Field
from nnlsfast._backend.kernel import Operand, Real, Vector, at, clip, kernel
from nnlsfast._operators.base import Operator
from nnlsfast._report.account import of_method
from nnlsfast._runtime.patterns import BOUNDS, REAL, VECTOR, takes
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.methods.protocol import INFEASIBLE
from nnlsfast._solve.objective import Objective
from nnlsfast._solve.result import OUT_OF_ITERATIONS, STOPPED_BY_CALLBACK, STOPPED_BY_RULE, Result, State
from nnlsfast._solve.scaling import Levels, Scaling, StartName
from nnlsfast._solve.settings import TERMS, Settings
from nnlsfast._solve.stopping.base import KeepsBest
from nnlsfast._solve.workspace import Workspace
from nnlsfast._terms.penalty import Penalty
from nnlsfast._util.progress import Progress

Start = Field | StartName


@takes(VECTOR, VECTOR, REAL, BOUNDS)
@kernel(maxima=1)
def _export(i: int, out: Vector, x: Vector, unit: Real, lower: Operand, upper: Operand) -> tuple[Real]:
    out[i] = clip(unit * x[i], at(lower, i), at(upper, i))
    return (abs(out[i]),)


class Run:
    """An operator and a noise model on a backend. `load` gives it data, and `minimise` continues from `x`.

    New data, weights or penalties reuse its plans and buffers. Without a penalty, unknowns whose sensitivity is below
    `hold_below` times the largest stay at their starting values.
    """

    def __init__(
        self, backend: Backend, operator: Operator, noise: str, bounds: tuple[Field, Field], hold_below: float | None
    ) -> None:
        self.backend = backend
        self._hold_below = hold_below
        self.objective = Objective(backend, operator, TERMS[noise](backend, math.prod(operator.y_shape)))
        self.scaling = Scaling(self.objective, bounds)
        self.workspace = Workspace(backend, self.objective.size, self.objective.data_size)
        self.x: Vector = backend.zeros(self.objective.size)
        self._background: Field = 0.0
        self._sensitivity_inputs: tuple[Field, bool] | None = None

    def load(
        self,
        y: Vector,
        background: Field,
        weights: Field,
        penalties: Sequence[Penalty],
        start: Start,
        levels: Levels | None = None,
    ) -> None:
        """Everything is in the user's units. A mask is weights of 0."""
        run = self.backend.run
        scaling, known = self.scaling, self._sensitivity_inputs
        if not (known and known[1] == bool(penalties) and (known[0] is weights or np.array_equal(known[0], weights))):
            self._sensitivity_inputs = None
            self.objective.term.set_weights(weights)
            scaling.compute_sensitivity(None if penalties else self._hold_below)  # a penalty constrains all unknowns
            self._sensitivity_inputs = weights, bool(penalties)
        scaling.load(y, background, levels.unit if levels else 0.0)
        self.objective.set_penalties(penalties, scaling.x_unit)
        self.objective.products = 0
        self._background = background
        with self.workspace.briefly():
            scaling.split(self.x, self.workspace.pair()[1], levels)
        if isinstance(start, str):
            scaling.start(self.x, start)
        else:
            run(vectors.assign, self.x, self.backend.operand(start, scaling.x_unit), 1.0)
        run(vectors.project, self.x, *scaling.bounds)

    def minimise(
        self,
        settings: Settings,
        present: Callable[[Vector], NDArray[Any]],
        show: Callable[[NDArray[Any]], NDArray[Any]] = lambda x: x,
    ) -> Result:
        """Run to the stop, which `settings` must name. `present` makes `Result.x`, and `show` a `State.x` of that."""
        with self.workspace.briefly():
            f = Iterate(self.objective, self.scaling, self.workspace, self.x, not settings.method._ignores_bounds)
            nit, status, message, history = _loop(f, settings, lambda: show(present(self.solution())))
        self.backend.run(vectors.project, self.x, *self.scaling.bounds)
        fit = self._fit()
        with self.workspace.briefly():
            value = Iterate(self.objective, self.scaling, self.workspace, self.x, True)._conclude(fit.product)
        outcome = nit, status == STOPPED_BY_RULE, status, message, value, self.objective.products, history
        names = settings.method.name, self.objective.term.name
        account = of_method(settings.method.summary, settings.method.citation)
        return Result(present(self.solution()), *outcome, *names, _account=account, _fit=fit)

    def solution(self) -> Vector:
        """A new vector of `x` in the user's units and bounds."""
        out = self.workspace.give(self.objective.size)
        if not math.isfinite(*self.backend.run(_export, out, self.x, self.scaling.x_unit, *self.scaling.given_bounds)):
            raise OverflowError(f"the solution is beyond the range of {out.dtype}: rescale the data")
        return out

    def _fit(self) -> Fit:
        objective, size = self.objective, self.objective.data_size
        product, signal = (self.workspace.give(size) for _ in range(2))
        objective.forward(self.x, product)
        objective.term.signal(signal)
        background = np.array(self._background) if isinstance(self._background, np.ndarray) else self._background
        return Fit(objective.operator.y_shape, objective.term.unit, product, signal, background)


class LastRun:
    """Keeps one run, for as long as problems of its kind follow each other."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Run] = {}

    def get(self, kind: Hashable, make: Callable[[], Run]) -> Run:
        if kind not in self._kept:
            self.release()  # before the new buffers are made
            self._kept[kind] = make()
        return self._kept[kind]

    def release(self) -> None:
        self._kept.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return LastRun, ()


def _loop(f: Iterate, settings: Settings, read: Callable[[], NDArray[Any]]) -> tuple[int, int, str, dict[str, Any]]:
    """The iteration that `x` is left at, the status, the message and the history."""
    method = settings.method
    rules = settings.rules or ()
    max_iter = settings.max_iter or 0
    term = f.objective.term
    checks = [rule.start(f) for rule in rules]
    noise_level = [max((rule._noise_level(term) for rule in rules), default=0.0)] if method._takes_noise_level else []
    progress = Progress(method.name, max_iter, not rules) if settings.progress else None
    values: list[float] = []
    products: list[int] = []
    deciders: list[Any] = []
    nit = -1
    status = STOPPED_BY_RULE
    message = "the method has reached its natural end"

    for nit, signal in enumerate(method.iterate(f, *noise_level, **settings.options)):
        if not math.isfinite(f.value):
            raise FloatingPointError(
                f"method={method.name!r} diverged at iteration {nit}: use its default options, "
                "{'relaxed': True} with an exponent, or method='sgp'"
            )
        values.append(f.value * term.value_unit)
        products.append(f.objective.products)
        state = State(nit, values[-1], products[-1], read)
        if progress:
            progress.update(nit)
        if nit and settings.callback and isinstance(answer := settings.callback(state), bool | np.bool_) and answer:
            status = STOPPED_BY_CALLBACK
            message = "the callback stopped the run"
            break
        if met := [(check, reason) for check in checks if signal is not INFEASIBLE and (reason := check(state))]:
            deciders = [met[0][0]]
            message = met[0][1] if isinstance(met[0][1], str) else "the stopping rule was met"
            break
        if signal and signal is not INFEASIBLE and rules:
            break
        if nit == max_iter:
            message = f"ran the {nit} iterations asked for"
            deciders = checks
            if rules:
                status = OUT_OF_ITERATIONS
                message = f"no stopping rule was met by max_iter={nit}: raise it"
            break

    if nit < 0:
        raise ValueError(f"method={method.name!r} never yields: make it yield at the start and after each iteration")
    if progress:
        progress.finish(nit)
    best = (check.go_back() for check in deciders if isinstance(check, KeepsBest))
    nit = next((earlier for earlier in best if earlier is not None), nit)
    return nit, status, message, {"objective": np.array(values), "n_matvec": np.array(products)}
