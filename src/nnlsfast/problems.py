"""Synthetic test images, and functions that blur them and add noise.

Each object has a maximum of 1. Every function that uses random numbers takes a `seed`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from nnlsfast._operators.blur import Blur
from nnlsfast._util import checks as check

__all__ = [
    "cells",
    "gaussian_noise",
    "nebula",
    "normalized_residual",
    "observe",
    "phantom",
    "poisson_noise",
    "spacecraft",
    "stars",
    "texture",
    "zero_scores",
]

Image = NDArray[np.float64]
Shape = int | Sequence[int]

_MEAN_DECIMALS = 6  # of a mean count: far above the error of an FFT, and far below what noise can show


def _coordinates(shape: Shape, axes: int | None = None) -> list[Image]:
    """From -1 to 1 along each axis."""
    lengths = check.shape(shape, "shape")
    if axes not in (None, len(lengths)):
        raise ValueError(f"shape={shape} does not suit this object: pass {axes} lengths")
    return list(np.meshgrid(*((np.arange(n) + 0.5) * 2 / n - 1 for n in lengths), indexing="ij"))


def _peak_at_one(image: Image) -> Image:
    return image / (image.max() or 1.0)


def texture(shape: Shape = (256, 256), *, seed: int = 0) -> Image:
    """Generate a scene with detail and edges at every scale and no dark region, like a landscape or a tissue."""
    rng = np.random.default_rng(seed)
    lengths = check.shape(shape, "shape")
    fields = [scipy.ndimage.gaussian_filter(rng.normal(size=lengths), 2.0**k) for k in (0, 1, 2, 3, 3)]
    fields = [field / (np.abs(field).mean() or 1.0) for field in fields]
    return _peak_at_one(np.exp(sum(0.05 * (k + 1) * fields[k] for k in range(4)) + 0.5 * (fields[4] > 0)))


def nebula(shape: Shape = (256, 256), *, seed: int = 0) -> Image:
    """Generate a smooth, mottled shell on a dark sky."""
    radius = np.sqrt(sum((axis * (1 + 0.25 * k)) ** 2 for k, axis in enumerate(_coordinates(shape))))
    shell = np.exp(-(((radius - 0.4) / 0.13) ** 2)) + 0.5 * np.exp(-((radius / 0.45) ** 4))
    return _peak_at_one(shell * scipy.ndimage.gaussian_filter(texture(shape, seed=seed), 1.0))


def stars(shape: Shape = (256, 256), *, count: int = 200, seed: int = 0) -> Image:
    """Generate point sources that span two decades of brightness, and are crowded towards the middle."""
    rng = np.random.default_rng(seed)
    image = np.zeros(check.shape(shape, "shape"))
    count = check.integer(count, "count", 1)
    places = tuple(np.round(rng.normal(n / 2, n / 5, count)).astype(int) % n for n in image.shape)
    np.add.at(image, places, 10 ** (-2 * rng.random(count) ** 0.7))
    return _peak_at_one(image)


def cells(shape: Shape = (256, 256), *, count: int = 20, seed: int = 0) -> Image:
    """Generate round cells with bright membranes and grainy interiors, in any dimension."""
    rng = np.random.default_rng(seed)
    lengths = check.shape(shape, "shape")
    grid = np.indices(lengths, sparse=True)
    grain = texture(shape, seed=seed)
    image = np.zeros(lengths)
    for _ in range(check.integer(count, "count", 1)):
        distance = np.sqrt(sum((axis - rng.uniform(0, n)) ** 2 for axis, n in zip(grid, lengths, strict=True)))
        depth = rng.uniform(0.05, 0.11) * max(lengths) - distance
        image += rng.uniform(0.3, 1) * (np.exp(-((depth / 1.2) ** 2)) + grain * (depth > 0))
    return _peak_at_one(image)


def phantom(shape: Shape = (256, 256)) -> Image:
    """Generate concentric discs of constant brightness on a faint background, in any dimension."""
    radius = np.sqrt(sum(axis**2 for axis in _coordinates(shape)))
    return _peak_at_one(np.select([radius < 0.2, radius < 0.45, radius < 0.7], [200.0, 135.0, 70.0], 5.0))


def spacecraft(shape: Shape = (256, 256)) -> Image:
    """Generate a satellite with solar panels and a mast, which has sharp edges on a black sky."""
    row, column = _coordinates(shape, 2)
    along, across = 0.8 * column + 0.6 * row, 0.8 * row - 0.6 * column
    panels = (np.abs(np.abs(along) - 0.42) < 0.2) & (np.abs(across) < 0.13)
    body = (along / 0.15) ** 2 + (across / 0.32) ** 2 < 1
    struts = (np.abs(across) < 0.015) & (np.abs(along) < 0.3) | (np.abs(along) < 0.012) & (np.abs(across) < 0.6)
    ribs = 0.55 + 0.2 * np.sign(np.sin(60 * along))
    return _peak_at_one(np.select([body, panels, struts], [0.8 + 0.2 * np.cos(25 * across), ribs, 0.9], 0.0))


def observe(scene: ArrayLike, psf: ArrayLike) -> tuple[Image, Image]:
    """Blur a scene, and crop it to the part that the border does not affect. Return `(blurred, truth)`."""
    whole = check.finite_array(scene, "scene").astype(np.float64)
    kernel = check.psf(psf)
    if whole.ndim != kernel.ndim or np.less(whole.shape, kernel.shape).any():
        raise ValueError(f"scene of shape {whole.shape} cannot hold psf of shape {kernel.shape}: enlarge it")
    A = Blur(kernel, [n - k + 1 for n, k in zip(whole.shape, kernel.shape, strict=True)], boundary="free")
    return A.apply(whole), whole[A.frame].copy()


def gaussian_noise(image: ArrayLike, level: float, *, seed: int = 0) -> Image:
    """Add white Gaussian noise whose norm is `level` times the norm of the image."""
    clean = check.finite_array(image, "image").astype(np.float64)
    noise = np.random.default_rng(seed).normal(size=clean.shape)
    return clean + check.number(level, "level", closed=True) * np.linalg.norm(clean) / np.linalg.norm(noise) * noise


def poisson_noise(image: ArrayLike, *, seed: int = 0) -> Image:
    """Draw Poisson counts whose mean is the image."""
    # NumPy changes its sampler at means of 0 and 10, so an FFT's rounding of such a sky would change all later draws.
    mean = np.maximum(check.finite_array(image, "image"), 0).round(_MEAN_DECIMALS)
    return np.random.default_rng(seed).poisson(mean).astype(np.float64)


def normalized_residual(A: Any, x: ArrayLike, y: ArrayLike, sigma: float) -> Image:
    """Return `(Ax - y) / sigma`, which is white noise of variance 1 for a good fit (Benvenuto et al. 2010, eq. 36)."""
    model = A @ check.finite_array(x, "x")
    return (model - check.broadcast(check.finite_array(y, "y"), model.shape, "y", "Ax")) / check.number(sigma, "sigma")


class ZeroScores(NamedTuple):
    """The precision, the recall and the F1 score. Each lies between 0 and 1, and higher is better."""

    precision: float
    recall: float
    f1: float


def zero_scores(x: ArrayLike, truth: ArrayLike) -> ZeroScores:
    """Score how well the zeros of `x` match those of `truth` (Favati et al. 2018, section 5)."""
    found: Any = check.finite_array(x, "x") == 0
    true = check.broadcast(check.finite_array(truth, "truth") == 0, found.shape, "truth", "x")
    hits, claimed, present = (int(np.count_nonzero(zeros)) for zeros in (found & true, found, true))
    return ZeroScores(hits / max(claimed, 1), hits / max(present, 1), 2 * hits / max(claimed + present, 1))
