"""The default call on real images, each judged by a sharper image of the same specimen."""

import csv
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage

import nnlsfast as nf

from .common import QUICK, SHARED, swept

JUDGES = {"sted": 0.3, "sim": 0.5}  # the width of the sharper microscope's PSF, over that of the other
PSFS = {"nominal": 1.0, "a fifth wider": 1.2, "none": None}


class Pair(NamedTuple):
    name: str
    image: np.ndarray
    sharp: np.ndarray
    sigma: float  # of the nominal Gaussian PSF
    judge: str

    def error(self, x):
        """At the judge's resolution, with the scale, haze and offset that fit best, and without the judge's noise."""
        softness, inner = self.sigma / 4, (slice(round(3 * self.sigma), -round(3 * self.sigma)),) * 2
        seen = ndimage.gaussian_filter(x.astype(float), np.hypot(softness, JUDGES[self.judge] * self.sigma))
        haze, wanted = (
            ndimage.gaussian_filter(self.image, 4 * self.sigma),
            ndimage.gaussian_filter(self.sharp, softness),
        )
        terms = np.transpose([one[inner].ravel() for one in (seen, haze, np.ones(x.shape))])
        wanted = wanted[inner].ravel()
        misfit = np.mean(np.square(terms @ np.linalg.lstsq(terms, wanted)[0] - wanted))
        passed = np.square(ndimage.gaussian_filter(np.pad([[1.0]], 20), softness)).sum()
        return float(np.sqrt(misfit - passed * wanted.mean() * (self.judge == "sted")))

    def score(self, width):
        """The error of the default call over the input's, under a PSF that is `width` times the nominal one."""
        result = nf.deconvolve(self.image, width and nf.psf.gaussian(width * self.sigma))
        return self.error(result.x + result.background) / self.error(self.image)


def pairs(folder):
    with (folder / "pairs.csv").open() as table:
        rows = list(csv.DictReader(table))
    for row in rows:
        image, sharp = (tifffile.imread(folder / f"{row['name']}_{k}.tif").astype(float) for k in ("blurred", "sharp"))
        finer = len(sharp) // len(image)
        sharp = ndimage.shift(sharp, [float(row[f"shift_{axis}"]) for axis in "yx"], mode="nearest")
        binned = sharp.reshape(image.shape[0], finer, image.shape[1], finer).sum(axis=(1, 3))
        # The table has the Gaussian that takes the sharp image to the blurred one, on the sharp one's pixels.
        sigma = float(row["sigma"]) / finer / np.sqrt(1 - JUDGES[row["judge"]] ** 2)
        yield Pair(row["name"], image, binned, sigma, row["judge"])


class RealPairs:
    params, param_names = swept(PSFS), ["psf"]

    def setup(self, psf):
        if not (folder := SHARED / "data" / "pairs").exists():
            raise NotImplementedError("the data are missing")
        self.scores = [pair.score(PSFS[psf]) for pair in list(pairs(folder))[: 1 if QUICK else None]]

    def track_error_over_input(self, psf):
        return float(np.exp(np.mean(np.log(self.scores))))

    def track_worst(self, psf):
        return max(self.scores)
