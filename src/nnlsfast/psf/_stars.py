"""Build a PSF from the stars of some images: stack them, fit them and their neighbours with it, and stack again."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators import psf_grid
from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._operators.psf_core import FWHM
from nnlsfast._runtime.machine import available_threads
from nnlsfast._sources import stack, unknown_psf
from nnlsfast._sources.criteria import DETECTION, GOOD_FIT, MIN_STARS
from nnlsfast._sources.field import SourceList, mean_flux
from nnlsfast._sources.refinement import size_scatter
from nnlsfast._sources.search import SOUGHT, Known, Search
from nnlsfast._sources.stamps import radius_for
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import estimate_noise, saturation_level
from nnlsfast._util import checks as check
from nnlsfast._util.windows import in_3d
from nnlsfast.psf._models import Psf

Array = NDArray[Any]

_WINGS, _CONE, _DEPTH = 12.0, 40.0, 16.0  # in the FWHM: the extent of an image's PSF, and of a stack's
_LOOKED_AT = 4  # objects for each source that is asked for
_STARS, _RIVALS = 0.12, 0.25  # how far from the stars' the logarithm of a size may be, to be stacked and to be compared
_NARROWEST = 0.6  # pixels: the least sigma of the first guess
_STACKINGS, _OF_CORES, _BEFORE_NEIGHBOURS = 7, 2, 4  # in all, of the cores alone, and before neighbours are sought
_LEAST_LIGHT = 1e-6  # of the peak
_WIDEST = 0.25  # of the frame: the FWHM in its plane that no point source has
_MARGIN = 3  # pixels, by which the first stacks exceed the window of a fit
_RESEMBLES = 0.1  # the most that the stars' relative widths differ from a Gaussian's, if they resemble one
_ODD = 0.04  # of a source's relative width: the least that is too far from the others'
_VALLEY = 0.5  # in the noise: the depth from which a valley in the planes' levels is not chance
_LEAST_SNR = 40.0  # of all the stacked sources together, which gives the PSF to about a tenth
_SLACK = 6.0  # times those limits, beyond which the neighbours are not worth a search
_MAX_SCATTER, _MAX_MISFIT = 0.055, 0.25  # of their widths, and of their light, for sources that are alike

NO_SOURCES = "image has no isolated, unsaturated point source"
_REMEDY = "use a frame with more stars or beads, or a model such as moffat or widefield"
_UNLIKE = 3.0  # standard errors, by which a source must differ from the others in size to be left out


class Built(NamedTuple):
    """A PSF with three axes, and its sources, each as the number of its image and its centre."""

    psf: Psf
    sources: list[tuple[int, Array]]


class StarImage:
    """An image of stars or beads, above its sky and in units of its noise."""

    def __init__(self, image: Any) -> None:
        data = check.not_empty(check.real_array(image, "image"), "image")
        if data.ndim > 3 or min(data.shape) < 5:
            raise ValueError(f"image has shape {data.shape}: pass one frame, with up to 3 axes of 5 pixels or more")
        usable = np.isfinite(data) & ~np.ma.getmask(image)
        if not usable.any():
            raise ValueError("image has no usable pixel, as all are NaN or masked: check the data")
        noise = estimate_noise(np.where(usable, data, np.nan)).noise
        self._saturated = None
        top = saturation_level(data, usable, noise)
        if top is not None:
            self._saturated = data == top
            usable &= ~self._saturated
        light = np.where(usable, data, np.nan).astype(float)
        sky = np.broadcast_to(_sky(light, noise.sigma), data.shape) if data.ndim == 3 else np.nanmedian(light)
        self.shape = data.shape
        self._light = ((light - sky) / noise.sigma).astype(np.float32)
        self._top = math.nan if top is None else (top - float(np.mean(sky))) / noise.sigma
        self._noise = noise._replace(weights=1.0 if usable.all() else usable).in_units_of(noise.sigma, sky)

    def under(self, psf: Psf) -> View:
        values = psf.reshape(psf.shape[-len(self.shape) :])
        threads = available_threads()
        return View(self._light, self._noise, CleanPsf(values, 0.0), threads, saturated=self._saturated, top=self._top)


def _sky(stack: Array, sigma: float) -> Array:
    """The median of each plane, since a background may bleach; or that of the focus, if haze fills the others."""
    levels = np.ma.median(np.ma.masked_invalid(stack).reshape(len(stack), -1), axis=1).filled(np.nanmedian(stack))
    # Haze raises the level on both sides of the focus, which bleaching cannot do.
    before = np.maximum.accumulate(levels)
    after = np.maximum.accumulate(levels[::-1])[::-1]
    depths = np.minimum(before, after) - levels
    return np.where(depths.max() > _VALLEY * sigma, levels[depths.argmax()], levels)[:, None, None]


def _gaussian(covariance: Array) -> Psf:
    axes = np.flatnonzero(np.diag(covariance))
    reach = np.ceil(4 * np.sqrt(np.diag(covariance))).astype(int)
    offsets = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach)[..., axes]
    values = np.exp(-np.einsum("...a,ab,...b", offsets, np.linalg.inv(covariance[np.ix_(axes, axes)]), offsets) / 2)
    return values / values.sum()


def built(images: Sequence[StarImage], count: int, lengths: tuple[int, ...] | None) -> Built:
    """From up to `count` sources of each image. Without `lengths`, the PSF is as large as its wings could be."""
    blobs = [
        unknown_psf.blobs(lambda c, one=one: one.under(_gaussian(c)), in_3d(one.shape, 1), _LOOKED_AT * count)  # type: ignore[misc]
        for one in images
    ]
    if not (every := [blob for own in blobs for blob in own]):
        raise ValueError(f"{NO_SOURCES}: {_REMEDY}")
    size = unknown_psf.star_size(np.array([blob.size for blob in every]))
    blobs = [[blob for blob in own if blob.has_size(size, _RIVALS)] for own in blobs]
    covariance = np.median([b.guess for own in blobs for b in own if b.has_size(size, _STARS)], 0)
    covariance = _at_least(covariance, _NARROWEST**2)
    limits = np.min([in_3d(one.shape, 1) for one in images], axis=0)
    if (widths := FWHM * np.sqrt(np.diag(covariance))[1:]).max() > _WIDEST * limits[1:].max():
        raise ValueError(f"{NO_SOURCES}, since its smallest object is {widths.max():.0f} pixels wide: {_REMEDY}")
    reach = _reach(covariance, limits, lengths)
    most = max(stack.MAX_VALUES // int(np.prod(2 * reach + 1)) // len(images), 1)
    fields = {
        k: _Stars(image, own, size, _gaussian(covariance), min(count, most))
        for k, (image, own) in enumerate(zip(images, blobs, strict=True))
        if any(blob.has_size(size, _STARS) for blob in own)
    }
    first = next(iter(fields.values())).field.views[0]
    refinement = Refinement(steps=stack.steps_for(first.sigmas, sum(len(one.chosen()) for one in fields.values())))
    sizes = np.median(np.concatenate([one.sizes() for one in fields.values()]), axis=0)
    if reach[0] and (np.abs(sizes) < _RESEMBLES).all():
        # Each of a volume's many voxels is noisy, so a closer first guess leaves less to be told from that noise.
        refinement = refinement._replace(widths=tuple((1 + sizes).tolist()))
        for one in fields.values():
            one.refit(refinement)
    for number in range(_STACKINGS):
        # Until the cores are right, the residuals of other stars would spoil the sky of the wings.
        near = np.minimum(reach, radius_for(first.sigmas) + _MARGIN) if number < _OF_CORES else reach
        each = [residual for one in fields.values() for residual in one.residuals(near, refinement.steps)]
        if not each:
            raise ValueError(f"{NO_SOURCES}: {_REMEDY}")
        mean = stack.stacked(each)
        known = 0.0 if refinement.change is None else psf_grid.padded(refinement.change, mean.values.shape)
        change = stack.denoised(mean._replace(values=mean.values + known), first.sigmas, refinement.steps)
        refinement = refinement._replace(change=change)
        for one in fields.values():
            one.refit(refinement)
        if number == _BEFORE_NEIGHBOURS - 1:
            _check(list(fields.values()), is_final=False)
            for one in fields.values():
                one.add_neighbours(reach)
    _check(list(fields.values()), is_final=True)
    psf = first.stamps.psf.values
    # Light that is not joined to the core is a neighbour's.
    parts = scipy.ndimage.label(scipy.ndimage.maximum_filter(psf > _LEAST_LIGHT * psf.max(), 3))[0]
    psf = psf * (parts == parts.flat[(psf * psf_grid.padded(first.psf.values, psf.shape)).argmax()])
    sources = [(k, place) for k, one in fields.items() for place in one.chosen()["place"]]
    return Built(psf.reshape(in_3d(psf.shape, 1)), sources)


def _at_least(covariance: Array, least: float) -> Array:
    is_blurred = np.diag(covariance) != 0
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.maximum(variances, least)) @ directions.T * np.outer(is_blurred, is_blurred)


def _reach(covariance: Array, limits: Array, lengths: tuple[int, ...] | None) -> Array:
    """Of the stack, in pixels. It holds the PSF that is asked for, and enough around it to show the sky."""
    widths = FWHM * np.sqrt(np.diag(covariance))
    extent = np.multiply([_DEPTH, _CONE, _CONE] if widths[0] else _WINGS, widths)
    reach = np.minimum(np.ceil(extent / 2), (limits - 1) // 2).astype(int)
    return reach if lengths is None else np.maximum(reach, np.array(in_3d(lengths, 1)) // 2)


class _Stars:
    """The stars of one image, fitted together with the objects that are nearly as small."""

    def __init__(
        self, image: StarImage, blobs: Sequence[unknown_psf.Blob], size: float, guess: Psf, count: int
    ) -> None:
        self._image = image
        self._count = count
        view = image.under(guess)
        self._is_star = np.array([blob.has_size(size, _STARS) for blob in blobs])
        self.field = SourceList([view], radius_for(view.sigmas), [Refinement()])
        fluxes = np.array([blob.height for blob in blobs]) / guess.max()
        # A Gaussian may not resemble them at all, so they stay at their centroids for the first stack.
        self.field.add(np.array([blob.place for blob in blobs]), fluxes, np.inf, is_given=True, is_pinned=True)
        self.field.settle(SOUGHT)

    def given(self) -> Array:
        return self.field.rows[: len(self._is_star)]

    def chosen(self) -> Array:
        """The rows of the brightest stars, without those whose shape is not the others', as that of a blend."""
        rows = self.given()[self._is_star]
        flux, error = mean_flux(rows)
        deviations = np.abs(rows["size"] - np.median(rows["size"], axis=0)).max(axis=(1, 2, 3))
        limit = _UNLIKE * np.maximum(rows["size_error"].max(axis=(1, 2)), np.median(deviations) / 2) + _ODD
        best = np.argsort(-flux / error)
        return rows[best[((deviations < limit) & (flux > DETECTION * error))[best]][: self._count]]

    def sizes(self) -> Array:
        """The relative excess of each star's width along each of three axes."""
        sizes = np.zeros((len(rows := self.given()[self._is_star]), 3))
        sizes[:, self.field.axes] = np.einsum("naa->na", rows["size"][:, 0])
        return sizes

    def residuals(self, reach: Array, steps: Sequence[int]) -> list[stack.Residual]:
        rows = self.chosen()
        view = self.field.views[0]
        # A stack's cone, or one star's frame, leaves no room to measure a curved sky.
        is_sky_curved = not reach[0] and len(rows) >= MIN_STARS
        return list(
            stack.residuals(view, rows["place"], rows["flux"][:, 0], reach, steps, is_sky_curved, self.given()["place"])
        )

    def refit(self, refinement: Refinement) -> None:
        self.field.rows["is_pinned"] = False
        self.field.refine([refinement])
        self.field.settle(SOUGHT)
        self.field.redraw()

    def add_neighbours(self, reach: Array) -> None:
        """As the default restoration would find them under the PSF so far."""
        field = self.field
        view = self._image.under(field.views[0].stamps.psf.values)
        if not view.sigmas.any():
            raise ValueError(f"{NO_SOURCES}, only single bright pixels: {_REMEDY}")
        search = Search([view], radius_for(view.sigmas), Known(Refinement()))
        stars = scipy.spatial.cKDTree(self.chosen()["place"] / (within := reach + field.radius + 1))
        if search.run(is_wanted=lambda places: stars.query(places / within, p=np.inf)[0] < 1):
            rows = search.field.rows[search.field.admitted(SOUGHT)]
            rows = rows[~field.is_near(rows["place"] + view.centre, field.rows["place"], FWHM)]
            field.add(rows["place"], rows["flux"][:, 0], rows["contrast"])
            field.settle(SOUGHT)
            field.redraw()


def _check(fields: Sequence[_Stars], is_final: bool) -> None:
    """Refuse a PSF that does not fit its sources. Until their neighbours are fitted, they may differ more."""
    chosen = np.concatenate([one.chosen() for one in fields])
    slack = 1 if is_final else _SLACK
    ratios = np.divide(*mean_flux(chosen))
    if (snr := math.sqrt(np.square(ratios).sum())) < _LEAST_SNR:
        raise ValueError(
            f"image's sources are too faint to show the PSF, with a signal-to-noise ratio of {snr:.0f} for all "
            f"{len(chosen)} together, where {_LEAST_SNR:.0f} is needed: add more frames, or expose for longer"
        )
    misfit = np.median(np.sqrt(np.maximum(chosen["chi2"][:, 0] - GOOD_FIT, 0) * chosen["pixels"][:, 0]) / ratios)
    scatter = np.median([size_scatter(one.given()) for one in fields if len(one.given()) >= MIN_STARS] or [0])
    if misfit > slack * _MAX_MISFIT or scatter > slack * _MAX_SCATTER:
        raise ValueError(
            f"image's smallest objects are not alike, so they are not point sources: their widths differ by "
            f"{scatter:.0%}, and their mean misses {misfit:.0%} of each one's light: {_REMEDY}"
        )
