"""Restore frames, with one set of plans and buffers for as long as it fits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _checks as check
from nnlsfast._backend.base import Field
from nnlsfast._deconvolve import blur, sky
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import Decision
from nnlsfast._driver import drive
from nnlsfast._objective import Levels, Objective, Problem
from nnlsfast._operators.convolution import Convolution
from nnlsfast._operators.geometry import BOUNDARIES
from nnlsfast._result import Result
from nnlsfast._settings import TERMS, Settings
from nnlsfast._stopping import ProjectedGradient, RelativeChange, Rule
from nnlsfast._stopping.picture import BestPicture

MAX_ITER = 1000
_WORTH_KEEPING = 0.6
# Outside the frame, unknowns that the data barely see would amplify noise without limit.
_HOLD_BELOW = 1e-3
# From a flat start, textbook SGP throws faint pixels to zero, and they are slow to return. Starting from the
# data's local mean and stopping short of zero reaches a better picture in half the iterations.
_SGP_FOR_PICTURES = {"reach": 0.75, "scaling_limit": 1e10}

Present = Callable[[NDArray[Any]], NDArray[Any]]


class Run(NamedTuple):
    """A frame that is loaded, until its restorer loads the next."""

    f: Objective
    finish: Present  # from the unknowns to the picture
    decision: Decision
    frame: Frame
    starts_flat: bool
    guesses_noise: bool

    def drive(self, settings: Settings, show: Present = lambda x: x) -> Result:
        """`show` puts the frame's picture in its place, for the callback."""
        rules = self._automatic_rules(settings) if settings.rules is None else settings.rules
        max_iter = MAX_ITER if settings.max_iter is None else settings.max_iter
        result = drive(self.f, settings, rules, max_iter, self.finish, show)
        thumbnail = result._thumbnail and dataclasses.replace(result._thumbnail, pedestal=self.decision.pedestal)
        is_automatic = self.guesses_noise and settings.rules is None and not settings.penalty
        estimates = {**self.decision.estimates, **self._trim_sky(result.x, is_automatic)}
        return dataclasses.replace(result, estimates=estimates, _thumbnail=thumbnail)

    def _trim_sky(self, x: NDArray[Any], is_automatic: bool) -> dict[str, float]:
        """By the level that a pilot run found, or else by the frame's own."""
        level, background = self.decision.estimates.get("sky_excess", 0.0), self.decision.background(self.frame)
        most = level or (is_automatic and not self.decision.pedestal and sky.noise_below(self.frame, background))
        if not most:
            return {}
        blurred = self.f.blurred().reshape(x.shape)
        if level := level or sky.excess_level(x, blurred, self.frame, background, most):
            sky.trim(x, blurred, level)
        return {"sky_excess": level}

    def _automatic_rules(self, settings: Settings) -> tuple[Rule, ...]:
        if settings.penalty:  # the penalty regularises, so the minimum is the best picture
            return (RelativeChange(1e-7),)
        if settings.method._terminates:
            return (ProjectedGradient(4 * self.f.problem.backend.eps),)
        return (BestPicture(self.starts_flat),)


class _Kept(NamedTuple):
    kind: tuple[Any, ...]
    psf: NDArray[np.float64]
    weights: Field
    convolution: Convolution
    f: Objective


class Restorer:
    def __init__(self, settings: Settings, noise: Any, boundary: Any) -> None:
        self.noise, self.boundary = settings.checked_noise(noise), check.choice(boundary, BOUNDARIES, "boundary")
        self.back_projects = settings.method._back_projects
        if settings.method.name == "sgp":
            settings = dataclasses.replace(settings, options={**_SGP_FOR_PICTURES, **settings.options})
            self.back_projects = True
        self.settings = settings
        self._kept: _Kept | None = None

    def precision(self, data: np.dtype[Any]) -> np.dtype[Any]:
        return self.settings.dtype or np.dtype(np.float64 if data.kind == "f" and data.itemsize >= 8 else np.float32)

    def load(self, frame: Frame, decision: Decision, levels: Levels | None = None) -> Run:
        dtype = self.precision(frame.data.dtype)
        model = decision.model(frame, dtype)
        *_, convolution, f = self._objective(frame, decision.noise, model.weights, dtype)
        backend, saturated = f.problem.backend, model.saturated
        try:
            f.load(backend.operand(model.data), model.background, None, self.back_projects, levels)
        except ValueError as error:
            if str(error).startswith("penalty"):
                raise
            raise ValueError(f"image is too large or too small for {dtype}: rescale it") from error

        def finish(unknowns: Any) -> NDArray[Any]:
            scene = backend.download(unknowns).reshape(convolution.x_shape)
            blurred = None if saturated is None else convolution @ scene
            x = _cropped(scene, convolution._frame)
            if blurred is not None:  # deep in a saturated core no datum speaks, but it must blur to saturation
                level = np.subtract(decision.saturation or 0.0, decision.background(frame)) - decision.pedestal
                np.add(x, np.maximum(level - blurred, 0), out=x, where=saturated, casting="same_kind")
            return np.add(x, decision.pedestal, out=x) if decision.pedestal else x

        fitted = dataclasses.replace(frame, usable=model.usable)
        return Run(f, finish, decision, fitted, not self.back_projects, self.noise == "auto")

    def release(self) -> None:
        self._kept = None

    def _objective(self, frame: Frame, noise: str, weights: Field, dtype: np.dtype[Any]) -> _Kept:
        kept, psf, kind = self._kept, frame.blur.psf, (noise, dtype, frame.data.shape)
        if kept and kept.kind == kind and np.array_equal(kept.psf, psf) and np.array_equal(kept.weights, weights):
            return kept
        del kept
        self.release()  # before the new buffers are made
        backend = self.settings.backend(dtype)
        convolution = blur.convolution(psf, frame.data.shape, self.boundary, backend.eps)
        term = TERMS[noise](backend, frame.data.size, weights)
        problem = Problem(backend, convolution, term, self.settings.penalty, (0.0, math.inf), _HOLD_BELOW)
        self._kept = _Kept(kind, psf, weights, convolution, Objective(problem))
        return self._kept


def _cropped(scene: NDArray[Any], frame: tuple[slice, ...]) -> NDArray[Any]:
    """A contiguous array, in the scene's own memory unless much of that would be wasted."""
    part = scene[frame]
    if part.flags.c_contiguous or part.size < _WORTH_KEEPING * scene.size:
        return np.ascontiguousarray(part)
    out, step = scene.reshape(-1)[: part.size].reshape(part.shape), -(-len(part) // 64)
    for first in range(0, len(part), step):  # slices only move forwards, and NumPy buffers each
        out[first : first + step] = part[first : first + step]
    return out
