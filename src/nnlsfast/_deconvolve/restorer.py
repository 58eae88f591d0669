"""Restore the frames of a stack, with one set of plans and buffers for as long as it fits."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve import blur
from nnlsfast._deconvolve.frames import Frame, Stack
from nnlsfast._driver import drive
from nnlsfast._noise import looks_poisson
from nnlsfast._objective import Objective, Problem
from nnlsfast._operators.convolution import Convolution
from nnlsfast._result import Result
from nnlsfast._settings import TERMS, Settings
from nnlsfast._stopping import ProjectedGradient, RelativeChange, Rule, Whiteness

MAX_ITER = 1000
# Outside the frame, unknowns that the data barely see would amplify noise without limit.
_HOLD_BELOW = 1e-3


class Restorer:
    def __init__(self, settings: Settings, noise: str, boundary: str, stack: Stack) -> None:
        self._settings, self._noise, self._boundary, self._stack = settings, noise, boundary, stack
        is_double = stack.image.dtype.kind == "f" and stack.image.dtype.itemsize >= 8
        self._backend = settings.backend(settings.dtype or np.dtype(np.float64 if is_double else np.float32))
        self._last: tuple[Frame, str, Convolution, Objective] | None = None

    def restore(self) -> Result:
        stack = self._stack
        if stack.is_single:
            return self._restore(next(iter(stack)), None)
        out = np.zeros(stack.image.shape, self._backend.dtype)
        results = []
        for frame in stack:
            result = self._restore(frame, out)
            stack.arranged(out)[frame.index] = result.x
            results.append(dataclasses.replace(result, x=stack.arranged(out)[frame.index]))
        return _combined(out, results)

    def _restore(self, frame: Frame, whole: NDArray[Any] | None) -> Result:
        settings, noise, data, background = self._settings, self._noise, frame.data, frame.background
        if noise == "auto":
            noise = "poisson" if looks_poisson(data) else "gaussian"
        if noise == "poisson":
            data, background = _lifted(frame)
        convolution, f = self._objective(frame, noise)
        f.load(self._backend.operand(data), background, None, settings.method._back_projects)

        def crop(x: NDArray[Any]) -> NDArray[Any]:
            return np.ascontiguousarray(x[convolution._frame])

        def show(x: NDArray[Any]) -> NDArray[Any]:
            if whole is None:
                return crop(x)
            picture = whole.copy()
            self._stack.arranged(picture)[frame.index] = crop(x)
            return picture

        rules = self._automatic_rules() if settings.rules is None else settings.rules
        result = drive(f, settings, rules, MAX_ITER if settings.max_iter is None else settings.max_iter, show)
        return dataclasses.replace(result, x=crop(result.x))

    def _automatic_rules(self) -> tuple[Rule, ...]:
        converged = ProjectedGradient(4 * self._backend.eps)
        if self._settings.penalty:  # the penalty regularises, so the minimum is the best picture
            return converged, RelativeChange(1e-7)
        return (converged,) if self._settings.method._terminates else (converged, Whiteness())

    def _objective(self, frame: Frame, noise: str) -> tuple[Convolution, Objective]:
        last = self._last
        if not (
            last
            and last[0].psf is frame.psf
            and last[1] == noise
            and np.array_equal(last[0].weights, frame.weights)
        ):
            last = self._last = None  # free the old buffers first
            backend = self._backend
            convolution = blur.convolution(frame.psf, frame.data.shape, self._boundary, backend.eps)
            term = TERMS[noise](backend, frame.data.size, frame.weights)
            problem = Problem(
                backend, convolution, term, self._settings.penalty, (0.0, math.inf), _HOLD_BELOW
            )
            last = self._last = frame, noise, convolution, Objective(problem)
        return last[2:]


def _lifted(frame: Frame) -> tuple[NDArray[Any], Any]:
    """Data and background raised alike until neither is negative. Unlike clipping, this adds no flux."""
    used = np.greater(frame.weights, 0)
    lift = -min(float(np.min(frame.data, where=used, initial=0)), float(np.min(frame.background)), 0.0)
    return (
        (frame.data + np.float64(lift), frame.background + lift) if lift else (frame.data, frame.background)
    )


def _combined(x: NDArray[Any], frames: list[Result]) -> Result:
    """The frame that failed, or else ran longest, speaks for the stack."""
    worst = max(frames, key=lambda result: (not result.success, result.nit))
    totals: dict[str, Any] = {
        name: sum(getattr(r, name) for r in frames) for name in ("objective", "n_matvec")
    }
    noise = " and ".join(sorted({result.noise for result in frames}))
    return dataclasses.replace(worst, x=x, noise=noise, frames=tuple(frames), **totals)
