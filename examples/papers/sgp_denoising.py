"""The SGP deblurring and denoising paper: SGP, GP and GP-BB in denoising, and SGP against EM in deblurring."""

import numpy as np
from common import Trace, arguments, plot, print_table, relative_error, trace

import nnlsfast as nf

METHODS = ["sgp", "gp", "gp-bb"]
PRINTED = {1e-8: [(0.027, 369), (0.032, 2000), (0.032, 2000)], 1e-1: [(0.025, 148), (0.025, 280), (0.025, 735)]}


def denoising(delta, size=256):
    """Table 2: each method runs until it reaches the objective at which SGP stalled, or for 2000 iterations."""
    truth = 200 * nf.problems.phantom((size, size))
    counts = nf.problems.poisson_noise(truth)

    def options(method):
        return {} if method == "gp-bb" else {"tau": 0.5}

    settings = {"weight": 0.25, "delta": delta, "eta": 1e-5, "max_iter": 2000}
    goal = nf.denoise(counts, options=options("sgp"), **settings).objective

    def run(method):
        errors = []

        def record(state):
            errors.append(relative_error(state.x, truth))
            return state.objective <= goal * (1 + 1e-12)

        result = nf.denoise(counts, method=method, options=options(method), stop=None, callback=record, **settings)
        return Trace(result, np.array(errors))

    return {method: run(method) for method in METHODS}


def deblurring():
    """Section 4: a nebula under an ideal PSF, with a background and Poisson noise."""
    truth = 2e4 * nf.problems.nebula()
    A = nf.Convolution(nf.psf.airy(7, truth.shape), truth.shape)
    y = nf.problems.poisson_noise(A @ truth + 100)
    variants = {"em": {}, "sgp": {"options": {"memory": 10, "tau": 0.5}}}
    shared = {"noise": "poisson", "background": 100, "past_best": True}
    return {method: trace(A, y, truth, method=method, **shared, **variant) for method, variant in variants.items()}


def main():
    options = arguments(__doc__)
    rows, panels = [], {}
    for delta, printed in PRINTED.items():
        panels[f"denoising, delta {delta:g}"] = runs = denoising(delta)
        for (method, run), (error, count) in zip(runs.items(), printed, strict=True):
            rows.append([f"{delta:g}", method, f"{count} / {run.result.nit}", f"{error} / {run.errors[-1]:.3f}"])
    print_table("Denoising, printed / measured", ["Delta", "Method", "Iterations", "Error"], rows)
    panels["deblurring"] = runs = deblurring()
    rows = [[method, run.best_iteration, f"{run.least:.4f}"] for method, run in runs.items()]
    print_table("Poisson deblurring", ["Method", "Best iteration", "Error"], rows)
    plot(options.out / "sgp_denoising.png", panels)


if __name__ == "__main__":
    main()
