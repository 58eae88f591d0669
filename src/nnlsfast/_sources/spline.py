"""The coefficients of a quintic spline through a PSF, from which `stamps` interpolates."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._operators.clean_psf import CleanPsf, Refinement
from nnlsfast._operators.psf_sampling import integrated
from nnlsfast._sources.shear import Shear
from nnlsfast._util.memo import once_per_array
from nnlsfast._util.windows import in_3d

Array = NDArray[Any]

DEGREE = 5  # a cubic spline errs by more than the photon noise of a bright star
_MAX_STEPS = 3  # samples for each pixel, which resolve any PSF that is a pixel wide


class Spline(NamedTuple):
    """A table for each node of a grid. Its rows hold every `steps[2]`-th coefficient, then the next, and so on."""

    tables: Array
    steps: tuple[int, ...]  # coefficients for each pixel
    shift: tuple[float, ...]  # in pixels, which is added to a source's place


def spline_of(psf: CleanPsf, refinement: Refinement, total: float, reaches: tuple[int, ...]) -> Spline:
    """For stamps that reach so many pixels. `total` is the sum that the refined PSF has before it is normalised."""
    samples, ratios, shift = psf.sampled()
    tables = samples.reshape(-1, *in_3d(samples.shape[1:], 1))
    ratios = in_3d(ratios, 1.0)
    shift = in_3d(shift, 0.0)
    steps = np.maximum(np.minimum(np.ceil(ratios), _MAX_STEPS), refinement.steps).astype(int)
    if shear := Shear.of(psf.values, DEGREE) if max(ratios) == 1 else None:
        tables = shear.applied(tables, -1.0, DEGREE)
        steps[shear.along] = _MAX_STEPS
    lines = []
    axes = zip(np.divide(ratios, refinement.widths), steps.tolist(), reaches, strict=True)
    for axis, (ratio, step, reach) in enumerate(axes, 1):
        n = tables.shape[axis]
        needed = reach + 2 * DEGREE * (reach > 0)
        kept = n // 2 + np.arange(-math.ceil(needed * ratio), math.ceil(needed * ratio) + 1)
        is_inside = ((kept >= 0) & (kept < n)).reshape(-1, *[1] * (3 - axis))
        tables = tables.take(kept, axis, mode="clip") * is_inside
        lines.append(np.arange(-needed * step, needed * step + 1) / step)
        if ratio != 1 or step != 1:
            tables = integrated(tables, axis, lines[-1], ratio, DEGREE)
    if shear:
        nodes = np.multiply(steps, refinement.widths)  # for each of the PSF's own pixels
        tables = shear.applied(tables, nodes[shear.across] / nodes[shear.along], DEGREE)
    if refinement.change is not None:
        tables = (tables + refinement.change_at(lines, shift)) / total
    for axis in (1, 2, 3):
        tables = scipy.ndimage.spline_filter1d(tables, DEGREE, axis, mode="mirror")
    step = steps[2]
    phases = np.pad(tables, [(0, 0)] * 3 + [(0, step - 1)]).reshape(*tables.shape[:3], -1, step).swapaxes(3, 4)
    return Spline(np.ascontiguousarray(phases, np.float32).reshape(*tables.shape[:3], -1), tuple(steps.tolist()), shift)


@once_per_array
def plain_spline(psf: Array, reaches: tuple[int, ...]) -> Spline:
    """Of a PSF as it is, with which each frame of a series starts."""
    return spline_of(CleanPsf(psf, 0.0), Refinement(), 1.0, reaches)
