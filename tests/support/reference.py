"""Independent answers to test against, built from SciPy alone."""

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

MODES = {"periodic": "wrap", "zero": "constant", "reflect": "reflect"}
BOUNDARIES = [*MODES, "free"]


def convolve(x, psf, boundary):
    if boundary == "free":
        return scipy.signal.convolve(x, psf, "valid", method="direct")
    return scipy.ndimage.convolve(x, psf, mode=MODES[boundary])


def dense(psf, shape, boundary):
    x_shape = tuple(np.add(shape, psf.shape) - 1) if boundary == "free" else shape
    units = np.eye(np.prod(x_shape)).reshape(-1, *x_shape)
    return np.array([convolve(unit, psf, boundary).ravel() for unit in units]).T


def relative_error(x, truth):
    return np.linalg.norm(np.ravel(x) - np.ravel(truth)) / np.linalg.norm(truth)


def total_variation(x, delta):
    """The smoothed total variation and its gradient."""
    steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]
    length = np.sqrt(sum(step**2 for step in steps) + delta**2)
    gradient = -sum(np.diff(step / length, axis=axis, prepend=0) for axis, step in enumerate(steps))
    return length.sum(), gradient


def roughness(x, penalty):
    """As the docstring of `Roughness` has it, without the weight."""
    v, steps, axes = np.sqrt(x + penalty.offset), penalty.spacing or (1,) * x.ndim, range(x.ndim)

    def forward(values, axis):
        return (np.roll(values, -1, axis) - values) / steps[axis]

    slope = sum(forward(v, a) ** 2 for a in axes)
    bend = sum(np.roll(forward(forward(v, a), b), int(a == b), a) ** 2 for a in axes for b in axes)
    t = (np.sqrt(penalty.delta**2 + (1 - penalty.mix) * slope + penalty.mix * bend) - penalty.delta)[
        (slice(1, -1),) * x.ndim
    ]
    return np.sum(2 * penalty.knee * (np.sqrt(1 + t / penalty.knee) - 1) if penalty.knee else t)


def objective(matrix, y, x, noise="gaussian", weights=1.0, background=0.0, penalty=None):
    """The value and the gradient, for `x` in its own shape."""
    model, y = matrix @ x.ravel() + np.ravel(background), y.ravel()
    weights = np.ravel(weights)
    if noise == "gaussian":
        value, derivative = np.sum(weights * (model - y) ** 2) / 2, model - y
    else:
        value = np.sum(weights * scipy.special.kl_div(y, model))
        derivative = 1 - np.divide(y, model, where=y > 0, out=np.zeros_like(model))
    gradient = (matrix.T @ (weights * derivative)).reshape(x.shape)
    match type(penalty).__name__:
        case "Tikhonov":
            extra = np.sum(x**2) / 2, x
        case "L1":
            extra = np.sum(x), 1.0
        case "EdgePreserving":
            extra = total_variation(x, penalty.delta)
        case "Roughness":
            units = np.eye(x.size).reshape(-1, *x.shape)
            by_complex_step = [roughness(x + 1e-20j * unit, penalty).imag * 1e20 for unit in units]
            extra = roughness(x, penalty), np.reshape(by_complex_step, x.shape)
        case _:
            return value, gradient
    return value + penalty.weight * extra[0], gradient + penalty.weight * extra[1]


def kkt_residual(x, gradient, lower=0.0, upper=np.inf):
    return np.abs(np.clip(x - gradient, lower, upper) - x).max()
