"""The current point with its value and gradient, updated along lines at two products a step, or one."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Field, Product
from nnlsfast._backend.kernel import NOWHERE, Operand, Real, Vector, at, clip, kernel
from nnlsfast._objective.line import Arc, Line
from nnlsfast._objective.problem import Levels, Problem
from nnlsfast._objective.thumbnail import Thumbnail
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


@kernel(sums=4)
def _settle(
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
    s, t = step * p[i], new - g[i]
    point = clip(x[i] + move * p[i], at(lower, i), at(upper, i))
    x[i], g[i] = point, new
    d = scaling(point, new, at(part, i), stored, limit)
    s_over_d, d_t = s / d, d * t
    return s_over_d * s_over_d, s_over_d * t, s * d_t, d_t * d_t


@kernel()
def _move(i: int, x: Vector, p: Vector, step: Real, lower: Operand, upper: Operand) -> None:
    x[i] = clip(x[i] + step * p[i], at(lower, i), at(upper, i))


@kernel()
def _hold(i: int, g: Vector, marks: Vector) -> None:
    g[i] = g[i] if marks[i] > 0 else type(g[i])(0)


@kernel(maxima=1)
def _export(i: int, out: Vector, x: Vector, unit: Real, lower: Operand, upper: Operand) -> tuple[Real]:
    out[i] = clip(unit * x[i], at(lower, i), at(upper, i))
    return (abs(out[i]),)


class Objective:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.run = problem, problem.backend.run
        self.x: Vector = problem.backend.zeros(problem.size)
        self.gradient, self._gradient_as_data = problem.new_pair()
        self.value = self._penalty_value = 0.0
        self.lower: Operand = 0.0
        self.upper: Operand = math.inf
        self.noise_level = 0.0  # what `data_value` would be at the truth, if a stopping rule knows
        self.feasible = True  # false within the inner iterations of a method that projects afterwards
        self.trail: list[tuple[Arc | None, float]] | None = None  # set a list here to record the steps taken
        own_part = problem.penalty is not None and problem.stored != NO_SPLIT
        self._total_part = problem.backend.zeros(problem.size) if own_part else NOWHERE
        self._part = self._total_part if own_part else problem.part
        self._marks = problem.part if problem.holds else 1.0
        self._model: Operand = NOWHERE
        self._gram: Product | None = None
        self._lines: list[Line] = []
        self._vectors: list[Vector] = []
        self._lines_lent = self._vectors_lent = self._steps_since_exact = 0
        self._exact_value = 0.0

    @property
    def data_value(self) -> float:
        return self.value - self._penalty_value

    def load(
        self, y: Vector, background: Field, x0: Field | None, back_project: bool, levels: Levels | None = None
    ) -> None:
        """Begin a run on new data. The method then borrows what it needs, and calls `evaluate`."""
        self.lower, self.upper = self._bounds = self.problem.load(y, background, levels.unit if levels else 0.0)
        self.problem.start(self.x, self._gradient_as_data, back_project, levels)
        if x0 is not None:
            self.run(vectors.assign, self.x, self.problem.backend.operand(x0, self.problem.x_unit), 1.0)
        self.project()
        self.noise_level, self.trail = 0.0, None
        self._lines_lent = self._vectors_lent = 0

    def line(self) -> Line:
        """Borrow a line for this run."""
        problem = self.problem
        if not self._lines:
            if problem.term.quadratic and problem.term.uniform and problem.penalty is None:
                self._gram = problem.operator._bind_gram(problem.backend)
            if self._gram is None:
                self._model = problem.backend.zeros(problem.data_size)
        if self._lines_lent == len(self._lines):
            # A cycle of references would keep every buffer until the collector happened to run.
            self._lines.append(Line(problem, functools.partial(Objective._excess, weakref.proxy(self))))
        self._lines_lent += 1
        return self._lines[self._lines_lent - 1]

    def vector(self, fill: float = 0.0) -> Vector:
        """Borrow a vector of unknowns for this run."""
        if self._vectors_lent == len(self._vectors):
            self._vectors.append(self.problem.backend.zeros(self.problem.size))
        self._vectors_lent += 1
        self.run(vectors.assign, self._vectors[self._vectors_lent - 1], fill, 1.0)
        return self._vectors[self._vectors_lent - 1]

    def split(self) -> tuple[Operand, int]:
        """The operands from which `_terms.split` finds `V`."""
        return self._part, self.problem.stored

    def evaluate(self) -> None:
        """Compute the value and the gradient at `x` from scratch."""
        problem = self.problem
        problem.forward(self.x, self._gradient_as_data)
        self.value = problem.term.evaluate(self._gradient_as_data, self._model)
        problem.adjoint(self._gradient_as_data, self.gradient)
        self._add_penalty(self.gradient)
        self.value += self._penalty_value
        if problem.holds:
            self.run(_hold, self.gradient, self._marks)
        self._steps_since_exact, self._exact_value = 0, self.value

    def aim(self, line: Line, slope: float) -> None:
        """Prepare a line whose direction is written, and has the product `slope` with the gradient."""
        if self._gram is None:
            self.problem.forward(line.direction, line.as_data)
        else:
            self.problem.products += 2  # what it stands for, so that counts compare across borders
            self._gram.forward(line.direction, line.as_unknowns)
        line.reset(slope)

    def coupling(self, a: Line, b: Line) -> float:
        """`(Aa)ᵀW(Ab)` for two aimed lines."""
        if self._gram is None:
            return self.run(vectors.dot, a.as_data, b.as_data, self.problem.term.weights)[0]
        return self.run(vectors.dot, a.direction, b.as_unknowns, 1.0)[0]

    def advance(self, line: Line, step: float, limit: float = 1.0) -> Secant:
        """Move along a line. The scaling in the sums lies within `[1 / limit, limit]`."""
        problem, move = self.problem, step
        bounds = (self.lower, self.upper) if self.feasible else (-math.inf, math.inf)
        self.value += line.change(step)
        if self.trail is not None:
            self.trail.append((line.arc, step))
        if self._gram is None:
            problem.term.advance(self._model, line.as_data, step)
            problem.adjoint(line.as_data, line.as_unknowns)
        if problem.penalty:
            self.run(_move, self.x, line.direction, step, *bounds)
            self._add_penalty(line.as_unknowns)
            move = 0.0
        motion = (line.direction, line.as_unknowns, step, move, self._gram is not None)
        sums = self.run(_settle, self.x, self.gradient, *motion, *bounds, *self.split(), limit, self._marks)
        self._steps_since_exact += 1
        if self._steps_since_exact >= _REFRESH_STEPS or self.value < _REFRESH_FALL * self._exact_value:
            self.evaluate()
        return Secant(*sums)

    def residual(self, out: Vector) -> Moments:
        """Write the standardised residual."""
        if self._model is NOWHERE:
            self.problem.forward(self.x, out)
        else:
            self.problem.term.product_from(self._model, out)
        return self.problem.term.standardise(out)

    def project(self) -> float:
        """Move `x` into the bounds, and return its largest move. The value and gradient go stale."""
        self.feasible = True
        return self.run(vectors.project, self.x, self.lower, self.upper)[0]

    def checkpoint(self) -> "Checkpoint":
        """Borrow room to save the current point with its value and gradient. Call it after `line`."""
        state = [self.x, self.gradient, self._model, self._total_part]
        return Checkpoint(self, [vector for vector in state if vector is not NOWHERE])

    def lipschitz(self, line: Line) -> float:
        """The largest curvature of a quadratic objective, by the power method, which uses up the line."""
        problem, vector, estimate = self.problem, line.direction, 0.0
        is_blur = problem.operator._border is not None and problem.operator._nonnegative
        start = 1.0 if is_blur else np.random.default_rng(0).normal(0.5, 1.0, problem.size)
        self.run(vectors.assign, vector, problem.backend.operand(start), 1.0)
        for _ in range(_POWER_ITERATIONS):
            problem.forward(vector, line.as_data)
            self.run(vectors.multiply, line.as_data, problem.term.weights)
            problem.adjoint(line.as_data, line.as_unknowns)
            if is_blur:  # the largest row sum is a bound, and a tight one
                (estimate,) = self.run(vectors.peak, line.as_unknowns)
                break
            before, after = (self.run(vectors.dot, v, v, 1.0)[0] for v in (vector, line.as_unknowns))
            if not after:
                break
            estimate = math.sqrt(after / before)
            self.run(vectors.assign, vector, line.as_unknowns, 1 / math.sqrt(after))
        if problem.penalty:
            self.run(vectors.assign, vector, 1.0, 1.0)
            estimate += 2 * problem.penalty.excess(self.x, vector, 1.0) / problem.size
        return estimate or 1.0

    def solution(self) -> Vector:
        """A new vector of `x` in the user's units and bounds."""
        out = self.problem.backend.zeros(self.problem.size)
        if not math.isfinite(*self.run(_export, out, self.x, self.problem.x_unit, *self.problem.given_bounds)):
            raise OverflowError(f"the solution is beyond the range of {out.dtype}: rescale the data")
        return out

    def blurred(self) -> NDArray[Any]:
        """`Ax` on the host, in the user's units, until the next run."""
        self.problem.forward(self.x, self._gradient_as_data)
        self.run(vectors.multiply, self._gradient_as_data, self.problem.term.unit)
        return self.problem.backend.download(self._gradient_as_data)

    def conclude(self) -> tuple[float, Thumbnail]:
        """Make `x` feasible, and compute the objective there afresh, in the user's units. This ends the run."""
        problem = self.problem
        self.lower, self.upper = self._bounds
        self.project()
        problem.forward(self.x, self._gradient_as_data)
        thumbnail = Thumbnail.of(problem, self._gradient_as_data)
        value = problem.term.evaluate(self._gradient_as_data, self._model)
        self._add_penalty(self.gradient)
        problem.term.y = None
        return (value + self._penalty_value) * problem.term.value_unit, thumbnail

    def _excess(self, line: Line, step: float) -> float:
        problem = self.problem
        if self._gram is not None:
            return step * step * self.coupling(line, line) / 2
        excess = problem.term.excess(self._model, line.as_data, step)
        return excess + (problem.penalty.excess(self.x, line.direction, step) if problem.penalty else 0.0)

    def _add_penalty(self, gradient: Vector) -> None:
        if self.problem.penalty:
            split = (self.problem.part, self._total_part, self.problem.stored)
            self._penalty_value = self.problem.penalty.add_gradient(self.x, gradient, split)


class Checkpoint:
    def __init__(self, objective: Objective, vectors_in_use: list[Vector]) -> None:
        self._objective = objective
        self._pairs = [(vector, objective.problem.backend.zeros(len(vector))) for vector in vectors_in_use]
        self._values = (0.0, 0.0)

    def save(self) -> None:
        self._values = self._objective.value, self._objective._penalty_value
        for vector, copy in self._pairs:
            self._objective.run(vectors.assign, copy, vector, 1.0)

    def restore(self) -> None:
        self._objective.value, self._objective._penalty_value = self._values
        for vector, copy in self._pairs:
            self._objective.run(vectors.assign, vector, copy, 1.0)
