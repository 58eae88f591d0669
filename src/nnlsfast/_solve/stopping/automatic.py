"""The automatic stop of `deconvolve`: go on for as long as recent iterations look more like signal than noise.

Whiteness alone stops far too early on stars, whose misfit is white too, and far too late when the PSF is wrong or
the noise correlated. So several features are read, none of which needs a noise level or depends on units, and
`classifier` combines them. `docs/deconvolution.md` says how well that does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from nnlsfast._backend import vectors
from nnlsfast._backend.kernel import Operand, Real, Vector, at, kernel
from nnlsfast._operators.blur import Blur
from nnlsfast._runtime.patterns import BYTES, OPERAND, REAL, VECTOR, takes
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping import classifier
from nnlsfast._solve.stopping.base import Check, Rule


class Features(NamedTuple):
    """Most are logarithms. "The change" is the recent change of `x`."""

    fall: float  # of the log objective, recently: noise explains little
    least_fall: float  # once noise is fitted, the fall picks up again
    misfit: float  # the objective against the data's energy
    change: float  # its energy against that of `x`
    moved: float  # the share of the flux that it moves
    focus: float  # its kurtosis: noise changes every pixel
    sparsity: float  # its mean square over its squared mean size, which a few pixels sway less
    alignment: float  # its cosine with `x`: sharpening raises peaks, but noise goes either way
    x_focus: float  # the same two for `x` itself
    x_sparsity: float
    sharpening: float  # the log of the variance of `x` over that of `Ax`
    strong_band: float  # the residual's power where the PSF passes most, over its mean power
    whole_band: float  # the same over all that the PSF passes well
    outliers: float  # the residual's kurtosis, over a Gaussian's
    bright_misfit: float  # the residual's variance where the image is bright, over its mean
    bandwidth: float  # the share of the spectrum that the PSF passes
    iterations: float
    is_gaussian: float
    starts_flat: float


_SPACING = 0.08  # the features are read whenever the iteration count has grown by this much
_MEMORY = 1.5  # "recent" weights iteration `j` of `k` by `(j / k)` to this power
_WELL_PASSED, _TOO_COARSE = 0.03, 0.9  # values of |OTF|²; the coarsest frequencies hold the bias of `x >= 0`
_NOISELESS = 1e-5  # a residual this small against the data is beyond any detector


@takes(VECTOR, VECTOR, BYTES, REAL, REAL)
@kernel(sums=8)
def _follow(i: int, x: Vector, past: Vector, in_frame: Vector, share: Real, scale: Real) -> tuple[Real, ...]:
    """Update the running mean of `x`. The sums leave out what lies outside the frame or under a mask."""
    weight = type(share)(in_frame[i])
    v = weight * x[i]
    d = weight * scale * (x[i] - past[i])
    past[i] += share * (x[i] - past[i])
    return weight, abs(v), v * v, (v * v) * (v * v), abs(d), d * d, (d * d) * (d * d), d * v


@takes(VECTOR, OPERAND, REAL)
@kernel()
def _centre(i: int, residual: Vector, w: Operand, mean: Real) -> None:
    """Padding would smear a mean over the low frequencies."""
    residual[i] -= mean if at(w, i) > 0 else type(mean)(0)


@takes(VECTOR, VECTOR)
@kernel()
def _power(i: int, out: Vector, spectrum: Vector) -> None:
    out[i] = spectrum[2 * i] * spectrum[2 * i] + spectrum[2 * i + 1] * spectrum[2 * i + 1]


@takes(VECTOR, VECTOR, REAL)
@kernel(sums=6)
def _band_powers(i: int, passed: Vector, spectrum: Vector, scale: Real) -> tuple[Real, ...]:
    """The weights of three bands, and the power in each."""
    real = type(scale)
    re, im = scale * spectrum[2 * i], scale * spectrum[2 * i + 1]
    power = re * re + im * im
    # A spectrum that is exactly zero is padding.
    flat = real(1) if passed[i] < real(_TOO_COARSE) and power > 0 else real(0)
    strong = flat * passed[i]
    whole = strong if strong < real(_WELL_PASSED) else real(_WELL_PASSED)
    return flat, strong, whole, flat * power, strong * power, whole * power


def _log(top: float, bottom: float = 1.0, least: float = 1e-6) -> float:
    return math.log(max(top / bottom, least)) if bottom > 0 else 0.0


class AutomaticCheck:
    """Measures the features now and then, and asks the classifier."""

    def __init__(self, f: Iterate, starts_flat: bool) -> None:
        objective, backend = f.objective, f.backend
        blur = cast(Blur, objective.operator)
        self._f = f
        self._fourier = backend.fourier(blur.grid())
        # Of several views, the first is transformed.
        spare = self._fourier.spectrum
        size = objective.data_size
        self._past = f.vector()
        self._residual = spare[:size] if blur.y_shape == blur.frame_shape else f.workspace.lend(size)
        in_frame = np.zeros(blur.x_shape, np.uint8)
        term = objective.term
        in_frame[blur.frame] = term.uniform or backend.download(term.weights).reshape(-1, *blur.frame_shape).any(0)
        self._in_frame = backend.upload(in_frame)
        core = blur.psf_within_frame()
        bandwidth = _log(float(np.square(core, dtype=np.float64).sum()))
        self._constant = {"bandwidth": bandwidth, "is_gaussian": term.quadratic, "starts_flat": starts_flat}
        spectrum = self._fourier.transform(backend.operand(core))
        self._passed = backend.zeros(len(spectrum) // 2)
        f.run(_power, self._passed, spectrum)
        self._last = -1
        self._past_level, self._change = 0.0, 1.0
        self._least_fall = math.inf

    def __call__(self, state: State) -> str | None:
        nit = state.nit
        term = self._f.objective.term
        if nit and self._f.data_value <= _NOISELESS**2 * term.energy / 2:
            return "the fit is exact to within any detector's precision"
        features = self.read(nit)
        if features is None or classifier.should_continue(features):
            return None
        return "further iterations would fit more noise than detail"

    def read(self, nit: int) -> Features | None:
        """The features, if they are due at this iteration."""
        f, last = self._f, self._last
        if nit < last + max(1, int(_SPACING * last)):
            return None
        self._last = nit
        level = _log(f.data_value, least=1e-300)
        if last < 0:
            f.run(vectors.assign, self._past, f.x, 1.0)
            self._past_level = level
            return None
        share = 1 - ((last + 1) / (nit + 1)) ** _MEMORY
        fall = self._past_level - level
        self._past_level -= share * fall
        # Fourth powers are scaled by the last change, to stay within float32.
        unit = self._change
        count, x1, x2, x4, d1, d2, d4, dx = f.run(_follow, f.x, self._past, self._in_frame, share, 1 / unit)
        self._change = max(unit * math.sqrt(d2 / count), 1e-7) if count else 1.0
        self._least_fall = min(self._least_fall, fall)
        r = f.residual(self._residual)
        if not (r.r2 > 0 and x2 > 0 and d2 > 0):
            return Features._make([math.nan] * len(Features._fields))
        f.run(_centre, self._residual, f.objective.term.weights, r.r)
        scale = (r.r2 * f.objective.data_size) ** -0.5
        flat, strong, whole, *power = f.run(_band_powers, self._passed, self._fourier.transform(self._residual), scale)
        return Features(
            fall=_log(fall, least=1e-5),
            least_fall=_log(self._least_fall, least=1e-5),
            misfit=_log(2 * f.data_value, f.objective.term.energy, least=1e-12),
            change=_log(unit * unit * d2, x2, least=1e-12),
            moved=_log(unit * d1, x1),
            focus=_log(d4 * count, d2 * d2),
            sparsity=_log(d2 * count, d1 * d1),
            alignment=dx / math.sqrt(d2 * x2),
            x_focus=_log(x4 * count, x2 * x2),
            x_sparsity=_log(x2 * count, x1 * x1),
            sharpening=_log(_log(x2 / count - (x1 / count) ** 2, r.a2 - r.a**2), least=1e-3),
            strong_band=_log(power[1] * flat, power[0] * strong),
            whole_band=_log(power[2] * flat, power[0] * whole),
            outliers=_log(r.r4, 3 * r.r2**2, least=1 / 3),
            bright_misfit=_log(r.a_r2, r.a * r.r2),
            iterations=math.log(nit),
            **self._constant,
        )


@dataclass(frozen=True)
class LeastError(Rule):
    """Stop where the error is likely to be least."""

    starts_flat: bool

    def start(self, f: Iterate) -> Check:
        return AutomaticCheck(f, self.starts_flat)
