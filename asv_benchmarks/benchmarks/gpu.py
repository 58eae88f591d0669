"""CUDA: times, which need a GPU, and counts, which the simulator gives."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nnlsfast as nf

from .common import SHAPES, blurred_counts, lopsided_psf, swept
from .nnls import mixtures


def require_gpu():
    try:
        nf.nnls_batch([[1.0]], [1.0], device="cuda")
    except (ImportError, RuntimeError) as error:
        raise NotImplementedError from error  # which asv takes as a skip


class Deconvolve:
    params, param_names = swept(["1024²", "4096²", "64x256x256"]), ["size"]

    def setup(self, size):
        require_gpu()
        self.psf = lopsided_psf(len(SHAPES[size]))
        self.image = blurred_counts(SHAPES[size], self.psf)
        self.time_50_iterations(size)

    def time_50_iterations(self, size):
        nf.deconvolve(self.image, self.psf, method="sgp", stop=None, max_iter=50, device="cuda")


class Batch:
    def setup(self):
        require_gpu()
        self.A, self.B = mixtures(100_000)
        self.time_batch()

    def time_batch(self):
        nf.nnls_batch(self.A, self.B, device="cuda")


class HostTime:
    """An iteration of the default, with the real dispatcher over a stand-in for the driver."""

    timeout = 300

    def track_mean(self):
        command = [sys.executable, Path(__file__).parents[2] / "tests" / "support" / "stand_in_driver.py", "host_time"]
        return json.loads(subprocess.check_output(command))["mean"]

    track_mean.unit = "seconds"


class SgpIteration:
    params = (swept(["gaussian", "poisson", "default"]), ["launches", "synchronisations", "downloads", "allocations"])
    param_names = ("noise", "event")

    def setup_cache(self):
        command = [sys.executable, Path(__file__).parents[2] / "tests" / "support" / "cuda_probe.py", "count"]
        return json.loads(subprocess.check_output(command, env={**os.environ, "NUMBA_ENABLE_CUDASIM": "1"}))

    def track_count(self, found, noise, event):
        return found[noise]["each"][event]

    track_count.unit = "an iteration"
