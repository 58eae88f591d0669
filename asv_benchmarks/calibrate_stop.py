"""Fit the weights in `nnlsfast/_stopping/picture.py`. Run it after any change to `deconvolve`'s SGP.

It records the signs and the true error along runs on simulated cases and on scikit-image's sample pictures,
and minimises the mean of `log(error at the stop / least error) ** 1.5`. The quality benchmark's own cases,
those of seed 0, are left out.
"""

import itertools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.optimize
import scipy.special
import skimage
from benchmarks.quality_cases import NOISES, PSFS_2D, cases, observation

import nnlsfast as nf
from nnlsfast._stopping.picture import BestPicture, PictureWatch, Signs

PICTURES = ["camera", "coins", "moon", "text", "cell", "hubble_deep_field", "brick", "astronaut", "clock", "page"]


def photographs(seed):
    for number, (name, noise) in enumerate(itertools.product(PICTURES, NOISES), start=seed):
        picture = skimage.img_as_float(getattr(skimage.data, name)())
        scene = (picture.mean(axis=2) if picture.ndim == 3 else picture)[:: 1 + seed % 2, :: 1 + seed % 2]
        blur = list(PSFS_2D)[number % len(PSFS_2D)]
        yield observation(f"{name}, {blur}", scene[:256, :256], PSFS_2D[blur], noise, number)


def record(case):
    """For each reading: the signs, and the error there over the least."""
    readings, errors = {}, []

    class Recorder(BestPicture):
        def _watch(self, f):
            watch = PictureWatch(f)
            watch.verdict = lambda nit: readings.update({nit: watch.read(nit)})
            return watch

    def follow(state):
        errors.append(case.error(state.x))
        return state.nit > 5 * np.argmin(errors) + 50

    nf.deconvolve(case.image, case.psf, stop=Recorder(), max_iter=500, callback=follow, workers=1)
    return np.array([(*signs, 1, errors[nit - 1] / min(errors)) for nit, signs in readings.items() if signs])


def fit(signs, cost):
    """Stopping is made random, with a chance that rises smoothly, so that the mean cost has a gradient."""

    def mean_cost(weights):
        chance = scipy.special.expit(-2 * signs @ weights)
        chance[:, -1] = 1
        running = np.cumprod(np.c_[np.ones(len(chance)), 1 - chance[:, :-1]], axis=1)
        return 100 * np.mean(np.sum(running * chance * cost, axis=1)) + 1e-3 * np.sum(weights[:-1] ** 2)

    start = np.r_[Signs(2, 1, 1, 0, 0, 0, 0, 0), 2]
    return scipy.optimize.minimize(mean_cost, start).x


def main():
    everything = itertools.chain(*map(cases, (1, 2, 3, 4)), *map(photographs, (1, 2, 4)))
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(record, everything))
    table = np.array([np.pad(run, ((0, max(map(len, runs)) - len(run)), (0, 0)), "edge") for run in runs])
    signs, ratios = table[..., :-1], table[..., -1]
    weights = fit(signs, np.log(ratios) ** 1.5).round(2)
    stops = np.c_[(signs @ weights <= 0)[:, :-1], np.ones(len(runs))].argmax(axis=1)
    print(f"WEIGHTS = {Signs(*weights[:-1].tolist())}\nBIAS = {weights[-1]}")
    print(
        f"{len(runs)} cases; median, 90th percentile, worst:",
        np.percentile(ratios[range(len(runs)), stops], [50, 90, 100]),
    )


if __name__ == "__main__":
    main()
