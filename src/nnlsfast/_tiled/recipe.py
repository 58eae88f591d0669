"""What all tiles of a frame follow: its plan, and what a pilot run found."""

import dataclasses
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnlsfast._constants import MIN_STARS
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import Model, build_model
from nnlsfast._deconvolve.restore import UNSHARED, Shared, restore
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._deconvolve.sources import find, restore_scene
from nnlsfast._plan import Plan
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._solve.scaling import Levels
from nnlsfast._stored import stores


@dataclass(frozen=True)
class Recipe:
    """`docs/tiled.md` specifies its JSON."""

    plan: Plan
    shared: Shared = UNSHARED
    nit: int | None = None  # None to run each tile to its own stop
    failure: str | None = None  # why the pilot did not succeed
    old: dict[str, Any] | None = None  # the entry of an earlier format that it is made from
    psf_error: float = 0.0

    def to_fields(self) -> dict[str, Any]:
        (origin, levels, excess, widths), plan = self.shared, json.loads(self.plan.to_json())
        pilot = {
            "origin": origin if origin < math.inf else None,
            "levels": levels,
            "sky_excess": excess,
            "psf_widths": widths,
            "psf_error": self.psf_error,
            "nit": self.nit,
            "failure": self.failure,
        }
        return {"plan": plan, **pilot}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Recipe":
        shared = Shared(
            math.inf if fields["origin"] is None else fields["origin"],
            fields["levels"] and Levels(*fields["levels"]),
            fields["sky_excess"],
            fields["psf_widths"],
        )
        plan = Plan.from_json(json.dumps(fields["plan"]))
        return cls(plan, shared, fields["nit"], fields["failure"], fields.get("old"), fields["psf_error"])


def run_pilot(pieces: Sequence[Frame], plan: Plan, settings: ImageSettings, least: float) -> Recipe:
    """`pieces` are patches of a frame, or the whole of it. `least` is the lowest of its data and background.

    A penalty gives all tiles one minimum, so the pilot then only finds their start. For the default method it only
    refines the PSF, and leaves that to each tile if it sees too few sources.
    """
    models = [build_model(piece, plan, settings) for piece in pieces]
    model, is_penalised = _mosaic(models) if models[1:] else models[0], settings.penalties and settings.rules is None
    if settings.is_automatic:
        found = find([model], dataclasses.replace(settings, sources="auto") if settings.has_places else settings)
        if not found or len(found.table) < MIN_STARS:
            return Recipe(plan)
        widths = tuple(found.estimates[f"psf_width_{axis}"] for axis in "zyx"[-model.frame.data.ndim :])
        return Recipe(plan, Shared(widths=widths), psf_error=found.estimates["psf_error"])
    settings = dataclasses.replace(settings, rules=(), max_iter=0) if is_penalised else settings
    result, shared = restore([model], settings, LastRun(), shared=Shared(least))
    return Recipe(plan, shared, None if is_penalised else result.nit, None if result.success else result.message)


def _mosaic(models: Sequence[Model]) -> Model:
    """The patches end to end under the mean PSF, with so many ignored pixels between them that none sees another."""
    first = models[0].frame
    margins = [(0, first.psf.values.shape[0] - 1)] + [(0, 0)] * (first.data.ndim - 1)

    def joined(parts: Any, mode: Any) -> Any:
        return np.concatenate([np.pad(np.broadcast_to(part, first.shape), margins, mode) for part in parts])

    data, floor = joined((one.frame.data for one in models), "edge"), joined((one.floor for one in models), "edge")
    frame = Frame.of(
        (), data, first.psf._replace(grid=None), 0.0, joined((one.frame.weights for one in models), "constant")
    )
    floor = floor if np.ptp(floor) else float(floor.flat[0])
    return models[0]._replace(frame=frame, floor=floor, background=floor, saturation=None)


def follow(recipe: Recipe, frame: Frame, settings: ImageSettings, last: LastRun) -> Result:
    if recipe.nit is not None:
        settings = dataclasses.replace(settings, rules=(), max_iter=recipe.nit)
    if recipe.old:
        settings = stores.as_run(settings, recipe.old)
    return restore_scene([build_model(frame, recipe.plan, settings)], settings, last, shared=recipe.shared)
