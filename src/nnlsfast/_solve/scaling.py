"""Units in which the operator's norm and the data's peak are about 1, and the split of the gradient in them.

Every constant in a method or a rule is in those units, so no result depends on the user's.
"""

import math
from typing import Literal, NamedTuple, cast

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Field
from nnlsfast._backend.kernel import Operand, Vector
from nnlsfast._solve.objective import Objective
from nnlsfast._solve.sensitivity import Sensitivity
from nnlsfast._terms.data import RangeError
from nnlsfast._terms.split import NO_SPLIT, STORES_U, STORES_V, TINY

StartName = Literal["flat", "back-projected", "local mean"]

_MIN_START = 1e-3  # of the data's rms: the multiplicative methods cannot leave zero


class Levels(NamedTuple):
    """What a run takes from its data as a whole. Tiles that share these start alike."""

    unit: float  # of the data; the others are in the solver's units
    flat: float  # the start
    shift: float  # of the split gradient


class Scaling:
    """Call `compute_sensitivity` after the weights change, and `load` and `split` after the data change."""

    def __init__(self, objective: Objective, bounds: tuple[Field, Field]) -> None:
        if any(isinstance(bound, np.ndarray) for bound in bounds):  # both or neither, which halves the kernels
            bounds = cast(tuple[Field, Field], tuple(np.broadcast_arrays(*bounds)))
        self._objective = objective
        self._bounds = bounds
        backend = objective.backend
        self.given_bounds = self.bounds = tuple(map(backend.operand, bounds))  # in the user's units, and in ours
        self.levels = Levels(1.0, 0.0, 0.0)
        self.x_unit = self.gradient_scale = self._back_norm = 1.0
        has_split = objective.operator.nonnegative and np.min(bounds[0]) >= 0
        self.stored = (STORES_U if objective.term.quadratic else STORES_V) if has_split else NO_SPLIT
        self.part: Operand = backend.zeros(objective.size) if self.stored == STORES_U else 1.0
        self.sensitivity = Sensitivity(objective) if has_split else None

    @property
    def holds(self) -> bool:
        return self.sensitivity is not None and self.sensitivity.holds

    @property
    def seen(self) -> Operand:
        """`Aᵀw`, where the gradient is split."""
        return self.sensitivity.values if self.sensitivity else 1.0

    def compute_sensitivity(self, hold_below: float | None) -> None:
        """Unknowns whose sensitivity is below `hold_below` times the largest stay fixed at their start."""
        backend, term = self._objective.backend, self._objective.term
        if self.sensitivity is None:
            weights = 1.0 if term.uniform else backend.download(term.weights)
            self.part = backend.operand(self._objective.operator.column_energy(weights) + TINY)
        else:
            self.sensitivity.measure(hold_below)
            self.part = self.sensitivity.values if self.stored == STORES_V else self.part

    def load(self, y: Vector, background: Field, least_unit: float) -> None:
        """Take new data, which set the units."""
        lower, upper = self._bounds
        backend, term = self._objective.backend, self._objective.term
        gain = self._objective.operator.gain
        dtype = backend.dtype
        # Bounds that force `Ax` far above the data set the unit instead.
        term.load(y, background, max(float(np.max(lower)) * gain, -float(np.min(upper)) * gain, least_unit))
        self.x_unit = term.unit / gain
        in_range = float(np.finfo(dtype).tiny) < self.x_unit < float(np.finfo(dtype).max)
        if not (in_range and 0 < term.value_unit < math.inf):
            raise RangeError(
                f"y (peak {term.unit:g}) and A (norm {gain:g}) put the solution or the objective "
                f"beyond the range of {dtype}: rescale them"
            )
        self.bounds = backend.operand(lower, self.x_unit), backend.operand(upper, self.x_unit)

    def split(self, back: Vector, scratch: Vector, levels: Levels | None) -> None:
        """Split the gradient for the loaded data, and leave `AᵀW(y - b)` in `back`."""
        objective, term, sensitivity = self._objective, self._objective.term, self.sensitivity
        flux = term.weighted_signal(scratch)
        objective.adjoint(scratch, back)
        self._back_norm = math.sqrt(objective.backend.run(vectors.dot, back, back, 1.0)[0])
        self.gradient_scale = (self._back_norm if sensitivity is None or term.quadratic else sensitivity.norm) or 1.0
        if sensitivity is None:
            return
        if levels is None:
            total = sensitivity.total if sensitivity.total > 2 * TINY * objective.size else 1.0  # or else `A` is zero
            flat = max(flux / total, _MIN_START * math.sqrt(term.energy / total))
            levels = Levels(term.unit, flat, sensitivity.least_shift(back) if self.stored == STORES_U else 0.0)
        if self.stored == STORES_U:
            sensitivity.shift(back, self.part, levels.shift)
        self.levels = levels

    def start(self, back: Vector, name: StartName) -> None:
        """From what `split` left: flat with the data's flux, or their local mean, kept above 0 if back-projected."""
        if self.sensitivity is None:
            self._objective.backend.run(vectors.assign, back, self._back_norm / math.sqrt(len(back)), 1.0)
        else:
            least = 0.0 if name == "local mean" else _MIN_START * self.levels.flat
            self.sensitivity.start(back, self.levels.flat, least, name != "flat")
