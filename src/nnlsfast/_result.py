"""What a run returns, and what its callback sees."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

STOPPED_BY_RULE, OUT_OF_ITERATIONS, STOPPED_BY_CALLBACK = range(3)


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `solve`, `deconvolve` or `denoise`."""

    x: NDArray[Any] = field(repr=False)
    """The solution."""
    nit: int
    """The iteration that gave `x`. For inner-outer methods, inner steps count."""
    success: bool
    """Whether a stopping rule was met or, with `stop=None`, all the iterations were run."""
    status: int
    """0: success. 1: `max_iter` came first. 2: the callback stopped the run."""
    message: str
    """Why the run ended."""
    objective: float
    """The objective at `x`, in the data's units."""
    n_matvec: int
    """Products with `A` or its adjoint, set-up included. One with `AᵀA` counts as two."""
    history: dict[str, NDArray[np.float64]] = field(repr=False)
    """`"objective"` and `"n_matvec"` at the start and after each iteration, even those past `nit`."""
    method: str
    """The method's name."""
    noise: str
    """The noise model that was fitted."""
    estimates: Mapping[str, float] = field(default_factory=dict)
    """What `deconvolve` found out about the image, in its units; for a stack, the mean over the frames.

    `sigma`: the noise's typical standard deviation. `gain` and `offset`: its variance is
    `gain * (brightness - offset)`, if it grows with brightness. `background`: the level that was subtracted.
    `ignored` and `saturated`: pixels left out of the fit. `psf_pedestal`: the share of the PSF's sum that was
    a constant, and was removed.
    """
    frames: tuple["Result", ...] = field(default=(), repr=False)
    """For a stack of frames or channels, the result of each, in C order."""


class State:
    """What a callback sees after an iteration. Read `x` during the call, not later."""

    def __init__(self, nit: int, objective: float, n_matvec: int, read: Callable[[], NDArray[Any]]) -> None:
        self.nit, self.objective, self.n_matvec, self._read = nit, objective, n_matvec, read

    @cached_property
    def x(self) -> NDArray[Any]:
        """A copy of the iterate, in the shape and units of `Result.x`."""
        return self._read()
