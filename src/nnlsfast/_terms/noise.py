"""The noise of an image, and its estimate from the image alone.

A fourth difference along each of two axes cancels blurred light and leaves noise. Its variance is then fitted as a
straight line in the local brightness (Foi et al. 2008). Pixels that are not usable are NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.base import Field
from nnlsfast._backend.cpu.separable import filtered
from nnlsfast._backend.kernel import Real, formula, larger

DIFFERENCE = np.array([1.0, -4, 6, -4, 1]) / math.sqrt(70)  # keeps the variance of white noise
_ROUNDS = 12  # the most that the fit of a line takes; most converge in three
_MIN_WINDOWS = 12  # fewer can underrate the variance tenfold
_QUIETEST = 0.01  # of a typical pixel's variance: the least that a map of read noise leaves to any pixel
NOISELESS = 1e-5  # of the peak: the least noise that is assumed, which is well above float32's rounding
PHOTON_FLOOR = 0.4  # photons, added to data and model so that the variance is never 0; Anscombe (1948) has 3/8
BLOCK = 10  # pixels along each side of the blocks whose means stand for the sky, with a tenth of the noise
SAMPLES = 2**14  # values that a statistic is taken over, which give a variance to about a percent
_MOST_WINDOWS = 4 * SAMPLES  # of the filter, among which the few bright ones must be found
_MEAN = [0.2] * 5  # the taps of a window's plain mean
_LEVELS = 0.01, 0.5, 0.75  # the quantiles of the windows that count as dark, as typical and as bright
_SIGNIFICANT_SLOPE = 3.0  # standard errors: under that, the noise is taken to be constant
_LEAKAGE = 10.0  # times what the PSF passes through the filter, since stars between pixels pass more
_CLIPPING = 4.0  # standard deviations, at which a window's response is cut off, so that no defect decides the line
_CONVERGED = 0.01  # the relative change of a line at which its fit ends
_LEAST_SPREAD = 3.0  # times the least noise, and levels of the data: noise that spreads a value less shows no pile
_PILE = 4.0  # times as many pixels as on each level just below it
_CHANCE_TIES = 3  # further pixels that may share the top value by chance
MAD = 1.4826  # a normal variable's standard deviation over its median deviation


class Noise(NamedTuple):
    """The variance is `(gain * (brightness - origin) + read) / weights`, or `sigma ** 2 / weights` with no gain."""

    sigma: float  # in a typical pixel
    gain: float = 0.0
    origin: Field = 0.0
    read: Field = 0.0  # by how much the variance of each pixel's read noise exceeds a typical pixel's
    weights: Field = 1.0  # 1 in a typical pixel, and 0 in one that is not usable
    weight: float = 1.0  # the user's weight for a typical pixel, which is the unit of the objective
    correlation: float = 1.0  # the power at the frequencies that the PSF passes, over the variance

    def line(self, zero: Any) -> tuple[float, Any, float]:
        """The arguments of `variance_at`, for light that is counted from `zero`."""
        if not self.gain:
            return 0.0, self.sigma**2, 0.0
        base = self.gain * np.subtract(zero, self.origin, dtype=float) + self.read
        return PHOTON_FLOOR * self.gain**2, base, self.gain

    def variance(self, brightness: Any) -> Any:
        """At a weight of 1."""
        return np.maximum(*self.line(brightness)[:2])

    def typical_variance(self, brightness: Any) -> float:
        """The harmonic mean, which is what a weighted fit gets from each pixel."""
        return 1 / float(np.mean(1 / self.variance(brightness)))

    def in_units_of(self, unit: float, zero: Field = 0.0) -> "Noise":
        """The noise of `(data - zero) / unit`."""
        scaled = self._replace(sigma=self.sigma / unit, gain=self.gain / unit, read=self.read / unit / unit)
        return scaled._replace(origin=(self.origin - zero) / unit)

    def mapped(self, function: Callable[[NDArray[Any]], Any]) -> "Noise":
        """With a function applied to each of its maps."""
        return self._replace(**{k: function(v) for k, v in self._asdict().items() if isinstance(v, np.ndarray)})

    def as_constant(self) -> "Noise":
        """Without the shot noise. The weights then hold any map of the read noise."""
        relative = np.maximum(1 + self.read / self.sigma / self.sigma, _QUIETEST)
        weights = self.weights / relative if np.ndim(relative) else self.weights
        return self._replace(gain=0.0, origin=0.0, read=0.0, weights=weights)


@formula
def variance_at(least: Real, base: Real, gain: Real, light: Real) -> Real:
    """`Noise.variance` for kernels."""
    return larger(least, base + gain * light)


def sample_of(values: NDArray[Any]) -> NDArray[Any]:
    """About `SAMPLES` of them. An odd stride does not keep to a few columns of a usual frame."""
    return values.ravel()[:: values.size // SAMPLES | 1]


def plane_axes(shape: Sequence[int], least: int) -> list[int]:
    """The last two axes of a frame that have `least` pixels, counted from the end."""
    return [axis for axis in range(-len(shape), 0) if shape[axis] >= least][-2:]


def block_means(values: NDArray[Any], axes: Sequence[int], side: int) -> NDArray[Any]:
    """Over the usable pixels of each whole block, and NaN if under half are."""
    mean = functools.partial(filtered, taps=[1 / side] * side, axes=axes, spacing=1, stride=side)
    if not np.isnan(means := mean(values)).any():
        return means
    gaps = np.isnan(values)
    total, seen = (mean(np.where(gaps, 0, v)) for v in (values, values.dtype.type(1)))
    return total / np.where(seen >= 0.5, seen, np.nan)


def windows(values: NDArray[Any], *where: Any) -> tuple[Any, Any, Any]:
    """For each window: the filter's squared response, the brightness, and the variance that the filter leaves."""
    square = filtered(values, DIFFERENCE, *where) ** 2
    mean = filtered(values, _MEAN, *where)
    contrast = filtered(values**2, _MEAN, *where) - mean**2 - square / 5 ** len(where[0])
    return square, filtered(values, DIFFERENCE**2, *where), np.maximum(contrast, 0)


class Fitted(NamedTuple):
    """A noise model, the factor on its map of read noise, and a misfit by which models of the same data compare."""

    noise: Noise
    read_factor: float = 0.0
    deviance: float = 0.0


def estimate_noise(
    data: NDArray[Any],
    psf: Any = None,
    spacing: int = 1,
    *,
    gain: float | None = None,
    depth: Any = 1.0,
    read: Any = 0.0,
    subtracted: Any = 0.0,
    significance: float = _SIGNIFICANT_SLOPE,
    smooths_level: bool = False,
) -> Fitted:
    """The variance is `depth` times the sum of a line, whose slope is `gain` if that is known, and a factor on `read`.

    `subtracted` is light that was taken off the data, and has left its shot noise. With a `psf`, the axes before its
    own hold separate patches. Without one, the blur is taken to be slight. A slope of less `significance` is 0.

    Under a map of read noise the quietest windows decide, and the noise of their level biases their variance upwards.
    `smooths_level` prevents that, but changes the deviance.
    """
    psf = functools.reduce(np.multiply.outer, [np.array([1.0, 5, 9, 5, 1])] * data.ndim) if psf is None else psf
    axes = plane_axes(data.shape[-psf.ndim :], 4 * spacing + 1)
    zero, top = (float(extreme.reduce(data, axis=None)) for extreme in (np.fmin, np.fmax))
    if not top > zero:
        return Fitted(Noise(NOISELESS * (max(abs(zero), abs(top)) or 1.0), gain or 0.0))
    unit = top - zero
    data = (data.astype(float) - zero) / unit
    for used in (axes, axes[-1:]) if axes else ():  # scattered gaps spoil all squares, but leave some lines
        where = used, spacing, max(1, round((data.size / _MOST_WINDOWS) ** (1 / len(used))))
        square, level, contrast = windows(data, *where)
        if np.count_nonzero(is_whole := np.isfinite(square)) >= max(math.sqrt(square.size), _MIN_WINDOWS):
            break
    else:  # so few pixels cannot tell the scene from the noise, so all their scatter counts as noise
        sigma = unit * float(np.nanstd(data, ddof=1))
        typical = zero + unit * float(np.nanmean(data))
        return Fitted(Noise(sigma, gain, typical - sigma / gain * sigma) if gain else Noise(sigma))

    def in_windows(values: Any) -> Any:
        return filtered(values, DIFFERENCE**2, *where)[is_whole] if np.ndim(values) else values

    level = filtered(data, _MEAN, *where) if smooths_level else level
    level = level[is_whole] + in_windows(subtracted) / unit
    dark, typical, bright = np.quantile(sample_of(level), _LEVELS).tolist()
    kept = level > bright  # the slope rests on few bright windows, so none of those is left out
    kept[:: level.size // (SAMPLES // 2) | 1] = True
    depth, read = (v[kept] if np.ndim(v) else v for v in (in_windows(depth), in_windows(read)))
    square = square[is_whole][kept] / depth
    leaked = leakage(psf, used, spacing) * contrast[is_whole][kept]
    fit = functools.partial(fit_line, square, np.maximum(level[kept] - dark, 0), leaked, read)
    line = fit(gain and gain / unit)
    overlap = max(1, 2 / where[2]) ** (len(used) / 2)  # windows that share pixels are not independent
    if gain is None and (line.significance < significance * overlap or line.slope < NOISELESS**2):
        line = fit(0.0)
    sigma = unit * max(math.sqrt(line.least + line.slope * (typical - dark)), NOISELESS)
    origin = zero + unit * (dark - max(line.least / line.slope, NOISELESS)) if line.slope else 0.0
    deviance = line.deviance + float(np.sum(np.log(depth)))
    return Fitted(Noise(sigma, unit * line.slope, origin), line.factor * unit * unit, deviance)


def leakage(psf: NDArray[np.float64], axes: Sequence[int], spacing: int) -> float:
    """The most that light adds to the filter's squared response, over the variance within its window."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    reach = round(SAMPLES ** (1 / psf.ndim))
    padded = np.pad(psf, [(4 * spacing * (axis in axes),) * 2 for axis in range(-psf.ndim, 0)])
    core = padded[tuple(slice(max(k - reach, 0), k + reach + 8 * spacing) for k in peak)]
    passed, _, offered = windows(core, axes, spacing, 1)
    return _LEAKAGE * float(passed.sum() / offered.sum())


class Line(NamedTuple):
    """A variance of `least + slope * level + factor * extra`."""

    least: float
    slope: float
    factor: float
    significance: float  # the slope over its standard error
    deviance: float


def fit_line(square: Any, level: Any, leaked: Any, extra: Any, known: float | None) -> Line:
    """By iteratively reweighted least squares. The slope may be `known`, and `extra` may be 0.

    A variance is known to a fixed fraction of itself. Windows into which light has `leaked` count for less.
    """
    least = float(square.mean())
    slope = known or 0.0
    factor, significance = 0.0, 0.0
    for _ in range(_ROUNDS):
        before = least, slope, factor
        variance = slope * level + (least + PHOTON_FLOOR * slope**2 + NOISELESS**2)
        if factor:
            variance = np.maximum(variance + factor * extra, _QUIETEST * variance)
        weights = 1 / np.square(variance + leaked)
        clipped = np.minimum(square, _CLIPPING**2 * variance)
        total = float(weights.sum())
        rest = clipped
        if np.ndim(extra):
            leverage = weights * (extra - _dot(weights, extra) / total)
            factor = max(_dot(leverage, clipped - slope * level) / (_dot(leverage, extra) or 1.0), 0.0)
            rest = clipped - factor * extra
        mean_level, mean = (_dot(weights, values) / total for values in (level, rest))
        leverage = weights * (level - mean_level)
        if known is None and (spread := _dot(leverage, level)) > 0:
            slope = max(min(_dot(leverage, rest) / spread, mean / mean_level), 0.0)
            scatter = leverage * (clipped - variance)
            significance = slope * spread / (math.sqrt(_dot(scatter, scatter)) or 1.0)
        least = max(mean - slope * mean_level, 0.0)
        if np.allclose((least, slope, factor), before, rtol=_CONVERGED, atol=0):
            break
    deviance = float(np.sum(np.log(variance + leaked) + clipped / (variance + leaked)))
    return Line(least, slope, factor, significance, deviance)


def _dot(a: Any, b: Any) -> float:
    """Without BLAS, whose threads do not follow `workers`."""
    return float(np.einsum("i,i", a, b))


def saturation_level(data: NDArray[Any], usable: NDArray[np.bool_] | None, noise: Noise) -> float | None:
    """The top of the detector's range, if pixels pile up there. Noise would have spread them out."""
    values = data if usable is None else data[usable]
    count = np.count_nonzero(values == (top := values.max()))
    spread = math.sqrt(noise.variance(float(top)))
    if count < 2 or spread <= _LEAST_SPREAD * NOISELESS * abs(float(top)) or count > values.size / 2:
        return None
    # Chance ties, as among a few photon counts, have more values just below them.
    just_below = np.count_nonzero(values >= float(top) - spread) - count
    levels = np.unique(sample_of(values)).astype(float)
    steps = spread / np.diff(levels).min(initial=float(top) - levels[0] or spread)
    is_pile = steps >= _LEAST_SPREAD and count > _PILE * just_below / steps + _CHANCE_TIES
    return float(top) if is_pile or (data.dtype.kind in "iu" and top == np.iinfo(data.dtype).max) else None


def looks_poisson(data: NDArray[Any]) -> bool:
    return bool(np.min(data) >= 0) and estimate_noise(data).noise.gain > 0
