"""Observations in which everything is drawn at random, for fitting the automatic stop."""

import numpy as np
import skimage
from benchmarks.quality_cases import Case, galaxies
from scipy.ndimage import gaussian_filter

import nnlsfast as nf
from nnlsfast import problems

PICTURES = ["camera", "coins", "moon", "text", "cell", "hubble_deep_field", "brick", "astronaut", "clock", "page"]
PICTURES += ["grass", "gravel", "chelsea", "immunohistochemistry", "retina", "shepp_logan_phantom"]


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def photograph(shape, rng):
    picture = skimage.img_as_float(getattr(skimage.data, rng.choice(PICTURES))())
    picture = (picture.mean(axis=2) if picture.ndim == 3 else picture)[:: (step := rng.integers(1, 3)), ::step]
    picture = np.pad(picture, [(0, max(n - m, 0)) for n, m in zip(shape, picture.shape, strict=True)], "reflect")
    row, column = (rng.integers(m - n + 1) for n, m in zip(shape, picture.shape, strict=True))
    return picture[row : row + shape[0], column : column + shape[1]]


def filaments(shape, rng):
    scene = np.zeros(shape)
    for _ in range(rng.integers(3, 30)):
        heading = rng.normal(size=len(shape)) + np.cumsum(rng.normal(0, 0.04, (400, len(shape))), axis=0)
        path = rng.uniform(0, shape) + np.cumsum(heading / np.linalg.norm(heading, axis=1, keepdims=True) / 2, axis=0)
        np.add.at(scene, tuple((path.astype(int) % shape).T), rng.uniform(0.3, 1))
    return scene


def blocks(shape, rng):
    scene = np.zeros(shape)
    for _ in range(rng.integers(3, 40)):
        starts = rng.integers(0, shape)
        scene[tuple(slice(k, k + int(between(rng, 2, n / 2))) for k, n in zip(starts, shape, strict=True))] += (
            rng.random()
        )
    return scene


def random_scene(shape, rng):
    seed = int(rng.integers(10**4, 10**9))
    kinds = [
        lambda: problems.cells(shape, count=int(between(rng, 3, 40)), seed=seed),
        lambda: problems.texture(shape, seed=seed) ** rng.uniform(0.7, 3),
        lambda: problems.nebula(shape, seed=seed),
        lambda: problems.phantom(shape),
        lambda: problems.stars(shape, count=int(between(rng, 10, 1000)), seed=seed),
        lambda: gaussian_filter(
            problems.stars(shape, count=int(between(rng, 5, 400)), seed=seed), between(rng, 0.6, 3)
        ),
        lambda: gaussian_filter(filaments(shape, rng), rng.uniform(0, 1.2)),
        lambda: blocks(shape, rng),
    ]
    if len(shape) == 2:
        kinds += [lambda: problems.spacecraft(shape), *[lambda: galaxies(shape, seed)] * 2]
        kinds += [lambda: photograph(shape, rng)] * 4
    first, *second = (kinds[k]() for k in rng.integers(len(kinds), size=1 + (rng.random() < 0.2)))
    return first / first.max() + sum(between(rng, 0.01, 1) * other / other.max() for other in second)


def random_optics(axes, rng):
    """A function from a factor on the width to the PSF."""
    size, angle, shape = between(rng, 1, 3.3), rng.uniform(0, 180), rng.uniform(0, 1)
    side = 2 * round(size * rng.uniform(3.2, 5)) + 1
    if axes == 3:
        width, voxel, box = 0.7 + size / 3, (rng.uniform(150, 350), *[rng.uniform(70, 140)] * 2), (15, 13, 13)
        kinds = [
            lambda k: nf.psf.gaussian(k * width * np.array([1 + shape, 1, 1]), box),
            lambda k: sum(nf.psf.gaussian((2.5 * k, s * k, s * k), (15, 19, 19)) for s in (width, 3.5)) / 2,
            lambda k: nf.psf.confocal(1.1 + 0.3 * shape, 520 * k, voxel, box),
            *[lambda k: nf.psf.widefield(1.1 + 0.35 * shape, 520 * k, voxel, (11 + side, 21 + side, 21 + side))] * 2,
        ]
    else:
        kinds = [
            lambda k: nf.psf.gaussian(size * k, side),
            lambda k: nf.psf.gaussian((size * k, size * k * (0.5 + shape / 2)), side, angle=angle),
            lambda k: nf.psf.moffat(2 * size * k, side + 12, beta=2 + 2 * shape),
            lambda k: nf.psf.airy(2.5 * size * k, side + 12, obscuration=0.4 * shape),
            lambda k: nf.psf.motion(5 * size * k, side, angle=angle),
        ]
    return kinds[rng.integers(len(kinds))]


def random_case(seed):
    """A case, and keywords for `deconvolve`."""
    rng = np.random.default_rng([seed, 1])
    frame = (
        (rng.integers(16, 33), *[rng.integers(40, 65)] * 2) if rng.random() < 0.27 else [int(between(rng, 64, 280))] * 2
    )
    optics, flaw = random_optics(len(frame), rng), rng.choice(["none", "psf", "resampled"], p=[0.62, 0.22, 0.16])
    psf = true = optics(1.0)
    if flaw == "psf":
        lumps = gaussian_filter(rng.normal(size=psf.shape), 2.0)
        true = optics(rng.uniform(0.89, 1.1)) * np.exp(rng.choice([0, rng.uniform(0, 0.2)]) * lumps / lumps.std())
    clean, truth = problems.observe(random_scene(tuple(np.add(frame, psf.shape) - 1), rng), true / true.sum())
    kind, peak = rng.choice(["gaussian", "photons", "sky", "none"], p=[0.3, 0.3, 0.35, 0.05]), between(rng, 30, 5e4)
    clean, truth = peak * np.maximum(clean, 0) / clean.max(), peak * truth / clean.max()
    sky = between(rng, 3, 500) if kind == "sky" else 0.0
    noise = rng.poisson(clean + sky) - clean - sky if kind != "none" else 0 * clean
    if kind == "gaussian":
        noise = rng.normal(0, peak * between(rng, 1e-3, 0.08), clean.shape)
    if flaw == "resampled" and kind != "none":
        smooth = gaussian_filter(noise, rng.uniform(0.4, 1.0), axes=(-2, -1))
        noise = smooth * np.sqrt(noise.std() / smooth.std())
    offset = rng.choice([0, sky, sky + 100]) if kind == "sky" else 0.0
    keywords = {"method": rng.choice(["sgp", "rl", "isra", "gp", "mrnsd"], p=[0.84, 0.08, 0.03, 0.03, 0.02])}
    keywords["background"] = offset if rng.random() < 0.25 else 0.0
    image = (clean + noise + offset).astype(np.float32)
    return Case(f"{kind}, {flaw}", image, psf, truth.astype(np.float32), offset - keywords["background"]), keywords
