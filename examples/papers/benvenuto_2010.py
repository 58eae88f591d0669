"""Benvenuto et al. 2010, tables 1 to 4: eight methods on a nebula and on the satellite, at two noise levels."""

import numpy as np
from common import arguments, plot, print_table, satellite, trace

import nnlsfast as nf

METHODS = ["pl", "pa", "pa1", "gp", "isra", "spa", "spa1", "sgp"]
# By noise variance: the least error in percent, its iteration, and the same at the discrepancy stop.
PRINTED = {
    1: [
        (27.83, 10307, 30.35, 2355), (27.83, 3600, 30.34, 920), (27.83, 3166, 30.34, 964),
        (27.82, 1702, 30.18, 416), (29.95, 5248, 30.21, 3466), (30.23, 1348, 30.41, 961),
        (29.99, 1215, 30.12, 916), (29.98, 238, 30.10, 170),
    ],
    5: [
        (31.24, 3813, 34.19, 886), (31.24, 1400, 34.17, 377), (31.23, 1316, 34.18, 406),
        (31.21, 806, 33.86, 99), (32.84, 2369, 33.73, 1280), (33.18, 630, 33.94, 363),
        (32.90, 581, 33.47, 373), (32.82, 124, 33.65, 78),
    ],
}  # fmt: skip


def experiment(scene, psf, variance, method, seed=0):
    """The trace past the least error, the discrepancy stop's iteration, and the normalised residual there."""
    truth, sigma = 255 * scene, np.sqrt(variance)
    A = nf.Convolution(psf, truth.shape)
    y = A @ truth + np.random.default_rng(seed).normal(0, sigma, truth.shape)
    stopped = nf.solve(A, y, method=method, stop=nf.Discrepancy(sigma))
    run = trace(A, y, truth, method=method, past_best=True)
    return run, min(stopped.nit, len(run.errors)), nf.problems.normalized_residual(A, stopped.x, y, sigma)


def main():
    options = arguments(__doc__)
    scene, psf = satellite(options.data)
    panels = {}
    for name, image in {"satellite": scene, "generated nebula": nf.problems.nebula()}.items():
        for variance in (1, 5):
            title, rows = f"{name}, variance {variance}", []
            for method, printed in zip(METHODS, PRINTED[variance], strict=True):
                run, stop, residual = experiment(image, psf, variance, method)
                panels.setdefault(title, {})[method] = run
                measured = [f"{100 * run.errors[k - 1]:.2f}% at {k}" for k in (run.best_iteration, stop)]
                paper = [f"{printed[k]:.2f}% at {printed[k + 1]}" if image is scene else "" for k in (0, 2)]
                rows.append([method, paper[0], measured[0], paper[1], measured[1], f"{residual.std():.3f}"])
            header = ["Method", "Least, printed", "measured", "Discrepancy, printed", "measured", "Residual"]
            print_table(title, header, rows)
    plot(options.out / "benvenuto.png", panels)


if __name__ == "__main__":
    main()
