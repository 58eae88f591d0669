"""Decide once how a frame is restored, and restore every tile that way.

Equal iteration counts would leave seams, since a method such as SGP adapts its steps to what a tile holds. So a
pilot run records its steps and each tile repeats them, which makes the tiles parts of one run on the whole frame.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import Decision, decide
from nnlsfast._deconvolve.restorer import Restorer
from nnlsfast._methods.directions import to_projection
from nnlsfast._methods.protocol import Iterations
from nnlsfast._methods.steps import armijo
from nnlsfast._objective import Levels, Objective

Step = Sequence[float]  # the three numbers of an arc, and how far along its line to go

_TOLERATED_RISE = 9.0  # a step that suits the whole frame may raise one tile's objective, but not this many times


@dataclass(frozen=True)
class Recipe:
    decision: Decision
    levels: Levels
    nit: int | None  # None to run each tile to the minimum, which a penalty makes the same for all
    steps: Sequence[Step] | None  # None if the method's steps cannot be repeated
    success: bool
    message: str

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Recipe":
        return cls(**{**fields, "decision": Decision(**fields["decision"]), "levels": Levels(*fields["levels"])})


def pilot(restorer: Restorer, frame: Frame, least: float = math.inf) -> Recipe:
    settings, decision = restorer.settings, decide(frame, restorer.noise, least)
    run = restorer.load(frame, decision)
    if settings.penalty and settings.rules is None:
        return Recipe(decision, run.f.problem.levels, None, None, True, "each tile runs to the minimum")
    run.f.trail = []
    trail = run.f.trail
    result = run.drive(settings)
    steps = [(*arc, step) for arc, step in trail if arc][: result.nit]
    repeatable = settings.method._tiles_match and len(steps) == result.nit
    outcome = result.nit, steps if repeatable else None, result.success, result.message
    return Recipe(dataclasses.replace(decision, estimates=dict(result.estimates)), run.f.problem.levels, *outcome)


def follow(recipe: Recipe | None, restorer: Restorer, frame: Frame) -> NDArray[Any]:
    """Without a recipe, the frame decides for itself."""
    settings = restorer.settings
    if recipe is None:
        return restorer.load(frame, decide(frame, restorer.noise)).drive(settings).x
    if recipe.nit is not None:
        settings = dataclasses.replace(settings, rules=(), max_iter=recipe.nit)
    if recipe.steps is not None:
        method = dataclasses.replace(settings.method, _iterate=functools.partial(_repeat, steps=recipe.steps))
        settings = dataclasses.replace(settings, method=method, options={})
    return restorer.load(frame, recipe.decision, recipe.levels).drive(settings).x


def _repeat(f: Objective, steps: Sequence[Step]) -> Iterations:
    line = f.line()
    f.evaluate()
    highest = f.value
    yield None
    for alpha, limit, reach, step in steps:
        to_projection(f, line, alpha, limit, reach)
        f.advance(line, armijo(line, _TOLERATED_RISE * highest - f.value, step), limit)
        yield None
