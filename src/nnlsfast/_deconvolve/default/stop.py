"""When the default method stops."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnlsfast._deconvolve.default.evidence import STEPS_PER_UPDATE, Problem
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, Rule

# For each degree of freedom, between two updates of the weights. Noise alone is worth a half.
_SETTLED = 0.125

_STEPS = 20, 25  # for an image or a signal, and for a volume: further ones amplify the errors of a real PSF
_HAZE_POWER = 2 / 3  # the number of steps grows as this power of the contrast that is lost to haze
_SHARE = 0.15  # of the misfit: one that falls by less from one update to the next is held up by such an error
_EXACT = 1e-3  # of the start's misfit: a fit that gets below this has no such error, and is followed for longer
_SPAN = 20  # steps, over which such a fit must gain that share


@dataclass(frozen=True)
class Settled(Rule):
    """Stop once the steps gain far less log-posterior than the noise is worth.

    A bright frame gains much for long, partly by fitting the errors of its PSF. So after its usual number of `steps`,
    it goes on only while the misfit falls quickly.
    """

    problem: Problem
    steps: int
    least_gain: float

    @classmethod
    def under(cls, psf: NDArray[np.float64], problem: Problem) -> "Settled":
        slowness = contrast_kept(psf) ** -_HAZE_POWER
        return cls(problem, round(_STEPS[psf.ndim > 2] * slowness), _SETTLED / slowness**2)

    def start(self, f: Iterate) -> Check:
        misfits = list[float]()

        def check(state: State) -> bool | str:
            misfits.append(state.objective)
            if state.nit % STEPS_PER_UPDATE or state.nit <= STEPS_PER_UPDATE:  # the first weights are only a guess
                return False
            if self.problem.gain < self.least_gain * self.problem.freedom:
                return "the fit has settled within the noise"
            if state.nit < self.steps:
                return False
            span = _SPAN if misfits[-1] < _EXACT * misfits[0] else STEPS_PER_UPDATE
            is_held_up = misfits[-1 - span] - misfits[-1] < _SHARE * misfits[-1]
            return is_held_up and "the misfit has stopped falling"

        return check
