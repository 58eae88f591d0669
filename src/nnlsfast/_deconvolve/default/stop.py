"""When the default method stops."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.default.evidence import STEPS_PER_UPDATE, Problem
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, Rule

# Between two updates of the weights.
_LEAST_GAIN = 1 / 3  # in log-posterior for each degree of freedom: noise alone is worth a half
_LEAST_MOVE = 0.07  # of the whole path: the grain of a dim frame is worth little, but still moves the picture

_STEPS = 20, 25  # for an image or a signal, and for a volume: further ones amplify the errors of a real PSF
_TILE_STEPS = 20  # the least: until then the error falls so fast that a tile which stopped would show its seams
_HAZE_POWER = 2 / 3  # the number of steps grows as this power of the contrast that is lost to haze
_LEAST_FALL = 0.15  # of the misfit: one that falls by less over the last steps is held up by such an error


@dataclass(frozen=True)
class Settled(Rule):
    """Stop once the steps gain less log-posterior than the noise is worth, and hardly move the picture.

    A bright frame gains much for long, partly by fitting the errors of its PSF. So after its usual number of steps, it
    goes on only while the misfit falls quickly, or while it rises because grain is still being smoothed away.
    """

    problem: Problem
    slowness: float
    steps: int
    least_steps: int

    @classmethod
    def under(cls, psf: NDArray[np.float64], problem: Problem, is_tile: bool) -> "Settled":
        slowness = contrast_kept(psf) ** -_HAZE_POWER
        # The first weights are only a guess, so the steps under them say nothing.
        least = round(_TILE_STEPS * slowness) if is_tile else 2 * STEPS_PER_UPDATE
        return cls(problem, slowness, round(_STEPS[psf.ndim > 2] * slowness), least)

    def start(self, f: Iterate) -> Check:
        problem = self.problem
        misfits = list[float]()
        paths = list[float]()

        def check(state: State) -> bool | str:
            misfits.append(state.objective)
            paths.append(problem.path)
            if state.nit % STEPS_PER_UPDATE or state.nit < self.least_steps:
                return False
            move = paths[-1] - paths[-1 - STEPS_PER_UPDATE]
            is_still = self.slowness * move <= _LEAST_MOVE * paths[-1]
            if is_still and self.slowness**2 * problem.gain < _LEAST_GAIN * problem.freedom:
                return "the fit has settled within the noise"
            if state.nit < self.steps:
                return False
            span = STEPS_PER_UPDATE * state.nit // self.steps  # it grows with the run, since even an exact fit slows
            fall = misfits[-1 - span] - misfits[-1]
            is_smoothing = fall < 0 and not is_still
            return not is_smoothing and fall <= _LEAST_FALL * misfits[-1] and "the misfit has stopped falling"

        return check
