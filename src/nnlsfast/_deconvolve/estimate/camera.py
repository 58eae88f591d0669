"""Measure the noise of a camera for a plan, and turn a plan back into the noise of a frame."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from nnlsfast._deconvolve.estimate.noise import noise_map, spacing_for
from nnlsfast._deconvolve.frames import Frame, is_array
from nnlsfast._plan import Plan
from nnlsfast._terms.noise import Noise, estimate_noise, sample_of, saturation_level
from nnlsfast._util import checks as check
from nnlsfast._util.naming import option
from nnlsfast._util.warn import warn

_CLEARLY_BETTER = 10.0  # in deviance: by this much the data must prefer to read weights as a map of read noise
_SHOT_NOISE_SHARE = 0.5  # of the shot noise: weights that rise by more with the light include it
_UNEVEN = 2.0  # the ratio of variances between a map's quartiles, from which its direction can be checked


class Camera(NamedTuple):
    """The camera's values that the user gave. None means that a value is measured, or that the frames have a map."""

    electrons_per_count: float | None
    read_noise: float | None

    @classmethod
    def checked(cls, *, electrons_per_count: Any, read_noise: Any = None, **_: Any) -> "Camera":
        if electrons_per_count is not None:
            electrons_per_count = check.number(electrons_per_count, "electrons_per_count")
        is_number = not (read_noise is None or is_array(read_noise))
        return cls(electrons_per_count, check.number(read_noise, "read_noise", closed=True) if is_number else None)


def measure_noise(patches: Frame, is_first: Any, ratio: float, shape: tuple[int, ...], camera: Camera) -> Plan:
    """A plan without a sky, for noise whose `correlation` is that `ratio`.

    The `patches` lie along a first axis, and `is_first` marks each pixel in only one.
    """
    usable = ~np.isnan(patches.with_nan())
    is_weighted = np.ndim(patches.weights) and bool(np.ptp(np.asarray(patches.weights, float)[usable]))
    known = Plan(
        1.0,
        correlation=ratio,
        weight=float(np.median(np.asarray(patches.weights, float)[usable])) if is_weighted else None,
        background=None if isinstance(patches.background, np.ndarray) else float(patches.background or 0.0),
        background_is_offset=_is_pixel_pattern(patches.background),
    )
    spacing = spacing_for(ratio, shape)
    plan = _fitted(patches, known, spacing)
    if (saturation := saturation_level(patches.data, usable & is_first, planned_noise(plan))) is not None:
        patches = _without(patches, patches.data == saturation)
        plan = _fitted(patches, known := dataclasses.replace(known, saturation=saturation), spacing)
    local = noise_map(patches, noise_of(patches, plan))
    if np.ndim(local) and 2 * np.count_nonzero(local > 1) < local.size:  # or it would pass for shot noise
        plan = _fitted(patches := _without(patches, local > 1), known, spacing)
    if spacing > 1 and not plan.electrons_per_count and (fine := _fitted(patches, known, 1)).electrons_per_count:
        # Less light leaks through the finest filter, so it may show the line's shape where a wider one cannot.
        electrons = fine.electrons_per_count * (fine.sigma / plan.sigma) ** 2
        plan = dataclasses.replace(plan, electrons_per_count=electrons, offset=fine.offset)
    if camera.electrons_per_count:
        gain = 1 / camera.electrons_per_count
        has_shot_noise = bool(is_weighted and _grows_with_light(patches, plan, gain))
        known = dataclasses.replace(known, weights_have_shot_noise=has_shot_noise)
        plan = _fitted(patches, known, spacing, 0.0 if has_shot_noise else gain)
    if is_weighted:
        _check_weights(patches)
    return in_camera_terms(plan, camera)


def _without(frame: Frame, pixels: Any) -> Frame:
    return dataclasses.replace(frame, usable=~(pixels | np.isnan(frame.with_nan())))


def _is_pixel_pattern(background: Any) -> bool:
    """Whether neighbours differ nearly as much as any two pixels do. Light has passed the optics, so it is smoother."""
    if not np.ndim(background):
        return False
    steps = (np.diff(background.astype(float), axis=axis) for axis in range(1, background.ndim))
    return any(np.square(step).mean() > background.var(dtype=float) for step in steps if step.size)


def _fitted(patches: Frame, known: Plan, spacing: int, gain: float | None = None) -> Plan:
    """With the line's origin as the `offset`. The data decide whether weights give the exposure or the read noise."""
    is_light = isinstance(patches.background, np.ndarray) and not known.background_is_offset
    fit = functools.partial(
        estimate_noise,
        patches.light(),
        patches.psf.values,
        spacing,
        gain=gain,
        subtracted=patches.background if is_light else 0.0,
    )
    depth = _depth(patches, known) if known.weight else 1.0
    if patches.read_noise is not None:
        variances = np.square(patches.read_noise, dtype=float)
        known = dataclasses.replace(known, read_noise=math.sqrt(variances.mean()))
        best = fit(depth=depth, read=variances - variances.mean(), smooths_level=True)
    else:
        best = fit(depth=depth)
        if known.weight and not known.weights_have_shot_noise:
            other = fit(read=(read := (depth - 1) / known.weight))
            if other.read_factor and other.deviance < best.deviance - _CLEARLY_BETTER:
                best = fit(read=read, smooths_level=True)
                known = dataclasses.replace(known, weights_are_read_noise=True)
    has_map = patches.read_noise is not None or known.weights_are_read_noise
    return dataclasses.replace(
        known,
        sigma=best.noise.sigma,
        electrons_per_count=1 / best.noise.gain if best.noise.gain else None,
        offset=float(best.noise.origin) + (known.read_noise or 0.0) ** 2 * best.noise.gain,
        read_factor=best.read_factor if has_map else None,
    )


def _depth(frame: Frame, plan: Plan) -> Any:
    """Each pixel's variance over a typical one's, as the weights give it."""
    return (plan.weight or 1.0) / np.where(np.greater(frame.weights, 0), frame.weights, np.nan)


def in_camera_terms(plan: Plan, camera: Camera) -> Plan:
    """The line fixes only `offset - read_noise**2 * gain`. With no read noise given, the background is the offset."""
    noise = planned_noise(plan)
    read_noise = plan.read_noise if camera.read_noise is None else camera.read_noise
    electrons = camera.electrons_per_count or plan.electrons_per_count
    if electrons and noise.gain and read_noise is None:
        read_noise = math.sqrt(max((plan.background or 0.0) - noise.origin, 0.0) * electrons)
    offset = float(noise.origin) + (read_noise or 0.0) ** 2 * noise.gain
    return dataclasses.replace(plan, electrons_per_count=electrons, read_noise=read_noise, offset=offset)


def planned_noise(plan: Plan) -> Noise:
    """Of a typical pixel."""
    if plan.electrons_per_count is None or plan.weights_have_shot_noise:
        return Noise(plan.sigma, correlation=plan.correlation)
    gain = 1 / plan.electrons_per_count
    return Noise(plan.sigma, gain, plan.offset - (plan.read_noise or 0.0) ** 2 * gain, correlation=plan.correlation)


def noise_of(frame: Frame, plan: Plan) -> Noise:
    """The plan's noise, with the frame's maps of the offset, the read noise, the weights and the usable pixels."""
    noise = planned_noise(plan)
    weight = _typical_weight(frame.weights, plan)
    weights = frame.weights
    read: Any = 0.0
    if frame.read_noise is not None:
        factor = noise.gain**2 if plan.read_factor is None else plan.read_factor
        read = factor * (np.square(frame.read_noise, dtype=float) - (plan.read_noise or 0.0) ** 2)
    elif plan.weights_are_read_noise and np.ndim(weights):
        read = (plan.read_factor or 0.0) * np.nan_to_num(_depth(frame, plan) - 1) / weight
        weights = weight
    weights = weights / weight
    if frame.usable is not None:
        weights = frame.usable * (weights if np.ndim(weights) else np.float32(1))
    offsets = frame.pattern if plan.background_is_offset else frame.steps
    noise = noise._replace(origin=noise.origin + offsets, read=read, weights=weights, weight=weight)
    return noise if noise.gain else noise.as_constant()


def _typical_weight(weights: Any, plan: Plan) -> float:
    if not isinstance(weights, np.ndarray):
        return weights
    some = sample_of(weights).astype(float)
    return plan.weight or float(np.median(some[some > 0]) if some.any() else weights.max())


def noise_estimates(plan: Plan) -> dict[str, float]:
    noise = planned_noise(plan)
    line = {"gain": noise.gain, "offset": float(noise.origin)} if noise.gain else {}
    return {"sigma": noise.sigma, **line, "correlation": plan.correlation}


def _grows_with_light(patches: Frame, plan: Plan, gain: float) -> bool:
    """Whether the variance that the weights give rises with the data about as fast as their shot noise."""
    data = patches.with_nan()
    (spread, both), _ = np.cov(data[~np.isnan(data)], _depth(patches, plan)[~np.isnan(data)] * plan.sigma**2)
    return bool(both > _SHOT_NOISE_SHARE * gain * spread)


def _check_weights(patches: Frame) -> None:
    """An rms or variance map is easily taken for a weight map."""
    data = patches.light()
    weights = np.where(np.isnan(data), np.nan, patches.weights)
    low, high = np.nanpercentile(weights, [25, 75])
    if high > math.sqrt(_UNEVEN) * low:
        trusted, doubted = (
            estimate_noise(np.where(at, data, np.nan), patches.psf.values).noise.sigma
            for at in (weights >= high, weights <= low)
        )
        if trusted > math.sqrt(_UNEVEN) * doubted > trusted / (high / low) ** 2 / _UNEVEN:
            remedy = option("1 / rms**2", "it as --rms")
            warn(f"weights is largest where the image is noisiest, like an rms map: pass {remedy}")
