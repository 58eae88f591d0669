"""Minimise the data term of a frame's views. Every method ends here, for whole frames, series, views and tiles."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Backend
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, larger
from nnlsfast._deconvolve.likelihood import likelihood
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.optics import convolution
from nnlsfast._deconvolve.picture import picture, trim_sky
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.clean_psf import Refinement
from nnlsfast._operators.matrix import as_operator
from nnlsfast._runtime.patterns import OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun, Run
from nnlsfast._solve.scaling import Levels
from nnlsfast._solve.stopping import Rule
from nnlsfast._sources.admission import Population
from nnlsfast._terms.data import RangeError
from nnlsfast._terms.noise import variance_at
from nnlsfast._terms.penalty import Penalty
from nnlsfast._util import checks as check

Show = Callable[[NDArray[Any]], NDArray[Any]]  # puts a frame's picture in its place, for the callback

_MAX_ITER = 1000
_LEAST_LEFT = 0.1  # of the degrees of freedom, whose count is not exact enough for a fit that uses nearly all
# Of the PSF's light, from lowering its rank. Above the least, few values let the frames of a series share an operator.
_RANK_ERRORS = 0.001, 0.003, 0.01, 0.03


class Shared(NamedTuple):
    """What a method takes from a frame as a whole. All its tiles use what one pilot run found."""

    origin: float = math.inf  # from which photons are counted
    levels: Levels | None = None
    sky_excess: float | None = None
    refinement: Refinement | None = None  # of the PSF, from the point sources
    population: Population | None = None  # of its peaks
    are_points: bool = False  # whether its sources plainly share one size
    rounds: int | None = None  # of the search for them
    psf_error: float = 0.0
    resolved: int = 0  # objects of one size that are too wide for points
    nit: int | None = None  # None to run each tile to its own stop
    failure: str | None = None  # why the pilot did not succeed


UNSHARED = Shared()


class Restoration:
    """The views' data, loaded for a fit. It is valid until `last` is next used.

    With `hold_below`, unknowns that the data hardly see keep their start. With `least_photons` the model is never
    zero, so that counts which read noise has made negative can be fitted.
    """

    def __init__(
        self,
        models: Sequence[Model],
        noise: str,
        settings: ImageSettings,
        last: LastRun,
        *,
        least_photons: float = 0.0,
        hold_below: float | None = None,
        levels: Levels | None = None,
    ) -> None:
        self._models = models
        self._settings = settings
        self.dtype = dtype = settings.precision(models[0].frame.data.dtype)
        frames = [one.frame for one in models]
        eps = float(np.finfo(dtype).eps)
        rank_error = min(map(_rank_error, models)) if settings.is_default else 0.0
        self.blur = blur = convolution(frames, settings.boundary, eps, settings.splits, rank_error)
        term = likelihood(models, noise, dtype, least_photons)
        self.run = run = last.get(
            (noise, dtype, blur.key, hold_below),
            lambda: Run(settings.backend(dtype), blur, noise, (0.0, math.inf), hold_below),
        )
        run.objective.term.takes_negative = least_photons > 0
        # A start that is kept above zero raises a black sky, which the default's smoothing is slow to lower again.
        start: Any = "local mean" if settings.is_default else "flat" if settings.starts_flat else "back-projected"
        penalties = _beyond_the_frame(settings.penalties, blur)
        try:
            run.load(run.backend.operand(term.data), term.background, term.weights, penalties, start, levels)
        except RangeError as error:
            raise ValueError(f"image is too large or too small for {dtype}: rescale it") from error
        self.term = term._replace(data=np.empty(0))  # the run has its own copy
        self._kept = models[0].zero - models[0].background

    @property
    def has_empty_sky(self) -> bool:
        """Whether any part of the result may be zero, where the bound then biases it."""
        return not np.all(self._kept)

    def minimise(self, stop: Rule, options: Mapping[str, Any], show: Show) -> Result:
        """`stop` and `options` apply unless the user gave others. The picture stays on the device until `finish`."""
        settings = self._settings
        complete = dataclasses.replace(
            settings,
            rules=(stop,) if settings.rules is None else settings.rules,
            options={**options, **settings.options},
            max_iter=_MAX_ITER if settings.max_iter is None else settings.max_iter,
        )
        return self.run.minimise(
            complete,
            lambda x: picture(x, self._models[0], self.blur, settings, self.run),
            lambda x: show(self._on_host(x)),
        )

    def trim(self, result: Result, level: float | None, fades: bool) -> float:
        return trim_sky(result.x, cast(Fit, result._fit), level, fades, self.run.backend)

    def finish(self, result: Result, estimates: Mapping[str, float], freedom: float = 0.0) -> Result:
        """`freedom` is the number of degrees of freedom that the fit has used for each pixel."""
        first = self._models[0]
        fit = cast(Fit, result._fit)
        return dataclasses.replace(
            result,
            x=self._on_host(result.x),
            estimates={**first.estimates, **estimates},
            background=np.array(first.background, self.dtype) if np.ndim(first.background) else first.background,
            chi2=chi_square(self._models, fit, freedom, self.run.backend),
            _fit=dataclasses.replace(fit, background=fit.background + self.term.origins, pedestal=self._kept),
        )

    def _on_host(self, x: Vector) -> NDArray[Any]:
        frame = self.run.backend.download(x).reshape(self.blur.frame_shape)
        return np.add(frame, self._kept, out=frame) if np.any(self._kept) else frame


def _rank_error(model: Model) -> float:
    """The greatest that is a smaller share of the brightest pixel than its noise is."""
    top = float(np.fmax.reduce(model.frame.with_nan(), axis=None))
    noise = math.sqrt(np.min(model.noise.variance(top)) / np.max(model.noise.weights))
    light = top - np.min(model.zero)
    return max((error for error in _RANK_ERRORS if error * light < noise), default=_RANK_ERRORS[0])


def chi_square(models: Sequence[Model], fit: Fit, freedom: float, backend: Backend) -> float:
    """The squared residuals, over what noise alone would leave of them after such a fit."""
    first = models[0]
    sums = np.zeros(2)
    for k, model in enumerate(models):
        rows = slice(k * first.frame.data.size, (k + 1) * first.frame.data.size)
        least, base, gain = model.noise.in_units_of(fit.unit).line(first.zero / fit.unit)
        line = least, backend.operand(base), gain
        sums += backend.run(_squares, fit.signal[rows], fit.product[rows], backend.operand(model.noise.weights), *line)
    total, expected = sums.tolist()
    return total / (expected * max(1 - freedom / len(models), _LEAST_LEFT)) if expected else 0.0


@takes(VECTOR, VECTOR, OPERAND, REAL, OPERAND, REAL)
@kernel(sums=2)
def _squares(i: int, signal: Vector, product: Vector, w: Operand, least: Real, base: Operand, gain: Real) -> Any:
    """Pixels that expect under a photon count for less. The signal is NaN where a pixel is ignored."""
    real = type(gain)
    residual = signal[i] - product[i]
    variance = variance_at(least, at(base, i), gain, product[i])
    square = at(w, i) * residual * residual / variance
    share = larger(real(0), at(base, i) + gain * product[i]) / variance
    return (square, share) if square >= 0 else (real(0), real(0))


def _beyond_the_frame(penalties: Sequence[Penalty], blur: Blur) -> list[Penalty]:
    """Extend per-pixel penalty weights, and a penalty's convolution, over the margin of a free boundary."""
    margins = [(part.start, n - part.stop) for part, n in zip(blur.frame, blur.x_shape, strict=True)]

    def padded(weight: NDArray[Any]) -> NDArray[Any]:
        return np.pad(check.broadcast(weight, blur.frame_shape, "weight", "a frame"), margins, "edge")

    def extended(penalty: Any) -> Penalty:
        if (operator := getattr(penalty, "operator", None)) is not None:
            own = as_operator(operator)
            if not (type(own) is Blur and own.x_shape == own.y_shape == blur.frame_shape != blur.x_shape):
                return penalty
            penalty = dataclasses.replace(
                penalty, operator=Blur(own.psf, blur.x_shape, boundary=own.boundary, center=own.center)
            )
        return dataclasses.replace(penalty, weight=padded(penalty.weight)) if np.ndim(penalty.weight) else penalty

    return [extended(one) for one in penalties]
