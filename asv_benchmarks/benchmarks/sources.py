"""The catalogue of the default call, on simulated star fields, beside photutils if that is installed."""

import importlib.util
import warnings

import numpy as np
import scipy.fft
from skimage.restoration import richardson_lucy

import nnlsfast as nf

from . import star_fields as fields
from .common import QUICK, interleaved, swept, timed
from .default import observed

SEEDS = range(100, 101 if QUICK else 106)
KINDS = {
    "isolated": fields.isolated,
    "pairs": fields.pairs,
    "500 in 200²": lambda seed: fields.scattered(seed, 500, 200),
    "on galaxies": lambda seed: fields.scattered(seed, 60, 200, smooth=fields.galaxies(200, seed)),
}


def photutils_table(field):
    """From its finder and its PSF photometry, which are given the true background and the true noise."""
    from photutils.detection import DAOStarFinder
    from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper

    fine = ImagePSF(fields.moffat(*(np.indices((161, 161)) - 80) / 4), oversampling=4)
    finder, grouper = DAOStarFinder(5 * fields.SKY**0.5, fields.FWHM), SourceGrouper(2 * fields.FWHM)
    photometry = PSFPhotometry(fine, 11, finder=finder, grouper=grouper, aperture_radius=4)
    with warnings.catch_warnings(action="ignore"):
        found = photometry(
            field.image - nf.Convolution(fields.psf(), field.image.shape, boundary="reflect") @ field.smooth,
            error=np.sqrt(field.mean),
        )
    columns = {
        f"{name}{ours}": found[f"{name}_{theirs}"]
        for name in ("x", "y", "flux")
        for ours, theirs in (("", "fit"), ("_error", "err"))
    }
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def has_photutils():
    return bool(importlib.util.find_spec("photutils"))


def robust_scatter(values):
    return float(np.nanmedian(np.abs(values)) / 0.6745)


def figures(kind, width):
    truths = [KINDS[kind](seed) for seed in SEEDS]
    results = [nf.deconvolve(one.image, fields.psf(width)) for one in truths]
    matches = [fields.match(one, result.sources) for one, result in zip(truths, results, strict=True)]
    flux, offset, flux_score, offset_score = (np.concatenate([one[k] for one in matches]) for k in range(4))
    ratios = np.concatenate([one.ratios for one in truths])
    found = {
        "found": np.isfinite(flux).mean(),
        "false": sum(one.false for one in matches) / sum(len(one.sources) for one in results),
        "bias from S/N 30": np.nanmedian(flux[ratios >= 30]),
        "bias from S/N 10": np.nanmedian(flux),
        "flux scatter over its error": robust_scatter(flux_score),
        "position scatter over its error": robust_scatter(offset_score),
        "error of the width": max(abs(width * one.estimates[f"psf_width_{a}"] - 1) for one in results for a in "xy"),
    }
    if has_photutils() and width == 1 and kind in ("isolated", "on galaxies"):
        peers = [fields.match(one, photutils_table(one)) for one in truths]
        for k, (name, ours) in enumerate((("flux", flux), ("position", offset))):
            theirs = np.concatenate([one[k] for one in peers])
            ours, theirs = (robust_scatter((a + 0 * b).T * ratios) for a, b in ((ours, theirs), (theirs, ours)))
            found[f"{name} scatter over photutils'"] = ours / theirs
    return found


class Catalogue:
    """`width` is that of the PSF that is passed, over the true one."""

    FIGURES = ["found", "false", "bias from S/N 30", "bias from S/N 10", "error of the width"]
    FIGURES += [
        f"{name} scatter over {other}" for name in ("flux", "position") for other in ("its error", "photutils'")
    ]
    params, param_names = (swept(KINDS), swept([1.0, 1.1, 0.9]), FIGURES), ("field", "width", "figure")
    timeout = 1800

    def setup_cache(self):
        return {(kind, width): figures(kind, width) for kind in self.params[0] for width in self.params[1]}

    def setup(self, found, kind, width, figure):
        if figure not in found[kind, width]:
            raise NotImplementedError("photutils is not installed, or is not run on this field")

    def track_figure(self, found, kind, width, figure):
        return float(found[kind, width][figure])


class CatalogueCall:
    params, param_names, regress = swept(KINDS), ["field"], True

    def setup(self, kind):
        self.image = KINDS[kind](100).image
        self.time_call(kind)

    def time_call(self, kind):
        nf.deconvolve(self.image, fields.psf())


class Speed:
    params, param_names, timeout = swept(["scikit-image", "photutils"]), ["peer"], 600

    def setup(self, peer):
        if peer == "photutils" and not has_photutils():
            raise NotImplementedError("photutils is not installed")

    def track_times_faster_on_800_stars(self, peer):
        field, psf = fields.scattered(100, *((12, 128) if QUICK else (800, 1024))), fields.psf().astype(np.float32)
        theirs = (
            (lambda: photutils_table(field))
            if peer == "photutils"
            else lambda: richardson_lucy(field.image, psf, clip=False)
        )
        with scipy.fft.set_workers(-1):
            times = interleaved({"ours": timed(lambda: nf.deconvolve(field.image, psf)), "theirs": timed(theirs)}, 5)
        return times["theirs"] / times["ours"]

    track_times_faster_on_800_stars.unit = "ratio"


class WithoutStars:
    params, param_names = swept([200, 1024]), ["side"]

    def track_time_over_sources_none(self, side):
        image, psf, _ = observed("cells", (side, side))
        times = interleaved({s: timed(lambda s=s: nf.deconvolve(image, psf, sources=s)) for s in ("auto", None)}, 9)
        return times["auto"] / times[None]

    track_time_over_sources_none.unit = "ratio"
