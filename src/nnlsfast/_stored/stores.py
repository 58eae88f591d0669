"""Finish the tiled runs that earlier releases began, in stores of formats 1 to 3."""

import dataclasses
import functools
import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._plan import Plan
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.methods.directions import to_projection
from nnlsfast._solve.methods.protocol import Iterations
from nnlsfast._solve.methods.registry import methods
from nnlsfast._solve.stopping import RelativeChange
from nnlsfast._terms.penalties import Roughness

RecordedStep = Sequence[float]  # the arguments of `to_projection`, and how far along its line to go

RECIPES = "recipes.json"
_NOT_RECORDED = {"smoothing": 1.0, "threshold": 5.0, "keeps_psf": False} | dict.fromkeys(
    ("resolution", "electrons_per_count", "read_noise", "plan", "sources")
)
_TOLERATED_RISE = 9.0  # a step that suits the whole frame may raise one tile's objective, but not this many times


def as_begun(settings: ImageSettings, record: Mapping[str, Any]) -> ImageSettings:
    """What the same call meant when it began the store: SGP was the default in format 1, and with a `stop` in 2."""
    was_sgp = record.get("format") == 1 or (record.get("format") == 2 and settings.rules is not None)
    return (
        dataclasses.replace(settings, method=methods["sgp"], correct_psf=False)
        if was_sgp and settings.is_default
        else settings
    )


def recorded(run: Mapping[str, Any]) -> dict[str, Any]:
    """A run's settings as this release would have recorded them."""
    plan = run.get("plan") and json.loads(Plan.from_json(json.dumps(run["plan"])).to_json())
    return {**_NOT_RECORDED, **run, "plan": plan}


def source_row(row: Sequence[float], length: int) -> Sequence[float]:
    """Format 3 had no `snr` and `size`. The flux was in the middle of a row, and its error last but one."""
    return row if len(row) == length else [*row, row[len(row) // 2] / row[-2], math.nan]


def migrated(old: Mapping[str, Any], shape: Sequence[int], has_array: bool) -> dict[str, Any]:
    """A frame's entry in `RECIPES` in today's format. `has_array` says whether the background is an array."""
    decision, estimates = old["decision"], old["decision"]["estimates"]
    prior = old.get("prior")
    ratio, sky = estimates.get("correlation", 1.0), decision.get("sky", ())  # the first was over the finest noise
    gain = (estimates.get("gain") or (prior["nat"] if prior else 1.0)) * (decision["noise"] == "poisson")
    plan = {
        "schema": 1,
        "sigma": max(
            estimates["sigma"] * math.sqrt(ratio), prior["sigma"] / 2 if prior else math.sqrt(sys.float_info.min)
        ),
        "electrons_per_count": 1 / (gain * ratio) if gain else None,
        "offset": decision["origin"],
        "correlation": min(ratio, 4.0),
        "saturation": decision["saturation"],
        "background": None if has_array else estimates["background"],
        "sky": sky,
        "shape": shape,
        "subtracts_sky": bool(sky) and not decision.get("keeps_sky"),
    }
    pilot = {"origin": decision["origin"] - decision.get("lift", 0.0), "sky_excess": estimates.get("sky_excess", 0.0)}
    pilot |= {"psf_widths": None, "psf_error": 0.0}
    failure = None if old["success"] else old["message"]
    return {"plan": plan, "levels": old["levels"], "nit": old["nit"], "failure": failure, "old": old, **pilot}


def as_run(settings: ImageSettings, old: Mapping[str, Any]) -> ImageSettings:
    """The tiles of format 1 repeat the steps of its pilot, and those of format 2 minimise with the penalty it chose.

    Its points were tied to pixels, so the default method finishes a frame that had them.
    """
    if old.get("steps") is not None:
        method = dataclasses.replace(settings.method, iterate=functools.partial(_repeat, steps=old["steps"]))
        return dataclasses.replace(settings, method=method)
    if not (prior := old.get("prior")) or prior["points"]:
        return settings
    unit = math.sqrt(prior["sigma"] / 3) / 2
    spacing = (prior["depth"], 1.0, 1.0) if prior["depth"] != 1 else None
    terms = prior["weight"] * prior["nat"] / unit, 3 * prior["sigma"], prior["delta"] * unit, prior["mix"]
    penalty = Roughness(*terms, prior["knee"] and prior["knee"] * unit, spacing)
    return dataclasses.replace(settings, method=methods["lbfgs"], penalties=(penalty,), rules=(RelativeChange(1e-5),))


def _repeat(f: Iterate, *_: Any, steps: Sequence[RecordedStep], **__: Any) -> Iterations:
    line = f.line()
    f.evaluate()
    highest = f.value
    yield None
    for alpha, limit, reach, step in steps:
        to_projection(f, line, alpha, limit, reach)
        f.advance(line, line.armijo(_TOLERATED_RISE * highest - f.value, step), limit)
        yield None
