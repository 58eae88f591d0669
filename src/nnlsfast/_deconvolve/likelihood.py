"""Build one data term from the models of all views."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._deconvolve.model import Model
from nnlsfast._terms.noise import NOISELESS, Noise


class Likelihood(NamedTuple):
    """The data term of one or several views, which lie along a first axis if they are several."""

    name: str
    data: NDArray[Any]  # counted from the origins
    background: Field  # the zero level, counted from the origins
    weights: Field
    origins: Field
    noise: Noise  # of all views together where the scene is 0, at the scales that the PSF passes
    misfit_unit: float  # the misfit that stands for one unit of log-likelihood
    coverage: float  # the sum of the views' weights in a typical pixel


def likelihood(models: Sequence[Model], name: str, dtype: Any, least_photons: float) -> Likelihood:
    """Photons and read noise together are nearly Poisson counts from an origin (Snyder, Hammoud and White 1993).

    Constant noise is the limit of an origin far below the data. With `name="gaussian"` it is fitted by least squares.
    Where the zero level holds fewer than `least_photons`, those that it lacks are added to the data and the model.
    """
    first = models[0]
    shape = models[0].frame.shape
    noises = [one.noise if name == "poisson" else one.noise.as_constant() for one in models]
    variances = [one.correlation * one.typical_variance(first.zero) for one in noises]
    nats = [one.correlation * (one.gain or one.sigma**2) for one in noises]
    coverage = first.noise.weight * sum(nats[0] / own for own in nats)
    misfit_unit = nats[0] * first.noise.weight
    together = Noise(sum(1 / own for own in variances) ** -0.5, misfit_unit / coverage if name == "poisson" else 0.0)

    def joined(parts: list[Any], dtype: Any) -> Any:
        if len(parts) > 1:
            return np.array([np.broadcast_to(part, shape) for part in parts], dtype)
        return np.broadcast_to(parts[0], shape) if np.ndim(parts[0]) else float(parts[0])

    origins = [_origin(one, first.zero, least_photons) if one.gain else 0.0 for one in noises]
    with np.errstate(over="ignore", invalid="ignore"):
        pairs = zip(models, origins, strict=True)
        data = [np.subtract(one.frame.data, origin, dtype=dtype, casting="unsafe") for one, origin in pairs]
    factors = (one.trust * (misfit_unit / own) for one, own in zip(models, nats, strict=True))
    weights = [one.weights if np.all(k == 1) else k * one.weights for one, k in zip(noises, factors, strict=True)]
    return Likelihood(
        name,
        np.stack(data) if data[1:] else data[0],
        joined([np.subtract(first.zero, origin) for origin in origins], dtype),
        joined(weights, float),
        joined(origins, float),
        together,
        misfit_unit,
        coverage,
    )


def _origin(noise: Noise, zero: Field, least_photons: float) -> Field:
    """A noisier pixel counts from farther down (Huang et al. 2013)."""
    origin = noise.origin - noise.read / noise.gain
    highest = zero - least_photons * noise.gain
    return np.minimum(origin, highest) if np.any(origin > highest) else origin


def as_counts(model: Model, origin: float | None) -> Noise:
    """A view's noise as that of counts which are all positive. They start from `origin`, if the data allow it."""
    noise = model.noise
    data = model.frame.with_nan()
    least, most = (float(extreme.reduce(data, axis=None)) for extreme in (np.fmin, np.fmax))
    if origin is None:
        origin = float(np.min(noise.origin)) if noise.gain else least - (most - least + noise.sigma)
    origin = min(origin, least, float(np.min(model.zero)) if np.ndim(model.zero) else origin)
    typical = max(float(np.nanmean(data)) - origin, noise.sigma)
    gain = noise.gain or max(noise.sigma**2 / typical, NOISELESS**2 * typical)
    return noise._replace(gain=gain, origin=origin, read=noise.read - np.min(noise.read))
