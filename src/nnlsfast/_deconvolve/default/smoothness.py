"""The default method's penalty, `½ Σ_axes Σ_pixels w [(D²u)² + _SLOPE_SHARE (Du)²]`, and its weights.

`D` and `D²` are the first and second differences along an axis. Each `w` solves MacKay's (1992) equation for the
evidence where it stands: `w` times the local roughness equals the degrees of freedom `γ(w)` that the data determine.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from nnlsfast._backend.kernel import Real, Vector, formula, kernel, larger, near
from nnlsfast._backend.scalars import Scalar
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import BYTES, INT, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._util.memo import once_per_array

_DEGREE = 5  # of the polynomial that stands for `sqrt(γ)`, since a table would keep its kernel from vectorising

# `u`, `w` for each axis, the axes' strides, the margin, and `_SLOPE_SHARE`. The arrays have margins of zeros, and
# the weights are 0 at the ends of their axis, so no kernel tests for an end.
PenaltyOperand = tuple[Vector, tuple[Vector, ...], tuple[int, ...], int, Real]

_SLOPE_SHARE = 0.3  # the weight of first differences, over that of second ones, which alone let edges overshoot
_EVIDENCE_FACTOR = 3.0  # on the evidence's weights: blur hides part of a picture's noise from the likelihood
_MAX_WEIGHT = 15.0  # stronger smoothing would not converge within the steps
_MIN_WEIGHT = 1e-7  # for which `γ` is tabulated
_MAX_AMPLIFICATION = 100.0  # of any frequency, which bounds the harm of a PSF that is too wide
_LEAST_FREEDOM = 1e-5  # added to `γ`, so that a flat region gets the largest weight rather than 0 / 0
_FREQUENCIES = 2**14  # over which `γ` is averaged
_NEIGHBOURS_TYPES = ([((INT,) * 3**axes,) for axes in (0, 1, 2)], INT)


@formula
def _roughness_at(u: Vector, j: int, stride: int, share: Real) -> Real:
    """The first differences on both sides count half, so that a flip changes nothing."""
    ahead, behind = near(u, j + stride) - near(u, j), near(u, j) - near(u, j - stride)
    return (ahead - behind) * (ahead - behind) + type(share)(0.5) * share * (ahead * ahead + behind * behind)


@formula
def penalty_at(i: int, penalty: PenaltyOperand) -> tuple[Real, Real]:
    """Twice a pixel's part of the penalty, and the derivative of all of it."""
    u, weights, strides, margin, share = penalty
    real = type(share)
    j = i + margin
    value = derivative = real(0)
    for axis in range(len(strides)):
        w, a = weights[axis], strides[axis]
        back, own, front = near(w, j - a), near(w, j), near(w, j + a)
        ahead, behind = near(u, j + a) - near(u, j), near(u, j) - near(u, j - a)
        farther, earlier = near(u, j + 2 * a) - near(u, j + a), near(u, j - a) - near(u, j - 2 * a)
        value += own * _roughness_at(u, j, a, share)
        derivative += front * (farther - ahead) - real(2) * own * (ahead - behind) + back * (behind - earlier)
        derivative += real(0.5) * share * ((back + own) * behind - (own + front) * ahead)
    return value, derivative


@formula
def curvature_at(i: int, penalty: PenaltyOperand) -> Real:
    """About the diagonal of the penalty's Hessian."""
    _, weights, strides, margin, share = penalty
    real = type(share)
    j = i + margin
    total = real(0)
    for axis in range(len(strides)):
        w, a = weights[axis], strides[axis]
        total += real(4) * near(w, j) + real(2) * (near(w, j - a) + near(w, j + a))
    return total


@takes(VECTOR, VECTOR, INT, INT, REAL, BYTES, INT)
@kernel()
def _roughness(i: int, out: Vector, u: Vector, margin: int, stride: int, share: Real, inside: Vector, bit: int) -> None:
    out[i] = _roughness_at(u, i + margin, stride, share) * type(share)(inside[i] & bit > 0)


@takes(VECTOR, VECTOR, (_NEIGHBOURS_TYPES, (REAL,) * 6, INT), REAL, REAL, REAL, BYTES)
@kernel(sums=2)
def _renew(
    i: int, w: Vector, rough: Vector, constants: Any, least: Real, factor: Real, sharpening: Real, inside: Vector
) -> tuple[Real, Real]:
    """The local roughness is the mean over the pixel and its nearest neighbours."""
    (rows, stride), freedom, bit = constants
    real = type(w[i])
    local = total = real(0)
    for k in range(len(rows)):
        j = i + rows[k]
        local += near(rough, j - stride) + near(rough, j) + near(rough, j + stride)
    local *= real(1) / real(3 * len(rows))
    root = real(math.sqrt(real(math.sqrt(local))))
    for k in range(len(freedom)):
        total = total * (root / (real(1) + root)) + freedom[k]
    gamma = total * total + real(_LEAST_FREEDOM)
    weight = least + factor * gamma / larger(sharpening * local, gamma / real(_MAX_WEIGHT))
    w[i] = weight * real(inside[i] & bit > 0)
    return weight, gamma


@once_per_array
def degrees_of_freedom(psf: NDArray[np.float64], axes: Sequence[int]) -> tuple[list[NDArray[Any]], float]:
    """For each axis, the polynomial of `γ` that `_renew` evaluates. Then the least weight that the PSF allows.

    Where the weight `w` is constant, the fit is the filter `H* / (|H|² + w Σ R)`, for the transfer function `H` and
    the penalty's spectra `R`. An axis then has `γ = mean(|H|² / (|H|² + w Σ R) · R / Σ R)`.
    """
    side = 2 ** round(math.log2(_FREQUENCIES) / psf.ndim)
    folded = psf  # wrapping a large PSF around leaves its transform at these frequencies unchanged
    for _ in psf.shape:
        wrapped = np.zeros((side, *folded.shape[1:]))
        for start in range(0, len(folded), side):
            wrapped[: len(folded) - start] += folded[start : start + side]
        folded = np.moveaxis(wrapped, 0, -1)
    power = np.abs(np.fft.fftn(folded.astype(np.float32))).ravel() ** 2
    firsts = (4 * np.sin(np.pi / side * np.arange(side, dtype=np.float32)) ** 2)[np.indices([side] * psf.ndim)[[*axes]]]
    spectra = (firsts**2 + _SLOPE_SHARE * firsts + 1e-12).reshape(len(axes), -1)
    weights = np.geomspace(_MAX_WEIGHT, _MIN_WEIGHT, 20, dtype=np.float32)
    inverse = 1 / (power + weights[:, None] * spectra.sum(axis=0))
    amplifications = (np.sqrt(power) * inverse).max(axis=1)
    most = _MAX_AMPLIFICATION / math.sqrt(contrast_kept(psf))  # undoing haze amplifies all detail
    least = np.interp(math.log(most), np.log(amplifications), np.log(weights))
    gammas = _EVIDENCE_FACTOR * np.einsum("wk,ak->aw", inverse, power * spectra / spectra.sum(axis=0)) / len(power)
    places = np.linspace(0, 1, 64)[1:-1]
    curves = (np.interp(4 * np.log(places / (1 - places)), np.log(own / weights), np.sqrt(own)) for own in gammas)
    return [np.polyfit(places, curve, _DEGREE) for curve in curves], math.exp(least)


class Smoothness:
    """`operand` is what kernels read, and `u` is its unknown without the margins. Only `renew` overwrites `spare`."""

    def __init__(self, f: Iterate) -> None:
        blur = cast(Blur, f.objective.operator)
        size = len(f.x)
        self._run = f.run
        shape = blur.x_shape
        self._real = cast(Any, f.backend.dtype.type)
        axes = [axis for axis, n in enumerate(shape) if n > 2] or [0]
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in axes)
        margin = -(-(strides[0] + sum(strides)) // 16) * 16
        inside = np.full(shape, 2 ** len(axes) - 1, np.uint8)  # a bit for each axis, which is 0 at its ends
        for k, axis in enumerate(axes):
            np.moveaxis(inside, axis, 0)[[0, -1]] &= np.uint8(255 - 2**k)
        u, self._rough, *w = (f.workspace.lend(size + 2 * margin) for _ in range(2 + len(axes)))
        self.operand: PenaltyOperand = u, tuple(w), strides, margin, self._real(_SLOPE_SHARE)
        self._inside = f.backend.upload(inside)
        self._core = slice(margin, margin + size)
        self.u = u[self._core]
        self.spare = self._rough[self._core]
        self._freedom, self._least = degrees_of_freedom(blur.psf, tuple(axes))
        rows = itertools.product(*((-stride, 0, stride) for stride in strides[:-1]))
        self._window = tuple(margin + sum(steps) for steps in rows), strides[-1]

    def renew(self, factor: Scalar, sharpening: Scalar) -> tuple[Scalar, Scalar]:
        """Choose the weights for a scene that is `sharpening` times as rough as `u`.

        Return their mean, and the degrees of freedom for each pixel.
        """
        u, weights, strides, margin, share = self.operand
        limits = factor * self._least, factor, sharpening
        total = gammas = cast(Scalar, 0.0)
        for k, (w, stride, freedom) in enumerate(zip(weights, strides, self._freedom, strict=True)):
            self._run(_roughness, self.spare, u, margin, stride, share, self._inside, 2**k)
            constants = self._window, tuple(map(self._real, freedom)), 2**k
            weight, gamma = self._run(_renew, w[self._core], self._rough, constants, *limits, self._inside)
            total = total + weight
            gammas = gammas + gamma
        return total / len(self.u) / len(weights), gammas / len(self.u) / _EVIDENCE_FACTOR
