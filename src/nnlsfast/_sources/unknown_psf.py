"""Pick the stars of an image whose PSF is not known, from the finder's peaks.

A star may be a ring, or have several lobes, so all the light that is joined to a peak counts as one object. The stars
are then the smallest objects of which many share a size.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._sources.criteria import DETECTION
from nnlsfast._sources.finder import Finder, Peaks
from nnlsfast._sources.smoothing import blurred, gaussians
from nnlsfast._sources.stamps import pixels_of
from nnlsfast._sources.view import View

Array = NDArray[Any]

_SCALES = 1.0, 2.0, 4.0, 8.0  # pixels: the sigmas of the Gaussians that stand for the PSF, in turn
_BRIGHT = 25.0  # standard deviations: peaks so high need no wider filter
_FAINT = 0.4  # of that, or of the brightest peaks: fainter objects have uncertain sizes
_SMOOTHING = 0.7  # of the scale, which calms the outlines of objects
_BOXES = 8, 16, 32  # in the scale: how far from its peak an object's outline is sought, in turn
_EVEN_SKY, _UNEVEN_SKY = 0.25, 0.9  # the quantiles of such a box that are its sky
_LOST = 0.05  # of the peaks: if fewer have an outline, the sky is not even
_OUTLINE = 0.08  # of an object's peak
_CORE = 1 / 3  # of its peak: the light above this gives its centre and its size, which neighbours then hardly change
_SPIKE = 1.2  # pixels: the FWHM that hot pixels and cosmic rays do not exceed
_SAME_SIZE = 0.05  # the scatter of the logarithm of stars' sizes
_SIZE_NOISE = 1.5  # over an object's signal-to-noise ratio: twice the error of that logarithm
_VARIES = 0.15  # the most that it differs from that mode
_COMMON = 0.3  # times as frequent as the most frequent size: a smaller size that is so frequent is the stars'
_SPIKE_NOISE = 1.5  # standard deviations, by which noise may have lowered the pixels beside a peak
_LOWEST_OUTLINE = 3.0  # standard deviations of the smoothed image, under which noise would draw it
_TOP_PEAKS = 5  # whose median height judges a scale
_CLIMBS = 5  # steps of the mean shift towards a mode
_SPARE = 10  # times as many peaks as objects are wanted, since most may be lobes or spikes


class Blob(NamedTuple):
    """An object that is whole within the frame and has no missing pixel in its core."""

    place: Array
    covariance: Array  # of a Gaussian with its smoothed core, over three axes
    guess: Array  # of a Gaussian that may stand for it as a first PSF
    height: float
    snr: float  # of that height

    @property
    def size(self) -> float:
        """The logarithm of its mean sigma."""
        axes = np.flatnonzero(np.diag(self.covariance))
        return float(np.linalg.slogdet(self.covariance[np.ix_(axes, axes)])[1]) / 2 / len(axes)

    def has_size(self, size: float, within: float) -> bool:
        """Allowing for its noise."""
        return abs(self.size - size) < within + _SIZE_NOISE / self.snr


def blobs(view_under: Callable[[Array], View], shape: tuple[int, ...], count: int) -> list[Blob]:
    """Up to so many of the brightest. `view_under` gives the image under a Gaussian PSF with some covariance."""
    is_long = np.greater(shape, 1)
    best: tuple[float, View, Peaks] | None = None
    for scale in (one for one in _SCALES if one == _SCALES[0] or _BOXES[0] * one <= min(np.compress(is_long, shape))):
        view = view_under(np.diag(scale**2 * is_long))
        peaks = Finder([view], [view.psf.values], np.flatnonzero(is_long)).peaks(DETECTION)
        peaks = peaks.where(peaks.borders == 0)
        peaks = peaks.take(np.argsort(-peaks.flux / peaks.noise))
        peaks = peaks.take(np.flatnonzero(~_are_spikes(view.data, peaks.places[: _SPARE * count])))
        height = float(np.median((peaks.flux / peaks.noise)[:_TOP_PEAKS])) if len(peaks.flux) else 0.0
        if not best or height > best[0]:
            best = height, view, peaks
        if height > _BRIGHT:
            break
    assert best
    height, view, peaks = best
    places = peaks.places[peaks.flux / peaks.noise > _FAINT * min(height, _BRIGHT)]
    found = list(itertools.islice(_outlined(view, places, _EVEN_SKY), count))
    if len(found) < _LOST * min(len(places), count):  # spots on uneven light stand out only from its brightest parts
        found = max(found, list(itertools.islice(_outlined(view, places, _UNEVEN_SKY), count)), key=len)
    least = _FAINT * min(max((one.snr for one in found), default=0.0), _BRIGHT)
    return [one for one in found if one.snr > least]


def _are_spikes(data: Array, places: Array) -> Array:
    """Whether the brightest pixel at each place is narrower than any optics along an axis of its plane."""
    around = np.array(list(itertools.product((0,), (-1, 0, 1), (-1, 0, 1))))
    block = pixels_of((places[:, None] + around).reshape(-1, 3), data.shape)
    values = np.nan_to_num(data[block]).reshape(-1, len(around))
    pixels = np.rint(places) + around[values.argmax(axis=1)]
    top, base = values.max(axis=1, initial=-np.inf), np.minimum(values.min(axis=1, initial=np.inf), 0)
    is_spike = np.zeros(len(places), bool)
    for step in np.eye(3)[1:][np.greater(data.shape[1:], 1)]:
        beside = sum(np.nan_to_num(data[pixels_of(pixels + k * step, data.shape)]) - base for k in (-1, 1)) / 2
        # A peak that falls linearly to its neighbours has this FWHM. Noise alone can make a faint one so narrow.
        is_spike |= beside + _SPIKE_NOISE < (1 - 1 / _SPIKE) * (top - base)
    return is_spike


def _outlined(view: View, places: Array, sky: float) -> Iterator[Blob]:
    is_gap = np.isnan(view.data)
    sigmas = _SMOOTHING * view.sigmas
    taps = gaussians(sigmas, view.shape)
    smooth = blurred(np.where(is_gap, np.float32(0), view.data), taps, view.threads)
    least = _LOWEST_OUTLINE * math.prod(math.sqrt(np.square(one).sum()) for one in taps)
    is_taken = np.zeros(view.shape, bool)
    for pixel in zip(*pixels_of(places, view.shape), strict=True):
        if is_taken[pixel] or not (found := _outline(smooth, np.array(pixel), view.sigmas, least, sky)):
            continue
        box, light = found
        is_new = not is_taken[box][light > 0].any()
        is_taken[box] |= light > 0
        corner = [part.start for part in box]
        brightest = np.unravel_index(np.nan_to_num(view.data[box] * (light > 0)).argmax(), light.shape)
        is_new &= not _are_spikes(view.data, np.add([brightest], corner, dtype=float))[0]
        if is_new and not is_gap[box][_near(light > _CORE * light.max())].any():
            (place, covariance), (_, whole) = (_moments(light, level, view.sigmas > 0) for level in (_CORE, _OUTLINE))
            # A ring has all its light in its core, so a Gaussian with that core would reach far beyond it.
            guess = covariance * min(np.trace(whole) / np.trace(covariance), 1) - np.diag(sigmas**2)
            yield Blob(place + corner, covariance, guess, light.max(), _LOWEST_OUTLINE * light.max() / least)


def _near(pixels: Array) -> Array:
    """With those that they enclose, since a saturated core is a hole, and with their neighbours."""
    return scipy.ndimage.binary_dilation(scipy.ndimage.binary_fill_holes(pixels.squeeze())).reshape(pixels.shape)


def _outline(
    smooth: Array, pixel: Array, sigmas: Array, least: float, sky: float
) -> tuple[tuple[slice, ...], Array] | None:
    """A box, and in it the light of the object at a pixel, above its sky. None if the frame cuts its core."""
    for side in _BOXES if sky == _EVEN_SKY else _BOXES[:1]:
        reach = np.ceil(side * sigmas).astype(int)
        box = tuple(map(slice, np.maximum(pixel - reach, 0), np.minimum(pixel + reach + 1, smooth.shape)))
        at = tuple(pixel - [part.start for part in box])
        light = smooth[box] - np.quantile(smooth[box][at[0]], sky)
        regions = scipy.ndimage.label(light > max(_OUTLINE * light[at], least))[0]
        # The middle of a ring may lie below its outline.
        near = regions[
            tuple(slice(max(k - n, 0), k + n + 1) for k, n in zip(at, np.ceil(sigmas).astype(int), strict=True))
        ]
        if not (number := regions[at] or near.max()):
            return None
        light *= regions == number
        # The frame may cut an object's outline, but not its core.
        ends = [
            light.take(end, axis).max() - _CORE * light.max() * is_border
            for axis in np.flatnonzero(sigmas)
            for end, is_border in ((0, box[axis].start == 0), (-1, box[axis].stop == smooth.shape[axis]))
        ]
        if max(ends) <= 0:
            return box, light
    return None


def _moments(light: Array, level: float, is_blurred: Array) -> tuple[Array, Array]:
    """The centre of the light above a share of its peak, and the covariance of a Gaussian that matches it there."""
    pixels = np.argwhere(light > level * light.max())
    weights = light[*pixels.T] - level * light.max()
    axes = np.count_nonzero(is_blurred)
    # A pixel's own extent keeps the size of a tiny object from jumping with its place among the pixels.
    moments = np.cov(pixels.T, aweights=weights, ddof=0) + np.diag(is_blurred) / 36
    radii = np.linspace(0, math.sqrt(-2 * math.log(level)), 200)
    unit = np.average(radii**2, weights=(np.exp(-(radii**2) / 2) - level) * radii ** (axes - 1)) / axes
    return np.average(pixels, 0, weights), moments / unit


def star_size(sizes: Array) -> float:
    """The smallest of these logarithms that many share."""
    densities = np.exp(-0.5 * np.square((sizes[:, None] - sizes) / _SAME_SIZE)).sum(axis=1)
    size = float(sizes[densities >= _COMMON * densities.max()].min())
    for _ in range(_CLIMBS):  # up to the mode that it belongs to
        size = float(np.average(sizes, weights=np.exp(-0.5 * np.square((sizes - size) / _SAME_SIZE))))
    # The PSF may vary over the frame, and then that mode is only its sharpest part.
    return float(
        np.quantile(sizes[np.abs(sizes - size) <= max(_VARIES, np.abs(sizes - size).min())], 0.5, method="lower")
    )
