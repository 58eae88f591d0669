"""The sensitivity of the data to each unknown, `Aᵀw`, for an operator without negative entries.

Borders, masks and weights keep it from being 1. A negative sign marks the unknowns that are held fixed.
"""

import math

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, larger
from nnlsfast._runtime.patterns import BOOL, OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.objective import Objective
from nnlsfast._terms.split import TINY

_NOISE_ROUNDINGS = 16.0  # below this many roundings of the peak, an FFT's result is noise


@takes(VECTOR, REAL, REAL, REAL)
@kernel(sums=3)
def _classify(i: int, values: Vector, noise: Real, faint: Real, unseen: Real) -> tuple[Real, Real, Real]:
    real = type(noise)
    seen = values[i] if values[i] > noise else unseen
    values[i] = seen if seen > faint else -seen
    return seen, seen * seen, (real(0) if seen > faint else real(1))


@takes(VECTOR, OPERAND)
@kernel(maxima=1)
def _deficit(i: int, back: Vector, values: Operand) -> tuple[Real]:
    seen = at(values, i)
    return (-back[i] / seen if back[i] < 0 and seen > type(seen)(TINY) else type(seen)(0),)


@takes(VECTOR, VECTOR, OPERAND, REAL)
@kernel()
def _shifted(i: int, out: Vector, back: Vector, values: Operand, shift: Real) -> None:
    seen = at(values, i)
    out[i] = larger(type(seen)(TINY), back[i] + shift * seen) if seen > 0 else seen


@takes(VECTOR, OPERAND, REAL, REAL, REAL, BOOL)
@kernel()
def _start(i: int, x: Vector, values: Operand, flat: Real, least: Real, faint: Real, everywhere: bool) -> None:
    seen = at(values, i)
    if seen == 0:
        x[i] = seen
    elif (seen < 0 or (everywhere and seen > faint)) and abs(seen) > type(seen)(TINY):
        x[i] = larger(least, x[i] / abs(seen))
    else:
        x[i] = flat


class Sensitivity:
    """`values` is `Aᵀw`, with its `total` and its `norm`."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._run = objective.backend.run
        self._memory: Vector = None
        self.values: Operand = 1.0
        self.total, self.norm = 0.0, 0.0
        self.holds = False
        self._faint = 0.0

    def measure(self, hold_below: float | None) -> None:
        """For the current weights. With None, no unknown is held."""
        objective, backend, size = self._objective, self._objective.backend, self._objective.size
        if objective.term.uniform and objective.operator.is_circulant:
            self.values = 1.0
            self.total, self.norm = float(size), math.sqrt(size)
            self.holds = False
            return
        if self._memory is None:
            self._memory = backend.zeros(max(size, objective.data_size))
        values, weights = self._memory[:size], self._memory[: objective.data_size]
        self._run(vectors.assign, weights, objective.term.weights, 1.0)
        (most,) = self._run(vectors.peak, weights)
        objective.adjoint(weights, values)
        (peak,) = (most,) if objective.operator.repeats_border else self._run(vectors.peak, values)
        noise = 0.0 if objective.operator.keeps_zeros else _NOISE_ROUNDINGS * backend.eps * peak
        # A start must not depend on the precision, so it uses no local mean that float32 could not give.
        self._faint = noise / backend.eps * float(np.finfo(np.float32).eps)
        unseen = TINY if hold_below is None else 0.0
        self.total, square, held = self._run(_classify, values, noise, (hold_below or 0.0) * peak, unseen)
        self.values = values
        self.norm = math.sqrt(square)
        self.holds = held > 0

    def least_shift(self, back: Vector) -> float:
        """The `s` that just makes `AᵀW(y + s)` positive, from `back = AᵀWy`.

        This is the shift of the modified ISRA (Benvenuto et al. 2010, eq. 11), which leaves the gradient alone.
        """
        return 1.01 * self._run(_deficit, back, self.values)[0]

    def shift(self, back: Vector, out: Vector, shift: float) -> None:
        self._run(_shifted, out, back, self.values, shift)

    def start(self, x: Vector, flat: float, least: float, everywhere: bool) -> None:
        """From `AᵀW(y - b)` in `x`: the data's local mean where held, or everywhere, and otherwise `flat`."""
        self._run(_start, x, self.values, flat, least, self._faint, everywhere)
