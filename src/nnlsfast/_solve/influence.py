"""Generalised cross-validation, `N |r|² / (N - trace H)²`, where the influence matrix `H` takes `y` to `Ax`."""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Vector
from nnlsfast._solve.iterate import Iterate

_NEIGHBOURS = 25  # frequencies over which the data's power is averaged


def _score(f: Iterate, trace: float) -> float:
    count = f.objective.term.count
    return count * 2 * f.data_value / (count - trace) ** 2 if trace < count else math.inf


def _dual_of(data: NDArray[np.float64], periodic: bool) -> NDArray[np.float64]:
    """The `u` for which `<Ax, u>` sums the gain from `data` to `Ax` over all frequencies.

    Favati et al. 2018 divide by the data's spectrum, and one value near zero then ruins the sum. Dividing by
    the mean power of neighbouring frequencies estimates the same sum, steadily.
    """
    forward, inverse = (scipy.fft.fftn, scipy.fft.ifftn) if periodic else (scipy.fft.dctn, scipy.fft.idctn)
    spectrum = forward(data, norm="ortho")
    power = np.abs(spectrum) ** 2
    width = round(_NEIGHBOURS ** (1 / data.ndim)) | 1
    for axis in range(data.ndim):
        power = scipy.ndimage.convolve1d(power, np.full(width, 1 / width), axis, mode="wrap" if periodic else "reflect")
    return inverse(spectrum / np.maximum(power, np.finfo(float).tiny), norm="ortho").real


class SpectralInfluence:
    """For a convolution, `H` is taken to be one too. Its trace is then linear in `x`, and costs no product."""

    def __init__(self, f: Iterate) -> None:
        objective, backend = f.objective, f.backend
        self._f = f
        self._probe = f.vector()

        def on_host(operand: Operand) -> Any:
            return operand if isinstance(operand, float) else backend.download(operand).reshape(shape)

        shape = objective.operator.y_shape
        term = objective.term
        root = np.sqrt(on_host(term.weights), dtype=np.float64)
        signal = root * (on_host(term.y) - on_host(term.background))
        periodic = term.uniform and objective.operator.boundary == "periodic"
        dual = root * _dual_of(signal, periodic) * (term.count / objective.data_size)
        objective.adjoint(backend.operand(dual), self._probe)

    def score(self) -> float:
        return _score(self._f, self._f.run(vectors.dot, self._f.x, self._probe, 1.0)[0])

    def restart(self, free: Vector) -> None:
        pass

    def follow(self, free: Vector, alpha: float, beta: float) -> float:
        return self.score()

    def undo(self, alpha: float) -> None:
        pass


class RandomInfluence:
    """For any operator, Hutchinson's estimate `zᵀHz`: CG's own steps are repeated on random signs `z`."""

    def __init__(self, f: Iterate) -> None:
        objective, backend = f.objective, f.backend
        self._f = f
        self._x, self._direction, self._probe = f.vector(), f.vector(), f.vector()
        self._gradient, self._residual = f.workspace.pair()
        weights = 1.0 if objective.term.uniform else backend.download(objective.term.weights)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], objective.data_size)
        objective.adjoint(backend.operand(signs * np.sqrt(weights)), self._probe)
        f.run(vectors.assign, self._x, self._probe, 1.0)  # as the run itself starts from `Aᵀy`

    def restart(self, free: Vector) -> None:
        self._f.run(vectors.multiply, self._x, free)

    def follow(self, free: Vector, alpha: float, beta: float) -> float:
        objective, run = self._f.objective, self._f.run
        objective.forward(self._x, self._residual)
        run(vectors.multiply, self._residual, objective.term.weights)
        objective.adjoint(self._residual, self._gradient)
        run(vectors.add_scaled, self._gradient, 1.0, self._probe, -1.0)
        run(vectors.multiply, self._gradient, free)
        run(vectors.add_scaled, self._direction, beta, self._gradient, -1.0)
        run(vectors.add_scaled, self._x, 1.0, self._direction, alpha)
        return _score(self._f, run(vectors.dot, self._x, self._probe, 1.0)[0])

    def undo(self, alpha: float) -> None:
        self._f.run(vectors.add_scaled, self._x, 1.0, self._direction, -alpha)


def cg_influence(f: Iterate) -> SpectralInfluence | RandomInfluence:
    """GCV scores along CG: `restart` at each new face, `follow` after each step, `undo` if it is taken back."""
    operator = f.objective.operator
    return SpectralInfluence(f) if getattr(operator, "frame_shape", None) == operator.y_shape else RandomInfluence(f)
