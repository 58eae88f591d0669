"""Measurements of a frame that precede its fit. Each module measures one thing, and this one builds the plan."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnlsfast._deconvolve.estimate.bad_pixels import without_bad_pixels
from nnlsfast._deconvolve.estimate.camera import Camera, measure_noise
from nnlsfast._deconvolve.estimate.negatives import unclipped, unwrapped
from nnlsfast._deconvolve.estimate.noise import correlation
from nnlsfast._deconvolve.estimate.patches import Patch
from nnlsfast._deconvolve.estimate.seams import with_steps
from nnlsfast._deconvolve.estimate.sky import planned_sky
from nnlsfast._deconvolve.estimate.slices import with_even_slices
from nnlsfast._deconvolve.frames import MAPS, Frame
from nnlsfast._plan import Plan
from nnlsfast._util.symmetry import standard_orientation


def inspected(frame: Frame, workers: int | None) -> Frame:
    """Return the frame with its lost negative values, without its bad pixels, and with even slices and regions."""
    frame = unclipped(without_bad_pixels(unwrapped(frame), workers))
    return with_steps(with_even_slices(frame))


def make_plan(patches: Sequence[Patch], shape: tuple[int, ...], camera: Camera) -> Plan:
    """Measure the noise and the sky on patches from frames of that `shape`, which are already inspected."""
    frames = [patch.frame for patch in patches]
    stack = _stacked(frames)
    is_asked = frames[0].background is None
    turned = standard_orientation(stack.light(), len(shape))
    psf = stack.psf._replace(values=turned(stack.psf.values))
    standard = dataclasses.replace(stack, psf=psf, **{name: turned(getattr(stack, name)) for name in MAPS})
    ratio = correlation(turned(np.array([patch.deep.light() for patch in patches])), psf.values)
    plan = measure_noise(standard, turned(_is_first(frames)), ratio, shape, camera)
    light = np.where(stack.data == plan.saturation, np.nan, stack.light().astype(float) - (plan.background or 0.0))
    sky = planned_sky(light, [one.corner for one in frames], plan.sigma * math.sqrt(plan.correlation), is_asked)
    slices = min(frames, key=lambda one: (one.index, one.corner)).slices
    return dataclasses.replace(plan, sky=sky, shape=shape, subtracts_sky=is_asked, slices=slices)


def _stacked(frames: Sequence[Frame]) -> Frame:
    """Along a new first axis."""
    stacked = {}
    for name in MAPS:
        values = [getattr(one, name) for one in frames]
        if any(map(np.ndim, values)):
            stacked[name] = np.array([np.broadcast_to(True if v is None else v, frames[0].shape) for v in values])
    return dataclasses.replace(frames[0], **stacked)  # type: ignore[arg-type]


def _is_first(frames: Sequence[Frame]) -> Any:
    """Mark each pixel in only one patch. Patches overlap, and repeats would look like saturation."""
    marks = np.ones((len(frames), *frames[0].shape), bool)
    for (_, earlier), (k, later) in itertools.combinations(enumerate(frames), 2):
        if earlier.index == later.index:
            axes = zip(earlier.corner, later.corner, later.shape, strict=True)
            marks[k][tuple(slice(max(a - b, 0), max(a - b + n, 0)) for a, b, n in axes)] = False
    return marks
