"""Decide what to fit to a frame: which pixels, which noise, which background."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _noise
from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.frames import Frame


class Model(NamedTuple):
    data: NDArray[Any]
    background: Field
    weights: Field  # zero where a pixel is ignored
    usable: NDArray[np.bool_] | None
    saturated: NDArray[np.bool_] | None


@dataclass(frozen=True)
class Decision:
    """Only numbers, so that one decision can serve all the tiles of an image."""

    noise: str
    origin: float  # where counts start. Moving data and background alike, unlike clipping, adds no flux
    pedestal: float  # a camera's offset, fitted as background but given back, since the user kept it
    saturation: float | None
    estimates: dict[str, float]

    def background(self, frame: Frame) -> Field:
        return self.estimates["background"] if frame.background is None else frame.background

    def model(self, frame: Frame, dtype: np.dtype[Any]) -> Model:
        data, background, weights, usable = frame.data, self.background(frame), frame.weights, frame.usable
        saturated = None if self.saturation is None else data == self.saturation
        if saturated is not None:
            usable = _without(usable, saturated)
        if usable is not None:
            weights = usable * (np.float32(1) if np.ndim(weights) == 0 and weights == 1 else np.float64(1) * weights)
        if self.noise == "poisson":
            background = np.maximum(np.subtract(background, self.origin, dtype=np.float64), 0.0)
            if self.origin:
                with np.errstate(over="ignore", invalid="ignore"):
                    data = np.subtract(data, self.origin, dtype=dtype, casting="unsafe")
        return Model(data, background if np.ndim(background) else float(background), weights, usable, saturated)


def decide(frame: Frame, noise: str, least: float = math.inf) -> Decision:
    """If the frame is a sample of a larger image, `least` is the lowest of all its data and background."""
    data, usable = frame.data, frame.usable
    found = _noise.estimate(data, usable)
    saturation, saturated = _noise.saturation(data, usable, found), 0
    if saturation is not None:
        saturated = int(np.count_nonzero(at_top := data == saturation))
        usable = _without(usable, at_top)
        found = _noise.estimate(data, usable)
    background = _noise.background(data, usable, found) if frame.background is None else frame.background
    estimates = {
        "sigma": found.sigma,
        **({"gain": found.gain, "offset": found.origin} if found.gain else {}),
        "background": float(np.mean(background)),
        "ignored": 0 if usable is None else data.size - int(np.count_nonzero(usable)),
        "saturated": saturated,
        "psf_pedestal": frame.blur.pedestal,
    }

    origin = pedestal = 0.0
    if noise == "auto":
        # Weights already say how the variance changes.
        noise = "poisson" if found.gain and not np.ptp(frame.weights) else "gaussian"
        origin = found.origin
    if noise == "poisson":
        origin = min(origin, least, float(data.min() if usable is None else data[usable].min()))
        if isinstance(background, np.ndarray):
            origin = min(origin, float(background.min()))
        else:
            pedestal = max(origin - background, 0.0)
    return Decision(noise, origin, pedestal, saturation, estimates)


def _without(usable: NDArray[np.bool_] | None, unwanted: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~unwanted if usable is None else usable & ~unwanted
