"""`richardson_lucy`: scikit-image's function, on our transforms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnlsfast._backend import vectors
from nnlsfast._backend.cpu.backend import CpuBackend
from nnlsfast._backend.kernel import Real, Vector, kernel
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import REAL, VECTOR, takes
from nnlsfast._util import checks as check

_START, _EPSILON = 0.5, 1e-12


@takes(VECTOR, VECTOR, REAL, REAL, REAL)
@kernel()
def _ratio(i: int, model: Vector, y: Vector, gain: Real, epsilon: Real, threshold: Real) -> None:
    """The ratio of data to model, which is 1 at missing pixels."""
    real = type(gain)
    blurred = gain * model[i] + epsilon
    ratio = real(0) if blurred < threshold or blurred == 0 else y[i] / blurred
    model[i] = gain * (ratio if abs(y[i]) < real(math.inf) else real(1))


def richardson_lucy(
    image: ArrayLike, psf: ArrayLike, num_iter: int = 50, clip: bool = True, filter_epsilon: float | None = None
) -> NDArray[Any]:
    """Run Richardson-Lucy deconvolution, as a drop-in replacement for `skimage.restoration.richardson_lucy`.

    The results are those of scikit-image, including its zero padding at the border and its centre for PSFs of even
    size. There are two differences: pixels that are not finite count as missing, and data in very small units do not
    collapse to zero. `deconvolve` usually gives a better result.

    Parameters
    ----------
    image, psf
        Arrays with the same number of axes. The PSF may extend along the last three axes at most. It is not normalised.
    num_iter
        The number of iterations.
    clip
        Whether to clip the result to the range from -1 to 1.
    filter_epsilon
        Where the blurred estimate is below this value, the data are treated as zero.
    """
    data = check.not_empty(check.real_array(image, "image"), "image")
    taps = check.finite_array(psf, "psf")
    num_iter = check.integer(num_iter, "num_iter", 0)
    threshold = check.number(filter_epsilon, "filter_epsilon") if filter_epsilon else -math.inf
    if taps.ndim != data.ndim:
        raise ValueError(
            f"psf has shape {taps.shape} and image has shape {data.shape}: give both the same number of axes"
        )
    while taps.ndim > 1 and len(taps) == 1:
        taps = taps[0]
    backend = CpuBackend(np.float32 if data.dtype.type in (np.float16, np.float32) else np.float64)
    shape = data.shape[data.ndim - taps.ndim :]
    center = [(n - 1) // 2 for n in taps.shape]
    blur = Blur(taps, shape, boundary="zero", center=center)
    forward = blur.bind(backend)
    back: Callable[[Vector, Vector], None] = forward.adjoint
    if not all(n % 2 for n in taps.shape):  # scikit-image's mirrored PSF is then a pixel off the adjoint
        back = Blur(np.flip(taps), shape, boundary="zero", center=center).bind(backend).forward

    out = np.empty(data.shape, backend.dtype)
    x, model, update = (backend.zeros(math.prod(shape)) for _ in range(3))
    for frame, result in zip(data.reshape(-1, *shape), out.reshape(-1, *shape), strict=True):
        unit = float(np.abs(frame, dtype=backend.dtype).max(where=np.isfinite(frame), initial=0)) or 1.0
        y = backend.operand(frame, unit)
        backend.run(vectors.assign, x, _START, 1.0)
        for done in range(num_iter):
            x_unit = unit if done else 1.0  # the start is not in the data's units
            forward.forward(x, model)
            backend.run(_ratio, model, y, blur.gain, _EPSILON / max(x_unit, 1.0), threshold / x_unit)
            back(model, update)
            backend.run(vectors.multiply, x, update)
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(x.reshape(shape), unit if num_iter else 1.0, out=result)
    if not np.isfinite(out).all():
        raise FloatingPointError(
            "image or psf has negative or extreme values, so the iteration diverged: use deconvolve"
        )
    return np.clip(out, -1, 1, out=out) if clip else out
