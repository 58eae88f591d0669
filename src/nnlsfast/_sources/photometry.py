"""One Gauss-Newton step for each source, in a window that it shares with its neighbours and the smooth light.

The window's model is a plane, the neighbours with free fluxes and positions, and the source itself. A kernel forms
the normal equations and eliminates all but the source's own terms: its flux, its position, its size, and the
curvature of the light under it. Neighbours solve nearly the same system, so a blend converges as in a joint fit.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import LIKELY
from nnlsfast._runtime.language import inlined, internal
from nnlsfast._runtime.threads import parallel
from nnlsfast._sources.stamps import VALUE, box_around, stamp
from nnlsfast._sources.view import View
from nnlsfast._terms.noise import variance_at

Array = NDArray[Any]

_BLOCK = 256  # pixels, whose columns stay in the cache while they are multiplied
_NEAR = 0.75  # of the window's radius: a farther neighbour's position is left to its own fit
_RIDGE = 1e-6  # of a column's own norm: float32 stamps tell no two columns apart that differ by less


@internal
def _load_window(columns: Any, residual: Any, image: Any, place: Any, box: Any, axes: Any) -> int:
    """The residual, the roots of the weights, and the offsets along each axis. Return the number of usable pixels."""
    (data, light, weights, (least, base, slope, gain)), (first, shape), roots = image, box, columns[0]
    level, count, i = 0.0, 0, 0
    for z in range(first[0], first[0] + shape[0]):
        for y in range(first[1], first[1] + shape[1]):
            for x in range(first[2], first[2] + shape[2]):
                value, pixel = data[z, y, x] - light[z, y, x], (z * data.shape[1] + y) * data.shape[2] + x
                is_usable = not math.isnan(value)
                residual[i], roots[i] = value if is_usable else 0, weights[pixel * (len(weights) > 1)] * is_usable
                columns[len(axes) + 1, i] = light[z, y, x]
                columns[len(axes) + 2, i] = base[pixel * (len(base) > 1)]
                for k in range(len(axes)):
                    columns[1 + k, i] = (z, y, x)[axes[k]] - place[axes[k]]
                level, count, i = level + residual[i], count + is_usable, i + 1
    level /= max(count, 1)
    for j in range(i):  # weights from the model, since weights from the data would bias the flux
        variance = variance_at(least, columns[len(axes) + 2, j], slope, max(level, 0.0))
        roots[j] = math.sqrt(roots[j] / (variance + gain * max(columns[len(axes) + 1, j], 0.0)))
        residual[j] -= level
    return count


@inlined
def _multiply(out: Any, a: Any, b: Any, size: int) -> None:
    for i in range(size):
        out[i] = a[i] * b[i]


@internal
def _eliminate(out: Any, gram: Any, columns: Any, count: int, size: int) -> None:
    """The Schur complement of the last columns in the Gram matrix, whose diagonal holds the priors on entry."""
    first = count - len(out)
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        for a in range(count):
            left = columns[a, start:stop]
            for b in range(0, a + 1, 4):  # four sums at once, of which those past the diagonal are never read
                p, q, r, s = (
                    columns[b, start:stop],
                    columns[b + 1, start:stop],
                    columns[b + 2, start:stop],
                    columns[b + 3, start:stop],
                )
                w = x = y = z = 0.0
                for i in range(len(left)):
                    w, x, y, z = w + left[i] * p[i], x + left[i] * q[i], y + left[i] * r[i], z + left[i] * s[i]
                gram[a, b] += w
                gram[a, b + 1] += x
                gram[a, b + 2] += y
                gram[a, b + 3] += z
    for a in range(count - 1):
        gram[a, a] = gram[a, a] * (1 + _RIDGE) + 1e-100
    for j in range(first):
        for a in range(j + 1, count):
            factor = gram[a, j] / gram[j, j]
            for b in range(j + 1, a + 1):
                gram[a, b] -= factor * gram[b, j]
    for a in range(len(out)):
        for b in range(a + 1):
            out[a, b] = out[b, a] = gram[first + a, first + b]


@parallel
def _normal_equations(task: int, thread: int, job: Any) -> None:
    (out, counts), members, flux, spline, image, (radius, axes, sigmas), scratch = job
    work, columns, gram, d = scratch[0][thread], scratch[1][thread], scratch[2][thread], len(axes)
    place, residual, roots = spline[3][members[task, 0]], columns[len(columns) - 1], columns[0]
    box = box_around(place, radius, image[0].shape)
    size, n = box[1][0] * box[1][1] * box[1][2], 1 + d
    counts[task] = _load_window(columns, residual, image, place, box, axes)
    for a in range(len(gram)):
        for b in range(len(gram)):
            gram[a, b] = 0
    for k in range(members.shape[1] - 1, -1, -1):
        source = members[task, k]
        if source < len(flux):
            distance = 0.0
            for axis in range(d):
                distance += ((spline[3][source, axes[axis]] - place[axes[axis]]) / radius[axes[axis]]) ** 2
            for term in range(1 + d if distance < _NEAR**2 else 1):
                stamp(work[2], work, spline, source, box, axes[term - 1] if term else VALUE)
                _multiply(columns[n], work[2], roots, size)
                # A position is known to about the PSF's width beforehand. Its column is for a unit of flux.
                gram[n, n] = 1 / ((flux[source] * sigmas[axes[term - 1]]) ** 2 + 1e-30) if term and k else 0.0
                n += 1
    own, pairs = n - 1 - d, d * (d + 1) // 2
    for a in range(d):
        for b in range(a + 1):
            stretched, curved = columns[n], columns[n + pairs]
            for i in range(size):
                stretched[i] = columns[1 + a, i] * columns[own + 1 + b, i] - (a == b) * columns[own, i]
                curved[i] = columns[1 + a, i] * columns[1 + b, i] * roots[i]
            n += 1
    for a in range(d):
        _multiply(columns[1 + a], columns[1 + a], roots, size)
    _multiply(columns[n + pairs], residual, roots, size)
    _eliminate(out[task], gram, columns, n + pairs + 1, size)


def _equations(view: View, members: Array, places: Array, flux: Array, radius: Array) -> tuple[Array, Array]:
    axes = np.flatnonzero(radius)
    terms, threads = 2 + len(axes) * (len(axes) + 2), min(view.threads, len(members))
    most = terms + members.shape[1] * (1 + len(axes)) + 3
    out = np.empty((len(members), terms, terms)), np.empty(len(members))
    work = np.empty((threads, 3, view.stamps.work_size(radius)), np.float32)
    scratch = work, np.zeros((threads, most, np.prod(2 * radius + 1))), np.empty((threads, most, most))
    image, window = (
        (view.data, view.light, view.weights, (*view.line, view.gain)),
        (tuple(radius.tolist()), axes, view.sigmas),
    )
    _normal_equations(
        threads, True, len(members), (out, members, flux, view.stamps.spline(places), image, window, scratch)
    )
    return out[0] / view.correlation, out[1]


def _swept(matrix: Array, terms: Iterable[int]) -> Array:
    """The sweep operator of regression, which is Gauss-Jordan elimination, on the first two axes.

    The swept terms then have their solution in the last column, and minus their covariance in their own block.
    """
    matrix = matrix.copy()
    for k in terms:
        inverse = 1 / np.maximum(matrix[k, k], 1e-100)
        row = matrix[k] * inverse
        matrix -= matrix[:, k, None] * row
        matrix[k], matrix[:, k], matrix[k, k] = row, row, -inverse
    return matrix


class Step(NamedTuple):
    """Each field has a last axis of sources. Before it come the axes of the frame, or else the views."""

    flux: Array
    flux_error: Array
    move: Array
    position_error: Array
    chi2: Array  # for each degree of freedom
    pixels: Array
    size: Array  # by axis, axis and view: the relative excess of the source's width over the PSF's
    size_error: Array  # by axis and view


def step(views: Sequence[View], members: Array, places: Array, flux: Array, radius: Array, is_free: Array) -> Step:
    """For the first source in each row of `members`. Only a source that `is_free` can move."""
    each, pixels = zip(
        *(_equations(v, members, places, f * is_free, radius) for v, f in zip(views, flux, strict=True)), strict=True
    )
    d, flux, sigmas = int(np.count_nonzero(radius)), flux[:, members[:, 0]], views[0].sigmas[radius > 0, None]
    position, size, curvature = np.split(np.arange(1, 1 + d * (d + 2)), [d, d + d * (d + 1) // 2])
    flat = _swept(np.transpose(each, (2, 3, 0, 1)), [0])
    curved = _swept(flat, curvature)  # these terms cost precision, so they count only as far as the data show them
    own = np.ix_(*[[0, *position, *size, -1]] * 2)
    flat, curved = flat[own], curved[own]
    system = flat + (curved - flat) * np.clip((flat[-1, -1] - curved[-1, -1] - len(curvature)) / LIKELY**2 - 0.5, 0, 1)

    # All views share the position, whose columns are for a unit of flux.
    movable = flux * is_free[members[:, 0]]
    kept, scale = [*position, -1], np.array([*[movable] * d, np.ones_like(flux)])
    joint = (system[np.ix_(kept, kept)] * scale * scale[:, None]).sum(axis=2)
    joint[range(d), range(d)] += sigmas**-2
    joint = _swept(joint, range(d))
    # The model is about linear within half a sigma. The step keeps its direction, which may be that of a ridge.
    move = joint[:-1, -1] / np.maximum(2 * np.abs(joint[:-1, -1] / sigmas).max(axis=0), 1)
    covariance, coupling = -joint[:-1, :-1], system[0, position] * movable
    change = system[0, -1] - np.einsum("avn,an->vn", coupling, move)
    variance = np.einsum("avn,abn,bvn->vn", coupling, covariance, coupling) - system[0, 0]
    correlations = np.array([[view.correlation] for view in views])
    chi2 = correlations * np.maximum(system[-1, -1], 0) / np.maximum(np.array(pixels) - 2 - 2 * d, 1)

    system[position, position] += 1 / ((flux * sigmas[:, None]) ** 2 + 1e-30)
    sized = _swept(system, [*position, *size])
    total, sizes, (a, b) = np.maximum(flux + sized[0, -1], 1e-30), np.empty((d, d, *flux.shape)), np.tril_indices(d)
    sizes[a, b] = sizes[b, a] = (
        sized[size, -1] / total * np.where(a == b, 1, sigmas[a, 0] / sigmas[b, 0] / 2)[:, None, None]
    )
    size_error = np.sqrt(-sized[size, size][a == b]) / total
    position_error = np.sqrt(covariance[range(d), range(d)])
    return Step(flux + change, np.sqrt(variance), move, position_error, chi2, np.array(pixels), sizes, size_error)
