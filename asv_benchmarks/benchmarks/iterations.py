"""What an iteration costs, in planned FFT pairs of the working size on the same threads."""

import nnlsfast as nf

from .common import SHAPES, blurred_counts, fft_pair, interleaved, iteration, lopsided_psf, working_shape

MODELS = {"gaussian, periodic": ("gaussian", "periodic"), "poisson, free": ("poisson", "free")}


class SgpIteration:
    params = (list(SHAPES), list(MODELS))
    param_names = ("size", "model")

    def setup(self, size, model):
        noise, boundary = MODELS[model]
        psf = lopsided_psf(len(SHAPES[size]))
        self.A = nf.Convolution(psf, SHAPES[size], boundary=boundary)
        self.iteration = iteration(self.A, blurred_counts(SHAPES[size], psf), noise=noise)

    def track_fft_pairs(self, size, model):
        times = interleaved({"iteration": self.iteration, "pair": fft_pair(working_shape(self.A))}, rounds=5)
        return times["iteration"] / times["pair"]

    track_fft_pairs.unit = "FFT pairs"
