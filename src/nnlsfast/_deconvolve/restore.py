"""Fit the models of a frame's views. Whole frames, series, views and tiles all end here."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel, larger
from nnlsfast._constants import HAZE_POWER, HOLD_BELOW, PHOTON_FLOOR, STEPS
from nnlsfast._deconvolve.evidence import Evidence
from nnlsfast._deconvolve.likelihood import Likelihood, likelihood
from nnlsfast._deconvolve.model import Model
from nnlsfast._deconvolve.optics import contrast_kept, convolution
from nnlsfast._deconvolve.picture import picture, trim_sky
from nnlsfast._deconvolve.settings import ImageSettings
from nnlsfast._operators.blur import Blur
from nnlsfast._operators.matrix import as_operator
from nnlsfast._solve.fit import Fit
from nnlsfast._solve.result import Result
from nnlsfast._solve.run import LastRun, Run
from nnlsfast._solve.scaling import Levels
from nnlsfast._solve.stopping import ProjectedGradient, RelativeChange, Rule
from nnlsfast._solve.stopping.automatic import LeastError
from nnlsfast._solve.stopping.base import FunctionRule
from nnlsfast._terms.data import RangeError
from nnlsfast._terms.penalty import Penalty
from nnlsfast._util import checks as check

Show = Callable[[NDArray[Any]], NDArray[Any]]  # puts a frame's picture in its place, for the callback

_MAX_ITER = 1000


class Shared(NamedTuple):
    """Global quantities that a method takes from its data. All tiles of a frame use those of one pilot run."""

    origin: float = math.inf
    levels: Levels | None = None
    sky_excess: float | None = None
    widths: tuple[float, ...] | None = None  # the factors on the PSF's, from the point sources


UNSHARED = Shared()


def restore(
    models: Sequence[Model], settings: ImageSettings, last: LastRun, show: Show = lambda x: x, shared: Shared = UNSHARED
) -> tuple[Result, Shared]:
    first, dtype = models[0], settings.precision(models[0].frame.data.dtype)
    blur = convolution([one.frame for one in models], settings.boundary, float(np.finfo(dtype).eps), settings.splits)
    term = likelihood(models, settings, dtype, shared.origin)
    run = _loaded(term, blur, settings, last, dtype, shared.levels)
    term, model = term._replace(data=None), first._replace(floor=term.floor)  # type: ignore[arg-type]

    pedestal = model.pedestal
    evidence, method = Evidence(term.noise, term.misfit_unit, term.coverage, settings.smoothing), settings.method
    complete = dataclasses.replace(
        settings,
        method=dataclasses.replace(method, iterate=evidence) if settings.is_automatic else method,
        rules=(_automatic_stop(settings, dtype, blur.psf),) if settings.rules is None else settings.rules,
        options={**dict(method._image_options), **settings.options},
        max_iter=_MAX_ITER if settings.max_iter is None else settings.max_iter,
    )

    def on_host(x: Vector) -> NDArray[Any]:
        frame = run.backend.download(x).reshape(blur.frame_shape)
        return np.add(frame, pedestal, out=frame) if np.any(pedestal) else frame

    result = run.minimise(complete, lambda x: picture(x, model, blur, settings, run), lambda x: show(on_host(x)))
    fit, excess = cast(Fit, result._fit), shared.sky_excess
    is_early_stop = settings.noise == "auto" and settings.rules is None and not settings.penalties
    if excess or (excess is None and (settings.is_automatic or is_early_stop) and not np.all(pedestal)):
        excess = trim_sky(result.x, fit, excess, settings.is_automatic or bool(settings.penalties), run.backend)
    estimates = {
        **first.estimates,
        "sky_excess": excess or 0.0,
        **({"weight": evidence.weight} if settings.is_automatic else {}),
    }
    chi2 = _chi2(run, fit, models, term)
    fit = dataclasses.replace(fit, background=fit.background + term.origins, pedestal=pedestal)
    background = np.array(first.background, dtype) if np.ndim(first.background) else first.background
    result = dataclasses.replace(
        result, x=on_host(result.x), estimates=estimates, background=background, chi2=chi2, _fit=fit
    )
    return result, Shared(float(np.ravel(term.origins)[0]), run.scaling.levels, excess or 0.0)


def _loaded(term: Likelihood, blur: Blur, settings: ImageSettings, last: LastRun, dtype: Any, levels: Any) -> Run:
    """Return a run that is ready to start. It is valid until `last` is next used."""
    hold_below = None if settings.is_automatic else HOLD_BELOW
    kind = term.name, dtype, blur.key, hold_below
    run = last.get(kind, lambda: Run(settings.backend(dtype), blur, term.name, (0.0, math.inf), hold_below))
    run.objective.term.takes_negative = settings.is_automatic  # read noise can take a pixel below the origin
    penalties, start = _beyond_the_frame(settings.penalties, blur), "flat" if settings.starts_flat else "back-projected"
    try:
        run.load(run.backend.operand(term.data), term.background, term.weights, penalties, cast(Any, start), levels)
    except RangeError as error:
        raise ValueError(f"image is too large or too small for {dtype}: rescale it") from error
    return run


def _automatic_stop(settings: ImageSettings, dtype: Any, psf: NDArray[np.float64]) -> Rule:
    if settings.is_automatic:
        steps = round(STEPS[psf.ndim > 2] / contrast_kept(psf) ** HAZE_POWER)
        return FunctionRule(lambda state: state.nit >= steps and "the default method has taken its steps")
    if settings.penalties:  # the penalty regularises, so the minimum is the best picture
        return RelativeChange(1e-7)
    if settings.method._terminates:
        return ProjectedGradient(4 * float(np.finfo(dtype).eps))
    return LeastError(settings.starts_flat)


@kernel(sums=2)
def _squares(i: int, signal: Vector, product: Vector, w: Operand, least: Real, base: Real, slope: Real) -> Any:
    """The variance is a line in the blurred scene. The signal is NaN where a pixel is ignored."""
    real, residual = type(slope), signal[i] - product[i]
    square = at(w, i) * residual * residual / larger(least, base + slope * product[i])
    return (square if square >= 0 else real(0)), (real(1) if square >= 0 else real(0))


def _chi2(run: Run, fit: Fit, models: Sequence[Model], term: Likelihood) -> float:
    total, count, size = 0.0, 0.0, models[0].frame.data.size
    for k, model in enumerate(models):
        noise, rows = model.noise.in_units_of(fit.unit), slice(k * size, (k + 1) * size)
        weights = run.backend.operand(model.frame.weights, model.weight)
        line = PHOTON_FLOOR * noise.gain**2, float(noise.variance(np.mean(term.floor) / fit.unit)), noise.gain
        own = run.backend.run(_squares, fit.signal[rows], fit.product[rows], weights, *line)
        total, count = total + own[0], count + own[1]
    return total / max(count, 1)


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
