"""One Gauss-Newton step for each source, from its normal equations in all views."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._runtime.language import internal
from nnlsfast._runtime.patterns import takes
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.equations import Windows
from nnlsfast._sources.view import View

Array = NDArray[Any]

_LINEAR = 0.5  # in the PSF's sigma: the move within which the model is about linear
_CURVED = 9.0  # the gain in chi-square at which the sky's curvature counts half, which is three standard deviations


class Step(NamedTuple):
    """Each field has a first axis of sources. The views follow, if it differs between them, and then the axes."""

    move: Array
    position_error: Array
    flux: Array
    flux_error: Array
    chi2: Array  # for each degree of freedom
    pixels: Array
    size: Array  # for each two axes: the relative excess of the source's width over the PSF's
    size_error: Array


@internal
def _sweep(matrix: Any, first: int, stop: int) -> None:
    """The sweep operator of regression, which is Gauss-Jordan elimination, on a range of terms.

    The swept terms then have their solution in the last column, and minus their covariance in their own block.
    """
    for k in range(first, stop):
        row = matrix[k]
        inverse = 1 / max(matrix[k, k], 1e-100)
        for a in range(len(matrix)):
            if a != k:
                factor = matrix[a, k] * inverse
                for b in range(len(matrix)):
                    matrix[a, b] -= factor * row[b]
                matrix[a, k] = factor
        for b in range(len(matrix)):
            row[b] *= inverse
        row[k] = -inverse


@internal
def _sweep_flux_and_sky(system: Any, curved: Any, first: int) -> None:
    """The sky's curvature, from the term `first` on, costs precision. So it counts as far as the data show it."""
    last = len(system) - 1
    _sweep(system, 0, 1)
    for a in range(last + 1):
        for b in range(last + 1):
            curved[a, b] = system[a, b]
    _sweep(curved, first, last)
    share = min(max((system[last, last] - curved[last, last] - (last - first)) / _CURVED - 0.5, 0.0), 1.0)
    for a in range(last + 1):
        for b in range(last + 1):
            system[a, b] += share * (curved[a, b] - system[a, b])


@internal
def _shared_move(move: Any, joint: Any, systems: Any, flux: Any, is_free: bool, sigmas: Any) -> None:
    """All views share the position, whose columns are for a unit of flux. `joint` is left swept."""
    d = len(move)
    last = systems.shape[1] - 1
    for a in range(d):
        for b in range(d + 1):
            total = sigmas[a] ** -2 if a == b else 0.0
            for v in range(len(systems) if is_free else 0):
                total += flux[v] * (flux[v] * systems[v, 1 + a, 1 + b] if b < d else systems[v, 1 + a, last])
            joint[a, b] = joint[b, a] = total
    _sweep(joint, 0, d)
    excess = 1.0
    for a in range(d):
        excess = max(excess, abs(joint[a, d]) / (_LINEAR * sigmas[a]))
    for a in range(d):  # the step keeps its direction, which may be that of a ridge
        move[a] = joint[a, d] / excess


@internal
def _fit_size(size: Any, error: Any, system: Any, flux: float, sigmas: Any) -> None:
    d = len(sigmas)
    last = len(system) - 1
    for a in range(d):
        system[1 + a, 1 + a] += 1 / ((flux * sigmas[a]) ** 2 + 1e-30)
    _sweep(system, 1, 1 + d + d * (d + 1) // 2)
    total = max(flux + system[0, last], 1e-30)
    k = 1 + d
    for a in range(d):
        for b in range(a + 1):
            size[a, b] = size[b, a] = system[k, last] / total * (1.0 if a == b else 0.5)
            k += 1
        error[a] = math.sqrt(-system[k - 1, k - 1]) / total


@takes(
    (*("float64[2]",) * 6, "float64[4]", "float64[3]"),
    "float64[4]",
    "bool[1]",
    ("float64[1]", "float64[1]"),
    ("float64[3]", "float64[3]"),
)
@parallel
def _solve(task: int, thread: int, job: Any) -> None:
    (move, position_error, flux, flux_error, chi2, pixels, size, size_error), equations, is_free, known, scratch = job
    sigmas, correlations = known
    systems = equations[task]
    joint = scratch[1][thread]
    d = len(sigmas)
    last = systems.shape[1] - 1
    for v in range(len(systems)):
        for a in range(last + 1):
            for b in range(last + 1):
                systems[v, a, b] /= correlations[v]
        _sweep_flux_and_sky(systems[v], scratch[0][thread], 1 + d + d * (d + 1) // 2)
    _shared_move(move[task], joint, systems, flux[task], is_free[task], sigmas)
    for a in range(d):
        position_error[task, a] = math.sqrt(-joint[a, a])
    for v in range(len(systems)):
        system, before = systems[v], flux[task, v]
        change = system[0, last]
        variance = -system[0, 0]
        movable = before if is_free[task] else 0.0
        for a in range(d):
            change -= movable * system[0, 1 + a] * move[task, a]
            for b in range(d):
                variance -= movable**2 * system[0, 1 + a] * joint[a, b] * system[0, 1 + b]
        flux[task, v] = before + change
        flux_error[task, v] = math.sqrt(variance)
        chi2[task, v] = correlations[v] * max(system[last, last], 0.0) / max(pixels[task, v] - 2 - 2 * d, 1.0)
        _fit_size(size[task, v], size_error[task, v], system, before, sigmas)


def step(views: Sequence[View], windows: Windows, members: Array, places: Array, flux: Array, is_free: Array) -> Step:
    """For the first source in each row of `members`. Only a source that `is_free` can move."""
    equations, pixels = windows.normal_equations(views, members, places, flux * is_free[:, None])
    n, v = pixels.shape
    d = len(windows.axes)
    own = members[:, 0]
    (move, position_error), (flux_error, chi2) = np.empty((2, n, d)), np.empty((2, n, v))
    found = Step(move, position_error, flux[own], flux_error, chi2, pixels, np.empty((n, v, d, d)), np.empty((n, v, d)))
    known = views[0].sigmas[windows.axes], np.array([view.correlation for view in views], float)
    threads = views[0].threads
    scratch = np.empty((threads, *equations.shape[2:])), np.zeros((threads, d + 1, d + 1))
    _solve(threads, True, n, (tuple(found), equations, is_free[own], known, scratch))
    return found
