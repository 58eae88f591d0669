"""`denoise`: edge-preserving removal of Poisson noise."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from nnlsfast._operators.matrix import Identity
from nnlsfast._solve.methods.protocol import Method
from nnlsfast._solve.result import Result
from nnlsfast._solve.settings import Callback, Stop
from nnlsfast._solve.solver import solve
from nnlsfast._solve.stopping import RelativeChange
from nnlsfast._terms.penalties import EdgePreserving
from nnlsfast._util import checks as check

_DELTA, _ETA = 5e-3, 1e-6  # of the image's mean
_CONVERGED = 1e-7  # the relative change of the objective at which Zanella et al. stop


def denoise(
    image: ArrayLike,
    weight: float = 0.25,
    *,
    delta: float | None = None,
    eta: float | None = None,
    method: str | Method = "sgp",
    stop: Stop = "auto",
    max_iter: int | None = None,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    dtype: DTypeLike | None = None,
    workers: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Remove Poisson noise from an image of any dimension, and preserve its edges (Zanella et al. 2009).

    This minimises the Kullback-Leibler divergence from the image plus `EdgePreserving(weight, delta)`, a smoothed total
    variation, subject to `x >= eta`. The keywords that are not listed here are those of `solve`.

    Parameters
    ----------
    image
        Photon counts, or values that are proportional to them.
    weight
        The regularisation weight. The default suits some tens of counts for each pixel. Use a smaller one for brighter
        images.
    delta
        Differences between neighbouring pixels that are smaller than this are smoothed, and larger ones are kept as
        edges. The default is 0.005 times the image's mean.
    eta
        The lower bound on `x`, which must lie below the faintest emission. The default is 1e-6 times the image's mean.
    stop
        The stopping rule. `"auto"` means `RelativeChange(1e-7)`.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("image", "weight", "delta", "eta")}
    counts = check.not_empty(check.finite_array(image, "image"), "image")
    if counts.min() < 0:
        raise ValueError("image has negative values, but counts cannot be negative: add back what was subtracted")
    mean = float(counts.mean(dtype=np.float64)) or 1.0
    penalty = EdgePreserving(weight, _DELTA * mean if delta is None else delta)
    lowest = _ETA * mean if eta is None else check.number(eta, "eta", closed=True)
    if isinstance(stop, str) and stop.lower() == "auto":
        keywords["stop"] = RelativeChange(_CONVERGED)
    A = Identity(counts.shape)
    return solve(A, image, noise="poisson", penalty=penalty, bounds=(lowest, math.inf), x0=counts, **keywords)
