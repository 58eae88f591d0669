"""Decide what to fit to a frame: which pixels, which noise, which background."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast import _noise
from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.frames import Frame


@dataclass(frozen=True)
class Model:
    noise: str
    data: NDArray[Any]
    background: Field
    weights: Field  # zero where a pixel is ignored
    pedestal: float  # a camera's offset, fitted as background but given back, since the user kept it
    saturated: NDArray[np.bool_] | None
    estimates: dict[str, float]


def decide(frame: Frame, noise: str) -> Model:
    data, usable = frame.data, frame.usable
    found = _noise.estimate(data, usable)
    saturated = _noise.saturated(data, usable, found)
    if saturated is not None:
        usable = ~saturated if usable is None else usable & ~saturated
        found = _noise.estimate(data, usable)
    background = _noise.background(data, usable, found) if frame.background is None else frame.background
    estimates = {
        "sigma": found.sigma,
        **({"gain": found.gain, "offset": found.origin} if found.gain else {}),
        "background": float(np.mean(background)),
        "ignored": 0 if usable is None else data.size - int(np.count_nonzero(usable)),
        "saturated": 0 if saturated is None else int(np.count_nonzero(saturated)),
        "psf_pedestal": frame.blur.pedestal,
    }

    origin = pedestal = 0.0
    if noise == "auto":
        # Weights already say how the variance changes.
        noise = "poisson" if found.gain and not np.ptp(frame.weights) else "gaussian"
        origin = found.origin
    if noise == "poisson":
        # Counts start from the origin. Moving data and background alike, unlike clipping, adds no flux.
        darkest = data.min() if usable is None else data[usable].min()
        origin = min(origin, float(darkest))
        if isinstance(background, np.ndarray):
            origin = min(origin, float(background.min()))
        else:
            pedestal = max(origin - background, 0.0)
        background = np.maximum(background - origin, 0.0) if np.ndim(background) else max(background - origin, 0.0)
        data = data - np.float64(origin) if origin else data
    weights = frame.weights if usable is None else usable * np.asarray(frame.weights, np.float64)
    return Model(noise, data, background, weights, pedestal, saturated, estimates)
