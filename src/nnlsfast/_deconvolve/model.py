"""Apply a plan to a frame, which gives the usable pixels, their noise, and a lower bound on the scene."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from nnlsfast._backend.base import Field
from nnlsfast._constants import OUTLIER, SAMPLES
from nnlsfast._deconvolve.estimate import noise_estimates, planned_noise
from nnlsfast._deconvolve.estimate.noise import noise_map, spacing_for
from nnlsfast._deconvolve.estimate.sky import shortfall, surface
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._plan import Plan
from nnlsfast._terms.noise import Noise, saturation_level


class Model(NamedTuple):
    """The model of one view is the blurred unknowns plus `floor`. `pedestal` is added back to the result."""

    frame: Frame  # whose weights are 0 where it is not usable
    noise: Noise  # of a pixel whose weight is `weight`
    weight: float
    is_weighted: bool
    correlation: float
    floor: Field
    background: Field  # the part of the floor that is subtracted from the result
    saturation: Field | None
    estimates: dict[str, float]
    weight_factor: Field = 1.0  # a factor on the weights, where the model of a source may be wrong

    @property
    def pedestal(self) -> Field:
        return self.floor - self.background


def build_model(frame: Frame, plan: Plan, settings: ImageSettings) -> Model:
    noise, usable, weights = planned_noise(plan), frame.usable, frame.weights
    saturation, saturated = plan.saturation or saturation_level(frame.data, usable, noise), 0
    if saturation is not None and (saturated := int(np.count_nonzero(at_top := frame.data == saturation))):
        frame = dataclasses.replace(frame, usable=(usable := ~at_top if usable is None else usable & ~at_top))
    data, weight = frame.with_nan(), _typical(weights, plan)
    if settings.is_automatic:
        # No read noise takes a pixel farther below the origin than this.
        lowest = float(np.fmin.reduce(data, axis=None)) + (OUTLIER / 2) ** 2 * noise.gain
        noise = noise._replace(origin=min(noise.origin, lowest) if noise.gain else 0.0)
        depth = weight / np.where(weights > 0, weights, np.nan) if isinstance(weights, np.ndarray) else 1.0
        weights = weights / noise_map(data, noise, frame.psf.values, spacing_for(plan.correlation, data.shape), depth)
    loudest = weight / np.min(weights, where=np.greater(weights, 0), initial=math.inf)
    if usable is not None:
        weights = usable * (np.float32(1) if np.ndim(weights) == 0 and weights == 1 else np.float64(1) * weights)

    known = floor = _known_background(frame, plan)
    if plan.sky and (plan.background is None) == bool(np.ndim(known)):
        floor = (known if plan.background is None else plan.background) + surface(plan, frame.corner, data.shape)
        variance = noise.variance(float(np.max(floor))) * plan.correlation * loudest
        floor = floor - shortfall(data, floor, math.sqrt(variance))
    background = floor if plan.subtracts_sky else np.minimum(floor, known) if np.min(floor - known) < 0 else known
    estimates = {
        **noise_estimates(plan),
        "background": float(np.mean(background)),
        **({"sky": float(np.mean(floor - known)), "sky_range": float(np.ptp(floor - known))} if plan.sky else {}),
        "ignored": 0 if usable is None else data.size - int(np.count_nonzero(usable)),
        "saturated": saturated,
        "damaged": frame.bad_pixel_count,
        "slices": len(frame.slices),
        "psf_pedestal": frame.psf.pedestal,
    }
    floor = floor if settings.is_automatic else background
    floor, background = (np.broadcast_to(v, data.shape) if np.ndim(v) else float(v) for v in (floor, background))
    frame, is_weighted = dataclasses.replace(frame, weights=weights), plan.weight is not None
    top = saturation if saturated else None
    return Model(frame, noise, weight, is_weighted, plan.correlation, floor, background, top, estimates)


def _typical(weights: Field, plan: Plan) -> float:
    if not isinstance(weights, np.ndarray):
        return weights
    some = weights.ravel()[:: weights.size // SAMPLES | 1]
    return plan.weight or float(np.median(some[some > 0]) if some.any() else weights.max())


def _known_background(frame: Frame, plan: Plan) -> Field:
    """The one that the call gives, or else the one that the plan was made with."""
    if isinstance(frame.background, np.ndarray) or frame.background:
        return frame.background
    if plan.background is None:
        raise ValueError("plan was made with a background array, which a plan does not store: pass background too")
    return plan.background
