"""Measure a star field's gain again without its stars. Undersampled ones are so sharp that they pass for noise."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nnlsfast._deconvolve.default import points
from nnlsfast._deconvolve.estimate.camera import Camera, in_camera_terms
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._deconvolve.model import build_model
from nnlsfast._operators.psf_core import core_of
from nnlsfast._plan import Plan
from nnlsfast._sources.criteria import MIN_STARS
from nnlsfast._sources.shot_noise import gain_without
from nnlsfast._util.symmetry import standard_orientation
from nnlsfast.psf._estimate import bounded
from nnlsfast.psf._spectrum import busiest

_UNDERSAMPLED = 1.1  # pixels: the noise's filter passes next to nothing of a PSF with a larger sigma
_PIXELS = 2**14  # which give the gain to a few percent
_LOWER = 0.8  # times the gain so far: a smaller change is within the error of either


def without_stars(pieces: Sequence[Frame], plan: Plan, camera: Camera, workers: int | None) -> Plan:
    """The plan, with a lower gain if the brightest part of these pieces shows them."""
    is_measured = plan.electrons_per_count and not camera.electrons_per_count and plan.read_factor is None
    if not is_measured or core_of(pieces[0].psf.values)[0][-2:].max() > _UNDERSAMPLED:
        return plan
    number, window = busiest([one.light() for one in pieces], bounded(pieces[0].shape, _PIXELS), 1, 1)[0]
    frame = pieces[number].window(window)
    model = build_model(frame, plan)
    if not (found := points.find([model], "auto", workers).found) or len(found.table) < MIN_STARS:
        return plan
    data = model.frame.light()
    weights = np.broadcast_to(model.noise.weights, frame.shape)
    turned = standard_orientation(data, data.ndim)
    gain = gain_without(turned(data), turned(found.light), turned(weights), turned(frame.psf.values), plan.correlation)
    if not 0 < gain < _LOWER * model.noise.gain:
        return plan
    # The sky keeps its variance, since the stars that are too faint to be fitted are as good as noise.
    sky = float(np.nanmedian(data - found.light))
    offset = sky - float(np.mean(model.noise.variance(sky))) / gain
    return in_camera_terms(
        dataclasses.replace(plan, electrons_per_count=1 / gain, offset=offset, read_noise=None), camera
    )
