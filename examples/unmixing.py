"""Exact NNLS on real data: a hyperspectral scene, mutational signatures, and sparse surveying problems.

    python examples/unmixing.py DATA

DATA is the folder of public data that docs/development.md describes and credits.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.io

import nnlsfast as nf


def jasper_ridge(data):
    """The share of four materials in each pixel of an image cube."""
    scene = np.load(data / "spectra/jasper_ridge.npz")
    cube = (scene["Y"] / scene["max_value"]).T.reshape(100, 100, -1)
    shares, _ = nf.nnls_batch(scene["endmembers"], cube, sum_to_one=True)
    error = np.sqrt(np.mean((shares.reshape(-1, 4) - scene["abundances"].T) ** 2))
    print(f"Jasper Ridge: cube {cube.shape} to shares {shares.shape}, {error:.3f} rms from the reference")


def table(path):
    """The column names, and the values with the rows sorted by label."""
    header, *rows = (line.split("\t") for line in path.read_text().splitlines())
    return header[1:], np.array([row[1:] for row in sorted(rows)], float)


def signatures(data):
    """How many of each tumour's mutations each known process explains."""
    names, profiles = table(data / "spectra/COSMIC_v3.4_SBS_GRCh37.txt")
    tumours, counts = table(data / "spectra/breast21_counts.txt")
    counts = counts.T
    exposures, _ = nf.nnls_batch(profiles, counts, noise="poisson")
    sparse, _ = nf.nnls_batch(profiles, counts, noise="poisson", max_nonzero=6)
    for tumour, b, full, few in zip(tumours, counts, exposures, sparse, strict=True):
        misfit, more = (np.linalg.norm(profiles @ x - b) / np.linalg.norm(b) for x in (full, few))
        print(
            f"{tumour}: mostly {names[few.argmax()]}, {np.count_nonzero(full)} in use, misfit {misfit:.3f}; "
            f"sparse, {np.count_nonzero(few)} in use, misfit {more:.3f}"
        )


def surveying(data):
    for name in ("well1033", "illc1033", "well1850", "illc1850"):
        A, b = (scipy.io.mmread(data / f"sparse/{name}{part}.mtx.gz", spmatrix=False) for part in ("", "_rhs1"))
        x, rnorm = nf.nnls(A, b)
        print(f"{name}: {A.shape}, {np.count_nonzero(x)} positive, residual {rnorm:.6f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    for example in (jasper_ridge, signatures, surveying):
        example(parser.parse_args().data)
