"""Restore the frames of a stack, with one set of plans and buffers for as long as it fits."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve import blur
from nnlsfast._deconvolve.frames import Frame, Stack
from nnlsfast._deconvolve.model import Model, decide
from nnlsfast._driver import drive
from nnlsfast._objective import Objective, Problem
from nnlsfast._operators.convolution import Convolution
from nnlsfast._result import STOPPED_BY_RULE, Result
from nnlsfast._settings import TERMS, Settings
from nnlsfast._stopping import ProjectedGradient, RelativeChange, Rule
from nnlsfast._stopping.picture import BestPicture
from nnlsfast._warn import warn

MAX_ITER = 1000
# Outside the frame, unknowns that the data barely see would amplify noise without limit.
_HOLD_BELOW = 1e-3
# From a flat start, textbook SGP throws faint pixels to zero, and they are slow to return. Starting from the
# data's local mean and stopping short of zero reaches a better picture in half the iterations.
_SGP_FOR_PICTURES = {"reach": 0.75, "scaling_limit": 1e10}


class Restorer:
    def __init__(self, settings: Settings, noise: str, boundary: str, stack: Stack) -> None:
        self._back_project = settings.method._back_projects
        if settings.method.name == "sgp":
            settings = dataclasses.replace(settings, options={**_SGP_FOR_PICTURES, **settings.options})
            self._back_project = True
        self._settings, self._noise, self._boundary, self._stack = settings, noise, boundary, stack
        is_double = stack.image.dtype.kind == "f" and stack.image.dtype.itemsize >= 8
        self._backend = settings.backend(settings.dtype or np.dtype(np.float64 if is_double else np.float32))
        self._last: tuple[blur.Blur, Model, Convolution, Objective] | None = None

    def restore(self) -> Result:
        stack = self._stack
        out = None if stack.image.ndim == stack.frame_axes else np.zeros(stack.image.shape, self._backend.dtype)
        results, blank = [], []
        for frame in stack:
            if frame.usable is not None and not frame.usable.any():
                blank.append(frame.index)
                result = self._nothing(frame)
            else:
                result = self._restore(frame, out)
            if out is not None:
                stack.arranged(out)[frame.index] = result.x
                result = dataclasses.replace(result, x=stack.arranged(out)[frame.index])
            results.append(result)
        if len(blank) == len(results):
            raise ValueError(
                "image has no usable pixel, as all are NaN, under the mask or of weight 0: "
                "check the data, and that mask is True only where a pixel is to be ignored"
            )
        if blank:
            warn(f"{len(blank)} frames, the first at {blank[0]}, have no usable pixel: they are returned as zeros")
        return results[0] if out is None else _combined(out, results)

    def _restore(self, frame: Frame, whole: NDArray[Any] | None) -> Result:
        settings, model = self._settings, decide(frame, self._noise)
        convolution, f = self._objective(frame, model)
        try:
            f.load(self._backend.operand(model.data), model.background, None, self._back_project)
        except ValueError as error:
            raise ValueError(f"image is too large or too small for {self._backend.dtype}: rescale it") from error

        def finish(x: NDArray[Any]) -> NDArray[Any]:
            x = x[convolution._frame] + model.pedestal
            if model.saturated is not None:  # deep in a saturated core no datum speaks, but it is bright
                level = frame.data - (model.estimates["background"] if frame.background is None else frame.background)
                np.maximum(x, level, out=x, where=model.saturated, casting="same_kind")
            return x

        def show(x: NDArray[Any]) -> NDArray[Any]:
            if whole is None:
                return finish(x)
            picture = whole.copy()
            self._stack.arranged(picture)[frame.index] = finish(x)
            return picture

        rules = self._automatic_rules() if settings.rules is None else settings.rules
        result = drive(f, settings, rules, MAX_ITER if settings.max_iter is None else settings.max_iter, show)
        return dataclasses.replace(result, x=finish(result.x), estimates=model.estimates)

    def _nothing(self, frame: Frame) -> Result:
        x, history = np.zeros(frame.data.shape), {"objective": np.zeros(1), "n_matvec": np.zeros(1)}
        return Result(x, 0, True, STOPPED_BY_RULE, "no usable pixel", 0.0, 0, history, self._settings.method.name, "")

    def _automatic_rules(self) -> tuple[Rule, ...]:
        if self._settings.penalty:  # the penalty regularises, so the minimum is the best picture
            return (RelativeChange(1e-7),)
        return (ProjectedGradient(4 * self._backend.eps),) if self._settings.method._terminates else (BestPicture(),)

    def _objective(self, frame: Frame, model: Model) -> tuple[Convolution, Objective]:
        last = self._last
        fits = last and last[0] is frame.blur and last[1].noise == model.noise
        if not (last and fits and np.array_equal(last[1].weights, model.weights)):
            last = self._last = None  # free the old buffers first
            backend = self._backend
            convolution = blur.convolution(frame.blur.psf, frame.data.shape, self._boundary, backend.eps)
            term = TERMS[model.noise](backend, frame.data.size, model.weights)
            problem = Problem(backend, convolution, term, self._settings.penalty, (0.0, math.inf), _HOLD_BELOW)
            last = self._last = frame.blur, model, convolution, Objective(problem)
        return last[2:]


def _combined(x: NDArray[Any], frames: list[Result]) -> Result:
    """The frame that failed, or else ran longest, speaks for the stack."""
    worst = max(frames, key=lambda result: (not result.success, result.nit))
    totals: dict[str, Any] = {name: sum(getattr(r, name) for r in frames) for name in ("objective", "n_matvec")}
    noise = " and ".join(sorted({result.noise for result in frames} - {""}))
    names = dict.fromkeys(name for result in frames for name in result.estimates)
    means = {name: float(np.mean([r.estimates[name] for r in frames if name in r.estimates])) for name in names}
    return dataclasses.replace(worst, x=x, noise=noise, estimates=means, frames=tuple(frames), **totals)
