"""A problem on a backend, in units where the operator's norm and the data's peak are about 1.

Every constant above this layer is in those units, so no result depends on the user's.
"""

import math
from typing import NamedTuple

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend, Field
from nnlsfast._backend.kernel import Operand, Vector
from nnlsfast._objective.sensitivity import Sensitivity
from nnlsfast._operators.base import Operator
from nnlsfast._terms.data import DataTerm
from nnlsfast._terms.penalties import Penalty
from nnlsfast._terms.split import NO_SPLIT, STORES_U, STORES_V, TINY

_LEAST_START = 1e-3  # of the data's rms: the multiplicative methods cannot leave zero


class Levels(NamedTuple):
    """What a run takes from its data as a whole. Tiles that share these behave as parts of one run."""

    unit: float  # of the data; the others are in the problem's own units
    flat: float  # the start
    shift: float  # of the split gradient


class Problem:
    def __init__(
        self,
        backend: Backend,
        operator: Operator,
        term: DataTerm,
        penalty: Penalty | None,
        bounds: tuple[Field, Field],
        hold_below: float,
    ) -> None:
        """Unknowns that the data see less than `hold_below` times as well as the best seen are held."""
        self.backend, self.operator, self.term = backend, operator, term
        self.size, self.data_size = math.prod(operator.x_shape), math.prod(operator.y_shape)
        self.penalty = penalty._bind(backend, operator.x_shape) if penalty else None
        self.quadratic = term.quadratic and (penalty is None or penalty._quadratic)
        self._bounds, self.given_bounds = bounds, tuple(map(backend.operand, bounds))  # in the user's units
        self.levels = Levels(1.0, 0.0, 0.0)
        self.products = 0
        self._product = operator._bind(backend)
        self._spare = None if self._product.in_place else backend.zeros(self.size)
        self.x_unit = self.gradient_scale = 1.0

        self._sensitivity = None
        self.part: Operand  # of the split gradient
        if operator._nonnegative and np.min(bounds[0]) >= 0:
            self._sensitivity = self._sense(hold_below)
            self.stored = STORES_U if term.quadratic else STORES_V
            self.part = backend.zeros(self.size) if term.quadratic else self._sensitivity.values
        else:
            weights = 1.0 if term.uniform else backend.download(term.weights)
            self.stored, self.part = NO_SPLIT, backend.operand(operator._column_energy(weights) + TINY)
        self.holds = self._sensitivity is not None and self._sensitivity.holds

    def new_pair(self) -> tuple[Vector, Vector]:
        """A vector of unknowns and a vector of data in the same memory."""
        memory = self.backend.zeros(max(self.size, self.data_size))
        return memory[: self.size], memory[: self.data_size]

    def forward(self, x: Vector, out: Vector) -> None:
        self.products += 1
        self._product.forward(x, out)

    def adjoint(self, y: Vector, out: Vector) -> None:
        """`out` and `y` may be a pair."""
        self.products += 1
        if self._spare is None:
            self._product.adjoint(y, out)
        else:
            self._product.adjoint(y, self._spare)
            self.backend.run(vectors.assign, out, self._spare, 1.0)

    def load(self, y: Vector, background: Field, least_unit: float) -> tuple[Operand, Operand]:
        """Take new data, which set the units, and return the bounds in those units."""
        lower, upper = self._bounds
        gain, dtype = self.operator._gain, self.backend.dtype
        # Bounds that force `Ax` far above the data set the unit instead.
        self.term.load(y, background, max(float(np.max(lower)) * gain, -float(np.min(upper)) * gain, least_unit))
        self.x_unit = self.term.unit / gain
        in_range = float(np.finfo(dtype).tiny) < self.x_unit < float(np.finfo(dtype).max)
        if not (in_range and 0 < self.term.value_unit < math.inf):
            raise ValueError(
                f"y (peak {self.term.unit:g}) and A (norm {gain:g}) put the solution or the objective "
                f"beyond the range of {dtype}: rescale them"
            )
        if (
            self.penalty
            and not self.penalty.set_units(self.x_unit, self.term.value_unit) < float(np.finfo(dtype).max) ** 0.4
        ):
            raise ValueError(f"penalty is out of all proportion to the data, for {dtype}: scale it to their units")
        self.products = 0
        return self.backend.operand(lower, self.x_unit), self.backend.operand(upper, self.x_unit)

    def start(self, x: Vector, scratch: Vector, back_project: bool, levels: Levels | None) -> None:
        """Split the gradient for the loaded data. Set `x` to their local mean, or flat with their flux."""
        run, term, sensitivity = self.backend.run, self.term, self._sensitivity
        flux = term.weigh_signal(scratch)
        self.adjoint(scratch, x)
        pull = math.sqrt(run(vectors.dot, x, x, 1.0)[0])
        if sensitivity is None:
            self.gradient_scale = pull or 1.0
            run(vectors.assign, x, pull / math.sqrt(self.size), 1.0)
            return
        self.gradient_scale = (pull if term.quadratic else sensitivity.norm) or 1.0
        if levels is None:
            total = sensitivity.total if sensitivity.total > 2 * TINY * self.size else 1.0  # or else `A` is zero
            flat = max(flux / total, _LEAST_START * math.sqrt(term.energy / total))
            levels = Levels(term.unit, flat, sensitivity.least_shift(x) if self.stored == STORES_U else 0.0)
        if self.stored == STORES_U:
            sensitivity.shift(x, self.part, levels.shift)
        sensitivity.start(x, levels.flat, _LEAST_START * levels.flat, back_project)
        self.levels = levels

    def _sense(self, hold_below: float) -> Sensitivity:
        if self.term.uniform and self.operator._border == "periodic":
            return Sensitivity(self.backend, self.size)
        values, weights = self.new_pair()
        self.backend.run(vectors.assign, weights, self.term.weights, 1.0)
        self.adjoint(weights, values)
        # A penalty decides what the data leave open.
        hold = None if self.penalty else hold_below
        return Sensitivity(self.backend, self.size, values, self.operator._border is not None, hold)
