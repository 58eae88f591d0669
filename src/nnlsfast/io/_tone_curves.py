"""The curves by which pictures encode light. A `gamma` is `"sRGB"`, or the power in `stored = light ** gamma`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require

_SAMPLES = np.array([0.1, 0.5], np.float32)  # stored values: a dark one tells sRGB from a power
_LINEAR = 0.01  # the most by which a power may differ from 1 and still be taken for it


def decoded(gamma: Any, stored: NDArray[Any]) -> NDArray[Any]:
    """sRGB's curve is that of IEC 61966-2-1."""
    if gamma != "sRGB":
        return stored ** (1 / gamma)
    return np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)


def encoded(gamma: Any, light: NDArray[Any]) -> NDArray[Any]:
    if gamma != "sRGB":
        return light**gamma
    return np.where(light <= 0.0031308, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)


def gamma_of(profile: bytes) -> float | str | None:
    """The one that comes nearest to an ICC profile's curve for greys, or None if that is linear or there is none."""
    codecs = require("imagecodecs", "files", "a colour profile")
    space = profile[16:20].strip().lower()
    if space not in (b"gray", b"rgb"):
        return None
    greys = _SAMPLES[None] if space == b"gray" else np.repeat(_SAMPLES[None, :, None], 3, axis=2)
    linear = codecs.cms_profile("gray", gamma=1)
    (light,) = codecs.cms_transform(greys, profile, linear, colorspace=space.decode(), outcolorspace="gray")
    power = math.log(_SAMPLES[-1]) / math.log(light[-1])
    if abs(power - 1) < _LINEAR:
        return None
    curves: list[float | str] = [power, "sRGB"]
    return min(curves, key=lambda gamma: float(np.abs(decoded(gamma, _SAMPLES) - light).max()))
