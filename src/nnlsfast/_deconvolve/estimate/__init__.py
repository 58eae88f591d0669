"""Measurements of a frame that precede its fit. Each module measures one thing, and this one builds the plan."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnlsfast._constants import DISTINCT, FLOOR_MARGIN, LIKELY, SKY_MARGIN
from nnlsfast._deconvolve.estimate.bad_pixels import without_bad_pixels
from nnlsfast._deconvolve.estimate.noise import correlation, noise_map, spacing_for
from nnlsfast._deconvolve.estimate.patches import Patch
from nnlsfast._deconvolve.estimate.sky import fit_sky, level_under_haze
from nnlsfast._deconvolve.estimate.slices import with_even_slices
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.settings import Camera
from nnlsfast._plan import Plan
from nnlsfast._terms.noise import Noise, estimate_noise, saturation_level
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn


def inspected(frame: Frame, workers: int | None) -> Frame:
    """Return the frame with its bad pixels masked and its faulty slices corrected."""
    return with_even_slices(without_bad_pixels(frame, workers))


def make_plan(patches: Sequence[Patch], shape: tuple[int, ...], camera: Camera) -> Plan:
    """Measure a plan on patches from frames of that `shape`, whose bad pixels are already masked."""
    frames, psf = [patch.frame for patch in patches], patches[0].frame.psf
    raw, weights = np.array([one.data for one in frames]), np.array([one.weights for one in frames], float)
    data = np.array([one.with_nan() for one in frames], float)
    ratio, usable = correlation(data, psf.values), ~np.isnan(data)
    spacing, is_weighted = spacing_for(ratio, shape), weights.ndim > 1 and bool(np.ptp(weights[usable]))
    weight = float(np.median(weights[usable])) if is_weighted else None
    depth: Any = weight / np.where(usable, weights, np.nan) if weight else 1.0
    noise = estimate_noise(data, psf.values, spacing, depth)
    if (saturation := saturation_level(raw, usable & _is_first(frames), noise)) is not None:
        data[raw == saturation] = np.nan
        noise = estimate_noise(data, psf.values, spacing, depth)
    if np.ndim(local := noise_map(data, noise, psf.values, spacing, depth)):  # or it would pass for shot noise
        data = np.where(local > 1, np.nan, data) if 2 * np.count_nonzero(local > 1) < local.size else data
        noise = estimate_noise(data, psf.values, spacing, depth)
    if spacing > 1 and not noise.gain and (fine := estimate_noise(data, psf.values, 1, depth)).gain:
        # Less light leaks through the finest filter, so it may show the line's shape where a wider one cannot.
        noise = Noise(noise.sigma, fine.gain * (noise.sigma / fine.sigma) ** 2, fine.origin)
    gain = camera.electrons_per_count and 1 / camera.electrons_per_count
    has_shot_noise = bool(gain and is_weighted and _grows_with_light(depth * noise.sigma**2, data, gain))
    if gain:
        noise = estimate_noise(data, psf.values, spacing, depth, 0.0 if has_shot_noise else gain)
    if is_weighted:
        _check_weights(data, depth, psf.values)

    known, is_asked = frames[0].background, frames[0].background is None
    level = None if np.ndim(known) else float(known or 0.0)  # type: ignore[arg-type]
    light = data - (np.array([one.background for one in frames]) if level is None else level)
    sky = fit_sky(light, [one.corner for one in frames], noise.sigma * math.sqrt(ratio))
    plane: tuple[float, ...] = ()
    if is_asked or sky.is_negative:
        plane = sky.lowered(SKY_MARGIN)
    elif len(shape) == 3:
        plane = level_under_haze(light)
    elif sky.is_in_view:
        plane = sky.lowered(FLOOR_MARGIN) if sky.least > LIKELY * sky.scatter else ()
    return Plan(
        **_camera_terms(noise, camera, level or 0.0),
        correlation=ratio,
        weight=weight,
        weights_have_shot_noise=has_shot_noise,
        saturation=saturation,
        background=level,
        sky=plane,
        shape=shape,
        subtracts_sky=is_asked,
        slices=min(frames, key=lambda one: (one.index, one.corner)).slices,
    )


def _is_first(frames: Sequence[Frame]) -> Any:
    """Mark each pixel in only one patch. Patches overlap at a frame's end, and repeats would look like saturation."""
    marks = np.ones((len(frames), *frames[0].shape), bool)
    for (_, earlier), (k, later) in itertools.combinations(enumerate(frames), 2):
        if earlier.index == later.index:
            axes = zip(earlier.corner, later.corner, later.shape, strict=True)
            marks[k][tuple(slice(max(a - b, 0), max(a - b + n, 0)) for a, b, n in axes)] = False
    return marks


def _camera_terms(noise: Noise, camera: Camera, bias: float) -> dict[str, Any]:
    """The line fixes only `offset - read_noise**2 * gain`. If the read noise is unknown, `bias` may be the offset."""
    electrons, read_noise = camera.electrons_per_count or (1 / noise.gain if noise.gain else None), camera.read_noise
    if electrons and noise.gain and read_noise is None:
        read_noise = math.sqrt(max(bias - noise.origin, 0.0) * electrons)
    offset = noise.origin + (read_noise or 0.0) ** 2 * noise.gain
    return {"sigma": noise.sigma, "electrons_per_count": electrons, "read_noise": read_noise, "offset": offset}


def planned_noise(plan: Plan) -> Noise:
    """The inverse of `_camera_terms`."""
    if plan.electrons_per_count is None or plan.weights_have_shot_noise:
        return Noise(plan.sigma)
    gain = 1 / plan.electrons_per_count
    return Noise(plan.sigma, gain, plan.offset - (plan.read_noise or 0.0) ** 2 * gain)


def noise_estimates(plan: Plan) -> dict[str, float]:
    sigma, gain, origin = planned_noise(plan)
    return {"sigma": sigma, **({"gain": gain, "offset": origin} if gain else {}), "correlation": plan.correlation}


def _grows_with_light(variance: Any, data: Any, gain: float) -> bool:
    """Whether a map of the variance rises with the data about as fast as their shot noise."""
    (spread, both), _ = np.cov(data[~np.isnan(data)], variance[~np.isnan(data)])
    return bool(DISTINCT * both > gain * spread)


def _check_weights(data: Any, depth: Any, psf: Any) -> None:
    """An rms or variance map is easily taken for a weight map."""
    low, high = np.nanpercentile(depth, [25, 75])
    if high > math.sqrt(DISTINCT) * low:
        trusted, doubted = (
            estimate_noise(np.where(at, data, np.nan), psf).sigma for at in (depth <= low, depth >= high)
        )
        if trusted > math.sqrt(DISTINCT) * doubted > trusted / (high / low) ** 2 / DISTINCT:
            remedy = option("1 / rms**2", "it as --rms")
            warn(f"weights is largest where the image is noisiest, like an rms map: pass {remedy}")
