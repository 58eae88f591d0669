"""Stack what the fit leaves of some sources, which is the change that their PSF needs (Anderson and King 2000).

Each pixel of a residual samples that change at its own offset from the source. So enough sources show it on a grid
that is finer than the pixels.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._sources.stamps import boxes
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import MAD

Array = NDArray[Any]

MAX_VALUES = 2**25  # of all the residuals of one stack
_UNDERSAMPLED = 1.0  # pixels: a spline through a PSF with a smaller sigma errs by over a percent between the pixels
_SOURCES_FOR_A_NODE = 4  # the least for which a finer grid is used
_UNLIKE = 0.03  # of their light: how far the sources of a frame differ, so that the brightest does not decide alone
_CURVED = 2 / 3  # of a residual's reach, beyond which a curved sky is fitted
_OUTER = 60  # the percentile of the distance from a source, beyond which its sky is measured
_STRAY = 3.0  # standard deviations, at which a value counts half as much
_ROUNDS = 3
_SKY_SAMPLES = 2048  # the most: far more than a source has, and so few that BLAS starts no threads
_DOMINANT = 3.0  # times a typical source's weight: the most that one has, so that its surroundings cannot decide
_WITNESSES = 3  # the fewest sources that must show a node, if there are so many
# A pixel passes nothing at one cycle for each pixel, so no source shows that on a finer grid. This damps it.
_BELOW_A_CYCLE = np.array([1, -6, 15, 172, 15, -6, 1]) / 192
_GROUPS = 8  # of sources, whose scatter shows the noise that is not white
_CORE = 3.0  # in the PSF's sigma: where its core ends
_NOISE_POWER = 2.0  # times its variance, which the mean square of some neighbouring values of noise seldom reaches
_SIGNIFICANT_POWER = 9.0  # the same, which it never does


class Residual(NamedTuple):
    """Of one source, for a unit of its flux, on a grid that is centred on it."""

    values: Array
    weights: Array  # their inverse variances


class Stacked(NamedTuple):
    """The mean of some residuals, with its noise."""

    values: Array
    variances: Array  # as the weights give them
    errors: Array  # for each of some groups of the sources, its share in the error of the mean


def steps_for(sigmas: Array, count: int) -> tuple[int, ...]:
    """The nodes for each pixel that so many sources can fill."""
    steps = np.where((sigmas > 0) & (sigmas < _UNDERSAMPLED), 2, 1)
    return tuple(steps.tolist()) if count >= _SOURCES_FOR_A_NODE * steps.prod() else (1,) * len(steps)


def residuals(
    view: View, places: Array, fluxes: Array, reach: Array, steps: Sequence[int], is_sky_curved: bool, rivals: Array
) -> Iterable[Residual]:
    """Each extends so many pixels from its source, and is without its sky.

    Pixels that lie nearer to one of the `rivals` are left out: in a regular array, each source would otherwise add the
    residuals of the others to its own.

    A curved sky is a paraboloid, which takes the far wings with it. A flat one is measured in the plane of focus, since
    out of focus a source's light fills the box.
    """
    margin = reach + (reach > 0)
    offsets = np.indices(2 * margin + 1) - margin[:, None, None, None]
    scaled = (offsets / np.maximum(margin, 1)[:, None, None, None])[reach > 0]
    terms = [np.ones(offsets.shape[1:])]
    if is_sky_curved:
        terms += [*scaled, *(a * b for a, b in itertools.combinations_with_replacement(scaled, 2))]
        is_outer = np.linalg.norm(scaled, axis=0) > _CURVED
    else:
        radii = _radii(2 * margin + 1, view.sigmas)
        is_outer = (offsets[0] == 0) & (radii >= np.percentile(radii, _OUTER))
    thinning = math.ceil((np.count_nonzero(is_outer) / _SKY_SAMPLES) ** (1 / max(len(scaled), 1)))
    is_outer &= (offsets % thinning == 0).all(axis=0)
    basis = np.stack(terms)
    apart = _CORE * view.sigmas[1:]
    frames = view.data, view.light, *view.maps()
    # A change is added to the PSF before that is normalised.
    for place, flux in zip(places, fluxes / view.stamps.total, strict=True):
        nearest = np.floor(place + 0.5).astype(int)
        data, light, weights, base = boxes(frames, nearest, margin)
        values = data - light
        if (is_sky := is_outer & ~np.isnan(values)).sum() < len(terms):
            continue
        coefficients, scatter = _robust_fit(basis[:, is_sky], values[is_sky])
        sky = np.einsum("k...,k", basis, coefficients)
        variance = view.variance(np.maximum(sky, 0), base) / np.where(weights > 0, weights, np.nan)
        variance = np.maximum(variance, scatter**2) + view.gain * np.maximum(light, 0) + np.square(_UNLIKE * light)
        weights = np.nan_to_num(flux**2 / variance) * ~np.isnan(values)
        # Across the planes of a stack, a source's light stays near its own axis.
        y, x = (offsets[axis, 0] + nearest[axis] - place[axis] for axis in (1, 2))
        others = (rivals - place)[:, 1:]
        for down, right in others[
            (np.abs(others) <= 2 * margin[1:]).all(axis=1) & (np.abs(others) > apart).any(axis=1)
        ]:
            weights *= 2 * (y * down + x * right) < down**2 + right**2
        sums = np.array([weights * np.nan_to_num(values - sky) / flux, weights], np.float32)
        for axis in np.flatnonzero(reach).tolist():
            sums = _gridded(sums, 1 + axis, place[axis] - nearest[axis], steps[axis])
        yield Residual(sums[0] / np.where(sums[1] > 0, sums[1], 1), sums[1])


def _robust_fit(terms: Array, values: Array) -> tuple[Array, float]:
    """By least squares that give little to outliers, with the scatter of the others."""
    deviations = values - _median(values)
    for _ in range(_ROUNDS):
        scatter = MAD * _median(np.abs(deviations))
        weighted = terms / (1 + np.square(deviations / (_STRAY * scatter or 1.0)))
        gram = weighted @ terms.T + np.finfo(np.float32).eps * np.eye(len(terms))
        coefficients = np.linalg.solve(gram, weighted @ values)
        deviations = values - coefficients @ terms
    return coefficients, scatter


def _median(values: Array) -> float:
    """The upper one, in a fifth of the time that NumPy takes for so few values."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _gridded(values: Array, axis: int, offset: float, step: int) -> Array:
    """Share each pixel between the two nodes beside it. The source lies `offset` from the middle pixel."""
    reach = values.shape[axis] // 2 - 1
    before, fraction = np.divmod(np.arange(-reach * step, reach * step + 1) / step + offset + reach + 1, 1)
    fraction = fraction.astype(np.float32).reshape(-1, *[1] * (values.ndim - 1 - axis))
    first, second = (values.take(before.astype(int) + k, axis) for k in (0, 1))
    return np.maximum(1 - step * fraction, 0) * first + np.maximum(1 - step * (1 - fraction), 0) * second


def stacked(each: Sequence[Residual]) -> Stacked:
    """A weighted mean that starts from the median and gives little to outliers, such as one source's neighbour."""
    values, given = (np.array(one) for one in zip(*each, strict=True))
    typical = given.mean(axis=(1, 2, 3))
    tiny = np.finfo(np.float32).tiny
    shares = np.minimum(_DOMINANT * np.median(typical) / (typical + tiny), 1)[:, None, None, None]
    counts = np.count_nonzero(given, axis=0)
    ranked = np.sort(np.where(given > 0, values, np.inf), axis=0)
    mean = np.where(counts > 0, np.take_along_axis(ranked, np.maximum(counts - 1, 0)[None] // 2, 0)[0], 0)
    for _ in range(_ROUNDS):
        weights = shares * given / (1 + given * np.square((values - mean) / _STRAY))
        total = weights.sum(axis=0, dtype=float) + tiny
        mean = np.einsum("n...,n...", weights, values) / total
    errors = weights / total * (values - mean) * math.sqrt((groups := min(len(each), _GROUPS)) / max(groups - 1, 1))
    # Where few sources reach, their scatter cannot show what is a neighbour's light.
    total[counts < min(len(each), max(_WITNESSES, len(each) / 4))] = tiny
    return Stacked(mean * (total > tiny), 1 / total, np.array([errors[k::groups].sum(axis=0) for k in range(groups)]))


def denoised(mean: Stacked, sigmas: Array, steps: Sequence[int]) -> Array:
    """Its mean over rings, what is smooth in the rest, and the detail, each as far as it stands above its noise.

    The noise of each part is that of the weights or, if that is more, the scatter between the sources. `sigmas` are
    those of the PSF, and `steps` the nodes for each pixel.
    """
    sigmas = sigmas * steps
    radii = _radii(mean.values.shape, sigmas)
    weights = 1 / mean.variances
    focus = len(weights) // 2
    width = sigmas[-2:].max()
    # A profile is linear between the rings, and each node counts for the two rings beside it.
    inner = radii.astype(np.intp)
    fraction = radii % 1
    count = inner.max() + 2
    labels = (inner + count * np.arange(len(weights))[:, None, None]).ravel()

    def gathered(values: Array) -> Array:
        sums = (
            np.bincount(labels + k, (share * values).ravel(), count * len(values))
            for k, share in enumerate((1 - fraction, fraction))
        )
        return np.add(*sums).reshape(-1, count)

    def spread(profile: Array) -> Array:
        return (1 - fraction) * profile[..., inner] + fraction * profile[..., inner + 1]

    totals = gathered(weights) + np.finfo(np.float32).tiny
    rest = np.concatenate([mean.values[None], mean.errors])
    is_shown = weights[focus] > np.finfo(np.float32).tiny
    is_outer = is_shown & (radii >= np.percentile(radii[is_shown | (radii == 0)], _OUTER))
    if is_outer.any():
        # The skies of the single residuals leave a little in their mean.
        rest -= np.median(rest[:, focus, is_outer], axis=1)[:, None, None, None]
    profiles = np.array([gathered(one) for one in weights * rest]) / totals
    found = spread(_shrunk(profiles, 1 / totals, 3, _CORE * width, (focus, 0)))
    rest -= spread(profiles)
    rest *= weights > np.finfo(np.float32).tiny
    widths = sigmas / 2
    centre = tuple(np.array(found.shape) // 2)
    smooth = scipy.ndimage.gaussian_filter(rest, (0, *widths), mode="nearest")
    area = np.prod(np.maximum(2 * math.sqrt(math.pi) * widths, 1))
    found += _shrunk(smooth, mean.variances / area, 2 * np.ceil(widths).astype(int) + 1, _CORE * sigmas, centre)
    found += _shrunk(rest - smooth, mean.variances, 3, _CORE * sigmas, centre)
    for axis in np.flatnonzero(np.greater(steps, 1)).tolist():
        found = scipy.ndimage.convolve1d(found, _BELOW_A_CYCLE, axis, mode="constant")
    return found


def _shrunk(parts: Array, variances: Array, box: Any, core: Any, centre: tuple[int, ...]) -> Array:
    """A Wiener filter of the first of the `parts`, whose errors are the others.

    It keeps only regions that are significant somewhere, and that reach to within `core` of the `centre`.
    """
    scatter = scipy.ndimage.uniform_filter(np.square(parts[1:]).sum(axis=0), box, mode="nearest")
    power = scipy.ndimage.uniform_filter(np.square(parts[0]) / np.maximum(variances, scatter), box, mode="nearest")
    regions = scipy.ndimage.label(scipy.ndimage.maximum_filter(power > _NOISE_POWER, 3))[0]
    reach = np.broadcast_to(np.ceil(core).astype(int), power.ndim)
    near = regions[tuple(slice(max(at - k, 0), at + k + 1) for at, k in zip(centre, reach, strict=True))]
    is_kept = np.isin(regions, np.intersect1d(near, regions[power > _SIGNIFICANT_POWER]))
    return parts[0] * is_kept * (1 - _NOISE_POWER / np.maximum(power, _NOISE_POWER))


def _radii(shape: Any, sigmas: Array) -> Array:
    """The distance from the middle of a plane, in steps of its finer axis and with the PSF made round."""
    lengths = shape[-2:]
    scales = sigmas[-2:].max() / np.where(sigmas[-2:] > 0, sigmas[-2:], np.inf)
    y, x = ((np.arange(n) - n // 2) * scale for n, scale in zip(lengths, scales, strict=True))
    return np.hypot(y[:, None], x)
