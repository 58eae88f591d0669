"""Apply a plan to a frame, which gives the usable pixels, their noise, and the zero level of the scene."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.estimate.camera import noise_estimates, noise_of, planned_noise
from nnlsfast._deconvolve.estimate.sky import shortfall, surface
from nnlsfast._deconvolve.frames import Frame
from nnlsfast._plan import Plan
from nnlsfast._terms.noise import Noise, saturation_level

_TRAIL = 1.2  # times its width: a longer saturated region has bled


class Saturation(NamedTuple):
    """The `pixels` that reached the detector's top `level`."""

    level: Field
    pixels: NDArray[np.bool_]


class Model(NamedTuple):
    """The data of one view are `zero`, plus the blurred scene, plus `noise`."""

    frame: Frame
    noise: Noise  # whose weights are 0 where the frame is not usable
    is_weighted: bool  # whether the user's weights differ between pixels
    zero: Field
    background: Field  # the part of the zero level that is not added back to the result
    saturation: Saturation | None
    estimates: dict[str, float]
    trust: Field = 1.0  # a factor on the weights, where the model of a point source may be wrong

    def light(self, dtype: Any = None) -> NDArray[Any]:
        """The data above the zero level, with NaN where they are not usable."""
        data = self.frame.with_nan()
        return np.subtract(data, self.zero, dtype=dtype or data.dtype, casting="unsafe")

    def above_background(self) -> "Model":
        """With the sky as a part of the scene, rather than a bound on it."""
        return self._replace(zero=as_field(self.background + self.frame.steps, self.frame.shape))


def build_model(frame: Frame, plan: Plan) -> Model:
    """The zero level is the background that was given, plus the plan's sky."""
    frame, saturation = _without_saturated(frame, plan)
    noise = noise_of(frame, plan)
    known = zero = _known_background(frame, plan)
    if plan.sky and (plan.background is None) == bool(np.ndim(known)):
        zero = (known if plan.background is None else plan.background) + surface(plan, frame.corner, frame.shape)
        zero = zero - shortfall(frame.with_nan(), zero + frame.steps, noise)
    background = zero if plan.subtracts_sky else np.minimum(zero, known) if np.min(zero - known) < 0 else known
    estimates = {
        **noise_estimates(plan),
        "background": float(np.mean(background)),
        **({"sky": float(np.mean(zero - known)), "sky_range": float(np.ptp(zero - known))} if plan.sky else {}),
        "ignored": 0 if frame.usable is None else frame.usable.size - int(np.count_nonzero(frame.usable)),
        "saturated": int(np.count_nonzero(saturation.pixels)) if saturation else 0,
        "damaged": frame.bad_pixel_count,
        "slices": len(frame.slices),
        "psf_pedestal": frame.psf.pedestal,
    }
    zero, background = (as_field(level, frame.shape) for level in (zero + frame.steps, background))
    return Model(frame, noise, plan.weight is not None, zero, background, saturation, estimates)


def as_field(values: Any, shape: tuple[int, ...]) -> Field:
    return np.broadcast_to(values, shape) if np.ndim(values) else float(values)


def _without_saturated(frame: Frame, plan: Plan) -> tuple[Frame, Saturation | None]:
    level = plan.saturation or saturation_level(frame.data, frame.usable, planned_noise(plan))
    if level is None or not (pixels := _at_the_top(frame, level)).any():
        return frame, None
    usable = ~_with_trail_ends(pixels)
    usable = usable if frame.usable is None else usable & frame.usable
    return dataclasses.replace(frame, usable=usable), Saturation(level, pixels)


def _at_the_top(frame: Frame, level: float) -> NDArray[np.bool_]:
    """A region that is wholly bad or masked, as a hot pixel is, holds no light that the result must keep."""
    pixels = frame.data == level
    if frame.usable is None or not pixels.any():
        return pixels
    regions = scipy.ndimage.label(pixels)[0]
    return np.isin(regions, regions[pixels & frame.usable])


def _with_trail_ends(pixels: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """A full well of a CCD bleeds along its column, and the pixel at each end of that trail is partly filled."""
    if pixels.ndim < 2:
        return pixels
    regions = scipy.ndimage.label(pixels)[0]
    grown = pixels.copy()
    for number, box in enumerate(scipy.ndimage.find_objects(regions), 1):
        height, width = (part.stop - part.start for part in box[-2:])
        if max(height, width) > _TRAIL * min(height, width) + 1:
            around = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
            grown[around] |= scipy.ndimage.maximum_filter1d(regions[around] == number, 3, -2 if height > width else -1)
    return pixels if grown.all() else grown


def _known_background(frame: Frame, plan: Plan) -> Field:
    """The one that the call gives, or else the one that the plan was made with."""
    if isinstance(frame.background, np.ndarray) or frame.background:
        return frame.background
    if plan.background is None:
        raise ValueError("plan was made with a background array, which a plan does not store: pass background too")
    return plan.background


def mosaic(models: Sequence[Model]) -> Model:
    """Patches end to end under the mean PSF, with so many ignored pixels between them that none sees another."""
    first = models[0]
    if len(models) == 1:
        return first
    margins = [(0, first.frame.psf.values.shape[0] - 1)] + [(0, 0)] * (first.frame.data.ndim - 1)

    def joined(parts: Any, mode: Any = "edge") -> Any:
        whole = np.concatenate([np.pad(np.broadcast_to(part, first.frame.shape), margins, mode) for part in parts])
        return whole if mode != "edge" or np.any(whole != whole.flat[0]) else float(whole.flat[0])

    data = np.concatenate([np.pad(one.frame.data, margins, "edge") for one in models])
    weights = joined((one.noise.weights for one in models), "constant")
    noise = first.noise._replace(
        origin=joined(one.noise.origin for one in models), read=joined(one.noise.read for one in models)
    )
    frame = Frame.of((), data, first.frame.psf._replace(grid=None), 0.0, weights, None)
    zero = joined(one.zero for one in models)
    return first._replace(
        frame=frame, noise=noise._replace(weights=weights), zero=zero, background=zero, saturation=None
    )
