"""How well the data see each unknown: `Aᵀw`, for an operator without negative entries.

Borders, masks and weights keep it from being 1. Its sign is borrowed to mark the unknowns that are held.
"""

import math

from nnlsfast._backend import vectors
from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, larger
from nnlsfast._terms.split import TINY

_NOISE_ROUNDINGS = 16.0  # below this many roundings of the peak, an FFT's result is noise


@kernel(sums=3)
def _classify(i: int, values: Vector, noise: Real, faint: Real, unseen: Real) -> tuple[Real, Real, Real]:
    real = type(noise)
    seen = values[i] if values[i] > noise else unseen
    values[i] = seen if seen > faint else -seen
    return seen, seen * seen, (real(0) if seen > faint else real(1))


@kernel(maxima=1)
def _deficit(i: int, back: Vector, values: Operand) -> tuple[Real]:
    seen = at(values, i)
    return (-back[i] / seen if back[i] < 0 and seen > type(seen)(TINY) else type(seen)(0),)


@kernel()
def _shifted(i: int, out: Vector, back: Vector, values: Operand, shift: Real) -> None:
    seen = at(values, i)
    out[i] = larger(type(seen)(TINY), back[i] + shift * seen) if seen > 0 else seen


@kernel()
def _start(i: int, x: Vector, values: Operand, flat: Real, least: Real, everywhere: bool) -> None:
    seen = at(values, i)
    if seen == 0:
        x[i] = seen
    elif (seen < 0 or everywhere) and abs(seen) > type(seen)(TINY):
        x[i] = larger(least, x[i] / abs(seen))
    else:
        x[i] = flat


class Sensitivity:
    def __init__(
        self,
        backend: Backend,
        size: int,
        values: Vector | None = None,
        noisy: bool = False,
        hold_below: float | None = None,
    ) -> None:
        self._run = backend.run
        self.values: Operand = 1.0
        self.total, self.norm, self.holds = float(size), math.sqrt(size), False
        if values is not None:
            (peak,) = backend.run(vectors.peak, values)
            noise = _NOISE_ROUNDINGS * backend.eps * peak if noisy else 0.0
            unseen = TINY if hold_below is None else 0.0
            self.total, square, held = backend.run(_classify, values, noise, (hold_below or 0.0) * peak, unseen)
            self.values, self.norm, self.holds = values, math.sqrt(square), held > 0

    def least_shift(self, back: Vector) -> float:
        """The `s` that just makes `AᵀW(y + s)` positive, from `back = AᵀWy`.

        This is the shift of the modified ISRA (Benvenuto et al. 2010, eq. 11), which leaves the gradient alone.
        """
        return 1.01 * self._run(_deficit, back, self.values)[0]

    def shift(self, back: Vector, out: Vector, shift: float) -> None:
        self._run(_shifted, out, back, self.values, shift)

    def start(self, x: Vector, flat: float, least: float, everywhere: bool) -> None:
        """From `AᵀW(y - b)` in `x`: the data's local mean where held, or everywhere, and otherwise `flat`."""
        self._run(_start, x, self.values, flat, least, everywhere)
