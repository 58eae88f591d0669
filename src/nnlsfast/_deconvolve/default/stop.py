"""When the default method stops."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import STEPS_PER_UPDATE
from nnlsfast._deconvolve.default.evidence import Problem
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, Rule

_STILL = 3.0  # in the noise of a resolution element: the least move between two updates of the weights that matters
_FIRST = 8  # steps, of which some have followed the first update
_STEPS = 20, 25  # for an image or a signal, and for a volume: later steps mostly amplify the errors of a real PSF
_HAZE_POWER = 2 / 3  # the number of steps grows as this power of the contrast that is lost to haze
_SHARE = 0.15  # of the misfit: one that falls by less is held up by an error in the PSF
_SETTLED = 0.1  # in the reduced chi-square: a smaller gain from one update of the weights to the next is not pursued


@dataclass(frozen=True)
class Settled(Rule):
    """Stop once the scene moves by less than the noise or, after so many `steps`, once the misfit hardly falls."""

    steps: int
    still: float  # in the noise of a pixel
    problem: Problem

    @classmethod
    def under(cls, psf: NDArray[np.float64], problem: Problem) -> "Settled":
        steps = round(_STEPS[psf.ndim > 2] / contrast_kept(psf) ** _HAZE_POWER)
        return cls(steps, _STILL * math.sqrt(np.square(psf).sum()), problem)

    def start(self, f: Iterate) -> Check:
        misfits, least = list[float](), _SETTLED / 2 * self.problem.misfit_unit * f.objective.term.count

        def check(state: State) -> bool | str:
            misfits.append(state.objective)
            if state.nit >= _FIRST and sum(self.problem.moves[-STEPS_PER_UPDATE:]) < self.still:
                return "the scene has settled"
            if state.nit < self.steps or (state.nit - self.steps) % STEPS_PER_UPDATE:
                return False
            has_stalled = misfits[-1 - STEPS_PER_UPDATE] - misfits[-1] < max(least, _SHARE * misfits[-1])
            return has_stalled and "the fit has settled"

        return check
