"""Favati et al. 2018: IOCG against four rivals on the satellite, by error and by the zeros found."""

import numpy as np
from common import arguments, plot, print_table, satellite, trace

import nnlsfast as nf

METHODS = ["iocg", "pri", "asm", "nn-fcgls", "sgp-gcb"]
# By noise level: iterations, error and F1.
PRINTED = {
    0.015: [(125.6, 0.221, 0.91), (45.2, 0.251, 0.61), (29.2, 0.249, 0.60), (29.4, 0.253, 0), (23, 0.248, 0.33)],
    0.025: [(77.2, 0.228, 0.87), (24, 0.265, 0.45), (19.2, 0.261, 0.47), (18, 0.262, 0), (15.6, 0.255, 0.23)],
    0.04: [(51.6, 0.236, 0.83), (9, 0.284, 0.31), (10.4, 0.278, 0.36), (12, 0.277, 0), (11, 0.266, 0.13)],
    0.055: [(40.4, 0.244, 0.78), (7, 0.299, 0.20), (9, 0.291, 0.23), (9, 0.282, 0), (10, 0.277, 0.01)],
}


def experiment(truth, level, method, seeds=range(5)):
    """The mean iterations, error and F1 over the noise draws, and the last draw's trace."""
    i, j = np.ogrid[-8:9, -8:9]
    psf = np.exp(-0.04 * (i + j) ** 2 - 0.02 * (i - j) ** 2)
    A = nf.Convolution(psf / psf.sum(), truth.shape)
    clean, scores = A @ truth, []
    for seed in seeds:
        y = np.maximum(nf.problems.gaussian_noise(clean, level, seed=seed), 0)
        stop = "auto" if method == "iocg" else nf.Discrepancy(np.sqrt(np.mean((y - clean) ** 2)))
        run = trace(A, y, truth, method=method, stop=stop, max_iter=500)
        scores.append((run.result.nit, run.errors[-1], nf.problems.zero_scores(run.result.x, truth).f1))
    return np.mean(scores, axis=0), run


def main():
    options = arguments(__doc__)
    truth, _ = satellite(options.data)
    rows, panels = [], {}
    for level, printed in PRINTED.items():
        for method, paper in zip(METHODS, printed, strict=True):
            measured, panels.setdefault(f"noise {level:.1%}", {})[method] = experiment(truth, level, method)
            cells = [
                f"{a:{form}} / {b:{form}}" for a, b, form in zip(paper, measured, (".0f", ".3f", ".2f"), strict=True)
            ]
            rows.append([f"{level:.1%}", method, *cells])
    print_table("Printed / measured", ["Noise", "Method", "Iterations", "Error", "F1"], rows)
    plot(options.out / "favati.png", panels)


if __name__ == "__main__":
    main()
