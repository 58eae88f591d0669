"""When the default method stops."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnlsfast._constants import STEPS_PER_UPDATE
from nnlsfast._deconvolve.optics import contrast_kept
from nnlsfast._solve.iterate import Iterate
from nnlsfast._solve.result import State
from nnlsfast._solve.stopping.base import Check, Rule

_STEPS = 20, 25  # for an image or a signal, and for a volume: by then a frame of ordinary brightness has settled
_HAZE_POWER = 2 / 3  # the number of steps grows as this power of the contrast that is lost to haze
_SHARE = 0.15  # of the misfit: one that falls by less is held up by an error in the PSF, which more steps amplify
_EXACT = 1e-3  # of the start's misfit: a fit that gets below this has no such error, and is followed for longer
_SPAN = 20  # steps, over which such a fit must gain that share
_SETTLED = 0.1  # in the reduced chi-square: a smaller gain from one update of the weights to the next is not pursued


@dataclass(frozen=True)
class Settled(Rule):
    """Stop after so many `steps`, or later while the misfit is still falling by much more than the noise."""

    steps: int
    misfit_unit: float  # the misfit that stands for one unit of log-likelihood

    @classmethod
    def under(cls, psf: NDArray[np.float64], misfit_unit: float) -> "Settled":
        return cls(round(_STEPS[psf.ndim > 2] / contrast_kept(psf) ** _HAZE_POWER), misfit_unit)

    def start(self, f: Iterate) -> Check:
        misfits, least = list[float](), _SETTLED / 2 * self.misfit_unit * f.objective.term.count

        def check(state: State) -> bool | str:
            misfits.append(state.objective)
            if state.nit < self.steps or (state.nit - self.steps) % STEPS_PER_UPDATE:
                return False
            span = _SPAN if misfits[-1] < _EXACT * misfits[0] else STEPS_PER_UPDATE
            gain = misfits[-1 - span] - misfits[-1]
            has_settled = gain < max(least * STEPS_PER_UPDATE / span, _SHARE * misfits[-1])
            return has_settled and "the fit has settled"

        return check
