"""A PSF of low rank, as a tensor train (Oseledets 2011). A convolution with it is a few sums along each axis."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]


class Factors(NamedTuple):
    """`psf[z, y, x] = Σ_s Σ_r first[z, s] * middle[s, y, r] * last[x, r]`."""

    first: NDArray[Any]
    middle: NDArray[Any]
    last: NDArray[Any]

    @property
    def taps(self) -> tuple[int, int, int]:
        return len(self.first), self.middle.shape[1], len(self.last)

    @property
    def is_diagonal(self) -> bool:
        """Whether the PSF is a sum of separable terms, each with its own factor along every axis."""
        terms, _, rank = self.middle.shape
        return terms == rank and not (self.middle * (1 - np.eye(rank))[:, None]).any()

    def flipped(self) -> "Factors":
        return Factors(self.first[::-1], self.middle[:, ::-1], self.last[::-1])

    def psf(self) -> NDArray[Any]:
        return np.einsum("zs,syx->zyx", self.first, np.einsum("syr,xr->syx", self.middle, self.last))
