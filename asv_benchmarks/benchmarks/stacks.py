"""Widefield stacks, whose PSF is as large as they are, and series of small frames."""

import tracemalloc

import numpy as np
import scipy.fft
import scipy.signal
import tifffile
from skimage.restoration import richardson_lucy

import nnlsfast as nf
from nnlsfast import problems

from .common import QUICK, SHAPES, SHARED, interleaved, swept, timed
from .default import observed

MICROSCOPY = SHARED / "data" / "microscopy"


class Widefield:
    """The default call at 40x256x256, with a PSF of 79x255x255."""

    timeout = 600

    def setup(self):
        shape = (12, 48, 48) if QUICK else (40, 256, 256)
        self.psf = nf.psf.widefield(1.4, 520, (250, 100, 100), shape=(2 * shape[0] - 1, shape[1] - 1, shape[2] - 1))
        self.truth = np.pad(2e4 * problems.cells(np.subtract(shape, (8, 32, 32))), [(4, 4), (16, 16), (16, 16)])
        blurred = scipy.signal.fftconvolve(self.truth, self.psf, "same").clip(0)
        self.image = problems.poisson_noise(blurred).astype(np.float32)
        nf.deconvolve(self.image, self.psf, stop=None, max_iter=1)

    def time_call(self):
        nf.deconvolve(self.image, self.psf)

    def track_error(self):
        return np.linalg.norm(nf.deconvolve(self.image, self.psf).x - self.truth) / np.linalg.norm(self.truth)

    def track_memory_in_stacks(self):
        tracemalloc.start()
        nf.deconvolve(self.image, self.psf, stop=None, max_iter=6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / self.image.nbytes

    def track_product_over_exact(self):
        operators = {t: nf.Convolution(self.psf, self.image.shape, boundary="free", tolerance=t) for t in (0, 0.003)}
        calls = {t: timed(lambda A=A: A.T @ self.image) for t, A in operators.items()}
        times = interleaved(calls, 5)
        return times[0.003] / times[0]

    track_error.unit = track_memory_in_stacks.unit = track_product_over_exact.unit = "ratio"


class SmallJobs:
    params, param_names, regress = swept(["widefield", "series"]), ["job"], True

    def setup(self, job):
        if job == "series":
            image, self.psf, _ = observed("cells", (128, 128))
            self.image = np.array([image] * 8)
        else:
            self.psf = nf.psf.widefield(1.4, 520, (250, 100, 100), shape=(31, 63, 63))
            blurred = scipy.signal.fftconvolve(2e4 * problems.cells((16, 64, 64)), self.psf, "same").clip(0)
            self.image = problems.poisson_noise(blurred).astype(np.float32)
        self.time_call(job)

    def time_call(self, job):
        nf.deconvolve(self.image, self.psf)


class RealStacks:
    """The default call on the bars, and on the nuclei mirrored to 40x603x606 within 2 GiB."""

    params, param_names, timeout = swept(["bars", "nuclei"]), ["stack"], 900

    def setup(self, stack):
        if not MICROSCOPY.exists():
            raise NotImplementedError("the data are missing")

    def track_seconds(self, stack):
        if stack == "bars":
            image, psf = (tifffile.imread(MICROSCOPY / "bars-25pct" / name) for name in ("data.tif", "kernel.tif"))
            return interleaved({"ours": timed(lambda: nf.deconvolve(image, psf))}, 5)["ours"]
        image = np.pad(tifffile.imread(MICROSCOPY / "dapi_001.tif"), [(0, 0), (0, 475), (0, 505)], "symmetric")
        psf = nf.psf.widefield(1.45, 461, (300, 130, 130), shape=(79, 181, 181), index=1.512)
        return timed(lambda: nf.deconvolve_tiled(image, psf, memory="2GiB").compute())()

    track_seconds.unit = "seconds"


class Series:
    """200 frames of 256², over a loop of scikit-image's default call on its best number of threads."""

    def track_time_over_scikit_image(self):
        _, psf, truth = observed("cells", SHAPES["256²"])
        blurred = (nf.Convolution(psf, truth.shape) @ truth).clip(0)
        frames = np.random.default_rng(0).poisson(blurred, (10 if QUICK else 200, *truth.shape)).astype(np.float32)
        nf.deconvolve(frames[:4], psf)

        def theirs(threads):
            with scipy.fft.set_workers(threads):
                return [richardson_lucy(frame, psf, clip=False) for frame in frames[::10]]

        calls = {threads: timed(lambda threads=threads: theirs(threads)) for threads in (1, -1)}
        times = interleaved({"ours": timed(lambda: nf.deconvolve(frames, psf)), **calls}, 3)
        return times["ours"] / (10 * min(times[1], times[-1]))

    track_time_over_scikit_image.unit = "ratio"
