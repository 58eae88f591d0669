"""Wang and Ma 2007: BB, PBB and their rivals, by the products they need to meet one stopping rule."""

import numpy as np
from common import arguments, plot, print_table, trace

import nnlsfast as nf

METHODS = ["bb", "pbb", "gpcg, paper's CG stop", "gpcg"]


def run(A, y, truth, name, tolerance, cg_steps):
    """The paper's GPCG runs CG to the final tolerance; ours, by default, only while it makes progress."""
    options = {"cg_tol": tolerance, "inner_max": cg_steps} if name == "gpcg, paper's CG stop" else {}
    stop = nf.ProjectedGradient(tolerance)
    return trace(A, y, truth, method=name.split(",")[0], options=options, x0=0.0, stop=stop)


def signal_experiment(method):
    """Section 7.1: two humps on 100 points, under a wide Gaussian."""
    position = np.linspace(-np.pi / 2, np.pi / 2, 100)
    truth = 2 * np.exp(-6 * (position - 0.8) ** 2) + np.exp(-2 * (position + 0.5) ** 2)
    A = np.exp(-(((position[:, None] - position) / 0.7) ** 2) / 2)
    y = nf.problems.gaussian_noise(A @ truth, 0.005)
    return run(A, y, truth, method, 5e-5, 30)


def image_experiment(method, level):
    """Section 7.2: a 256² landscape under a five-band Gaussian."""
    truth = nf.problems.texture()
    A = nf.Convolution(nf.psf.gaussian(0.7, (5, 5)), truth.shape, boundary="zero", engine="banded")
    y = nf.problems.gaussian_noise(A @ truth, level)
    return run(A, y, truth, method, 1e-5, 50)


def main():
    options = arguments(__doc__)
    panels = {"signal": {method: signal_experiment(method) for method in ("plw", "pg", *METHODS)}}
    for level in (0.005, 0.01, 0.05, 0.1):
        panels[f"image, noise {level:.1%}"] = {m: image_experiment(m, level) for m in METHODS}
    rows = [
        [title, method, run.result.nit, run.result.n_matvec, f"{run.errors[-1]:.4f}"]
        for title, runs in panels.items()
        for method, run in runs.items()
    ]
    print_table("At the stop", ["Problem", "Method", "Iterations", "Products", "Error"], rows)
    plot(options.out / "wang_ma.png", panels)


if __name__ == "__main__":
    main()
