"""The default call, as a newcomer makes it."""

import functools

import numpy as np
import scipy.fft
import tifffile
from skimage.restoration import richardson_lucy

import nnlsfast as nf
from nnlsfast import problems

from . import real_pairs
from .common import QUICK, SHAPES, SHARED, fft_pair, interleaved, swept, timed, working_shape
from .quality import skimage_errors

PSFS = {
    2: nf.psf.moffat(4, 25),
    3: nf.psf.gaussian((2.5, 1.5, 1.5), (15, 25, 25)) + nf.psf.gaussian((3, 4, 4), (15, 25, 25)),
}


def observed(kind, shape):
    """An image, its PSF and its truth."""
    psf = (PSFS[len(shape)] / PSFS[len(shape)].sum()).astype(np.float32)
    if kind == "stars":
        truth = 2e4 * problems.stars(shape, count=3000 * np.prod(shape) // 2**20) + 50
    else:
        tile = problems.cells([min(n, 256 if len(shape) == 2 else 64) for n in shape])
        truth = 1000 * np.tile(tile, [n // m for n, m in zip(shape, tile.shape, strict=True)]) + 10
    return problems.poisson_noise(nf.Convolution(psf, shape) @ truth).astype(np.float32), psf, truth


class Default:
    """Over scikit-image's default call, 50 iterations of Richardson-Lucy, and over our own early stop."""

    params = (
        swept(["cells 1024²", "stars 1024²", "cells 4096²", "cells 64x256x256", "stars 64x256x256"]),
        ["scikit-image", "sgp"],
    )
    param_names, timeout = ("scene", "other"), 1800

    def setup_cache(self):
        return {scene: self.measure(*scene.split()) for scene in self.params[0]}

    def measure(self, kind, size):
        image, psf, truth = observed(kind, SHAPES[size])

        def error(x):
            return np.linalg.norm(x - truth) / np.linalg.norm(truth)

        calls = {method: lambda m=method: nf.deconvolve(image, psf, method=m) for method in ("auto", "sgp")}
        errors = {method: error(call().x) for method, call in calls.items()}
        with scipy.fft.set_workers(-1):
            errors["scikit-image"] = min(skimage_errors(image, psf, error, 5 if QUICK else 100))
            calls["scikit-image"] = lambda: richardson_lucy(image, psf, clip=False)
            return interleaved({name: timed(call) for name, call in calls.items()}, 3), errors

    def track_time_over(self, found, scene, other):
        return found[scene][0]["auto"] / found[scene][0][other]

    def track_error_over(self, found, scene, other):
        """scikit-image is given its best count up to 100."""
        return found[scene][1]["auto"] / found[scene][1][other]

    track_time_over.unit = track_error_over.unit = "ratio"


@functools.cache
def job(name):
    """The image and the PSF of a job whose speed has a target."""
    if name == "live1":
        if not (folder := SHARED / "data" / "pairs").exists():
            raise NotImplementedError("the data are missing")
        pair = next(one for one in real_pairs.pairs(folder) if one.name == name)
        return pair.image.astype(np.float32), nf.psf.gaussian(pair.sigma).astype(np.float32)
    kind, size = name.rsplit(" ", 1)
    image, psf, truth = observed("stars" if "stars" in kind else "cells", SHAPES.get(size, (24, 64, 64)))
    if kind == "800 stars":
        truth = 2e4 * problems.stars(truth.shape, count=800 * truth.size // 2**20) + 50
    if kind == "oversampled":
        psf = nf.psf.gaussian(6.0).astype(np.float32)
    if kind in ("800 stars", "oversampled", "8 frames"):
        frames = [nf.Convolution(psf, truth.shape) @ truth] * (8 if kind == "8 frames" else 1)
        image = problems.poisson_noise(np.squeeze(frames)).astype(np.float32)
    return image, psf


class DefaultCall:
    JOBS = ["cells 256²", "stars 256²", "oversampled 256²", "8 frames 256²", "cells 1024²", "800 stars 1024²"]
    JOBS += ["stars 1024²", "cells 24x64x64", "stars 24x64x64"]
    JOBS += ["live1"] * (SHARED / "data" / "pairs").exists()
    params, param_names = swept(JOBS), ["job"]
    regress = True

    def setup(self, name):
        self.time_call(name)

    def time_call(self, name):
        nf.deconvolve(*job(name))


class RealScan:
    def setup(self):
        nf.deconvolve(*job("live1"))

    def track_time_over_scikit_image(self):
        image, psf = job("live1")
        calls = {"ours": lambda: nf.deconvolve(image, psf), "theirs": lambda: richardson_lucy(image, psf, clip=False)}
        with scipy.fft.set_workers(-1):
            times = interleaved({name: timed(call) for name, call in calls.items()})
        return times["ours"] / times["theirs"]

    track_time_over_scikit_image.unit = "ratio"


class DefaultIteration:
    params, param_names = swept(["1024²", "64x256x256"]), ["size"]

    def track_fft_pairs(self, size):
        image, psf, _ = observed("cells", SHAPES[size])
        A, keywords = nf.Convolution(psf, image.shape, boundary="free"), {"stop": None, "sources": None}
        calls = {n: timed(lambda n=n: nf.deconvolve(image, psf, max_iter=n, **keywords)) for n in (5, 25)}
        times = interleaved({**calls, "pair": fft_pair(working_shape(A))}, 3)
        return (times[25] - times[5]) / 20 / times["pair"]

    track_fft_pairs.unit = "FFT pairs"


class DefaultGrowth:
    def track_ten_times_the_pixels_over_ffts(self):
        side, contestants = 64 if QUICK else 1024, {}
        for name, shape in {"small": (side, side), "large": (3 * side, 7 * side // 2)}.items():
            image, psf, _ = observed("cells", shape if side > 64 else (side, side))
            contestants[name] = timed(lambda image=image, psf=psf: nf.deconvolve(image, psf))
            contestants[name]()
            contestants[f"{name} pair"] = fft_pair(working_shape(nf.Convolution(psf, shape, boundary="free")))
        times = interleaved(contestants, rounds=3)
        return (times["large"] / times["small"]) / (times["large pair"] / times["small pair"])

    track_ten_times_the_pixels_over_ffts.unit = "ratio"


class PsfAsLargeAsTheStack:
    def setup(self):
        if not (folder := SHARED / "data" / "microscopy" / "bars-25pct").exists():
            raise NotImplementedError("the data are missing")
        self.image, self.psf = (tifffile.imread(folder / f"{name}.tif") for name in ("data", "kernel"))
        self.time_twenty_iterations()

    def time_twenty_iterations(self):
        nf.deconvolve(self.image, self.psf, method="sgp", stop=None, max_iter=20)
