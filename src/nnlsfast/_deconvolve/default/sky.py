"""The result of `sources="only"`, in which a plane takes the place of the smooth light."""

from collections.abc import Sequence

import numpy as np

from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import STOPPED_BY_RULE, Result


def sky_alone(models: Sequence[Model], settings: ImageSettings) -> Result:
    """A plane above the zero level, by weighted least squares."""
    first = models[0]
    dtype = settings.precision(models[0].frame.data.dtype)
    signal = np.array([one.frame.with_nan() for one in models], float) - first.zero
    weights = np.array([np.broadcast_to(one.noise.weights, one.frame.shape) for one in models])
    terms = [1.0, *np.meshgrid(*(np.linspace(-1, 1, n) for n in signal.shape[1:]), indexing="ij", sparse=True)]
    gram = [[np.sum(weights * a * b) for a in terms] for b in terms]
    plane = np.linalg.lstsq(gram, [np.nansum(weights * signal * a) for a in terms])[0]
    sky = np.broadcast_to(sum(k * a for k, a in zip(plane, terms, strict=True)), signal.shape)
    variances = [one.noise.variance(first.zero + own) for one, own in zip(models, sky, strict=True)]
    squares = np.array([w * (y - s) ** 2 / v for w, y, s, v in zip(weights, signal, sky, variances, strict=True)])
    background = np.minimum(first.background, first.zero + sky[0])
    x = (first.zero + sky[0] - background).astype(dtype)
    value = float(np.nansum(squares)) / 2
    fit = Fit(
        signal.shape[not models[1:] :],
        1.0,
        sky.astype(dtype),
        signal.astype(dtype),
        first.zero,
        first.zero - background,
    )
    history = {"objective": np.array([value]), "n_matvec": np.zeros(1)}
    outcome = 0, True, STOPPED_BY_RULE, "the sources and a sky are fitted", value, 0, history
    noise = "poisson" if first.noise.gain else "gaussian"
    chi2 = float(np.nanmean(squares))
    taken = background.astype(dtype) if np.ptp(background) else float(background.flat[0])
    return Result(x, *outcome, settings.method.name, noise, first.estimates, background=taken, chi2=chi2, _fit=fit)
