"""What all tiles of a frame follow: its plan, and what a pilot run found."""

import dataclasses
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import mosaic
from nnlsfast._deconvolve.restore import UNSHARED, Shared
from nnlsfast._deconvolve.series import way_of
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._plan import Plan
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun
from nnlsfast._solve.scaling import Levels
from nnlsfast._sources.admission import Population
from nnlsfast._stored import stores

_REFINEMENT = "psf_widths", "psf_change", "psf_steps"


@dataclass(frozen=True)
class Recipe:
    """`docs/tiled.md` specifies its JSON."""

    plan: Plan
    shared: Shared = UNSHARED
    old: dict[str, Any] | None = None  # the entry of an earlier format that it is made from

    def to_fields(self) -> dict[str, Any]:
        pilot = self.shared._asdict()
        own = pilot.pop("refinement")
        pilot |= zip(_REFINEMENT, own.to_lists(len(self.plan.shape) or 3) if own else [None] * 3, strict=True)
        pilot["origin"] = self.shared.origin if self.shared.origin < math.inf else None
        return {"plan": json.loads(self.plan.to_json()), **pilot}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Recipe":
        lists = [fields.get(name) or () for name in _REFINEMENT]
        shared = Shared(**{name: fields[name] for name in Shared._fields if name in fields})._replace(
            origin=math.inf if fields["origin"] is None else fields["origin"],
            levels=fields["levels"] and Levels(*fields["levels"]),
            refinement=Refinement.from_lists(*lists) if lists[0] else None,
            population=Population(*fields["population"]) if fields.get("population") else None,
        )
        return cls(Plan.from_json(json.dumps(fields["plan"])), shared, fields.get("old"))


def run_pilot(pieces: Sequence[Frame], plan: Plan, settings: ImageSettings, least: float) -> Recipe:
    """`pieces` are patches of a frame, or the whole of it. `least` is the lowest of its data and background."""
    way = way_of(settings)
    return Recipe(plan, way.pilot(mosaic([way.model(piece, plan) for piece in pieces]), settings, least))


def follow(recipe: Recipe, frame: Frame, settings: ImageSettings, last: LastRun) -> Result:
    if recipe.shared.nit is not None:
        settings = dataclasses.replace(settings, rules=(), max_iter=recipe.shared.nit)
    if recipe.old:
        settings = stores.as_run(settings, recipe.old)
    way = way_of(settings)
    return way.restore([way.model(frame, recipe.plan)], settings, last, lambda x: x, recipe.shared)
