"""Write a PSF as a few products of factors along each axis, and tell what a convolution with those costs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from nnlsfast._backend.factors import Factors
from nnlsfast._runtime.sums import ROWS, SPAN_BYTES

_MAX_RANK = 8  # along the last axis, beyond which the FFT is faster
_MAX_TAPS = 128  # the same along any axis
_MAX_TERMS = 3  # along the first axis, each of which needs a volume in memory, where the FFT needs two in all
_MAX_SIZE = 2**17  # of a PSF: a larger one would take longer to factorise than a small image takes to restore
_ROUNDING = 64 * float(np.finfo(float).eps)  # the relative error of the factorisation itself
_MAX_CONDITION = 30.0  # of a change of basis, which multiplies the rounding errors of the sums
_NEGATIVE = 1e-6  # of the PSF's light: an FFT in float32 leaves as much below zero

# Nanoseconds, as in `banded`.
_TAP = 2.0  # for a block of weighted sums
_BLOCK = 8.0
_ROW = 40.0


def factors_of(psf: NDArray[np.float64], tolerance: float) -> Factors | None:
    """The cheapest whose errors add up to at most that share of the PSF's light. They keep its light and its sign."""
    if max(psf.shape) > _MAX_TAPS or psf.size > _MAX_SIZE:
        return None
    tolerance = max(tolerance, _ROUNDING)
    firsts = _principal(psf.reshape(len(psf), -1), _MAX_TERMS)
    lasts = _principal(psf.reshape(-1, psf.shape[-1]).T, _MAX_RANK)
    middle = np.einsum("syx,xr->syr", np.einsum("zyx,zs->syx", psf, firsts), lasts)
    energies, light = np.square(middle).sum(axis=1), np.abs(psf).sum()
    lost = np.square(psf).sum() - energies.cumsum(axis=0).cumsum(axis=1)
    # The root of the squared errors is never more than their sum.
    ranks = np.argwhere(lost < (tolerance * light) ** 2 + _ROUNDING * energies.sum()) + 1
    for terms, rank in sorted(ranks.tolist(), key=math.prod):
        for found in _forms(Factors(firsts[:, :terms], middle[:terms, :, :rank], lasts[:, :rank])):
            found = found._replace(middle=found.middle * (light / np.abs(found.psf()).sum()))
            values = found.psf()
            is_positive = values[(values < 0) & (psf >= 0)].sum() > -_NEGATIVE * light
            if np.abs(values - psf).sum() <= tolerance * light and is_positive:
                return found
    return None


def _forms(factors: Factors) -> Iterator[Factors]:
    """First as a sum of separable terms, which a mixture of Gaussians is, and then as they are.

    The terms are the generalised eigenvectors of two moments of the middle factor (Leurgans, Ross and Abel 1993).
    """
    first, middle, last = factors
    terms, taps, rank = middle.shape
    if terms == rank > 1:
        total, spread = (np.einsum("syr,y->sr", middle, np.linspace(-1, 1, taps) ** k) for k in (0, 2))
        _, left, right = scipy.linalg.eig(spread, total, left=True)
        if np.isrealobj(right) and max(np.linalg.cond([left, right])) < _MAX_CONDITION:
            diagonal = np.einsum("st,syr,rt,tu->tyu", left, middle, right, np.eye(rank))
            last = last @ np.linalg.inv(right).T
            norms = np.linalg.norm(last, axis=0)
            yield Factors(first @ np.linalg.inv(left).T, diagonal * norms, last / norms)
    yield factors


def _principal(matrix: NDArray[np.float64], count: int) -> Any:
    """The first left singular vectors. The PSF may be large, and an SVD would also take its right ones."""
    return np.linalg.eigh(np.einsum("an,bn->ab", matrix, matrix))[1][:, ::-1][:, :count]


def cost(factors: Factors, shape: tuple[int, ...]) -> float:
    """In nanoseconds, for a result of that shape in float32."""
    terms, _, rank = factors.middle.shape
    depth, height, width = shape
    taps = factors.taps
    spans = math.ceil(4 * width / SPAN_BYTES)
    planes = depth + taps[0] - 1
    along = (height + taps[1] + ROWS) * (_ROW + spans * (1 + rank) / ROWS * (_BLOCK + _TAP * taps[2]))
    across = (
        math.ceil(height / ROWS)
        * spans
        * terms
        * (_BLOCK + _TAP * (1 if factors.is_diagonal else rank) * (taps[1] + ROWS))
    )
    deep = math.ceil(depth / ROWS) * height * spans * (_BLOCK + _TAP * terms * (taps[0] + ROWS))
    return planes * (along + across) + deep * (taps[0] > 1)
