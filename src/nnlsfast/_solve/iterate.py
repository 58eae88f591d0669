"""The current point with its value and gradient, updated along lines at two products a step, or one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Product
from nnlsfast._backend.kernel import NOWHERE, Operand, Real, Vector, at, clip, kernel
from nnlsfast._backend.scalars import Scalar
from nnlsfast._runtime.patterns import BOOL, BOUNDS, INT, REAL, VECTOR, takes
from nnlsfast._solve.line import Line
from nnlsfast._solve.objective import Objective
from nnlsfast._solve.scaling import Scaling
from nnlsfast._solve.workspace import Workspace
from nnlsfast._terms.data import Moments
from nnlsfast._terms.split import NO_SPLIT, scaling

# What is updated step by step gathers rounding errors in proportion to the largest value it has had.
_REFRESH_STEPS = 64
_REFRESH_FALL = 1e-3
_POWER_ITERATIONS = 40


class Secant(NamedTuple):
    """Sums over a step `s`, the gradient's change `t` and the new scaling `D`."""

    s_s: float  # |D⁻¹s|²
    s_t: float  # sᵀD⁻¹t
    t_s: float  # sᵀDt
    t_t: float  # |Dt|²


@takes(
    VECTOR,
    VECTOR,
    VECTOR,
    VECTOR,
    REAL,
    REAL,
    BOOL,
    BOUNDS,
    [(VECTOR, INT, REAL, VECTOR), (VECTOR, INT, REAL, REAL), (REAL, INT, REAL, REAL)],
)
@kernel(sums=4)
def _take_step(
    i: int,
    x: Vector,
    g: Vector,
    p: Vector,
    fresh: Vector,
    step: Real,
    move: Real,
    is_change: bool,
    lower: Operand,
    upper: Operand,
    part: Operand,
    stored: int,
    limit: Real,
    marks: Operand,
) -> tuple[Real, Real, Real, Real]:
    """Take the step. `fresh` is the new gradient or, if `is_change`, its change for a unit step."""
    new = g[i] + step * fresh[i] if is_change else fresh[i]
    new = new if at(marks, i) > 0 else type(new)(0)
    s = step * p[i]
    t = new - g[i]
    point = clip(x[i] + move * p[i], at(lower, i), at(upper, i))
    x[i] = point
    g[i] = new
    d = scaling(point, new, at(part, i), stored, limit)
    s_over_d = s / d
    d_t = d * t
    return s_over_d * s_over_d, s_over_d * t, s * d_t, d_t * d_t


@takes(VECTOR, VECTOR, REAL, BOUNDS)
@kernel()
def _move(i: int, x: Vector, p: Vector, step: Real, lower: Operand, upper: Operand) -> None:
    x[i] = clip(x[i] + step * p[i], at(lower, i), at(upper, i))


@takes(VECTOR, VECTOR)
@kernel()
def _hold(i: int, g: Vector, marks: Vector) -> None:
    g[i] = g[i] if marks[i] > 0 else type(g[i])(0)


class Iterate:
    """The current point of one minimisation, which a method updates. Everything is in the solver's units."""

    def __init__(self, objective: Objective, scaling: Scaling, workspace: Workspace, x: Vector, bounded: bool) -> None:
        self.objective = objective
        self.scaling = scaling
        self.workspace = workspace
        self.backend, self.run = objective.backend, objective.backend.run
        self.x = x
        self.lower, self.upper = scaling.bounds if bounded else (-math.inf, math.inf)
        self.gradient, self._gradient_as_data = workspace.pair()
        self.value = self.penalty_value = self._exact_value = 0.0
        own_part = bool(objective.penalties) and scaling.stored != NO_SPLIT
        self._total_part = workspace.lend(objective.size) if own_part else NOWHERE
        self._part = self._total_part if own_part else scaling.part
        self._marks = scaling.part if scaling.holds else 1.0
        self._model: Operand = NOWHERE
        self._gram: Product | None = None
        self._steps_since_exact = 0
        self._is_compiled = False
        self._watched: list[Callable[[], Scalar]] = []
        self._seen: Sequence[float] = ()  # their values at `x`, if they are known

    @property
    def data_value(self) -> float:
        return self.value - self.penalty_value

    def vector(self, fill: float = 0.0) -> Vector:
        return self.workspace.lend(self.objective.size, fill)

    def line(self) -> Line:
        """Borrow a line. Call this before `evaluate`, which then keeps what lines need."""
        self._gram = self.objective.gram()
        if self._gram is None and self._model is NOWHERE:
            self._model = self.workspace.lend(self.objective.data_size)
        return Line(self.objective, self.workspace, self._remainder)

    def compiled(self, step: Callable[..., Any], *, advances: bool = True) -> Callable[..., Sequence[float]]:
        """`step` as one call to the backend, and on CUDA one wait: see `Backend.compiled`.

        It takes floats and returns a tuple of them, or None. It must end with `advance`, or else with `evaluate`.
        """
        objective, watched = self.objective, self._watched

        def whole(value: Scalar, *arguments: Scalar) -> tuple[Scalar, ...]:
            self.value = value
            objective.products = self.backend.counter()
            answers = step(*arguments) or ()
            return self.value, self.penalty_value, objective.products, *[look() for look in watched], *answers

        program = self.backend.compiled(whole)

        def call(*arguments: float) -> Sequence[float]:
            before = objective.products
            self._is_compiled = True
            self.value, self.penalty_value, products, *rest = program(self.value, *arguments)
            objective.products = before + int(products)
            self._is_compiled = False
            self._seen = rest[: len(watched)]
            if advances:
                self._refresh_if_due()
            else:
                self._note_exact()
            return rest[len(watched) :]

        return call

    def watch(self, look: Callable[[], Scalar]) -> Callable[[], float]:
        """A sum that a rule reads after every iteration. A compiled step brings it along."""
        index = len(self._watched)
        self._watched.append(look)
        return lambda: self._seen[index] if self._seen else look()

    def split(self) -> tuple[Operand, int]:
        """The operands from which `_terms.split` finds `V`."""
        return self._part, self.scaling.stored

    def evaluate(self) -> None:
        """Compute the value and the gradient at `x` from scratch."""
        objective = self.objective
        data = self._gradient_as_data if objective.spare_data is None else objective.spare_data
        objective.forward(self.x, data)
        self.value = objective.term.evaluate(data, self._model)
        objective.adjoint(data, self.gradient)
        self._add_penalties(self.gradient)
        self.value += self.penalty_value
        if self.scaling.holds:
            self.run(_hold, self.gradient, self._marks)
        if not self._is_compiled:
            self._note_exact()
            self._seen = ()

    def prepare(self, line: Line, slope: float) -> None:
        """Take the product of a line whose direction is written, and has the product `slope` with the gradient."""
        if self._gram is None:
            self.objective.forward(line.direction, line.as_data)
        else:
            self.objective.products += 2  # what it stands for, so that counts compare across borders
            self._gram.forward(line.direction, line.as_unknowns)
        line.reset(slope)

    def product_of(self, line: Line, out: Vector) -> None:
        """Write `Ap` for a prepared line."""
        if self._gram is None:
            self.run(vectors.assign, out, line.as_data, 1.0)
        else:
            self.objective.forward(line.direction, out)

    def coupling(self, a: Line, b: Line) -> float:
        """`(Aa)ᵀW(Ab)` for two prepared lines."""
        if self._gram is None:
            return self.run(vectors.dot, a.as_data, b.as_data, self.objective.term.weights)[0]
        return self.run(vectors.dot, a.direction, b.as_unknowns, 1.0)[0]

    def advance(self, line: Line, step: float, limit: float = 1.0, *, bounded: bool = True) -> Secant:
        """Move along a line. The scaling in the sums lies within `[1 / limit, limit]`."""
        objective = self.objective
        move = step
        bounds = (self.lower, self.upper) if bounded else (-math.inf, math.inf)
        self.value += line.change(step)
        if self._gram is None:
            objective.term.advance(self._model, line.as_data, step)
            objective.adjoint(line.as_data, line.as_unknowns)
        if objective.penalties:
            self.run(_move, self.x, line.direction, step, *bounds)
            self._add_penalties(line.as_unknowns)
            move = 0.0
        motion = (line.direction, line.as_unknowns, step, move, self._gram is not None)
        sums = self.run(_take_step, self.x, self.gradient, *motion, *bounds, *self.split(), limit, self._marks)
        if not self._is_compiled:
            self._seen = ()
            self._refresh_if_due()
        return Secant(*sums)

    def residual(self, out: Vector) -> Moments:
        """Write the standardised residual."""
        if self._model is NOWHERE:
            self.objective.forward(self.x, out)
        else:
            self.objective.term.product_from(self._model, out)
        return self.objective.term.standardise(out)

    def project(self) -> float:
        """Move `x` into the bounds, and return its largest move. The value and gradient go stale."""
        return self.run(vectors.project, self.x, self.lower, self.upper)[0]

    def checkpoint(self) -> "Checkpoint":
        """Borrow buffers to save the current point with its value and gradient. Call it after `line`."""
        state = [self.x, self.gradient, self._model, self._total_part]
        return Checkpoint(self, [vector for vector in state if vector is not NOWHERE])

    def lipschitz(self) -> float:
        """The largest curvature of a quadratic objective, by the power method. Call it before `evaluate`."""
        objective = self.objective
        estimate = 0.0
        is_blur = objective.operator.boundary is not None and objective.operator.nonnegative
        start = 1.0 if is_blur else np.random.default_rng(0).normal(0.5, 1.0, objective.size)
        with self.workspace.briefly():
            vector = self.vector()
            self.run(vectors.assign, vector, self.backend.operand(start), 1.0)
            for _ in range(_POWER_ITERATIONS):
                objective.forward(vector, self._gradient_as_data)
                self.run(vectors.multiply, self._gradient_as_data, objective.term.weights)
                objective.adjoint(self._gradient_as_data, self.gradient)
                if is_blur:  # the largest row sum is a bound, and a tight one
                    (estimate,) = self.run(vectors.peak, self.gradient)
                    break
                before, after = (self.run(vectors.dot, v, v, 1.0)[0] for v in (vector, self.gradient))
                if not after:
                    break
                estimate = math.sqrt(after / before)
                self.run(vectors.assign, vector, self.gradient, 1 / math.sqrt(after))
            return estimate + sum(penalty.lipschitz(self.x, vector) for penalty in objective.penalties) or 1.0

    def _conclude(self, product: Vector) -> float:
        """The objective in the user's units, afresh from `Ax`."""
        objective = self.objective
        self.run(vectors.assign, self._gradient_as_data, product, 1.0)
        value = objective.term.evaluate(self._gradient_as_data, self._model)
        self._add_penalties(self.gradient)
        return (value + self.penalty_value) * objective.term.value_unit

    def _note_exact(self) -> None:
        self._steps_since_exact = 0
        self._exact_value = self.value

    def _refresh_if_due(self) -> None:
        self._steps_since_exact += 1
        if self._steps_since_exact >= _REFRESH_STEPS or self.value < _REFRESH_FALL * self._exact_value:
            self.evaluate()

    def _remainder(self, line: Line, step: float) -> float:
        if self._gram is not None:
            return step * step * self.coupling(line, line) / 2
        penalties = sum(penalty.remainder(self.x, line.direction, step) for penalty in self.objective.penalties)
        return self.objective.term.remainder(self._model, line.as_data, step) + penalties

    def _add_penalties(self, gradient: Vector) -> None:
        split = (self.scaling.part, self._total_part, self.scaling.stored)
        self.penalty_value = self.objective.add_penalties(self.x, gradient, split)


class Checkpoint:
    """A saved state of an iterate."""

    def __init__(self, f: Iterate, state: list[Vector]) -> None:
        self._f = f
        self._values = 0.0, 0.0
        self._pairs = [(vector, f.workspace.lend(len(vector))) for vector in state]

    def save(self) -> None:
        self._values = self._f.value, self._f.penalty_value
        for vector, copy in self._pairs:
            self._f.run(vectors.assign, copy, vector, 1.0)

    def restore(self) -> None:
        self._f.value, self._f.penalty_value = self._values
        for vector, copy in self._pairs:
            self._f.run(vectors.assign, vector, copy, 1.0)
