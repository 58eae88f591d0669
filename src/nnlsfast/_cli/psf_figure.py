"""The report of `nnlsfast psf measure`: which sources were used, and the PSF that they give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnlsfast._util.extras import require
from nnlsfast.psf._measure import Details

_FAINTEST = 1e-4  # of the PSF's peak, on the logarithmic scales


def draw(image: NDArray[Any], psf: NDArray[Any], details: Details, steps: list[float] | None) -> Any:
    """`image` is the first of those that were measured, and `steps` are the sizes of a voxel in nm, if known."""
    figure = require("matplotlib.figure", "plot", "--report").Figure(figsize=(10, 8.5), layout="constrained")
    (overview, profiles), sections = figure.subplots(2, 2)
    unit = "nm" if steps else "pixels"
    sizes = steps or [1.0] * psf.ndim
    names = "zyx"[-psf.ndim :]
    figure.suptitle(f"A PSF from {len(details.sources)} sources")

    view = np.fmax.reduce(image.reshape(-1, *(1, *image.shape)[-2:]), axis=0).astype(float)
    sky = np.nanmedian(view)
    scatter = np.nanmedian(np.abs(view - sky)) or 1.0
    overview.imshow(np.arcsinh((view - sky) / (3 * scatter)), "gray", aspect="equal" if psf.ndim > 1 else "auto")
    centres = np.array([(0.0, *centre)[-2:] for number, centre in details.sources if not number]).reshape(-1, 2)
    overview.scatter(centres[:, 1], centres[:, 0], 80, facecolors="none", edgecolors="tab:orange")
    overview.set_title("the first image, with the sources that were used")

    shares = np.maximum(psf / psf.max(), _FAINTEST)
    centre = np.array(psf.shape) // 2
    lines = [(np.arange(n) - n // 2) * size for n, size in zip(psf.shape, sizes, strict=True)]
    for axis, (name, line, size) in enumerate(zip(names, lines, sizes, strict=True)):
        through = tuple(slice(None) if k == axis else at for k, at in enumerate(centre))
        profiles.semilogy(line, shares[through], ".-", label=f"{name}: FWHM {details.fwhm[axis] * size:.3g} {unit}")
    profiles.set(title="profiles through the centre", xlabel=unit, ylabel="share of the peak")
    profiles.legend()

    norm = require("matplotlib.colors", "plot", "--report").LogNorm(_FAINTEST, 1)
    for axes, rows in zip(sections, (psf.ndim - 2, psf.ndim - 3), strict=True):
        if rows < 0:
            axes.set_axis_off()
            continue
        section = shares[tuple(slice(None) if k in (rows, psf.ndim - 1) else at for k, at in enumerate(centre))]
        figure.colorbar(axes.pcolormesh(lines[-1], lines[rows], section, norm=norm, cmap="magma"), shrink=0.8)
        axes.set(title=f"x{names[rows]} section", xlabel=f"x, in {unit}", ylabel=f"{names[rows]}, in {unit}", aspect=1)
        axes.invert_yaxis()
    return figure
