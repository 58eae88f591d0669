"""Build one data term from the noise models of all views."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._constants import NOISELESS, PHOTON_FLOOR
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._terms.noise import Noise


class Likelihood(NamedTuple):
    """The data term of one or several views, which lie along a first axis if they are several."""

    name: str
    data: NDArray[Any]  # counted from the origins, as is the next
    background: Field
    weights: Field
    origins: Any
    floor: Field  # what the scene is fitted above
    noise: Noise  # of all views together where the scene is 0, at the scales that the PSF passes
    misfit_unit: float  # the misfit that stands for one unit of log-likelihood
    coverage: float  # the sum of the views' weights in a typical pixel


def likelihood(models: Sequence[Model], settings: ImageSettings, dtype: Any, origin: float) -> Likelihood:
    """The data are Poisson counts from an origin, which is `origin` at most.

    Constant noise is the limit of an origin far below the data, and is computed as least squares if all views have it.
    """
    first, is_weighted = models[0], any(one.is_weighted for one in models)
    is_poisson = any(one.noise.gain for one in models) and (settings.is_automatic or not is_weighted)
    name = settings.noise if settings.noise != "auto" else "poisson" if is_poisson else "gaussian"
    floor, lines = first.floor, [Noise(one.noise.sigma) for one in models]
    if name == "poisson":
        lines = [_counting(one, floor, settings) for one in models]
        lines[0] = lines[0]._replace(origin=min(lines[0].origin, origin))
        # A camera's offset is not light. It is modelled as background, and added back to the result.
        floor = np.maximum(floor, lines[0].origin) if np.ndim(floor) else max(float(floor), lines[0].origin)
        if settings.is_automatic:
            lowest = float(np.min(floor))
            lines = [one._replace(origin=min(one.origin, lowest - PHOTON_FLOOR * one.gain)) for one in lines]
    level = float(np.mean(floor))
    variances = [one.correlation * line.variance(level) for one, line in zip(models, lines, strict=True)]
    nats = [one.correlation * (line.gain or line.sigma**2) for one, line in zip(models, lines, strict=True)]
    coverage = first.weight * sum(nats[0] / own for own in nats)
    misfit_unit = nats[0] * first.weight
    noise = Noise(sum(1 / own for own in variances) ** -0.5, misfit_unit / coverage if name == "poisson" else 0.0)

    def joined(parts: list[Any], dtype: Any) -> Any:
        shape = first.frame.data.shape
        if len(parts) > 1:
            return np.array([np.broadcast_to(part, shape) for part in parts], dtype)
        return np.broadcast_to(parts[0], shape) if np.ndim(parts[0]) else float(parts[0])

    with np.errstate(over="ignore", invalid="ignore"):
        pairs = list(zip(models, lines, strict=True))
        data = [np.subtract(one.frame.data, line.origin, dtype=dtype, casting="unsafe") for one, line in pairs]
    factors = (one.weight_factor * (misfit_unit / (own * one.weight)) for one, own in zip(models, nats, strict=True))
    weights = [
        one.frame.weights if np.all(k == 1) else k * one.frame.weights for one, k in zip(models, factors, strict=True)
    ]
    origins = np.reshape([one.origin for one in lines], [-1, *[1] * data[0].ndim]) if lines[1:] else lines[0].origin
    fields = joined([np.subtract(floor, one.origin) for one in lines], dtype), joined(weights, float)
    return Likelihood(
        name, np.stack(data) if data[1:] else data[0], *fields, origins, floor, noise, misfit_unit, coverage
    )


def _counting(model: Model, floor: Field, settings: ImageSettings) -> Noise:
    """A view's noise as that of counts. A named method needs them all to be positive."""
    noise, is_asked = model.noise, settings.noise == "poisson"
    if settings.is_automatic and noise.gain:
        return noise
    least, most = (float(extreme.reduce(model.frame.with_nan(), axis=None)) for extreme in (np.fmin, np.fmax))
    origin = 0.0 if is_asked else noise.origin if noise.gain else least - (most - least + noise.sigma)
    origin = min(origin, least, float(np.min(floor)) if np.ndim(floor) else math.inf)
    typical = max(float(np.nanmean(model.frame.with_nan())) - origin, noise.sigma)
    return Noise(noise.sigma, noise.gain or max(noise.sigma**2 / typical, NOISELESS**2 * typical), origin)
