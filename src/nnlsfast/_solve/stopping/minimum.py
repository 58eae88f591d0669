"""Rules that stop at the least value of a score. They run a little past it, to be sure, and go back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, cast

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Real, Vector, kernel
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import REAL, VECTOR, takes
from nnlsfast._solve.influence import SpectralInfluence
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, KeepsBest, Rule

_SPACING = 0.1  # a costly score is taken whenever the iteration count has grown by this much
_OVERRUN, _MIN_OVERRUN = 0.5, 8


class Least(KeepsBest):
    """Follows a score, and keeps the iterate at which it is least."""

    def __init__(self, f: Iterate, score: Callable[[], float], reason: str, spacing: float = 0.0) -> None:
        self._f = f
        self._score = score
        self._reason = reason
        self._spacing = spacing
        self._best_x = f.vector()
        self._best_nit = 0
        self._best_score = math.inf
        self._due = 1
        self._rose = False

    def __call__(self, state: State) -> str | None:
        if (nit := state.nit) < self._due:
            return None
        self._due = nit + max(1, int(self._spacing * nit))
        score = self._score()
        self._rose = not score < self._best_score
        if not self._rose:
            self._best_nit = nit
            self._best_score = score
            self._f.run(vectors.assign, self._best_x, self._f.x, 1.0)
        return self._reason if nit >= (1 + _OVERRUN) * self._best_nit + _MIN_OVERRUN else None

    def go_back(self) -> int | None:
        if not (self._rose and self._best_nit):
            return None
        self._f.run(vectors.assign, self._f.x, self._best_x, 1.0)
        return self._best_nit


@dataclass(frozen=True)
class GCV(Rule):
    """Stop at the minimum of the generalised cross-validation score. This needs no noise level."""

    _needs_convolution: ClassVar[bool] = True

    def start(self, f: Iterate) -> Check:
        return Least(f, SpectralInfluence(f).score, "the cross-validation score is least")


@takes(VECTOR, VECTOR, REAL)
@kernel(sums=2)
def _power_moments(i: int, half: Vector, spectrum: Vector, scale: Real) -> tuple[Real, Real]:
    real, imaginary = scale * spectrum[2 * i], scale * spectrum[2 * i + 1]
    power = real * real + imaginary * imaginary
    return power, power * power


@dataclass(frozen=True)
class Whiteness(Rule):
    """Stop where the standardised residual is most like white noise.

    The score is `sum(|R|**4) / sum(|R|**2)**2`, where `R` is the Fourier transform of the residual. It needs no noise
    level, but it is not reliable if the noise is correlated.
    """

    _needs_convolution: ClassVar[bool] = True

    def start(self, f: Iterate) -> Check:
        objective = f.objective
        fourier = objective.backend.fourier(cast(Blur, objective.operator).grid())
        residual = f.workspace.lend(objective.data_size)

        def score() -> float:
            energy = f.residual(residual).r2 * objective.data_size
            if not energy:
                return 0.0
            spectrum = fourier.transform(residual)
            second, fourth = f.run(_power_moments, spectrum[: len(spectrum) // 2], spectrum, energy**-0.5)
            return fourth / second**2

        return Least(f, score, "the residual is whitest", _SPACING)
