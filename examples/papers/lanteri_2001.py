"""Lantéri et al. 2001, table 1: what relaxation and an exponent of 2 gain for ISRA and Richardson-Lucy."""

import numpy as np
from common import arguments, plot, print_table, trace

import nnlsfast as nf

VARIANTS = {
    "basic": {},
    "relaxed": {"relaxed": True},
    "exponent 2": {"exponent": 2},
    "both": {"relaxed": True, "exponent": 2},
}


def scenes():
    """Stand-ins for the paper's two images: one smooth with no zeros, one of limb-darkened stars."""
    taper = np.exp(-(np.linspace(-1.3, 1.3, 128) ** 6))
    row, column = np.indices((64, 64))
    discs = [(28, 24, 11, 1.0), (44, 46, 5, 0.7), (16, 46, 3, 0.9)]
    stars = sum(
        peak * np.sqrt(np.maximum(1 - (np.hypot(row - r, column - c) / size) ** 2, 0)) for r, c, size, peak in discs
    )
    return {"smooth": nf.problems.texture((128, 128)) * np.outer(taper, taper), "stars": stars}


def experiment(scene, radius, photons, method, variant):
    truth = scene * photons / scene.sum()
    A = nf.Convolution(nf.psf.airy(radius, scene.shape), scene.shape)
    y = nf.problems.poisson_noise(A @ truth)
    return trace(A, y, truth, method=method, noise="auto", options=variant, past_best=True)


def main():
    options = arguments(__doc__)
    rows, panels = [], {}
    for name, scene in scenes().items():
        for photons in (1e8, 1e6, 1e4):
            for method in ("isra", "rl"):
                runs = {key: experiment(scene, 6, photons, method, variant) for key, variant in VARIANTS.items()}
                basic = runs["basic"].best_iteration
                gains = [f"{basic / run.best_iteration:.1f}" for run in list(runs.values())[1:]]
                rows.append([name, f"{photons:.0e}", method, basic, *gains])
                if photons == 1e6:
                    panels[f"{name}, {method}"] = runs
        panels[f"{name}, isra"]["eq. 4.6"] = experiment(scene, 6, 1e6, "mrnsd", {})
    header = ["Image", "Photons", "Method", "Best iteration", "Gain, relaxed", "exponent 2", "both"]
    print_table("An Airy PSF with its first dark ring at 6 pixels", header, rows)
    plot(options.out / "lanteri.png", panels)


if __name__ == "__main__":
    main()
